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
        (format!("apply {}", spares.addresses()), "give slots 0-5461"),
        (format!("apply {} {spare} --replicas 1", cluster.addresses()), "a replica of"),
        (format!("apply {} --replicas 0", cluster.addresses()), "reset replica"),
        (format!("rolling-restart {entry} --exec false --force"), "fail back from"),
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

/// The error of a run with `--json`, which must fail.
fn refusal(command: &str) -> serde_json::Value {
    let document = crate::support::json(command);
    assert_eq!(document["ok"], false, "{command}: {document:#}");
    serde_json::json!([document["error"]["code"], document["error"]["guard"]])
}

#[test]
fn a_simulation_is_refused_just_as_the_run_would_be() {
    let (cluster, spare) = (Cluster::standard(), Setup::default().with("maxmemory 1").start());
    cluster.fill(3000, 100);
    let (entry, login) = (cluster.entry(), crate::support::restricted(&cluster.servers, "-migrate"));
    let predicts = |command: String, code: &str| {
        let before: Vec<_> = cluster.servers.iter().chain([&spare]).map(state).collect();
        let predicted = refusal(&format!("{command} --simulate"));
        assert_eq!(
            (&predicted, &predicted[0]),
            (&refusal(&format!("{command} --yes")), &code.into()),
            "{command}"
        );
        assert!(cluster.servers.iter().chain([&spare]).map(state).eq(before), "{command} changed something");
    };
    predicts(format!("reshard {entry} --from aaaa --to bbbb --slots 100 {login}"), "command-denied");
    predicts(format!("rebalance {entry} --weight aaaa=2 --engine atomic {login}"), "unsupported");
    predicts(format!("add-node {} {entry} --rebalance", spare.address()), "guard");
    cluster[1].run("config set maxmemory 1");
    predicts(format!("del-node {entry} aaaa --drain"), "guard");
    trib(&format!("del-node {entry} aaaa --drain --simulate"))
        .run()
        .fails("below its maxmemory")
        .says("Plan: move 5461 slots");
    cluster[1].run("config set maxmemory 0 ; config set min-replicas-to-write 1");
    predicts(format!("reshard {entry} --slot-range 0-99 --to bbbb"), "server-error");
}

#[test]
fn a_simulation_says_when_it_cannot_test_its_moves() {
    let cluster = Cluster::standard();
    cluster.fill(3000, 10);
    let mut first =
        trib(&format!("reshard {} --from aa --to bb --slots 1", cluster.entry())).held_input().spawn();
    first.await_output("Do you want to proceed");
    trib(&format!("reshard {} --slot-range 0-99 --to bb --simulate", cluster.entry()))
        .run()
        .succeeds()
        .says("a real run is refused")
        .says("Could not tell whether these moves");
    first.answer("no\n");
    first.finish().exits(1);
    cluster.open_slot(1, 0, 1);
    cluster.uncover("16383");
    trib(&format!("fix {} --simulate", cluster.entry()))
        .run()
        .succeeds()
        .says("the repairs above must come first");
}

#[test]
fn every_server_gets_no_changing_command_from_a_simulation() {
    let (cluster, directory) = (Cluster::standard(), TempDir::new().unwrap());
    cluster.fill(3000, 10);
    let log = directory.path().join("log");
    let simulate =
        |command: &str| trib(&format!("{command} --simulate --log {}", log.display())).run().succeeds();
    simulate(&format!("rebalance {} --weight aaaa=2", cluster.entry()));
    simulate(&format!("del-node {} aaaa --drain", cluster.entry()));
    simulate(&format!("set-timeout {} 9000", cluster.entry()));
    simulate(&format!("hotspots {} --seconds 0.1", cluster.entry()));
    cluster.open_slot(1, 0, 1);
    let spare = Setup::default().start();
    simulate(&format!("apply {} {}", cluster.addresses(), spare.address()));
    simulate(&format!("fix {} --search-multiple-owners", cluster.entry()));
    let events: BTreeSet<String> =
        crate::log::lines(&log).iter().map(|line| line["event"].as_str().unwrap().to_owned()).collect();
    assert_eq!(Vec::from_iter(events), ["end", "engine", "plan", "start"]);
    cluster.assert_values(3000, 10);
}

#[test]
fn a_simulation_and_a_run_name_a_command_that_our_user_may_not_run() {
    let (cluster, spare) =
        (Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0)]), Setup::default().start());
    cluster.await_replication();
    let entry = cluster.entry();
    for (command, denied) in [
        (format!("add-node {} {entry}", spare.address()), "cluster|meet"),
        (format!("add-node {} {entry} --slave", spare.address()), "cluster|replicate"),
        (format!("del-node {entry} dddd"), "cluster|forget"),
        (format!("--cluster del-node {entry} dddd"), "cluster|reset"),
        (format!("failover {entry} dddd"), "cluster|failover"),
        (format!("set-timeout {entry} 9000"), "config|set"),
        (format!("copy-config {entry} users --from aaaa --to dddd"), "acl|setuser"),
    ] {
        let run = |rules: &str, option: &str| {
            let login = crate::support::restricted(cluster.servers.iter().chain([&spare]), rules);
            trib(&format!("{command} {option} {login}")).run()
        };
        run("", "--simulate").succeeds();
        for option in ["--simulate", "--yes"] {
            run(&format!("-{denied}"), option).fails(denied);
        }
    }
    assert_eq!((cluster[0].nodes().len(), cluster[3].master()), (4, Some(cluster[0].id())));
}
