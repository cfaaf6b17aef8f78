//! The incident drill of `docs/safety.md`: seeded incidents, and an operator who trusts `doctor`.
//!
//! `TRIB_ROUNDS` and `TRIB_SEED` choose the rounds, and `TRIB_TEST_BINARY` another build to try. `TRIB_INCIDENT` draws
//! only the incidents whose names begin with it.

mod files;
mod incidents;
mod jobs;
mod operator;
mod site;

use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use testbed::{Flavour, in_own_network};

use self::incidents::Kind;
use self::operator::Operator;
use self::site::{NODE_TIMEOUT, Site};

const SHORT_RUN: u64 = 3;
/// A round mostly waits.
const ROUNDS_AT_ONCE: usize = 3;
/// Visits of the operator while the incident lasts.
const VISITS: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breach {
    KeysLost,
    WritesLost,
    DeletedKeysAreBack,
    CommandFailed,
    NotHealed,
    /// The round could not be played to its end.
    BrokeOff,
}

#[derive(Debug, Default)]
struct Tally {
    rounds: u64,
    incidents: BTreeMap<Kind, u64>,
    commands: u64,
    lost_keys: usize,
    /// Those that were checked.
    writes: usize,
    /// The seeds of the rounds with each.
    breaches: BTreeMap<Breach, Vec<u64>>,
}

fn play(flavour: &Flavour, kinds: &[Kind], seed: u64, tally: &Mutex<Tally>) {
    let random = &mut SmallRng::seed_from_u64(seed);
    let mut site = Site::new(flavour, seed, random);
    let mut drawn: Vec<Kind> =
        (0..random.random_range(1..=2)).map(|_| kinds[random.random_range(0..kinds.len())]).collect();
    match drawn[0].fills_a_round() {
        true => drawn.truncate(1),
        false => drawn.retain(|kind| !kind.fills_a_round()),
    }
    let causes = incidents::start(&mut site, &drawn, random);
    site.start_writers();
    let safe = site.keys_on_live_nodes();
    // Sometimes the operator is there before the cluster has noticed.
    std::thread::sleep(NODE_TIMEOUT.mul_f64([0.0, 0.6, 2.0][random.random_range(0..3)]));

    let mut operator = Operator::default();
    (0..VISITS).for_each(|_| _ = operator.visit(&mut site));
    site.note("the cause is lifted".to_owned());
    causes.into_iter().rev().for_each(|lift| lift(&mut site));
    let mut is_healed = operator.heal(&mut site, Duration::from_secs(60));
    let mut audit = site.stop_writers();
    if is_healed {
        site.keep_members();
        site.start_writers();
        is_healed = operator.reshard(&mut site);
        audit.writes.extend(site.stop_writers().writes);
    }
    operator.breaches.extend((!is_healed).then_some(Breach::NotHealed));
    let keys = site.keys(is_healed);
    let lost = safe.difference(&keys).count();
    operator.breaches.extend((lost > 0).then_some(Breach::KeysLost));
    if is_healed {
        let lost_writes = audit.lost(&site.cluster);
        lost_writes
            .iter()
            .take(3)
            .for_each(|write| site.note(format!("lost, as one of {}: {write:?}", lost_writes.len())));
        operator.breaches.extend((!lost_writes.is_empty()).then_some(Breach::WritesLost));
        operator.breaches.extend((!site.deleted.is_disjoint(&keys)).then_some(Breach::DeletedKeysAreBack));
    }
    if !operator.breaches.is_empty() {
        println!("=== seed {seed}: {:?}, {lost} keys lost\n{}", operator.breaches, site.diary.join("\n"));
    }

    let mut tally = tally.lock().unwrap();
    tally.rounds += 1;
    tally.lost_keys += lost;
    tally.writes += audit.writes.len();
    tally.commands += operator.commands;
    drawn.into_iter().for_each(|kind| *tally.incidents.entry(kind).or_default() += 1);
    operator.breaches.into_iter().for_each(|breach| tally.breaches.entry(breach).or_default().push(seed));
}

/// Each server gets seeds of its own, so that a run draws as many different rounds as it can.
fn play_rounds(flavour: &Flavour, kinds: &[Kind], offset: u64) {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("TRIB_SEED", 0) + offset;
    let (next, end) = (AtomicU64::new(first), first + number("TRIB_ROUNDS", SHORT_RUN));
    let chosen = std::env::var("TRIB_INCIDENT").unwrap_or_default();
    let kinds =
        &Vec::from_iter(kinds.iter().copied().filter(|kind| format!("{kind:?}").starts_with(&chosen)));
    let tally = Mutex::<Tally>::default();
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in seeds.take_while(|&seed| seed < end) {
            if catch_unwind(|| play(flavour, kinds, seed, &tally)).is_err() {
                tally.lock().unwrap().breaches.entry(Breach::BrokeOff).or_default().push(seed);
            }
        }
    };
    std::thread::scope(|scope| (0..ROUNDS_AT_ONCE).for_each(|_| _ = scope.spawn(work)));
    let tally = tally.into_inner().unwrap();
    println!(
        "RESULT {} {:?}: {tally:?}",
        if flavour.is_valkey { "Valkey" } else { "Redis" },
        flavour.version
    );
    assert_eq!(tally.breaches, BTreeMap::new());
}

#[test]
fn with_one_server_and_no_network_of_its_own() {
    let kinds = Kind::ALL.into_iter().filter(|kind| ![Kind::Partition, Kind::OlderReplica].contains(kind));
    play_rounds(&Flavour::under_test(), &kinds.collect::<Vec<_>>(), 30_000);
}

#[test]
#[ignore = "needs redis-6.2, network-namespaces"]
fn partitions_and_all_else_on_the_systems_redis() {
    in_own_network(|| play_rounds(&Flavour::under_test(), &Kind::ALL, 0));
}

#[test]
#[ignore = "needs redis-8.10, network-namespaces"]
fn partitions_and_all_else_on_redis_8() {
    in_own_network(|| play_rounds(&Flavour::named("redis-8.10"), &Kind::ALL, 10_000));
}

#[test]
#[ignore = "needs valkey-8.0, valkey-9.1, network-namespaces"]
fn partitions_and_all_else_on_valkey_9() {
    in_own_network(|| play_rounds(&Flavour::named("valkey-9.1"), &Kind::ALL, 20_000));
}
