//! `del-node --drain`, `add-node --rebalance`, `reshard --slot-range`, and rebalance's `--by` and `--defrag`.

use std::time::Duration;

use testbed::{Cluster, Flavour, Gate, Role, Server, Setup, Signal, Workload, eventually, key_in};

use crate::support::{LIBRARY, cli, json, quick, spread_slots, trib};

const QUARTERS: [&str; 4] = ["0-4095", "4096-8191", "8192-12287", "12288-16383"];

#[test]
fn every_server_drains_a_master_under_writes_and_rehomes_its_replica() {
    let roles = [&QUARTERS.map(Role::Master)[..], &[3, 0, 1].map(Role::ReplicaOf)].concat();
    let mut cluster = Cluster::start(&Setup::default(), &roles);
    cluster.fill(3000, 10);
    let drain = format!("del-node --drain {} dddd", cluster[3].address());
    trib(&drain).input("no\n").run().fails("Plan: move 4096 slots");
    assert_eq!(cluster.slot_counts()[3], 4096);

    let workload = Workload::start(&cluster, &spread_slots(), 1);
    trib(&drain).input("yes\n").run().succeeds().says("is drained and removed");
    workload.await_writes(100);
    let audit = workload.stop();
    eventually("the node has shut down", || !cluster[3].is_running());
    cluster.servers.remove(3);
    cluster.assert_settled();
    assert!(cluster.slot_counts()[..3].iter().all(|count| (5461..=5462).contains(count)));
    assert_eq!(cluster[3].master(), Some(cluster[2].id()));
    cluster.assert_values(3000, 10);
    audit.assert_nothing_lost(&cluster);
}

#[test]
fn a_drained_shard_gets_its_setting_back_and_the_only_master_stays() {
    let cluster = Cluster::start(&Setup::default(), &["0-16000", "16001-16383"].map(Role::Master));
    cli(&format!("del-node {} bbbb --cluster-drain --cluster-yes", cluster.entry())).run().succeeds();
    assert_eq!((cluster[0].slots().as_str(), cluster[1].nodes().len()), ("0-16383", 1));
    assert_eq!(cluster[1].get::<Vec<String>>("config get cluster-allow-replica-migration")[1], "yes");
    trib(&format!("del-node {} aaaa --drain --yes", cluster.entry())).run().fails("only master");
}

#[test]
fn a_drain_does_not_give_up_the_only_copy_of_a_function_library() {
    let cluster = Cluster::standard();
    let drain = || trib(&format!("del-node {} cccc --drain --yes", cluster.entry())).run();
    cluster[2].run(&format!("function load {LIBRARY}"));
    drain().fails("has the function library lib");
    cluster[0].run(&format!("function load {LIBRARY}"));
    drain().fails("lacks these function libraries");
    cluster[1].run(&format!("function load {LIBRARY}"));
    drain().succeeds();
}

#[test]
fn a_drain_that_was_stopped_is_finished_by_the_same_command() {
    let mut cluster = Cluster::standard();
    cluster.fill(6000, 10);
    let drain = format!("del-node {} cccc --drain --yes", cluster.entry());
    let mut running = trib(&format!("{drain} --max-keys-per-second 20")).spawn();
    eventually("a window is open", || cluster[2].slots().contains('['));
    running.signal(Signal::TERM);
    running.finish().fails("The node is not removed");
    cluster.assert_settled();

    trib(&drain).run().succeeds().says("is drained and removed");
    cluster.servers.remove(2);
    assert_eq!(cluster.slot_counts(), [8192; 2]);
    cluster.assert_filled(6000, 10);
}

#[test]
fn every_server_joins_with_its_share_under_writes() {
    let mut cluster = Cluster::thirds(&quick(), &[]);
    cluster.fill(3000, 10);
    cluster.servers.push(quick().start());
    let add = format!("add-node --rebalance {} {}", cluster[3].address(), cluster.entry());
    trib(&add).run().fails("Plan: move 4096 slots");
    assert_eq!(cluster[3].nodes().len(), 1);

    let workload = Workload::start(&cluster, &spread_slots(), 2);
    trib(&format!("{add} --yes")).run().succeeds();
    cluster.assert_settled();
    workload.stop().assert_nothing_lost(&cluster);
    assert_eq!(cluster.slot_counts(), [4096; 4]);
    cluster.assert_values(3000, 10);
    trib(&add).run().succeeds().says("it has its share");
}

#[test]
fn a_slot_range_moves_from_whoever_owns_it() {
    let cluster = Cluster::standard();
    let workload = Workload::start(&cluster, &[0, 99, 100, 5461, 16383], 3);
    let reshard = |slots: &str| {
        trib(&format!("reshard {} --slot-range {slots} --to cccc --yes", cluster.entry())).run()
    };
    reshard("0-99,5460-5461,16383").succeeds().says("102 slots were moved");
    workload.stop().assert_nothing_lost(&cluster);
    let slots: Vec<String> = cluster.servers.iter().map(Server::slots).collect();
    assert_eq!(slots, ["100-5459", "5462-10922", "0-99 5460-5461 10923-16383"]);
    reshard("0-99").succeeds().says("already owns");
    reshard("16384").fails("16383");
    reshard("9-5").exits(1);
}

fn evens_out_keys(setup: &Setup) {
    let cluster = Cluster::thirds(setup, &[]);
    let mut fill = redis::pipe();
    (0..6000).for_each(|number| _ = fill.cmd("SET").arg(key_in(number % 300, number)).arg("v"));
    fill.exec(&mut cluster[0].connect()).unwrap();
    let rebalance = |options: &str| {
        trib(&format!("rebalance {} --by keys --yes {options}", cluster.entry())).run().succeeds()
    };
    let counts = || cluster.servers.iter().map(Server::key_count).collect::<Vec<_>>();

    rebalance("--threshold 0").says("200 slots were moved");
    eventually("the keys are even", || counts() == [2000; 3]);
    rebalance("").says("No rebalancing needed");
    rebalance("--weight aaaa=4 --threshold 0");
    eventually("the keys follow the weights", || counts() == [4000, 1000, 1000]);
}

fn evens_out_memory(setup: &Setup) {
    let cluster = Cluster::thirds(setup, &[]);
    let large = "x".repeat(50_000);
    (0..60).for_each(|slot| cluster[0].put(slot, "large", 1, &large));
    for (node, first) in [(1, 6000), (2, 12000)] {
        (first..first + 60).for_each(|slot| cluster[node].put(slot, "small", 1, "v"));
    }
    let rebalance =
        |by: &str| trib(&format!("rebalance {} --by {by} --yes", cluster.entry())).run().succeeds();
    rebalance("keys").says("No rebalancing needed");
    rebalance("memory").says("40 slots were moved");
    for server in &cluster.servers {
        assert_eq!(server.owned_slots().iter().filter(|&&slot| slot < 60).count(), 20);
    }
}

#[test]
fn every_server_is_balanced_by_keys_and_by_memory() {
    let setup = Setup::default();
    evens_out_keys(&setup);
    // Without MEMORY USAGE, all of a node's keys count as equally large.
    if setup.flavour.version >= (4, 0) {
        evens_out_memory(&setup);
    }
}

#[test]
#[ignore = "needs redis-8.8"]
fn memory_is_balanced_by_the_servers_own_figures() {
    evens_out_memory(&Setup::of(Flavour::named("redis-8.8")).with("cluster-slot-stats-enabled yes"));
}

#[test]
fn a_slot_that_is_too_large_to_balance_is_named() {
    let cluster = Cluster::standard();
    cluster[0].put(77, "hot", 200, "v");
    cluster.fill(30, 1);
    let rebalance = format!("rebalance {} --by keys --yes", cluster.entry());
    trib(&rebalance).run().succeeds().says("Slot 77 alone holds 200 keys");
    assert_eq!(json(&rebalance)["result"]["too_large"][0]["slot"], 77);
    assert!(cluster[0].owned_slots().contains(&77));
}

#[test]
fn defrag_ends_with_one_range_each_under_writes() {
    let cluster = Cluster::start(
        &Setup::default(),
        &["0-5360 6000-6099", "5361-5999 6100-10822 16284-16383", "10823-16283"].map(Role::Master),
    );
    cluster.fill(3000, 10);
    let workload = Workload::start(&cluster, &[5400, 6000, 10900, 16300], 4);
    let defrag =
        || trib(&format!("rebalance {} --defrag --threshold 0 --yes", cluster.entry())).run().succeeds();
    defrag().says("400 slots were moved");
    workload.stop().assert_nothing_lost(&cluster);
    cluster.assert_settled();
    assert!(cluster.servers.iter().all(|server| !server.slots().contains(' ')));
    cluster.assert_values(3000, 10);
    defrag().says("Nothing to move");
}

/// The delay makes sure that two MIGRATEs which start together would cross.
#[test]
fn two_masters_that_swap_slots_never_send_to_each_other_at_once() {
    let roles = ["0-8190 16383", "8191-16382"].map(Role::Master);
    let cluster = Cluster::proxied(&Setup::default(), &roles, Duration::from_millis(40), &Gate::default());
    cluster[0].put(16383, "a", 1, "v");
    cluster[1].put(8191, "b", 1, "v");
    trib(&format!("rebalance {} --defrag --threshold 0 --yes", cluster.entry())).run().succeeds();
    assert_eq!(cluster[0].slots(), "0-8191");
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_drained_valkey_node_goes_before_it_would_meet_the_others_again() {
    let setup = Setup::of(testbed::Flavour::named("valkey-9.1")).with("cluster-node-timeout 4500");
    let mut cluster = Cluster::thirds(&setup, &[]);
    let mut run = trib(&format!("del-node {} cccc --drain --yes", cluster.entry())).spawn();
    testbed::eventually("it ends, although a client keeps coming", || {
        cluster[2].try_run("get b").ok();
        run.has_ended()
    });
    run.finish().succeeds();
    // Only the log tells: the others drop it again, unless it is reset in that very moment.
    let log = cluster[2].log();
    assert!(!log.contains("Sending MEET packet"), "{log}");
    cluster.servers.pop();
    assert!(cluster.servers.iter().all(|server| server.nodes().len() == 2));
}
