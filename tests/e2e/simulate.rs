//! `--simulate` on every command that changes anything.

use std::collections::BTreeSet;

use tempfile::TempDir;
use testbed::{Cluster, Role, Server, Setup};

use crate::support::{cli, file_names, source_with, trib};

/// All that a command could change on a server.
fn state(server: &Server) -> (BTreeSet<String>, usize, Vec<String>) {
    let node = |fields: &Vec<String>| format!("{} {} {:?}", fields[0], fields[3], &fields[8..]);
    let nodes =
        if server.setup.is_cluster { server.nodes().iter().map(node).collect() } else { BTreeSet::new() };
    (nodes, server.key_count(), server.get("config get cluster-node-timeout"))
}

#[test]
fn every_command_shows_its_plan_asks_nothing_and_changes_nothing() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0), Role::ReplicaOf(0)]);
    let (spares, source) = (Cluster::of(Setup::default().start_many(3)), source_with(50));
    let (stored, empty) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (entry, spare, from) = (cluster.entry(), spares.entry(), source.address());
    cluster.fill(3000, 100);
    cluster.await_replication();
    trib(&format!("backup {entry} {}", stored.path().display())).run().exits(0);
    source.run("save");

    let everything =
        || cluster.servers.iter().chain(&spares.servers).chain([&source]).map(state).collect::<Vec<_>>();
    let simulate = |command: &str, plan: &str| {
        let before = everything();
        trib(&format!("{command} --dry-run"))
            .run()
            .succeeds()
            .says(plan)
            .says("nothing was changed")
            .omits("type 'yes'");
        cli(&format!("{} --cluster-simulate --cluster-yes", command.replace("--", "--cluster-")))
            .run()
            .succeeds();
        assert!(everything() == before, "{command} changed something");
    };
    for (command, plan) in [
        (format!("create {}", spares.addresses()), "slots:0-5460"),
        (format!("reshard {entry} --from aaaa --to bbbb --slots 5461"), "Plan: move 5461 slots, about 1,00"),
        (format!("reshard {entry} --slot-range 0-9 --to bbbb"), "keys and"),
        (format!("rebalance {entry} --weight aaaa=2"), "KiB"),
        (format!("rebalance {entry} --weight aaaa=2 --by memory"), "Plan: move"),
        (format!("rebalance {entry} --weight aaaa=2 --defrag"), "Plan: move"),
        (format!("add-node {spare} {entry} --slave"), "Automatically selected"),
        (format!("add-node {spare} {entry} --rebalance"), "Plan: move 4096 slots"),
        (format!("del-node {entry} dddd"), "Removing node"),
        (format!("del-node {entry} dddd"), "and shut down"),
        (format!("del-node {entry} aaaa --drain"), "is forgotten by all nodes"),
        (format!("failover {entry} aaaa"), "takes over from"),
        (format!("spread-replicas {entry}"), "1 resync(s)"),
        (format!("set-timeout {entry} 9000"), "would go from 15000 ms to 9000 ms"),
        (format!("call {entry} flushall"), &*cluster[4].address()),
        (format!("import {entry} --from {from} --replace"), "Importing 50 keys"),
        (format!("import {entry} --from {from} --replace --follow"), "Importing 50 keys"),
        (
            format!("import {entry} --from-file {}/dump.rdb --replace", source.directory().display()),
            "load 50 keys",
        ),
        (format!("restore {entry} {} --replace", stored.path().display()), "load 3000 keys"),
        (format!("backup {entry} {}", empty.path().display()), "would be saved"),
    ] {
        simulate(&command, plan);
    }
    assert_eq!(file_names(empty.path()).len(), 0);

    cluster.open_slot(1, 0, 1);
    cluster.strand(2, 2, "stray", 1, "v");
    cluster.await_replication();
    simulate(&format!("fix {entry} --search-multiple-owners"), "Plan: move 1 slots");
    cluster.uncover("16383");
    simulate(&format!("fix {entry}"), "16383");
}
