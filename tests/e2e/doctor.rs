//! `doctor`: each finding, and that its command repairs it.

use std::collections::BTreeMap;

use testbed::{Cluster, Flavour, Role, Setup, THIRDS, eventually, key_in};

use crate::support::{LIBRARY, THREE_HOSTS, await_failure, json, quick, trib};

/// Each kind of finding, with its command's arguments. The tests' servers save nothing.
pub fn findings(cluster: &Cluster, options: &str) -> BTreeMap<String, String> {
    findings_at(&cluster.entry(), &format!("--wait-timeout 1 --ignore no-persistence {options}"))
}

pub fn findings_at(entry: &str, options: &str) -> BTreeMap<String, String> {
    let document = json(&format!("doctor {entry} {options}"));
    let findings = document["result"]["findings"].as_array().unwrap_or_else(|| panic!("{document}"));
    assert_eq!(document["ok"], findings.iter().all(|finding| finding["severity"] == "warning"));
    let text =
        |value: &serde_json::Value| value.as_str().unwrap().trim_start_matches("redis-trib ").to_owned();
    findings.iter().map(|finding| (text(&finding["kind"]), text(&finding["command"]))).collect()
}

fn kinds(cluster: &Cluster, options: &str) -> Vec<String> {
    findings(cluster, options).into_keys().collect()
}

#[track_caller]
pub fn assert_repaired(cluster: &Cluster, kind: &str, input: &str) {
    let before = findings(cluster, "");
    let command = before.get(kind).unwrap_or_else(|| panic!("no {kind} in {before:?}"));
    trib(command).input(input).run().exits(0);
    assert_eq!(findings(cluster, "").get(kind), None);
}

#[test]
fn a_sound_cluster_has_no_findings_and_its_zones_may_give_it_some() {
    let cluster = Cluster::on_hosts(&Setup::default().with("save 3600 1"), &THREE_HOSTS);
    cluster.fill(3000, 10);
    assert_eq!(trib(&format!("doctor {}", cluster.entry())).run().succeeds().stdout, "[OK] No findings.\n");
    assert_eq!(
        kinds(&cluster, "--zone 127.0.0.1=a,127.0.0.2=a,127.0.0.3=b"),
        ["majority-in-one-place", "shard-in-one-place"]
    );
}

#[test]
fn what_one_failure_would_take_is_repaired() {
    let nodes = [
        (1, THIRDS[0]),
        (1, THIRDS[1]),
        (2, THIRDS[2]),
        (3, Role::ReplicaOf(0)),
        (3, Role::ReplicaOf(0)),
        (2, Role::ReplicaOf(0)),
        (2, Role::ReplicaOf(2)),
    ];
    let cluster = Cluster::on_hosts(&Setup::default(), &nodes);
    assert_eq!(kinds(&cluster, ""), ["majority-in-one-place", "no-replica", "shard-in-one-place"]);
    trib(&format!("doctor {}", cluster.entry())).run().fails("3 serious finding(s)");
    assert_repaired(&cluster, "no-replica", "yes\n");
    assert_repaired(&cluster, "majority-in-one-place", "yes\n");
}

#[test]
fn a_majority_takes_three_masters_dead_or_alive() {
    let two =
        Cluster::on_hosts(&Setup::default(), &[(1, Role::Master("0-99")), (2, Role::Master("100-16383"))]);
    trib(&format!("doctor {}", two.entry())).run().fails("Start a master in a third place");
    let mut three = Cluster::on_hosts(&quick(), &THREE_HOSTS[..3]);
    three[2].kill();
    trib(&format!("doctor {}", three.entry())).run().fails("is down").omits("no replica could be elected");
}

#[test]
fn dead_and_half_forgotten_nodes_are_repaired() {
    let mut cluster =
        Cluster::thirds(&quick().with("cluster-replica-no-failover yes"), &[1, 1, 2].map(Role::ReplicaOf));
    cluster[2].run(&format!("cluster forget {}", cluster[3].id()));
    assert_repaired(&cluster, "forgotten-node", "");
    assert_eq!(cluster[3].master(), Some(cluster[1].id()));
    cluster.await_pongs();
    cluster[2].kill();
    await_failure(&cluster[0], 2);
    assert_repaired(&cluster, "master-down", "yes\n");
    assert_repaired(&cluster, "failed-node", "");
}

#[test]
fn a_replica_without_its_masters_password_is_repaired() {
    let cluster = Cluster::thirds(
        &Setup::default().password("PASSWORD").with("masterauth PASSWORD"),
        &[Role::ReplicaOf(0)],
    );
    cluster[3].run("config set masterauth '' ; client kill type master");
    let command = &findings(&cluster, "-a PASSWORD")["replication-broken"];
    trib(command).input("PASSWORD\nyes\n").run().succeeds().omits("PASSWORD");
    eventually("the link is up", || !findings(&cluster, "-a PASSWORD").contains_key("replication-broken"));
}

#[test]
fn a_replica_that_does_not_apply_writes_is_lagging() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0)]);
    cluster[3].run("client pause 100000 write");
    cluster.fill(100, 10);
    assert!(findings(&cluster, "").contains_key("replica-lagging"));
    trib(&format!("failover {} dddd --yes", cluster.entry())).run().fails("bytes behind");
}

#[test]
fn every_server_has_stray_keys_and_open_slots_found_and_repaired() {
    let cluster = Cluster::standard();
    assert_eq!(kinds(&cluster, ""), ["no-replica", "single-place"]);
    cluster.open_slot(9, 0, 1);
    assert_repaired(&cluster, "check-fails", "");
    cluster.strand(1, 5, "stray", 3, "v");
    assert_repaired(&cluster, "stray-keys", "");
    assert_eq!(cluster[0].key_count(), 3);
}

#[test]
fn skew_fragments_memory_and_drift_are_repaired() {
    let comb =
        |first: usize| (first..20).step_by(2).map(|slot| slot.to_string()).collect::<Vec<_>>().join(" ");
    let (even, odd) = (comb(0) + " 20-5470", comb(1) + " 5471-10922");
    let cluster = Cluster::start(&Setup::default(), &[Role::Master(&even), Role::Master(&odd), THIRDS[2]]);
    assert_repaired(&cluster, "fragmented-slots", "yes\n");

    let mut fill = redis::pipe();
    (0..3000).for_each(|number| {
        _ = fill.cmd("SETRANGE").arg(key_in(12000 + number % 100, number)).arg(4000).arg("v")
    });
    fill.exec(&mut cluster[2].connect()).unwrap();
    let used: u64 = cluster[2].field("info memory", "used_memory").parse().unwrap();
    cluster[2].run(&format!("config set maxmemory {}", used * 100 / 95));
    assert!(["memory-near-limit", "key-skew"].iter().all(|kind| findings(&cluster, "").contains_key(*kind)));
    assert_repaired(&cluster, "memory-skew", "yes\n");

    cluster[1].run("config set cluster-node-timeout 9000");
    assert_repaired(&cluster, "timeout-drift", "");
    cluster[0].run(&format!("function load {LIBRARY}"));
    assert_repaired(&cluster, "function-drift", LIBRARY.trim_matches('"'));
    assert_eq!(kinds(&cluster, ""), ["no-replica", "single-place"]);
}

#[test]
#[ignore = "needs valkey-8.0"]
fn a_node_of_another_version_is_named() {
    let cluster = Cluster::standard();
    let other = Setup::of(Flavour::named("valkey-8.0")).start();
    trib(&format!("add-node {} {}", other.address(), cluster.entry())).run().succeeds();
    trib(&format!("doctor {}", cluster.entry()))
        .run()
        .says(&format!("{} run(s) Valkey 8.0", other.address()));
}
