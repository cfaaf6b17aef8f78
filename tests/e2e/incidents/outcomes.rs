//! Exit 0 means that it took effect and will last, and a refusal names a way on.

use std::time::Duration;

use tempfile::TempDir;
use testbed::{Cluster, Flavour, Gate, Port, Role, Server, Setup, Signal, THIRDS, eventually};

use super::{BYTES, KEYS, filled};
use crate::doctor::findings;
use crate::support::{
    Certificates, calls, cli, json, quick, reshard, six_hosts, source_with, suggested, trib,
};

#[test]
#[ignore = "needs redis-8.8, valkey-9.1"]
fn a_node_that_was_just_removed_stays_when_it_is_added_again() {
    let add_again = |name, how: &str| {
        let mut cluster = filled(Cluster::thirds(&Setup::of(Flavour::named(name)), &[Role::ReplicaOf(0)]));
        cli(&format!("del-node {} dddd", cluster.entry())).run().succeeds();
        let (added, id) =
            (format!("add-node {} {} {how} --yes", cluster[3].address(), cluster.entry()), cluster[3].id());
        trib(&added).run().succeeds().says("less than 60 s ago");
        // A ping from a node that still bans it would have the others drop it.
        (0..3).for_each(|node| cluster.await_pongs_at(node));
        assert!(cluster.servers.iter().all(|server| server.nodes().iter().any(|fields| fields[0] == id)));
        cluster.assert_settled();
        cluster.assert_filled(KEYS, BYTES);
        cluster[3].kill();
    };
    std::thread::scope(|scope| {
        scope.spawn(|| add_again("redis-8.8", "--rebalance"));
        scope.spawn(|| add_again("valkey-9.1", "--slave"));
    });
}

/// As in an upgrade that took the masters first: the replica syncs on, without an RDB file.
fn with_masters_upgraded() -> Cluster {
    let mut cluster =
        filled(Cluster::thirds(&quick().with("cluster-replica-no-failover yes"), &[Role::ReplicaOf(1)]));
    for master in &mut cluster.servers[..3] {
        master.try_run("shutdown save").ok();
        master.kill();
        master.setup.flavour = Flavour::named("redis-8.8");
        master.start();
    }
    cluster.await_health();
    cluster
}

#[test]
#[ignore = "needs redis-8.8"]
fn a_replica_that_could_not_read_the_keys_stops_moves_imports_and_its_promotion() {
    let cluster = with_masters_upgraded();
    let (entry, replica) = (cluster.entry(), cluster[3].address());
    assert!(findings(&cluster, "").contains_key("older-replica"));
    reshard(&cluster, 0, 1, 2000, "")
        .run()
        .fails(&format!("Node {replica} runs Redis 7.0"))
        .says("--allow version");
    reshard(&cluster, 0, 2, 10, "").run().succeeds();
    let source = Setup::of(Flavour::named("redis-8.8")).standalone().start();
    source.run("hset h f v ; hexpire h 1000 fields 1 f ; save");
    trib(&format!("import {entry} --from {}", source.address())).run().fails(&replica);
    trib(&format!("import {entry} --from-file {}/dump.rdb", source.directory().display()))
        .run()
        .fails(&replica);

    reshard(&cluster, 0, 1, 2000, "--allow version --engine keys").run().fails("are missing on");
    cluster.await_replication();
    assert!(findings(&cluster, "").contains_key("replica-diverged"));
    trib(&format!("failover {entry} dddd --yes")).run().fails("--allow unfit-replica");
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
#[ignore = "needs redis-6.2"]
fn a_replica_that_could_never_sync_is_refused() {
    let (cluster, old) = (Cluster::standard(), Setup::of(Flavour::named("redis-6.2")).start_many(3));
    trib(&format!("add-node {} {} --slave", old[0].address(), cluster.entry())).run().fails("cannot read");
    let nodes = Cluster::of(Setup::default().start_many(3).into_iter().chain(old).collect());
    trib(&format!("create {} --replicas 1 --yes", nodes.addresses())).run().fails("--allow version");
    assert!(nodes.servers.iter().all(|server| server.nodes().len() == 1));
}

#[test]
#[ignore = "needs redis-6.2"]
fn an_old_shard_is_replaced_by_a_new_one_and_its_orphan_is_named() {
    let old = Setup::of(Flavour::named("redis-6.2"));
    let nodes = [
        (old.clone(), Role::Master("0-99")),
        (Setup::default(), Role::Master("100-16383")),
        (old, Role::ReplicaOf(0)),
    ];
    let cluster = filled(Cluster::of_setups(&nodes));
    trib(&format!("del-node {} aaaa --drain --yes", cluster.entry())).run().succeeds().says("may never sync");
    trib(&format!("del-node {} cccc", cluster[1].address())).run().succeeds();
    assert_eq!(cluster[1].key_count(), KEYS);
}

#[test]
#[ignore = "needs valkey-8.0, valkey-9.1"]
fn an_older_valkey_replica_is_added_since_its_master_writes_for_it() {
    let mut cluster = filled(Cluster::start(&Setup::of(Flavour::named("valkey-9.1")), &THIRDS));
    cluster.servers.push(Setup::of(Flavour::named("valkey-8.0")).start());
    trib(&format!("add-node {} {} --slave --master-id aaaa", cluster[3].address(), cluster.entry()))
        .run()
        .succeeds();
    cluster.await_replication();
    assert_eq!(cluster[3].key_count(), cluster[0].key_count());
    reshard(&cluster, 1, 0, 100, "").run().fails("--allow version");
}

/// Writes past the limit, so that it has evicted before we come.
fn make_full_cache(cluster: &Cluster, node: usize) {
    let used: usize = cluster[node].field("info memory", "used_memory").parse().unwrap();
    cluster[node].run(&format!("config set maxmemory-policy allkeys-lru ; config set maxmemory {used}"));
    cluster[node].put(cluster[node].owned_slots()[0], "more", 30, &"v".repeat(20_000));
    assert_ne!(cluster[node].field("info stats", "evicted_keys"), "0");
}

#[test]
fn a_cache_that_already_evicts_takes_slots_only_if_allowed_and_its_evictions_are_reported() {
    let cluster = Cluster::standard();
    cluster.fill(3000, 10_000);
    make_full_cache(&cluster, 1);
    reshard(&cluster, 0, 1, 1000, "").run().fails("--allow memory");
    reshard(&cluster, 0, 1, 1000, "--allow memory").run().succeeds().says("evicted");
    cluster.open_slot(3300, 0, 1);
    trib(&format!("fix {} --allow memory", cluster.entry())).run().succeeds();
    let source = Setup::default().standalone().start();
    source.fill(&Vec::from_iter(5000..6000), 10_000);
    let import = format!("import {} --from {}", cluster.entry(), source.address());
    trib(&import).run().fails("--allow memory");
    assert_eq!(source.key_count(), 1000);
    trib(&format!("{import} --allow memory")).run().exits(0).says("were evicted");
    cluster.assert_settled();
}

#[test]
fn keys_move_by_the_port_that_migrate_can_use() {
    let certificates = Certificates::new();
    let (cluster, _ports) = certificates.cluster();
    cluster.fill(KEYS, BYTES);
    let (entry, target) = (format!("127.0.0.1:{}", cluster[0].port.number), cluster[1].id());
    trib(&format!("reshard {entry} --slot-range 0-999 --to {target} --yes")).run().succeeds();
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_disabled_command_is_named() {
    let disabled = ["SYNC", "MIGRATE", "CONFIG"].map(|name| format!("rename-command {name} \"\"")).join("\n");
    let (cluster, directory) =
        (Cluster::start(&Setup::default().with(disabled), &THIRDS), TempDir::new().unwrap());
    cluster.fill(KEYS, BYTES);
    let backup = trib(&format!("backup {} {}", cluster.entry(), directory.path().display()));
    backup.run().fails("'SYNC'").says("disabled").omits("command again");
    reshard(&cluster, 0, 1, 100, "").run().fails("'MIGRATE'").says("disabled").omits("command again");
    trib(&format!("set-timeout {} 5000", cluster.entry()))
        .run()
        .fails("CONFIG is disabled")
        .omits("now differ");
}

#[test]
fn one_node_is_told_how_to_become_a_cluster() {
    let node = quick().start();
    let refusal = trib(&format!("create {} --yes", node.address())).run().exits(1);
    trib(&suggested(&refusal, "this one node")).run().succeeds();
    assert_eq!(node.slots(), "0-16383");
}

#[test]
fn a_node_that_lost_its_nodes_conf_is_told_how_to_keep_its_keys() {
    let (mut cluster, directory) = (filled(Cluster::start(&quick(), &THIRDS)), TempDir::new().unwrap());
    cluster[2].kill();
    std::fs::remove_file(cluster[2].directory().join("nodes.conf")).unwrap();
    cluster[2].start();
    let add = format!("add-node {} {}", cluster[2].address(), cluster.entry());
    let refusal = trib(&add).run().fails("is not empty");
    let follow =
        |marker| trib(&suggested(&refusal, marker).replace("DIR", directory.path().to_str().unwrap()));
    follow("save them with").run().exits(0);
    cluster[2].run("flushall ; cluster reset");
    trib(&format!("fix {} --fix-with-unreachable-masters --cover", cluster.entry())).run().exits(0);
    trib(&add).run().exits(0);
    follow("Load them later with").input("yes\n").run().exits(0);
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_move_whose_target_is_failed_over_counts_and_names_its_successor() {
    let cluster = filled(six_hosts(&quick()));
    let run = reshard(&cluster, 0, 1, 4000, "--max-keys-per-second 100 --timeout 1000").spawn();
    eventually("slots have arrived", || {
        cluster[4].nodes().iter().any(|fields| fields[0].starts_with('b') && fields.len() > 9)
    });
    cluster[1].signal(Signal::STOP);
    let outcome = run.finish().exits(1).omits("*** 0 slots were moved");
    let rest = suggested(&outcome, "Move the rest with");
    assert!(rest.contains(&cluster[4].id()), "{rest}");
    cluster[1].signal(Signal::CONT);
    eventually("it follows its successor", || cluster[1].master().is_some());
    trib(&format!("fix {} --replace --search-multiple-owners", cluster.entry())).run().exits(0);
    trib(&rest.replace("--max-keys-per-second 100", "")).run().exits(0);
    assert_eq!(cluster[4].owned_slots().len(), 5462 + 4000);
}

#[test]
fn a_failover_that_is_cut_off_says_that_the_roles_may_have_changed() {
    let gate = Gate::default();
    let roles = [&THIRDS[..], &[Role::ReplicaOf(0)]].concat();
    let cluster = Cluster::proxied(&Setup::default(), &roles, Duration::ZERO, &gate);
    gate.allow(0);
    let run = trib(&format!("failover {} dddd --yes", cluster.entry())).spawn();
    eventually("the command is on its way", || gate.has_swallowed());
    cluster.proxies[3].cut_clients();
    run.finish().fails("the roles may have changed");
}

#[test]
fn slips_of_the_keyboard_and_options_of_other_modes() {
    let cluster = Cluster::standard();
    trib(&format!("check {}", cluster.entry().replace(':', "\u{ff1a}"))).run().fails("full-width");
    trib(&format!("--count 10 --mono --cluster check {}", cluster.entry())).run().succeeds();
    trib("--nonsense").run().fails("'redis-trib help'");
    trib(&format!("check {} --allow nonsense", cluster.entry())).run().fails("last-copy");
    trib(&format!("check {} --map nonsense", cluster.entry())).run().fails("ANNOUNCED=DIALLED");

    let certificates = Certificates::named(&["localhost"]);
    let (server, _port): (Server, Port) = certificates.server(&Setup::default());
    let directories = format!("/nonexistent:{}", certificates.directory());
    trib(&format!("info {} --tls --sni localhost {}", server.address(), certificates.identity()))
        .env("SSL_CERT_DIR", directories)
        .run()
        .succeeds();
}

#[test]
fn a_guard_is_waived_by_its_own_name_alone() {
    let (cluster, source) = (Cluster::standard(), source_with(10));
    let _rival = {
        let mut connection = cluster[0].connect();
        redis::cmd("CLIENT")
            .arg("SETNAME")
            .arg("redis-trib:lease:0:fix:elsewhere:1")
            .exec(&mut connection)
            .unwrap();
        connection
    };
    let import = format!("import {} --from {} --copy", cluster.entry(), source.address());
    assert_eq!(json(&format!("{import} --allow memory,version"))["error"]["guard"], "other-run");
    assert_eq!(calls(&source, "migrate"), 0);
    trib(&format!("{import} --allow memory --allow other-run")).run().exits(0);
}
