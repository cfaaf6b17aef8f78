//! Moves during which a node dies, restarts or fails over.

use std::time::Duration;

use testbed::{
    Client, Cluster, Flavour, Gate, PATIENCE, Role, Running, Setup, Signal, THIRDS, eventually, key_in,
};

use super::slow_move;
use crate::support::{quick, reshard, trib};

const SLOT_KEYS: usize = 200;

#[test]
fn a_dead_target_ends_the_move_with_its_state_and_fix_repairs_it_after_a_restart() {
    let mut cluster = Cluster::start(&Setup::default().with("appendonly yes"), &THIRDS);
    let running = slow_move(&cluster, "--wait-timeout 2");
    eventually("the target dies inside a window", || {
        cluster[1].signal(Signal::STOP);
        let is_open = cluster[0].slots().contains('[');
        if !is_open {
            cluster[1].signal(Signal::CONT);
        }
        is_open
    });
    cluster[1].kill();
    running
        .finish()
        .fails(&cluster[1].address())
        .says("Slots left open")
        .says("redis-trib fix")
        .says("Move the rest with");
    cluster[1].start();
    trib(&format!("fix {}", cluster.entry())).run().succeeds();
    cluster.assert_settled();
    cluster.assert_filled(30_000, 10);
}

#[test]
fn a_window_is_named_as_open_when_neither_side_can_show_its_marks() {
    let mut cluster = Cluster::standard();
    let running = slow_slot_with(&cluster, 5, "--wait-timeout 1");
    (0..2).for_each(|node| cluster[node].kill());
    running.finish().fails("Slots left open: 0\n").says("redis-trib fix");
}

#[test]
fn keys_that_a_restarted_source_has_yet_to_load_are_not_taken_for_gone() {
    let mut cluster = Cluster::start(&Setup::default().with("appendonly yes"), &THIRDS);
    // For seconds, it will replay these and have no key.
    cluster[0].run(&vec!["flushdb"; 20_000].join(" ; "));
    let mut running = slow_slot(&cluster, 40);
    running.signal(Signal::STOP);
    cluster[0].kill();
    cluster[0].configure("key-load-delay 100");
    cluster[0].spawn();
    eventually("it is loading", || cluster[0].field("info persistence", "loading") == "1");
    running.signal(Signal::CONT);
    running.finish().succeeds().says("has restarted");
    assert_eq!(cluster[1].key_count(), SLOT_KEYS);
}

#[test]
fn a_side_that_restarts_without_its_keys_ends_the_move_and_one_with_them_is_named() {
    for (side, is_durable) in [(0, false), (1, false), (1, true)] {
        let setup = quick().with(format!("appendonly {}", if is_durable { "yes" } else { "no" }));
        let mut cluster = Cluster::start(&setup, &THIRDS);
        let mut running = slow_slot(&cluster, 40);
        running.signal(Signal::STOP);
        eventually("no key is on its way", || cluster[0].key_count() + cluster[1].key_count() == SLOT_KEYS);
        cluster[side].kill();
        cluster[side].start();
        running.signal(Signal::CONT);
        if is_durable {
            running.finish().succeeds().says(&format!("{} has restarted", cluster[side].address()));
        } else {
            running.finish().fails(&format!("{} restarted during the move", cluster[side].address()));
        }
    }
}

/// A move of slot 0 that the target has taken over, and whose next command has not arrived.
fn hold_before_release(cluster: &Cluster, gate: &Gate) -> Running {
    for steps in 0.. {
        gate.allow(steps);
        let mut running = reshard(cluster, 0, 1, 1, "--engine keys").spawn();
        eventually("it reaches the gate", || gate.has_swallowed());
        gate.open();
        if cluster[1].owned_slots().contains(&0) {
            return running;
        }
        running.signal(Signal::KILL);
        running.finish();
        [1, 0].into_iter().for_each(|node| cluster[node].run("cluster setslot 0 stable"));
        // Keys that have arrived go back.
        let (keys, port) = (cluster[1].get::<Vec<String>>("keys *").join(" "), cluster[0].port.number);
        if !keys.is_empty() {
            cluster[1].run(&format!("cluster setslot 0 importing {}", cluster[0].id()));
            cluster[1]
                .run(&format!("migrate 127.0.0.1 {port} '' 0 5000 keys {keys} ; cluster setslot 0 stable"));
        }
    }
    unreachable!()
}

#[test]
fn keys_that_an_election_in_mid_handover_has_cost_are_named() {
    let gate = Gate::default();
    let roles = [&THIRDS[..], &[Role::ReplicaOf(0)]].concat();
    let cluster = Cluster::proxied(&Setup::default(), &roles, Duration::ZERO, &gate);
    cluster[0].put(0, "k", 5, "v");
    let running = hold_before_release(&cluster, &gate);
    cluster[3].run("cluster failover takeover");
    await_stepping_down(&cluster, 0);
    // As if it had yet to hear of the handover.
    cluster[3].run(&format!("cluster setslot 0 node {} ; cluster bumpepoch", cluster[3].id()));
    eventually("the target deletes them", || cluster[1].key_count() == 0);
    cluster.proxies[0].cut_clients();
    running.finish().fails("has therefore deleted their 5 keys");
}

#[test]
fn a_source_that_restarts_between_handover_and_release_is_released_once_it_has_loaded() {
    let gate = Gate::default();
    let setup = Setup::default().with("key-load-delay 500\nloading-process-events-interval-bytes 1024");
    let mut cluster = Cluster::proxied(&setup, &THIRDS, Duration::ZERO, &gate);
    cluster[0].put(5000, "k", 2000, "v");
    cluster[0].run("save");
    let running = hold_before_release(&cluster, &gate);
    cluster[0].kill();
    cluster[0].start();
    running.finish().succeeds();
    cluster.assert_settled();
}

#[test]
fn a_failover_ends_the_move_and_fix_follows_it() {
    for (failing, successor) in [(0, 3), (1, 4)] {
        let cluster = Cluster::replicated(&Setup::default());
        let running = slow_move(&cluster, "");
        cluster[successor].run("cluster failover");
        running.finish().fails("slots were moved");
        eventually("the old master follows", || cluster[failing].master().is_some());
        trib(&format!("fix {}", cluster.entry())).run().succeeds();
        cluster.await_health();
        cluster.assert_filled(30_000, 10);
    }
}

/// A move of slot 0 alone, which stays open for seconds, once its first keys have arrived.
fn slow_slot(cluster: &Cluster, keys_per_second: usize) -> Running {
    slow_slot_with(cluster, keys_per_second, "")
}

fn slow_slot_with(cluster: &Cluster, keys_per_second: usize, options: &str) -> Running {
    cluster[0].put(0, "k", SLOT_KEYS, "v");
    cluster.await_replication();
    let running =
        reshard(cluster, 0, 1, 1, &format!("--max-keys-per-second {keys_per_second} {options}")).spawn();
    eventually("keys arrive", || cluster[1].key_count() > 0);
    running
}

fn slot_keys() -> impl Iterator<Item = String> {
    (0..SLOT_KEYS).map(|number| key_in(0, format!("k{number}")))
}

fn await_stepping_down(cluster: &Cluster, master: usize) {
    let id = cluster[master].id();
    eventually("all see the old master follow", || {
        let is_following = |fields: &Vec<String>| fields[0] == id && fields[2].contains("slave");
        cluster.servers.iter().all(|server| server.nodes().iter().any(is_following))
    });
}

/// Clients reach every key of the open slot, and `fix` then brings them all to `target`.
fn assert_slot_is_served_until_fixed(cluster: &Cluster, target: usize) {
    let mut client = Client::new(cluster, PATIENCE);
    slot_keys().for_each(|key| assert_eq!(client.get::<usize>(&format!("append {key} w")), 2));
    trib(&format!("fix {}", cluster.entry())).run().succeeds();
    slot_keys().for_each(|key| assert_eq!(cluster[target].get::<String>(&format!("get {key}")), "vw"));
}

#[test]
fn every_server_serves_an_open_slot_whole_after_either_side_has_failed_over() {
    for (failing, successor, target) in [(0, 3, 1), (1, 4, 4)] {
        let cluster = Cluster::replicated(&Setup::default());
        let running = slow_slot(&cluster, 5);
        cluster[successor].run("cluster failover");
        running.finish().fails("Slots left open").omits("clients may miss keys");
        await_stepping_down(&cluster, failing);
        assert_slot_is_served_until_fixed(&cluster, target);
    }
}

/// Stops a move of slot 0, and has its target die and be replaced just as it claims that slot, unheard.
fn lose_target_as_it_claims(cluster: &mut Cluster) -> Running {
    let mut running = slow_slot(cluster, 40);
    running.signal(Signal::STOP);
    let (keys, port) = (Vec::from_iter(slot_keys()).join(" "), cluster[1].port.number);
    cluster[0].run(&format!("migrate 127.0.0.1 {port} '' 0 5000 replace keys {keys}"));
    cluster.await_replication();
    cluster[1].kill();
    let (file, mark) = (cluster[1].directory().join("nodes.conf"), format!("[0-<-{}]", cluster[0].id()));
    let nodes = std::fs::read_to_string(&file).unwrap().replace(" 0-5460", " 1-5460").replace(&mark, "");
    std::fs::write(&file, nodes.replace(" 5461-10922", " 0 5461-10922")).unwrap();
    cluster[4].run("cluster failover force");
    eventually("all know its successor", || {
        let has_slots = |fields: &Vec<String>| fields[0] == Cluster::preset_id(4) && fields.len() > 8;
        [0, 2, 4].iter().all(|&node| cluster[node].nodes().iter().any(has_slots))
    });
    running
}

#[test]
fn a_target_that_died_as_it_claimed_a_slot_does_not_take_it_from_its_successor() {
    let mut cluster = Cluster::replicated(&Setup::default());
    let mut running = lose_target_as_it_claims(&mut cluster);
    running.signal(Signal::CONT);
    running.finish().fails("1 slots were moved");
    cluster[1].start();
    await_stepping_down(&cluster, 1);
    assert_slot_is_served_until_fixed(&cluster, 4);
}

#[test]
fn if_the_run_was_killed_then_too_fix_brings_it_the_keys_of_that_slot() {
    let mut cluster = Cluster::replicated(&Setup::default());
    lose_target_as_it_claims(&mut cluster).signal(Signal::KILL);
    cluster[1].start();
    eventually("it has taken the slot", || {
        cluster[1].slots() == "0" && !cluster[0].owned_slots().contains(&0)
    });
    trib(&format!("fix {}", cluster.entry())).run().succeeds();
    assert_eq!(cluster[1].key_count(), SLOT_KEYS);
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_handover_does_not_make_a_replica_stand_again_after_its_masters_pause_has_ended() {
    let setup = Setup::of(Flavour::named("valkey-9.1"))
        .with("enable-debug-command yes\ncluster-manual-failover-timeout 2150");
    let cluster = Cluster::replicated(&setup);
    // Under such a client the windows are narrow, so a handover follows the pause at once.
    cluster[0].run(&format!("mget {}", key_in(0, "absent")));
    let running = slow_move(&cluster, "--engine keys");
    // It gets no votes, and is late to notice that its time is up.
    cluster[3].run("config set hz 2 ; debug drop-cluster-packet-filter 6 ; cluster failover");
    eventually("it has stood", || cluster[3].log().contains("Starting a failover election"));
    std::thread::sleep(Duration::from_millis(1000));
    cluster[3].run("debug drop-cluster-packet-filter -1");
    eventually("the pause has ended", || cluster[0].log().contains("Manual failover timed out"));
    let left = cluster[0].owned_slots().len();
    eventually("the move goes on", || cluster[0].owned_slots().len() + 200 < left);
    assert_eq!(cluster[3].master(), Some(cluster[0].id()));
    drop(running);
}

/// Valkey drops the mark by itself if it has yet to hear that the successor is of the source's shard.
#[test]
#[ignore = "needs valkey-8.0"]
fn a_valkey_target_that_drops_its_mark_at_the_sources_failover_gets_it_again() {
    let cluster = Cluster::replicated(&Setup::of(Flavour::named("valkey-8.0")));
    let mut running = slow_slot(&cluster, 5);
    running.signal(Signal::STOP);
    cluster[3].run("cluster failover");
    await_stepping_down(&cluster, 0);
    eventually("the mark is dropped", || cluster[1].try_run("cluster setslot 0 stable").is_ok());
    running.signal(Signal::CONT);
    running.finish().fails("Slots left open");
    assert_slot_is_served_until_fixed(&cluster, 1);
}

#[test]
#[ignore = "needs valkey-8.0"]
fn a_dead_valkey_target_rejoins_as_a_replica_once_its_marks_are_deleted_as_advised() {
    let mut cluster =
        Cluster::replicated(&Setup::of(Flavour::named("valkey-8.0")).with("cluster-node-timeout 3000"));
    let running = slow_slot(&cluster, 5);
    cluster[1].kill();
    running.finish().fails("delete the [SLOT-<-ID] marks");
    eventually("fix can finish the move", || trib(&format!("fix {}", cluster.entry())).run().code == Some(0));

    let file = cluster[1].directory().join("nodes.conf");
    let (marked, mark) = (std::fs::read_to_string(&file).unwrap(), format!(" [0-<-{}]", cluster[0].id()));
    assert!(marked.contains(&mark));
    std::fs::write(&file, marked.replace(&mark, "")).unwrap();
    cluster[1].start();
    eventually("it follows its successor", || cluster[1].master() == Some(cluster[4].id()));
}

#[test]
fn a_copy_left_by_migrates_own_retry_gives_way_to_the_sources() {
    let cluster = Cluster::proxied(&Setup::default(), &THIRDS, Duration::ZERO, &Gate::default());
    let running = slow_slot(&cluster, 25);
    let (mut probe, mut writer) = (cluster[0].connect(), cluster[0].connect());
    probe.set_timeout(Duration::from_millis(300));
    cluster[1].signal(Signal::STOP);
    eventually("the source waits inside MIGRATE", || redis::cmd("PING").exec(&mut probe).is_err());
    // These run as soon as MIGRATE returns, so the two copies differ by the time they are compared.
    let mut appends = redis::pipe();
    for key in slot_keys() {
        appends.append(key, "w");
    }
    writer.send(&appends.get_packed_pipeline()).unwrap();
    cluster.proxies[1].cut_clients();
    cluster[1].signal(Signal::CONT);
    running.finish().succeeds();
    for key in slot_keys() {
        let was_appended = writer.receive().unwrap() == redis::Value::Int(2);
        assert_eq!(cluster[1].get::<String>(&format!("get {key}")), if was_appended { "vw" } else { "v" });
    }
}
