//! A master dies in the middle of a step, or just after it.

use testbed::{Cluster, Role, Server, Setup, Signal, THIRDS, eventually};

use super::{BYTES, KEYS, filled};
use crate::doctor::findings;
use crate::failover::able_to_drop_packets;
use crate::support::{await_failure, cli, quick, reshard, suggested, trib};

/// Whether a replica takes its link for one that has been up, and so would stand for election.
fn may_stand(replica: &Server) -> bool {
    let setting =
        |name: &str| replica.get::<Vec<String>>(&format!("config get {name}")).pop().unwrap_or_default();
    let down = replica.field("info replication", "master_link_down_since_seconds");
    let has_had_a_link = down.parse().map_or(down.is_empty(), |seconds: u64| seconds < 1 << 30);
    setting("cluster-slave-no-failover") != "yes"
        && (has_had_a_link || setting("cluster-slave-validity-factor") == "0")
}

/// Keeps a master from sending a full sync.
fn hold_syncs(master: &Server) {
    master.run("config set repl-diskless-sync yes ; config set repl-diskless-sync-delay 600");
}

#[track_caller]
fn await_master(replica: &Server, master: &Server) {
    eventually("it has its new master", || replica.master() == Some(master.id()));
}

#[test]
fn a_replica_that_was_moved_is_not_elected_before_it_has_synced_although_the_run_was_killed() {
    // The first master gives one of its three replicas to the second, and has written much more than that.
    let roles = [0, 0, 0, 1, 2, 2].map(Role::ReplicaOf);
    let mut cluster = filled(Cluster::thirds(&quick(), &roles));
    (0..5).for_each(|_| cluster[0].fill(&cluster.shares(KEYS)[0].1, BYTES));
    cluster.await_replication();
    hold_syncs(&cluster[1]);
    let mut run = trib(&format!("spread-replicas {} --yes", cluster.entry())).spawn();
    let moved =
        |cluster: &Cluster| (3..6).find(|&node| cluster[node].master() == Some(Cluster::preset_id(1)));
    eventually("a replica has moved, and all know", || moved(&cluster).is_some() && cluster.agrees());
    run.signal(Signal::KILL);
    let moved = moved(&cluster).unwrap();
    cluster[1].kill();
    eventually("a replica is elected", || [moved, 6].iter().any(|&node| cluster[node].master().is_none()));
    cluster.servers.remove(1);
    eventually("all serve", || cluster.masters().all(|it| it.field("cluster info", "cluster_state") == "ok"));
    cluster.assert_values(KEYS, BYTES);
    assert_eq!(cluster[moved - 1].get::<Vec<String>>("config get cluster-replica-no-failover")[1], "no");
    let advice = trib(&format!("doctor {}", cluster.entry())).run();
    advice.says("overwrites its data files").omits("loses nothing");
}

#[test]
fn every_server_keeps_a_moved_replica_out_of_elections_until_it_has_synced() {
    for factor in [10, 0] {
        let setup = Setup::default().with(format!("cluster-slave-validity-factor {factor}"));
        let cluster = filled(Cluster::thirds(&setup, &[0, 0, 1].map(Role::ReplicaOf)));
        hold_syncs(&cluster[2]);
        let run = trib(&format!("spread-replicas {} --yes", cluster.entry())).spawn();
        let moved = || cluster.servers[3..5].iter().find(|it| it.master() == Some(cluster[2].id()));
        eventually("a replica has moved", || moved().is_some());
        let lists_slots = |fields: &Vec<String>| fields[0] == Cluster::preset_id(2) && fields.len() > 8;
        assert!(moved().unwrap().nodes().iter().any(lists_slots), "it could never take its master's slots");
        assert!(!may_stand(moved().unwrap()));
        cluster[2].run("config set repl-diskless-sync-delay 0");
        run.finish().succeeds();
        assert!(may_stand(moved().unwrap()));
        assert_eq!(
            moved().unwrap().get::<Vec<String>>("config get cluster-slave-validity-factor")[1],
            factor.to_string()
        );
        cluster.assert_settled();
    }
}

#[test]
#[ignore = "needs redis-8.10"]
fn a_replica_is_not_pointed_at_a_master_that_dies_before_they_have_met() {
    // A handshake whose pong was dropped lasts for the node timeout.
    let setup = able_to_drop_packets().with("cluster-node-timeout 5000");
    let mut cluster = Cluster::thirds(&setup, &[0, 0, 1].map(Role::ReplicaOf));
    cluster.await_replication();
    let mut run = trib(&format!("spread-replicas {}", cluster.entry())).held_input().spawn();
    run.await_output("Go ahead");
    // Without pongs, no handshake ends.
    cluster.servers[3..5].iter().for_each(|it| it.run("debug drop-cluster-packet-filter 1"));
    run.answer("yes\n");
    let reset = |cluster: &Cluster| (3..5).find(|&node| cluster[node].master().is_none());
    eventually("a replica was reset", || reset(&cluster).is_some());
    let node = reset(&cluster).unwrap();
    let has_met = || !cluster[node].field("cluster info", "cluster_stats_messages_meet_sent").is_empty();
    eventually("it has sent its MEETs", has_met);
    cluster[2].kill();
    cluster.servers[3..5].iter().for_each(|it| it.run("debug drop-cluster-packet-filter -1"));
    let outcome = run.finish().fails("is empty now");
    assert_eq!(cluster[node].master(), None);
    cluster[2].start();
    let mend = suggested(&outcome, "is empty now").replace("NEW_ADDR", &cluster[node].address());
    trib(&mend).run().succeeds();
    await_master(&cluster[node], &cluster[2]);
}

#[test]
fn a_replica_that_never_heard_from_its_dead_master_is_not_offered_as_its_successor() {
    let mut cluster = Cluster::thirds(&quick(), &[]);
    let (replica, dead) = (quick().start(), Cluster::preset_id(2));
    cluster[2].kill();
    await_failure(&cluster[0], 2);
    replica.run(&format!("cluster meet 127.0.0.1 {}", cluster[0].port.number));
    eventually("it follows", || replica.try_run(&format!("cluster replicate {dead}")).is_ok());
    eventually("all have met it", || {
        let follows = |fields: &Vec<String>| fields[3] == dead;
        let is_met = |fields: &Vec<String>| fields.len() > 8;
        cluster.servers[..2].iter().all(|it| it.nodes().iter().any(follows))
            && replica.nodes().into_iter().filter(is_met).count() == 2
    });
    trib(&format!("failover {} {dead} --takeover --yes", cluster.entry()))
        .run()
        .fails("has never heard from");
    let advice = &findings(&cluster, "")["master-down"];
    assert!(advice.starts_with("fix"), "{advice}");
    trib(advice).endless_yes().run().succeeds();
}

#[test]
fn the_replica_of_a_master_that_is_emptied_or_removed_is_kept_out_of_elections_too() {
    for command in ["reshard {} --slot-range 16380-16383 --to aaaa --yes", "del-node {} dddd --drain --yes"] {
        let roles = [
            THIRDS[0],
            THIRDS[1],
            Role::Master("10923-16379"),
            Role::Master("16380-16383"),
            Role::ReplicaOf(3),
        ];
        let cluster = filled(Cluster::start(&Setup::default(), &roles));
        cluster.servers[..3].iter().for_each(hold_syncs);
        cli(&command.replace("{}", &cluster.entry())).run().succeeds();
        eventually("it has left its master", || {
            cluster[4].master().is_some_and(|id| id != Cluster::preset_id(3))
        });
        assert!(!may_stand(&cluster[4]), "{command}");
        if command.starts_with("reshard") {
            await_master(&cluster[3], &cluster[0]);
        }
        cluster.servers[..3]
            .iter()
            .zip(cluster.shares(KEYS))
            .for_each(|(it, (_, keys))| it.assert_holds(&keys, BYTES));
    }
}

fn assert_waits_for_the_targets_replica(setup: &Setup) {
    let cluster = filled(Cluster::replicated(setup));
    let refused = |options| {
        reshard(&cluster, 0, 1, 2000, &format!("--wait-timeout 2 {options}"))
            .run()
            .fails("--allow replica-behind");
        assert_eq!((cluster[0].slots().as_str(), cluster[1].slots().as_str()), ("0-5460", "5461-10922"));
    };
    cluster[4].signal(Signal::STOP);
    refused("-t 2");
    cluster[4].signal(Signal::CONT);
    cluster[4].break_link();
    refused("");
    let mut run = reshard(&cluster, 0, 1, 2000, "").spawn();
    run.await_output("The move waits for it");
    cluster[4].run("config set masterauth ''");
    run.finish().succeeds();
    assert_eq!(cluster[4].key_count(), cluster[1].key_count());
    cluster[4].break_link();
    reshard(&cluster, 0, 1, 100, "--allow replica-behind").run().succeeds().says("has not confirmed");
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn no_key_moves_to_a_master_whose_replica_could_be_elected_without_it() {
    assert_waits_for_the_targets_replica(&Setup::default());
}

#[test]
#[ignore = "needs redis-8.8"]
fn no_atomic_job_does_either() {
    assert_waits_for_the_targets_replica(&Setup::of(testbed::Flavour::named("redis-8.8")));
}

#[test]
fn a_replica_that_falls_behind_in_mid_move_stops_it() {
    let cluster = filled(Cluster::replicated(&Setup::default()));
    let run = reshard(&cluster, 0, 1, 5000, "--max-keys-per-second 100 --wait-timeout 2").spawn();
    eventually("slots have moved", || cluster[0].owned_slots().len() < 5461);
    cluster[4].break_link();
    run.finish().fails("is not in sync").says("No slot is left open");
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_replica_that_was_held_failed_before_is_only_named_and_one_that_we_cannot_read_is_judged_by_its_master() {
    let cluster = filled(Cluster::replicated(&quick()));
    let login = crate::support::restricted(cluster.servers.iter().take(4), "");
    reshard(&cluster, 0, 1, 500, login).run().succeeds();
    assert_eq!(cluster[4].key_count(), cluster[1].key_count());
    cluster[4].signal(Signal::STOP);
    await_failure(&cluster[0], 4);
    reshard(&cluster, 0, 1, 500, "-t 1").run().succeeds().says("gets no copy of the keys");
}

#[test]
fn no_command_leaves_a_master_with_only_a_replica_that_has_old_keys() {
    let cluster = filled(Cluster::thirds(&Setup::default(), &[0, 0].map(Role::ReplicaOf)));
    cluster[4].break_link();
    for command in ["del-node", "ok-to-stop"] {
        trib(&format!("{command} {} dddd --wait-timeout 1", cluster.entry()))
            .run()
            .fails("which has no link");
    }
    trib(&format!("del-node {} eeee", cluster.entry())).run().succeeds();
}

#[test]
fn doctor_offers_no_move_to_a_master_whose_replica_has_no_link() {
    let cluster = filled(Cluster::replicated(&Setup::default()));
    cluster[0].put(7, "more", 2000, "v");
    assert!(findings(&cluster, "")["key-skew"].starts_with("rebalance"));
    cluster[4].break_link();
    assert!(findings(&cluster, "")["key-skew"].starts_with("doctor"));
}
