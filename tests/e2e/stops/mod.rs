//! Runs that are stopped, killed or cut off, and runs that meet each other.

mod late_marks;
mod outages;
mod pauses;

use std::time::Duration;
use testbed::Server;

use testbed::{
    Cluster, Gate, Port, Program, Proxy, Role, Running, Setup, Signal, THIRDS, Workload, eventually,
};

use crate::support::{BINARY, quick, reshard, trib};

/// A move that would take half a minute, once it is under way.
fn slow_move(cluster: &Cluster, options: &str) -> Running {
    cluster.fill(30_000, 10);
    let mut running = reshard(cluster, 0, 1, 5000, &format!("--max-keys-per-second 300 {options}")).spawn();
    running.await_output(&format!(" to {}: ", cluster[1].address()));
    running
}

/// Kills the program once it has made `steps` changes. False if it finished with no more than those.
pub fn kill_after(steps: usize, gate: &Gate, program: Program) -> bool {
    gate.allow(steps);
    let mut running = program.spawn();
    eventually("it reaches the gate or ends", || gate.has_swallowed() || running.has_ended());
    let was_stopped = gate.has_swallowed();
    running.signal(Signal::KILL);
    let outcome = running.finish();
    gate.open();
    assert!(was_stopped || outcome.code == Some(0), "{}", outcome.brief());
    was_stopped
}

#[test]
fn a_failover_is_waited_out_after_the_slow_epoch_bump_and_just_before_the_handover() {
    let gate = Gate::default();
    let cluster = Cluster::proxied(&Setup::default(), &THIRDS, Duration::ZERO, &gate);
    gate.allow(usize::MAX);
    reshard(&cluster, 2, 0, 1, "--engine keys").run().succeeds();
    let steps = gate.seen().join(" ");
    assert!(steps.contains("BUMPEPOCH MIGRATE SETSLOT"), "{steps}");
}

#[test]
fn every_server_is_repaired_by_one_fix_after_a_kill_at_each_protocol_step() {
    let gate = Gate::default();
    let roles = [&THIRDS[..], &[Role::ReplicaOf(0), Role::ReplicaOf(1)]].concat();
    let cluster = Cluster::proxied(&Setup::default(), &roles, Duration::ZERO, &gate);
    (0..2).for_each(|slot| cluster[0].put(slot, "k", 2, "v"));
    let workload = Workload::on_few_keys(&cluster, &[0, 1]);
    let owned_by_target = || cluster[1].owned_slots().iter().filter(|&&slot| slot < 2).count();

    for engine in
        ["keys", "auto"].into_iter().take(1 + usize::from(cluster[0].setup.flavour.has_atomic_migration()))
    {
        let mut steps = 0;
        loop {
            let was_stopped =
                kill_after(steps, &gate, reshard(&cluster, 0, 1, 2, &format!("--engine {engine}")));
            trib(&format!("fix {}", cluster.entry())).run().succeeds();
            eventually("the nodes agree", || cluster.agrees());
            if owned_by_target() > 0 {
                reshard(&cluster, 1, 0, owned_by_target(), "--engine keys").run().succeeds();
            }
            if !was_stopped {
                break;
            }
            steps += 1;
            assert!(steps < 100);
        }
        assert!(steps >= if engine == "keys" { 10 } else { 1 }, "only {steps} steps were seen");
    }
    workload.stop().assert_nothing_lost(&cluster);
    assert_eq!((cluster[0].slots().as_str(), cluster[1].key_count()), ("0-5460", 0));
}

#[test]
fn a_repair_that_is_killed_at_each_step_is_finished_by_the_next() {
    let gate = Gate::default();
    let cluster = Cluster::proxied(&Setup::default(), &THIRDS, Duration::ZERO, &gate);
    let fix = || trib(&format!("fix {}", cluster.entry()));
    for slot in 0.. {
        cluster[0].put(slot, "own", 2, "v");
        cluster.open_slot(slot, 0, 1);
        cluster[2].run(&format!("cluster setslot {slot} importing {}", cluster[0].id()));
        cluster[2].put(slot, "stray", 1, "v");
        let was_stopped = kill_after(slot, &gate, fix());
        fix().run().succeeds();
        assert_eq!([0, 1, 2].map(|node| cluster[node].key_count()), [0, 3 * (slot + 1), 0]);
        if !was_stopped {
            return assert!(slot >= 8);
        }
    }
}

#[test]
fn a_signal_closes_the_window_and_the_printed_command_moves_the_rest() {
    for signal in [Signal::INT, Signal::TERM] {
        let cluster = Cluster::start(&Setup::default().password("hidden"), &THIRDS);
        let mut running = slow_move(&cluster, "-a hidden");
        running.signal(signal);
        let stopped =
            running.finish().fails("Stopped by a signal").says("No slot is left open").omits("hidden");
        cluster.assert_settled();
        stopped.clone().says(&format!("*** {} slots were moved", 5461 - cluster.slot_counts()[0]));

        let rest = stopped.stdout.lines().last().unwrap().trim().strip_prefix("redis-trib ").unwrap();
        assert!(rest.contains(" --max-keys-per-second 300"), "{rest}");
        Program::new(BINARY, &rest.replace("second 300", "second 1000000"))
            .input("hidden\n")
            .run()
            .succeeds();
        assert_eq!(cluster[0].slots(), "5000-5460");
        cluster.assert_filled(30_000, 10);
    }
}

#[test]
fn slots_that_were_handed_over_keep_no_mark_that_names_a_dead_target() {
    let gate = Gate::default();
    let mut cluster = Cluster::proxied(&Setup::default(), &THIRDS, Duration::ZERO, &gate);
    for steps in 0.. {
        gate.allow(steps);
        let mut running = reshard(&cluster, 0, 1, 1, "--engine keys --wait-timeout 1").spawn();
        eventually("it reaches the gate", || gate.has_swallowed());
        gate.open();
        if cluster[1].owned_slots().contains(&0) {
            eventually("the source has heard", || !cluster[0].owned_slots().contains(&0));
            cluster[1].kill();
            cluster.proxies[0].cut_clients();
            running.finish().exits(1);
            return assert_eq!(cluster[0].slots(), "1-5460");
        }
        running.signal(Signal::KILL);
        running.finish();
        [1, 0].into_iter().for_each(|node| cluster[node].run("cluster setslot 0 stable"));
    }
}

#[test]
fn a_second_signal_stops_at_once() {
    let cluster = Cluster::standard();
    let mut running = slow_move(&cluster, "");
    // With the source frozen, the first signal cannot take effect.
    eventually("a window is open", || cluster[0].slots().contains('['));
    cluster[0].signal(Signal::STOP);
    running.signal(Signal::INT);
    running.signal(Signal::TERM);
    assert_eq!(running.finish().code, None);
    cluster[0].signal(Signal::CONT);
    trib(&format!("fix {}", cluster.entry())).run().succeeds();
    cluster.assert_filled(30_000, 10);
}

#[test]
fn a_second_run_names_the_first_until_that_dies() {
    let cluster = Cluster::start(&Setup::default().with("timeout 1"), &THIRDS);
    let mut first =
        trib(&format!("reshard {} --from aa --to bb --slots 1", cluster.entry())).held_input().spawn();
    first.await_output("Do you want to proceed");
    // Once the servers have closed these, they have closed every idle connection of the run too.
    let mut idle = Vec::from_iter(cluster.servers.iter().map(Server::connect));
    let ids =
        Vec::from_iter(idle.iter_mut().map(|it| redis::cmd("client").arg("id").query::<u64>(it).unwrap()));
    for (server, id) in cluster.servers.iter().zip(ids) {
        eventually("it is closed", || server.get::<String>(&format!("client list id {id}")).is_empty());
    }
    let second = |options: &str| trib(&format!("set-timeout {} 9000 {options}", cluster[2].address())).run();
    second("").fails(&format!("'reshard', process {}", first.pid()));
    for server in &cluster.servers {
        server.run("client kill type normal");
        eventually("the lease is back", || server.get::<String>("client list").contains(":lease:"));
    }
    second("").fails("'reshard'");
    second("--simulate").succeeds();
    second("--force").succeeds();
    first.answer("yes\n");
    first.finish().succeeds();

    let mut killed = slow_move(&cluster, "");
    killed.signal(Signal::KILL);
    killed.finish();
    trib(&format!("fix {}", cluster.entry())).run().succeeds();
}

#[test]
fn every_server_keeps_its_keys_through_a_move_whose_connections_are_cut() {
    let cluster = Cluster::proxied(&Setup::default(), &THIRDS, Duration::ZERO, &Gate::default());
    cluster.fill(30_000, 10);
    let mut running = reshard(&cluster, 0, 1, 5000, "--max-keys-per-second 4000").spawn();
    running.await_output("Moving slot 0 from 127");
    for cut in 0..12 {
        cluster.proxies[cut % 2].cut_clients();
        let arrived = cluster[1].key_count();
        eventually("the move goes on", || cluster[1].key_count() > arrived || running.has_ended());
    }
    running.finish().succeeds();
    assert_eq!(cluster[0].slots(), "5000-5460");
    cluster.assert_filled(30_000, 10);
}

fn proxied_spares(count: usize, gate: &Gate) -> Cluster {
    let mut cluster = Cluster::of(Vec::new());
    for _ in 0..count {
        let mut server = quick().prepare(Port::reserve());
        cluster.proxies.push(Proxy::start(&server.port, Duration::ZERO, gate));
        server.start();
        cluster.servers.push(server);
    }
    cluster
}

#[test]
fn a_create_that_was_killed_can_be_run_again() {
    // Within ADDSLOTS, within the epochs, and at the first MEET or two.
    for steps in [2, 5, 10] {
        let gate = Gate::default();
        let mut cluster = proxied_spares(6, &gate);
        let proxied = cluster.proxies.iter().map(Proxy::address).collect::<Vec<_>>().join(" ");
        // Only we use the proxies' client ports; the nodes meet on their own bus ports.
        assert!(kill_after(steps, &gate, trib(&format!("create {proxied} --replicas 1 --yes"))));
        cluster.proxies.clear();
        trib(&format!("create {} --replicas 1 --yes", cluster.addresses())).run().succeeds();
        cluster.assert_settled();
        assert_eq!(cluster.masters().count(), 3);
    }
}

#[test]
fn a_replica_that_joined_but_follows_nobody_can_be_added_again() {
    let mut cluster = Cluster::thirds(&quick(), &[]);
    cluster.servers.push(quick().start());
    cluster[3].run(&format!("cluster meet 127.0.0.1 {}", cluster[0].port.number));
    eventually("it has met one node", || {
        cluster[3].nodes().iter().any(|fields| fields[0] == cluster[0].id())
    });
    trib(&format!("add-node {} {} --slave --master-id bb", cluster[3].address(), cluster.entry()))
        .run()
        .succeeds();
    cluster.assert_settled();
    assert_eq!(cluster[3].master(), Some(cluster[1].id()));
}
