//! A node that we cannot read is not thereby dead.

use testbed::{Cluster, Flavour, Role, Setup, Signal, THIRDS, eventually};

use super::{BYTES, KEYS, abandon, filled, states};
use crate::doctor::findings_at;
use crate::support::{await_failure, cli, json, quick, restricted, six_hosts, suggested, trib};

/// No advice discards anything, and no command does either, whatever it is allowed.
#[track_caller]
fn assert_nothing_gives_up_on(entry: &str, node: &str, options: &str, state: &str) {
    for command in findings_at(entry, options).values() {
        assert!(command.starts_with("doctor") || command.starts_with("call"), "{command}");
    }
    abandon(entry, options).fails(state).omits("have no keys").omits("Covering");
    trib(&format!("del-node {entry} {node} --force {options}")).run().fails(state);
    cli(&format!("check {entry} {options}")).run().fails(state);
}

#[test]
fn a_login_that_only_the_entry_node_accepts() {
    let cluster = filled(six_hosts(&quick()));
    let login = restricted(&cluster.servers[..1], "");
    assert_eq!(states(&cluster.entry(), login), [&["up"][..], &["refusing"; 5]].concat());
    assert_nothing_gives_up_on(&cluster.entry(), "bbbb", login, "is up, but refuses this login");
    trib(&format!("fix {} {login}", cluster.entry())).run().fails("That option is refused here");
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn every_server_sees_peers_that_are_out_of_our_reach() {
    let cluster = filled(Cluster::start(&quick(), &THIRDS));
    let nowhere = testbed::Port::reserve();
    let map = format!(
        "--map {}=127.0.0.1:{1},{2}=127.0.0.1:{1}",
        cluster[1].address(),
        nowhere.number,
        cluster[2].address()
    );
    assert_nothing_gives_up_on(&cluster.entry(), "bbbb", &map, "its peers see it, we cannot");
    trib(&format!("check {} {map}", cluster.entry())).run().says("add --map 127.0.0.1:");
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_master_that_only_we_miss_hands_over_and_is_never_replaced_by_force() {
    let cluster = filled(six_hosts(&quick()));
    let map = format!("--map {}=127.0.0.1", cluster[1].setup.host);
    let failover = |options| trib(&format!("failover {} eeee --yes {map} {options}", cluster.entry())).run();
    failover("--allow dead-master --takeover").fails("--allow unread-node");
    failover("--allow unread-node").exits(0).says("(coordinated)");
    cluster.assert_filled(KEYS, BYTES);
}

fn loading_master_is_waited_for(flavour: Flavour) {
    let mut cluster = filled(Cluster::start(&Setup::of(flavour).with("cluster-node-timeout 3000"), &THIRDS));
    let entry = cluster.entry();
    cluster[2].start_loading();
    assert_eq!(states(&entry, "-t 1")[2], "loading");
    assert_nothing_gives_up_on(&entry, "cccc", "-t 1 --wait-timeout 1", "% done)");
    trib(&format!("check {} -t 1", cluster[2].address())).run().fails("% done)");
    let mut fix = trib(&format!("fix {entry} --fix-with-unreachable-masters --cover -t 2")).spawn();
    fix.await_output("Waiting for it.");
    cluster[2].finish_loading();
    fix.finish().succeeds();
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_loading_master_is_waited_for() {
    loading_master_is_waited_for(Flavour::under_test());
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_loading_master_that_describes_the_cluster_is_waited_for() {
    loading_master_is_waited_for(Flavour::named("valkey-9.1"));
}

#[test]
fn a_busy_master_is_named_and_call_reaches_it() {
    let cluster = filled(Cluster::standard());
    let entry = cluster.entry();
    let _script = cluster[1].start_script();
    assert_eq!(states(&entry, "")[1], "busy");
    assert_nothing_gives_up_on(&entry, "bbbb", "", "BUSY");
    trib(&format!("call {entry} script kill")).run().exits(0).says(&format!("{}: OK", cluster[1].address()));
    cluster[1].await_start();

    let _script = cluster[0].start_script();
    let refusal = trib(&format!("doctor {entry}")).run().fails("BUSY");
    trib(&suggested(&refusal, "end it with")).run().succeeds().omits(&cluster[1].address());
    cluster[0].await_start();
    let _script = cluster[0].start_script();
    trib(&format!("call {entry} script kill"))
        .run()
        .succeeds()
        .says(&format!("{}: NOTBUSY", cluster[2].address()));
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn every_server_gives_up_a_master_that_has_just_died_once_it_is_held_failed() {
    let mut cluster = filled(Cluster::start(&quick(), &THIRDS));
    cluster[2].kill();
    trib(&format!("fix {} --fix-with-unreachable-masters --cover", cluster.entry()))
        .run()
        .exits(0)
        .says("the majority holds it failed")
        .says("At stake are all of its keys of slots 10923-16383")
        .omits("have no keys")
        .omits("has keys in 0 nodes");
    assert_eq!(cluster[0].owned_slots().len() + cluster[1].owned_slots().len(), 16384);
}

#[test]
fn most_masters_gone_is_said_to_be_unknown_and_can_still_be_fixed() {
    let mut cluster = filled(Cluster::start(&quick(), &THIRDS));
    let entry = cluster.entry();
    cluster.await_pongs();
    [1, 2].into_iter().for_each(|node| cluster[node].kill());
    let findings = findings_at(&entry, "--ignore no-persistence");
    assert!(
        findings.contains_key("no-majority")
            && findings.values().all(|command| command.starts_with("doctor"))
    );
    assert_eq!(states(&entry, ""), ["up", "unknown", "unknown"]);
    trib(&format!("fix {entry} --fix-with-unreachable-masters --cover"))
        .run()
        .exits(0)
        .says("nothing can tell");
    assert_eq!(cluster[0].slots(), "0-16383");
}

#[test]
fn a_frozen_master_keeps_its_slots_and_one_that_wakes_at_the_question_too() {
    let cluster = filled(Cluster::start(&quick(), &THIRDS));
    cluster[2].signal(Signal::STOP);
    await_failure(&cluster[0], 2);
    assert!(findings_at(&cluster.entry(), "-t 2")["master-down"].starts_with("doctor"));
    let fix = format!("fix {} --fix-with-unreachable-masters -t 2", cluster.entry());
    assert_eq!(json(&format!("{fix} --cover"))["error"]["guard"], "unread-node");
    let mut asking = trib(&format!("{fix} --allow unread-node")).held_input().spawn();
    asking.await_output("to accept");
    cluster[2].signal(Signal::CONT);
    asking.answer("yes\n");
    asking.finish().fails("has come back");
    cluster.await_health();
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_dead_masters_slots_wait_for_its_unread_replica() {
    let mut cluster =
        filled(Cluster::thirds(&quick().with("cluster-replica-no-failover yes"), &[Role::ReplicaOf(2)]));
    let login = restricted(&cluster.servers[..3], "");
    cluster.await_pongs();
    cluster[2].kill();
    assert!(findings_at(&cluster.entry(), login)["master-down"].starts_with("doctor"));
    abandon(&cluster.entry(), login).fails("refuses this login");
    assert_ne!(cluster[3].key_count(), 0);
}

#[test]
fn a_master_that_the_entry_node_has_forgotten_keeps_its_slots() {
    let cluster = filled(Cluster::standard());
    cluster[0].run(&format!("cluster forget {}", cluster[2].id()));
    trib(&format!("fix {} --cover", cluster.entry())).run().exits(0).omits("Covering");
    eventually("the nodes agree", || cluster.agrees());
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_removal_needs_every_live_node_to_hear_of_it() {
    let cluster = Cluster::thirds(&Setup::default(), &[0, 1].map(Role::ReplicaOf));
    let login = restricted(&cluster.servers[..4], "");
    trib(&format!("failover {} bbbb {login}", cluster.entry()))
        .run()
        .fails("It cannot be promoted")
        .omits("add-node");
    let remove = |options| cli(&format!("del-node {} dddd {login} {options}", cluster.entry())).run();
    remove("--cluster-allow memory").fails("--cluster-allow unread-node");
    remove("--cluster-allow memory,unread-node").exits(0).says("still knows the removed node");
}
