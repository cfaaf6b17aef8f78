//! `rolling-restart`.

pub mod supervisor;

use std::time::Duration;
use testbed::eventually;

use testbed::{Cluster, Flavour, Role, Server, Setup, Signal, Workload};

use self::supervisor::{Supervisor, crash_and_start};
use crate::support::{THREE_HOSTS, document, restricted, spread_slots, suggested, trib};

const KEYS: usize = 3000;

fn masters(cluster: &Cluster) -> Vec<Option<String>> {
    cluster.servers.iter().map(Server::master).collect()
}

/// Restarts every node of a cluster that clients write to. Gives the run's result.
fn roll(
    mut cluster: Cluster,
    options: &str,
    restart: impl FnMut(&mut Server),
) -> (Cluster, serde_json::Value) {
    cluster.fill(KEYS, 10);
    let (before, workload) = (masters(&cluster), Workload::start(&cluster, &spread_slots(), 1));
    let mut supervisor = Supervisor::new();
    let mut result = document(&supervisor.run(&mut cluster, &format!("{options} --json"), restart).exits(0));
    cluster.assert_settled();
    let (replicas, masters_in_turn) = supervisor.asked.split_at(cluster.servers.len() - 3);
    assert!(replicas.iter().all(|&node| node >= 3), "{replicas:?}");
    assert_eq!((masters_in_turn, masters(&cluster)), (&[0, 1, 2][..], before));
    workload.await_writes(100);
    workload.stop().assert_nothing_lost(&cluster);
    cluster.assert_values(KEYS, 10);
    (cluster, result["result"].take())
}

#[test]
fn every_server_is_restarted_without_losing_a_write() {
    let cluster = Cluster::thirds(&Setup::default(), &[0, 0, 1, 2].map(Role::ReplicaOf));
    let (cluster, result) = roll(cluster, "", crash_and_start);
    for server in &cluster.servers {
        let restarted =
            result["restarted"].as_array().unwrap().iter().find(|it| it["node"]["id"] == server.id());
        assert_eq!(restarted.unwrap()["run_id"], server.field("info server", "run_id"));
    }
    assert_eq!(result["exec_output"][6], format!("restarted {}", cluster[2].port.number));
}

fn upgrade(old: Flavour, new: &str, version: &str) {
    let install = |server: &mut Server| {
        server.run("save");
        server.kill();
        server.setup.flavour = Flavour::named(new);
        server.start();
    };
    let options = format!("--until-version {version}");
    let (mut cluster, result) = roll(Cluster::on_hosts(&Setup::of(old), &THREE_HOSTS), &options, install);
    assert!(
        result["restarted"]
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["version"].as_str().unwrap().contains(&format!(" {version}.")))
    );
    Supervisor::new()
        .run(&mut cluster, &options, |_| panic!("restarted twice"))
        .succeeds()
        .says("Nothing to do");
    trib(&format!("doctor {} --ignore no-persistence", cluster.entry())).run().succeeds().says("No findings");
}

#[test]
#[ignore = "needs redis-8.8"]
fn redis_7_is_upgraded_to_8() {
    let old = Flavour::at("redis-server".into());
    assert_eq!(old.version, (7, 0));
    upgrade(old, "redis-8.8", "8");
}

#[test]
#[ignore = "needs valkey-8.0, valkey-9.1"]
fn valkey_8_is_upgraded_to_9() {
    upgrade(Flavour::named("valkey-8.0"), "valkey-9.1", "9");
}

#[test]
fn nodes_that_return_at_other_addresses_are_found_and_keep_the_lease() {
    let mut cluster = Cluster::on_hosts(&Setup::default(), &THREE_HOSTS);
    cluster.fill(KEYS, 10);
    let (mut supervisor, before) = (Supervisor::new(), masters(&cluster));
    let outcome = supervisor.serve(supervisor.spawn(&cluster, ""), &mut cluster, |cluster, node, _| {
        trib(&format!("fix {}", cluster.entry())).run().fails("Another redis-trib run");
        cluster[node].move_to(&format!("127.0.0.{}", THREE_HOSTS[node].0 + 10));
        cluster[node].start();
        // A lease that none of its nodes confirms lapses.
        std::thread::sleep(Duration::from_secs(if node == 2 { 5 } else { 0 }));
        0
    });
    outcome.succeeds().says(&format!("to {}.", cluster.entry()));
    assert_eq!(masters(&cluster), before);
    cluster.assert_filled(KEYS, 10);
    trib(&format!("doctor {} --ignore no-persistence", cluster.entry())).run().succeeds().says("No findings");
}

/// The option with which the output says to go on.
fn resuming(text: &str) -> String {
    format!(
        "--started-before {}",
        text.split_once("--started-before ").unwrap().1.split_whitespace().next().unwrap()
    )
}

#[test]
fn after_a_signal_a_failure_and_a_kill_a_rerun_does_the_rest_and_restores_the_roles() {
    let mut cluster = Cluster::replicated(&Setup::default());
    cluster.fill(KEYS, 10);
    let (before, workload) = (masters(&cluster), Workload::start(&cluster, &spread_slots(), 1));
    // A node that started in the run's first second would count as done.
    let uptime = |server: &Server| server.field("info server", "uptime_in_seconds").parse::<u64>().unwrap();
    eventually("each node is older than that", || cluster.servers.iter().all(|server| uptime(server) > 1));

    let mut supervisor = Supervisor::new();
    let stopped = supervisor.serve(supervisor.spawn(&cluster, ""), &mut cluster, |cluster, node, run| {
        if node == 0 {
            run.signal(Signal::INT);
            run.await_output("Stopping once this node is back");
        }
        crash_and_start(&mut cluster[node]);
        0
    });
    let resume = resuming(&stopped.fails("Stopped by a signal").stderr);
    assert_eq!((&supervisor.asked[..], masters(&cluster)), (&[3, 4, 5, 0][..], before.clone()));

    let failed = supervisor.serve(supervisor.spawn(&cluster, &resume), &mut cluster, |_, _, _| 7);
    failed.fails("exited with 7").says("has not restarted").says("is standing in for");
    let killed = supervisor.serve(supervisor.spawn(&cluster, &resume), &mut cluster, |cluster, node, run| {
        if node == 2 {
            run.signal(Signal::KILL);
        }
        crash_and_start(&mut cluster[node]);
        0
    });
    assert_eq!((killed.code, cluster[2].master()), (None, Some(cluster[5].id())));
    supervisor.run(&mut cluster, &resume, crash_and_start).succeeds().says("Fail back");
    assert_eq!((&supervisor.asked[4..], masters(&cluster)), (&[1, 1, 2][..], before));
    supervisor.run(&mut cluster, &resume, crash_and_start).succeeds().says("Nothing to do");
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
fn the_first_failure_stops_it() {
    let mut cluster = Cluster::replicated(&Setup::default());
    let run = |options: &str| trib(&format!("rolling-restart {} --yes {options}", cluster.entry())).run();
    run("--exec ' '").fails("The command is empty");
    run("--exec 'echo hunter2 | wc -c' --simulate --json").succeeds().omits("hunter2");
    run("--exec 'echo oops >&2; exit 3'").fails("exited with 3").says("| oops");
    run("--exec true --wait-timeout 1").fails("has the same run ID");
    run("--exec 'sleep 600' --exec-timeout 0.2").fails("did not end within");

    let mut supervisor = Supervisor::new();
    supervisor.run(&mut cluster, "--until-version 99", crash_and_start).fails("not 99 or later");
    supervisor.run(&mut cluster, "--wait-timeout 1", Server::kill).fails("is not back after");
    supervisor.run(&mut cluster, "--wait-timeout 1", crash_and_start).fails("It would not be restarted");
    cluster[3].start();
    cluster.await_health();
    // The node before this one dies a while after its restart.
    let outcome = supervisor.serve(supervisor.spawn(&cluster, ""), &mut cluster, |cluster, node, _| {
        crash_and_start(&mut cluster[node]);
        (3..node).for_each(|earlier| cluster[earlier].kill());
        0
    });
    outcome.fails("It was up when this run began");
    assert_eq!(supervisor.asked, [3, 3, 3, 4]);
}

#[test]
fn a_replica_that_has_lost_a_user_in_its_restart_is_not_promoted() {
    let mut cluster = Cluster::replicated(&Setup::default());
    restricted(&cluster.servers, "");
    let refused = Supervisor::new().run(&mut cluster, "", crash_and_start).fails("lacks these ACL users");
    trib(&format!("{} --yes", suggested(&refused, "Copy them"))).run().succeeds();
    assert_eq!(cluster[0].master(), None);
}

#[test]
fn a_master_without_a_replica_or_with_too_few_is_refused_unless_that_is_allowed() {
    let mut cluster = Cluster::thirds(&Setup::default(), &[0, 1].map(Role::ReplicaOf));
    cluster.fill(KEYS, 10);
    let mut supervisor = Supervisor::new();
    supervisor.run(&mut cluster, "", crash_and_start).fails("--allow no-replica");
    supervisor.run(&mut cluster, "--allow no-replica", crash_and_start).fails("may lose all of its keys");
    cluster[0].run("config set min-replicas-to-write 1");
    supervisor.run(&mut cluster, "--allow no-replica", crash_and_start).fails("--allow min-replicas");
    cluster[0].run("config set min-replicas-to-write 0");
    assert_eq!(supervisor.asked, [0; 0]);

    cluster[2].run("config set save '3600 1' ; config rewrite");
    let stop_and_start = |server: &mut Server| {
        server.signal(Signal::TERM);
        testbed::eventually("it stops", || !server.is_running());
        server.start();
    };
    supervisor.run(&mut cluster, "--allow no-replica", stop_and_start).succeeds().says("its slots are down");
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn a_lone_master_that_comes_back_without_some_keys_is_reported() {
    let mut cluster = Cluster::start(&Setup::default(), &[Role::Master("0-16383")]);
    cluster.fill(90, 10);
    cluster.save();
    cluster.fill(100, 10);
    let crash = |server: &mut Server| {
        server.kill();
        server.start();
    };
    Supervisor::new()
        .run(&mut cluster, "--force", crash)
        .fails("had 100 keys without a TTL, and has come back with 90");
}
