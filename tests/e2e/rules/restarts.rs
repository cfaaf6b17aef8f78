//! A node restarts, or loses its keys or its settings, while a job runs.

use testbed::{Cluster, Setup, Signal, eventually};

use super::{BYTES, KEYS, filled, obey};
use crate::rolling_restart::supervisor::{Supervisor, crash_and_start};
use crate::support::{THREE_HOSTS, reshard, trib};

#[test]
fn a_command_that_restarts_a_master_along_with_its_node_stops_a_rolling_restart() {
    for (saves, saying) in [(false, "they are lost"), (true, "has restarted during this run")] {
        let (mut cluster, mut supervisor) =
            (filled(Cluster::on_hosts(&Setup::default(), &THREE_HOSTS)), Supervisor::new());
        let outcome = supervisor.serve(supervisor.spawn(&cluster, ""), &mut cluster, |cluster, node, _| {
            let host = cluster[node].setup.host.clone();
            for server in cluster.servers.iter_mut().filter(|server| server.setup.host == host) {
                if saves {
                    server.run("save");
                    server.kill();
                    server.start();
                } else {
                    crash_and_start(server);
                }
            }
            0
        });
        outcome.fails(saying).says(&cluster.entry()).omits("node(s) were restarted");
        assert_eq!(supervisor.asked, [5]);
    }
}

#[test]
fn a_master_that_returns_empty_during_a_move_between_two_others_fails_it() {
    let mut cluster = filled(Cluster::standard());
    let run = reshard(&cluster, 0, 1, 2000, "--max-keys-per-second 100").spawn();
    eventually("slots have moved", || cluster[0].owned_slots().len() < 5461);
    crash_and_start(&mut cluster[2]);
    run.finish().fails("and has come back with 0").says(&cluster[2].address());
}

#[test]
fn a_shard_that_is_emptied_while_the_question_waits_stops_the_plan() {
    let cluster = filled(Cluster::replicated(&Setup::default()));
    let mut run = trib(&format!("failover {} dddd", cluster.entry())).held_input().spawn();
    run.await_output("takes over from");
    cluster[2].run("flushall");
    run.answer("yes\n");
    run.finish().fails("and now has 0");
    assert_eq!(cluster[0].master(), None);
}

#[test]
fn a_password_that_was_never_saved_stops_a_rolling_restart_at_the_first_node() {
    let mut cluster = filled(Cluster::replicated(&Setup::default().with("user app on >old ~* +@all")));
    cluster.servers.iter().for_each(|server| server.run("acl setuser app resetpass >new"));
    let mut supervisor = Supervisor::new();
    let stopped =
        supervisor.run(&mut cluster, "", crash_and_start).fails("other passwords or rights").omits("#");
    assert_eq!(supervisor.asked, [3]);
    obey(&stopped, "copy them");
    obey(&stopped, "have all nodes save it");
    supervisor.run(&mut cluster, "", crash_and_start).succeeds();
    cluster.servers.iter().for_each(|server| server.run("auth app new"));
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn every_server_that_loses_a_setting_stops_a_rolling_restart_unless_that_is_named() {
    let mut cluster = filled(Cluster::replicated(&Setup::default()));
    cluster
        .servers
        .iter()
        .for_each(|it| it.run("config set maxmemory-policy allkeys-lru ; config set hz 20"));
    let mut supervisor = Supervisor::new();
    let stopped = supervisor.run(&mut cluster, "", crash_and_start).fails("--changed maxmemory-policy,hz");
    obey(&stopped, "Set the same value");
    assert_eq!(cluster[3].get::<Vec<String>>("config get maxmemory-policy")[1], "allkeys-lru");
    supervisor.run(&mut cluster, "--changed maxmemory-policy", crash_and_start).fails("has hz 10");
    assert_eq!(supervisor.asked, [3, 3, 4]);
}

#[test]
fn a_rolling_restart_makes_the_changes_that_it_is_meant_to() {
    let mut cluster = filled(Cluster::replicated(&Setup::default()));
    cluster
        .servers
        .iter()
        .for_each(|server| server.configure("maxmemory 500mb\nmaxmemory-policy allkeys-lru"));
    Supervisor::new().run(&mut cluster, "--changed maxmemory,maxmemory-policy", crash_and_start).succeeds();
    assert!(cluster.servers[..3].iter().all(|server| server.master().is_none()));
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_rolling_restart_whose_lease_has_lapsed_runs_no_command() {
    let mut cluster = filled(Cluster::replicated(&Setup::default()));
    let (mut supervisor, mut second) = (Supervisor::new(), None);
    let outcome =
        supervisor.serve(supervisor.spawn(&cluster, "--force"), &mut cluster, |cluster, node, run| {
            assert!(second.is_none(), "it has gone on");
            run.signal(Signal::STOP);
            crash_and_start(&mut cluster[node]);
            eventually("another run takes the lease", || {
                let mut other = trib(&format!("failover {} eeee", cluster.entry())).held_input().spawn();
                eventually("it asks or ends", || {
                    other.has_ended() || other.output().contains("takes over from")
                });
                second = (!other.has_ended()).then_some(other);
                second.is_some()
            });
            run.signal(Signal::CONT);
            0
        });
    outcome.fails("lease has lapsed").omits("--allow");
}
