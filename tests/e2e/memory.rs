//! Moves toward a master that has a maxmemory.

use testbed::{Cluster, Server, Setup, Signal, THIRDS, eventually, key_in};

use crate::support::reshard;

const MEGABYTE: usize = 1 << 20;

/// Makes caches of all nodes, and gives one a limit.
fn leave_room(cluster: &Cluster, node: usize, megabytes: usize) {
    let server = &cluster[node];
    let used: usize = server.field("info memory", "used_memory").parse().unwrap();
    cluster.servers.iter().for_each(|server| server.run("config set maxmemory-policy allkeys-lru"));
    server.run(&format!("config set maxmemory {}", used + megabytes * MEGABYTE));
}

fn evictions(server: &Server) -> usize {
    server.field("info stats", "evicted_keys").parse().unwrap()
}

#[test]
fn a_target_that_would_evict_is_refused_unless_forced() {
    let cluster = Cluster::standard();
    cluster.fill(3000, 10_000);
    leave_room(&cluster, 1, 5);
    reshard(&cluster, 0, 1, 5000, "").run().fails("below its maxmemory").says("--force");
    assert_eq!(cluster[0].slots(), "0-5460");
    reshard(&cluster, 0, 1, 500, "").run().succeeds();
    cluster.assert_filled(3000, 10_000);
    reshard(&cluster, 0, 1, 4500, "--force").run().succeeds();
    assert_ne!(evictions(&cluster[1]), 0);
}

#[test]
fn every_server_fails_a_move_of_large_keys_that_no_sample_finds_and_that_do_not_fit() {
    let cluster = Cluster::standard();
    cluster[0].put(0, "first", 10_000, "v");
    (0..10).for_each(|number| cluster[0].run(&format!("setrange {} {} x", key_in(0, number), 3 * MEGABYTE)));
    cluster[0].put(0, "last", 10_000, "v");
    leave_room(&cluster, 1, 20);
    let outcome = reshard(&cluster, 0, 1, 1, "").run().fails("maxmemory");
    assert!(evictions(&cluster[1]) == 0 || outcome.stdout.contains("has evicted"), "{}", outcome.brief());
}

#[test]
fn a_large_key_that_fits_moves_and_one_that_stays_does_not_count() {
    let cluster = Cluster::standard();
    cluster.fill(3000, 10);
    cluster[0].run(&format!("setrange {} {} x", key_in(5000, "stays"), 100 * MEGABYTE));
    // Random bytes, since the buffer that they arrive in matters.
    let value: Vec<u8> = rand::random_iter().take(15 * MEGABYTE).collect();
    redis::cmd("SET").arg(key_in(100, "moves")).arg(value).exec(&mut cluster[0].connect()).unwrap();
    leave_room(&cluster, 1, 70);
    reshard(&cluster, 0, 1, 1000, "").run().succeeds();
    assert_eq!(evictions(&cluster[1]), 0);
}

#[test]
fn a_move_whose_keys_cannot_be_sized_stops_before_an_eviction() {
    let cluster = Cluster::start(&Setup::default().with("rename-command MEMORY \"\""), &THIRDS);
    cluster[0].put(5000, "small", 50_000, "v");
    (0..10).for_each(|slot| cluster[0].put(slot, "small", 1000, "v"));
    cluster[0].put(10, "large", 300, &"v".repeat(100_000));
    leave_room(&cluster, 1, 20);
    reshard(&cluster, 0, 1, 11, "--max-stall 50").run().fails("about to reach its maxmemory");
    assert_eq!((evictions(&cluster[1]), cluster[0].key_count() + cluster[1].key_count()), (0, 60_300));
}

#[test]
fn evictions_during_a_move_fail_it() {
    let cluster = Cluster::standard();
    cluster[0].put(0, "k", 200, "v");
    leave_room(&cluster, 1, 10);
    let mut running = reshard(&cluster, 0, 1, 1, "--max-keys-per-second 20").spawn();
    eventually("keys arrive", || cluster[1].key_count() > 0);
    running.signal(Signal::STOP);
    cluster[1].run(&format!("setrange {} {} x", key_in(6000, "large"), 20 * MEGABYTE));
    eventually("it evicts", || evictions(&cluster[1]) > 0);
    running.signal(Signal::CONT);
    running.finish().fails("has evicted");
}
