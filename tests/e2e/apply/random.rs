//! Random declarations, one after another, each killed at random points and run again while clients write.

use std::path::Path;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use testbed::{Cluster, Flavour, Setup, Signal, Workload, eventually, key_in};

use super::{KEYS, apply, assert_shape};
use crate::support::{spread_slots, trib};

const SERVERS: usize = 10;
const KILLS: usize = 3;

/// Kills a run a moment after it has begun some number of steps. Gives whether it was still running.
fn run_and_kill(cluster: &Cluster, options: &str, log: &Path, random: &mut SmallRng) -> bool {
    let steps = || std::fs::read_to_string(log).unwrap_or_default().matches("\"event\":\"step\"").count();
    let goal = steps() + random.random_range(1..6);
    let mut run =
        trib(&format!("apply {} --yes {options} --log {}", cluster.addresses(), log.display())).spawn();
    eventually("it gets there", || steps() >= goal || run.has_ended());
    std::thread::sleep(Duration::from_millis(random.random_range(0..40)));
    run.signal(Signal::KILL);
    let outcome = run.finish();
    println!("{}", outcome.brief());
    outcome.code.map(|_| outcome.succeeds()).is_none()
}

/// Leaves a slot half moved between two masters.
fn interrupt_a_move(cluster: &Cluster, name: usize) -> String {
    let masters = Vec::from_iter((0..cluster.servers.len()).filter(|&node| cluster[node].master().is_none()));
    let slot = cluster[masters[0]].owned_slots()[0];
    cluster.open_slot(slot, masters[0], masters[1]);
    cluster[masters[1]].put(slot, &format!("moved{name}."), 1, "kept");
    key_in(slot, format!("moved{name}.0"))
}

/// `TRIB_APPLY_ROUNDS` and `TRIB_APPLY_SEED` play more, or others.
fn play(flavour: Flavour) {
    let variable = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (rounds, seed) = (variable("TRIB_APPLY_ROUNDS", 4), variable("TRIB_APPLY_SEED", 1));
    let (random, directory) = (&mut SmallRng::seed_from_u64(seed as u64), TempDir::new().unwrap());
    let setup = Setup::of(flavour).with("cluster-node-timeout 5000\ncluster-migration-barrier 1");
    let start = |node: usize| setup.clone().on(&format!("127.0.0.{}", node % 4 + 1)).start();
    let mut cluster = Cluster::of((0..SERVERS).map(start).collect());
    let (mut spares, mut moved_keys, mut kills) = (Vec::new(), Vec::new(), 0);

    for round in 0..=rounds {
        let is_formed = round > 0;
        moved_keys.extend((is_formed && random.random_bool(0.5)).then(|| interrupt_a_move(&cluster, round)));
        cluster.servers.append(&mut spares);
        // The writers begin at the first node, so that one stays.
        let workload = is_formed.then(|| Workload::start(&cluster, &spread_slots(), round as u64));
        cluster.servers[1..].shuffle(random);
        let replicas = random.random_range(0..3);
        spares = cluster.servers.split_off(random.random_range(3 * (replicas + 1)..=SERVERS));
        println!("Round {round}: {} with {replicas} replica(s)", cluster.addresses());

        let prune = if is_formed { "--prune" } else { "" };
        let (options, log) = (format!("--replicas {replicas} {prune}"), directory.path().join("log"));
        kills += (0..KILLS).filter(|_| run_and_kill(&cluster, &options, &log, random)).count();
        apply(&cluster, &options).exits(0);
        assert_shape(&cluster, replicas);
        match workload {
            Some(workload) => workload.stop().assert_nothing_lost(&cluster),
            None => cluster.fill(KEYS, 10),
        }
        cluster.assert_values(KEYS, 10);
        let mut client = testbed::Client::new(&cluster, testbed::PATIENCE);
        moved_keys.iter().for_each(|key| assert_eq!(client.get::<String>(&format!("get {key}")), "kept"));
    }
    println!("{kills} runs were killed");
    assert!(kills > 0);
}

#[test]
#[ignore = "needs --long"]
fn it_ends_in_the_declared_shape_with_every_key() {
    play(Flavour::under_test());
}

#[test]
#[ignore = "needs redis-8.10, --long"]
fn it_does_so_with_atomic_jobs_on_redis() {
    play(Flavour::named("redis-8.10"));
}

#[test]
#[ignore = "needs valkey-9.1, --long"]
fn it_does_so_with_atomic_jobs_on_valkey() {
    play(Flavour::named("valkey-9.1"));
}
