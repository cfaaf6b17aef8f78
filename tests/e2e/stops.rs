//! Runs that are stopped, killed or cut off, and runs that meet each other.

use std::time::Duration;

use testbed::{
    Client, Cluster, Flavour, Gate, PATIENCE, Port, Program, Proxy, Role, Running, Server, Setup, Signal,
    THIRDS, Workload, eventually, key_in,
};

use crate::support::{BINARY, calls, quick, reshard, trib};

const SLOT_KEYS: usize = 200;

/// A move that would take half a minute, once it is under way.
fn slow_move(cluster: &Cluster, options: &str) -> Running {
    cluster.fill(30_000, 10);
    let mut running = reshard(cluster, 0, 1, 5000, &format!("--max-keys-per-second 300 {options}")).spawn();
    running.await_output(&format!(" to {}: ", cluster[1].address()));
    running
}

/// Kills the program once it has made `steps` changes. False if it finished with no more than those.
fn kill_after(steps: usize, gate: &Gate, program: Program) -> bool {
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
        Program::new(BINARY, rest).input("hidden\n").run().succeeds();
        assert_eq!(cluster[0].slots(), "5000-5460");
        cluster.assert_filled(30_000, 10);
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
    // Long enough for the servers to close every idle connection.
    std::thread::sleep(Duration::from_millis(2500));
    let second = |options: &str| trib(&format!("set-timeout {} 9000 {options}", cluster[2].address())).run();
    second("").fails(&format!("'reshard', process {}", first.pid()));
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
        std::thread::sleep(Duration::from_millis(100));
    }
    running.finish().succeeds();
    assert_eq!(cluster[0].slots(), "5000-5460");
    cluster.assert_filled(30_000, 10);
}

#[test]
fn a_dead_target_ends_the_move_with_its_state_and_fix_mends_it_after_a_restart() {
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
fn a_source_that_restarts_between_handover_and_release_is_released_once_it_has_loaded() {
    let gate = Gate::default();
    let setup = Setup::default().with("key-load-delay 500\nloading-process-events-interval-bytes 1024");
    let mut cluster = Cluster::proxied(&setup, &THIRDS, Duration::ZERO, &gate);
    cluster[0].put(5000, "k", 2000, "v");
    cluster[0].run("save");
    for steps in 0.. {
        gate.allow(steps);
        let mut running = reshard(&cluster, 0, 1, 1, "--engine keys").spawn();
        eventually("it reaches the gate", || gate.has_swallowed());
        gate.open();
        if cluster[1].owned_slots().contains(&0) {
            cluster[0].kill();
            cluster[0].start();
            running.finish().succeeds();
            return cluster.assert_settled();
        }
        running.signal(Signal::KILL);
        running.finish();
        [1, 0].into_iter().for_each(|node| cluster[node].run("cluster setslot 0 stable"));
    }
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
    cluster[0].put(0, "k", SLOT_KEYS, "v");
    cluster.await_replication();
    let running = reshard(cluster, 0, 1, 1, &format!("--max-keys-per-second {keys_per_second}")).spawn();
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

/// Valkey drops the mark by itself if it has yet to hear that the successor is of the source's shard.
#[test]
#[ignore = "needs scripts/get-servers"]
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
#[ignore = "needs scripts/get-servers"]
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

/// Node 3 is cut off from node 1. Node 4 is online, so that node 1 still puts its marks into the stream.
fn valkey_with_a_stalled_replica() -> Cluster {
    let cluster = Cluster::thirds(&Setup::of(Flavour::named("valkey-9.1")), &[Role::ReplicaOf(1); 2]);
    cluster[3].run("config set masterauth wrong ; client kill type master");
    await_online_replicas(&cluster[1], 1);
    cluster
}

fn await_online_replicas(master: &Server, count: usize) {
    eventually("the master counts its replicas so", || {
        master.get::<String>("info replication").matches("state=online").count() == count
    });
}

/// Lets node 3 reconnect only after the program that `go_on` gives has seen it without a mark.
fn assert_late_mark_is_cleared(cluster: &Cluster, go_on: impl FnOnce() -> Running) {
    let looks = calls(&cluster[3], "cluster|nodes");
    let running = go_on();
    eventually("it looks at the replica", || calls(&cluster[3], "cluster|nodes") > looks);
    std::thread::sleep(Duration::from_millis(300));
    cluster[3].run("config set masterauth ''");
    running.finish().succeeds();
    let goal: u64 = cluster[1].field("info replication", "master_repl_offset").parse().unwrap();
    eventually("the replica catches up", || {
        cluster[3]
            .field("info replication", "slave_repl_offset")
            .parse()
            .is_ok_and(|offset: u64| offset >= goal)
    });
    assert_eq!(cluster[3].slots(), "");
}

#[test]
#[ignore = "needs scripts/get-servers"]
fn fix_clears_a_mark_that_is_still_on_its_way_to_a_valkey_replica() {
    let mut cluster = valkey_with_a_stalled_replica();
    cluster[1].run(&format!("cluster setslot 0 importing {}", cluster[0].id()));
    cluster[4].kill();
    await_online_replicas(&cluster[1], 0);
    cluster[1].run("cluster setslot 0 stable");
    assert_late_mark_is_cleared(&cluster, || trib(&format!("fix {} -t 60", cluster.entry())).spawn());
}

#[test]
#[ignore = "needs scripts/get-servers"]
fn a_move_clears_a_mark_that_is_still_on_its_way_to_a_valkey_replica() {
    let mut cluster = valkey_with_a_stalled_replica();
    cluster[0].put(0, "k", 20, "v");
    let mut running = reshard(&cluster, 0, 1, 1, "--max-keys-per-second 5 -t 60").spawn();
    eventually("keys arrive", || cluster[1].key_count() > 0);
    running.signal(Signal::STOP);
    cluster[4].kill();
    await_online_replicas(&cluster[1], 0);
    assert_late_mark_is_cleared(&cluster, || {
        running.signal(Signal::CONT);
        running
    });
}

#[test]
fn a_copy_left_by_migrates_own_retry_gives_way_to_the_sources() {
    let cluster = Cluster::proxied(&Setup::default(), &THIRDS, Duration::ZERO, &Gate::default());
    let running = slow_slot(&cluster, 25);
    let (mut probe, mut writer) = (cluster[0].connect(), cluster[0].connect());
    probe.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    cluster[1].signal(Signal::STOP);
    eventually("the source waits inside MIGRATE", || redis::cmd("PING").exec(&mut probe).is_err());
    // These run as soon as MIGRATE returns, so the two copies differ by the time they are compared.
    let mut appends = redis::pipe();
    for key in slot_keys() {
        appends.append(key, "w");
    }
    writer.send_packed_command(&appends.get_packed_pipeline()).unwrap();
    cluster.proxies[1].cut_clients();
    cluster[1].signal(Signal::CONT);
    running.finish().succeeds();
    for key in slot_keys() {
        let was_appended = writer.recv_response().unwrap() == redis::Value::Int(2);
        assert_eq!(cluster[1].get::<String>(&format!("get {key}")), if was_appended { "vw" } else { "v" });
    }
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
