//! Plays broken clusters against the real planners and rules, on the model and without servers.
//!
//! `TRIB_ROUNDS` and `TRIB_SEED` choose the rounds. A round that fails is told in full, and its seed replays it.

mod cases;
mod commands;
mod incidents;
mod ledger;
mod look;
mod mutations;
mod operator;
mod runs;
mod truth;
mod world;

use std::collections::{BTreeMap, BTreeSet};
use std::thread;
use std::time::Instant;

use rand::RngExt;

use crate::net::in_parallel;
use crate::simulator::incidents::Incident;
use crate::simulator::ledger::Breach;
use crate::simulator::operator::{Blind, Operator, Visit};
use crate::simulator::runs::Overlooked;
use crate::simulator::world::World;

/// Visits of `doctor` while the incidents last, and afterwards.
const VISITS_MEANWHILE: usize = 3;
const MOST_VISITS: usize = 40;
/// How many of the rounds with the same breach are told in full.
const ROUNDS_TOLD: usize = 6;

/// How a round begins. Which nodes are hit, and all that comes later, is left to chance.
struct Opening {
    incidents: Vec<Incident>,
    commands: Vec<Blind>,
    /// How likely a fault is before each step.
    fault_chance: f64,
}

impl Opening {
    fn draw(world: &mut World) -> Self {
        let (incidents, commands) = (world.random.random_range(0..=3), world.random.random_range(0..=2));
        Self {
            incidents: (0..incidents).filter_map(|_| world.pick(&Incident::DRAWN)).collect(),
            commands: (0..commands).filter_map(|_| world.pick(&Blind::DRAWN)).collect(),
            fault_chance: 0.08,
        }
    }
}

/// Plays one round, and gives how many commands it has run.
fn play(world: &mut World, opening: &Opening, is_overlooked: Overlooked) -> u64 {
    let mut operator = Operator { is_overlooked, fault_chance: opening.fault_chance, commands: 0 };
    let is_unbroken = |world: &World| world.ledger.breach.is_none();
    world.create();
    for &incident in &opening.incidents {
        world.strike(incident);
        let writes = world.random.random_range(0..2);
        world.write(writes);
    }
    for &command in &opening.commands {
        if is_unbroken(world) {
            operator.act_blindly(world, command);
        }
    }
    let visits = world.random.random_range(0..=VISITS_MEANWHILE);
    (0..visits).any(|_| !is_unbroken(world) || operator.visit(world, false) == Visit::Healthy);

    world.note(|_| "the causes can be removed".to_owned());
    (operator.fault_chance, world.are_elections_slow) = (0.0, false);
    world.servers.values_mut().for_each(|server| server.refuses_operator = false);
    if world.entry().is_none() {
        return operator.commands;
    }
    world.pass_time();
    if !(0..MOST_VISITS).any(|_| !is_unbroken(world) || operator.visit(world, true) == Visit::Healthy) {
        world.breach(Breach::NotHealed, String::new);
    }
    if is_unbroken(world) {
        world.audit_service();
    }
    operator.commands
}

fn play_drawn(world: &mut World) -> u64 {
    let opening = Opening::draw(world);
    play(world, &opening, |_| false)
}

fn tell(seed: u64) -> String {
    let mut world = World::new(seed, true);
    play_drawn(&mut world);
    format!("=== seed {seed}\n{}", world.diary.unwrap().join("\n"))
}

fn play_rounds(usual_rounds: u64) {
    let number = |name, default| std::env::var(name).map_or(default, |text: String| text.parse().unwrap());
    let (first, rounds) = (number("TRIB_SEED", 0), number("TRIB_ROUNDS", usual_rounds));
    let (threads, started) = (thread::available_parallelism().map_or(1, usize::from), Instant::now());
    let outcomes = in_parallel(0..threads, |thread| {
        let (mut commands, mut breaches) = (0, Vec::new());
        for seed in (first..first + rounds).skip(thread).step_by(threads) {
            let mut world = World::new(seed, false);
            commands += play_drawn(&mut world);
            breaches.extend(world.ledger.breach.map(|breach| (breach, seed)));
        }
        (commands, breaches)
    });
    let mut seeds: BTreeMap<Breach, BTreeSet<u64>> = BTreeMap::new();
    outcomes
        .iter()
        .flat_map(|(_, breaches)| breaches)
        .for_each(|&(breach, seed)| _ = seeds.entry(breach).or_default().insert(seed));
    let commands: u64 = outcomes.iter().map(|(commands, _)| commands).sum();
    println!("RESULT {rounds} rounds from seed {first}, {commands} commands, in {:.0?}", started.elapsed());
    for (breach, seeds) in &seeds {
        println!("{breach:?} in {} round(s): {:?}", seeds.len(), Vec::from_iter(seeds.iter().take(20)));
    }
    seeds
        .values()
        .flat_map(|seeds| seeds.iter().take(ROUNDS_TOLD))
        .for_each(|&seed| println!("{}", tell(seed)));
    assert!(seeds.is_empty());
}

#[test]
fn no_key_is_lost_and_every_cluster_is_healed() {
    play_rounds(1000);
}

#[test]
#[ignore = "needs --long"]
fn twenty_thousand_rounds() {
    play_rounds(20_000);
}

#[test]
fn a_seed_replays_its_round_exactly() {
    (0..100).for_each(|seed| assert_eq!(tell(seed), tell(seed)));
}
