//! `ok-to-stop`, and the failovers of many masters: `--balance` and `--zone-out`.

use testbed::{Cluster, Flavour, Role, Setup, THIRDS, Workload};

use crate::doctor::{assert_repaired, findings};
use crate::support::{THREE_HOSTS, await_failure, json, quick, restricted, spread_slots, trib};

/// The kinds of the findings, and the first command that the error gives.
#[track_caller]
fn objections(cluster: &Cluster, words: &str) -> (Vec<String>, String) {
    let document = json(&format!("ok-to-stop {} {words}", cluster.entry()));
    let findings = document["result"]["findings"].as_array().unwrap_or_else(|| panic!("{document:#}"));
    assert_eq!(document["ok"], findings.is_empty());
    let command =
        document["error"]["commands"][0].as_str().unwrap_or_default().trim_start_matches("redis-trib ");
    (
        findings.iter().map(|finding| finding["kind"].as_str().unwrap().to_owned()).collect(),
        command.to_owned(),
    )
}

#[test]
fn the_advice_makes_a_stop_safe_and_the_stop_then_loses_nothing() {
    let mut cluster = Cluster::on_hosts(&Setup::default(), &THREE_HOSTS);
    let workload = Workload::start(&cluster, &spread_slots(), 1);
    trib(&format!("ok-to-stop {} dddd eeee", cluster.entry())).run().succeeds().says("will have no replica");
    assert_eq!(objections(&cluster, "aaaa bbbb").0, ["serves-slots", "serves-slots", "loses-majority"]);
    assert!(objections(&cluster, "aaaa dddd").1.starts_with("add-node"));

    let (kinds, command) = objections(&cluster, "--host 127.0.0.2");
    assert_eq!(kinds, ["serves-slots"]);
    trib(&command).input("yes\n").run().succeeds();
    trib(&format!("ok-to-stop {} --host 127.0.0.2", cluster.entry())).run().succeeds();
    [1, 3].into_iter().for_each(|node| cluster[node].kill());
    workload.await_writes(500);
    workload.stop().assert_nothing_lost(&cluster);
    assert_eq!(objections(&cluster, "--host 127.0.0.2").0, [""; 0]);
    assert!(objections(&cluster, "aaaa").1.starts_with("add-node"));
}

#[test]
fn what_is_needed_or_unknown_is_not_ok_to_stop() {
    let setup = quick().with("cluster-replica-no-failover yes");
    let mut cluster = Cluster::thirds(&setup, &[Role::ReplicaOf(0), Role::ReplicaOf(1), Role::Master("")]);
    assert_eq!(objections(&cluster, "ffff").0, [""; 0]);
    cluster.strand(5, 9, "stray", 1, "v");
    assert_eq!(objections(&cluster, "ffff").0, ["stray-keys"]);
    cluster.open_slot(1, 0, 5);
    assert_eq!(objections(&cluster, "ffff").0, ["moving-slots"]);

    cluster[0].run("config set min-replicas-to-write 1");
    assert_eq!(objections(&cluster, "dddd").0, ["min-replicas"]);
    let login = restricted(&cluster.servers, "-config");
    trib(&format!("ok-to-stop {} dddd {login}", cluster.entry()))
        .run()
        .fails("could not read its min-replicas");
    assert_eq!(objections(&cluster, &format!("eeee {login}")).0, [""; 0]);
    cluster[4].run("acl setuser ops off");
    assert_eq!(objections(&cluster, &format!("eeee {login}")).0, ["not-checked"]);

    cluster[1].kill();
    await_failure(&cluster[0], 1);
    assert_eq!(objections(&cluster, "eeee").0, ["only-copy"]);
    cluster[2].kill();
    assert_eq!(objections(&cluster, "dddd").0.last().unwrap(), "no-majority");
}

fn master_hosts(cluster: &Cluster) -> Vec<&str> {
    let mut hosts = Vec::from_iter(cluster.masters().map(|master| &master.setup.host["127.0.0.".len()..]));
    hosts.sort_unstable();
    hosts
}

#[test]
fn doctor_leads_to_a_balance_that_needs_a_chain_of_promotions() {
    // Host 1 can only pass a master to host 2, which must pass its own to host 3.
    let cluster = Cluster::on_hosts(
        &Setup::default(),
        &[
            (1, Role::Master("0-2999")),
            (1, Role::Master("3000-5999")),
            (2, Role::Master("6000-8999")),
            (4, Role::Master("9000-11999")),
            (5, Role::Master("12000-16383")),
            (2, Role::ReplicaOf(0)),
            (2, Role::ReplicaOf(1)),
            (3, Role::ReplicaOf(2)),
        ],
    );
    let workload = Workload::start(&cluster, &spread_slots(), 1);
    let planned = json(&format!("failover {} --balance --simulate", cluster.entry()));
    assert_eq!(planned["result"]["promotions"].as_array().unwrap().len(), 2);
    assert_eq!(master_hosts(&cluster), ["1", "1", "2", "4", "5"]);
    assert_repaired(&cluster, "masters-uneven", "yes\n");
    assert_eq!(master_hosts(&cluster), ["1", "2", "3", "4", "5"]);
    trib(&format!("failover {} --balance", cluster.entry())).run().succeeds().says("Nothing to do");
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
fn a_zone_is_emptied_and_gets_its_master_back() {
    let cluster = Cluster::on_hosts(&Setup::default(), &THREE_HOSTS);
    let workload = Workload::start(&cluster, &spread_slots(), 1);
    let zones = "--zone 127.0.0.1=a,127.0.0.2=b,127.0.0.3=c";
    let failover = |words: &str| trib(&format!("failover {} --yes {words}", cluster.entry())).run();
    failover("--zone-out b").fails("No zone is known");
    failover(&format!("--zone-out d {zones}")).fails("The zones are a, b, c");
    failover("--zone-out a --zone 127.0.0.1=a,127.0.0.2=a").fails("has no replica that could take over");
    failover(&format!("--zone-out b {zones}")).succeeds();
    assert_eq!(master_hosts(&cluster), ["1", "3", "3"]);
    failover(&format!("--zone-out b {zones}")).succeeds().says("Nothing to do");

    cluster[1].run("config set masterauth wrong masteruser nobody ; client kill type master");
    cluster[3].run("config set masterauth wrong masteruser nobody ; client kill type master");
    failover("--balance --wait-timeout 1").fails("is not in sync");
    [1, 3].iter().for_each(|&node| cluster[node].run("config set masterauth '' masteruser ''"));
    cluster.await_replication();
    let command = &findings(&cluster, zones)["majority-in-one-place"];
    assert!(command.contains("--balance --zone 127.0.0.1=a"), "{command}");
    trib(command).input("yes\n").run().succeeds();
    assert_eq!(master_hosts(&cluster), ["1", "2", "3"]);
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
#[ignore = "needs valkey-9.1"]
fn valkeys_own_zones_are_used_and_a_master_without_one_is_not_guessed() {
    let setup =
        |zone: &str| Setup::of(Flavour::named("valkey-9.1")).with(format!("availability-zone '{zone}'"));
    let cluster = Cluster::of_setups(&[
        (setup("a"), THIRDS[0]),
        (setup("b"), THIRDS[1]),
        (setup(""), THIRDS[2]),
        (setup("c"), Role::ReplicaOf(0)),
    ]);
    let zone_out = || trib(&format!("failover {} --zone-out a --yes", cluster.entry())).run();
    zone_out().fails("could not tell which zone");
    cluster[2].run("config set availability-zone b");
    zone_out().succeeds();
    assert_eq!(cluster[3].slots(), "0-5460");
}
