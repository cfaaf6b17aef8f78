//! Shows that the simulator can fail: without any one of the rules that protect data, it finds a loss.

use super::incidents::Incident::{self, *};
use super::ledger::Breach;
use super::operator::Blind::{self, *};
use super::runs::Overlooked;
use super::world::World;
use super::{Opening, play};
use crate::error::Guard;
use crate::rules::Violation;

const MOST_ROUNDS: u64 = 10_000;

/// A rule, and an opening in which it is likely to matter.
type Mutation = (&'static str, Overlooked, &'static [Incident], Blind);

const MUTATIONS: [Mutation; 16] = [
    (
        "dead master",
        |it| matches!(it, Violation::DeadMaster { .. }),
        &[NoFailover, BrokenLink, Freeze],
        Failover,
    ),
    (
        "overtaken",
        |it| matches!(it, Violation::Overtaken(_)),
        &[NoFailover, BrokenLink, BrokenLink, BrokenLink, Freeze],
        ForcedFailover,
    ),
    ("not empty", |it| matches!(it, Violation::NotEmpty { .. }), &[], DelNode),
    (
        "master lost writes",
        |it| matches!(it, Violation::MasterLostWrites { .. }),
        &[CrashAndBrokenLinks],
        Rejoin,
    ),
    (
        "slots given away",
        |it| matches!(it, Violation::SlotsGivenAway { .. }),
        &[Freeze, NewAddresses],
        Rejoin,
    ),
    ("only copy", |it| matches!(it, Violation::OnlyCopy { .. }), &[CrashAndBrokenLinks], DelNode),
    ("frozen", |it| matches!(it, Violation::Frozen { .. }), &[Freeze], Fix),
    ("old keys", |it| matches!(it, Violation::OldKeys), &[OldKeys], Fix),
    ("functions", |it| it.guard() == Some(Guard::Functions), &[OwnLibrary], DelNode),
    ("cannot stop", |it| matches!(it, Violation::CannotStop { .. }), &[BrokenLink], RollingRestart),
    ("no files", |it| matches!(it, Violation::NoFiles { .. }), &[], RollingRestart),
    ("memory", |it| it.guard() == Some(Guard::Memory), &[SmallReplica, CrashAndBrokenLinks], Rejoin),
    ("unfit replica", |it| matches!(it, Violation::UnfitReplica { .. }), &[SmallReplica], Failover),
    (
        "replica behind",
        |it| matches!(it, Violation::ReplicaBehind { .. }),
        &[BrokenLink, BrokenLink],
        Reshard,
    ),
    (
        "stale successor",
        |it| matches!(it, Violation::StaleSuccessor { .. }),
        &[BrokenLink, BrokenLink],
        DelNode,
    ),
    ("replica gap", |it| matches!(it, Violation::ReplicaGap), &[], SpreadReplicas),
];

#[test]
fn a_round_loses_data_without_a_rule_and_keeps_it_with_the_rule() {
    let is_needed = |(name, is_overlooked, incidents, command): &Mutation| {
        let opening = Opening { incidents: incidents.to_vec(), commands: vec![*command], fault_chance: 0.3 };
        let loses = |seed, is_overlooked| {
            let mut world = World::new(seed, false);
            play(&mut world, &opening, is_overlooked);
            matches!(
                world.ledger.breach,
                Some(Breach::KeysLost | Breach::DeletedKeysAreBack | Breach::LibraryLost)
            )
        };
        let seed = (0..MOST_ROUNDS).find(|&seed| loses(seed, *is_overlooked) && !loses(seed, |_| false));
        println!("without the rule '{name}', the first loss is at seed {seed:?}");
        seed.is_some()
    };
    let needless = Vec::from_iter(MUTATIONS.iter().filter(|it| !is_needed(it)).map(|it| it.0));
    assert!(needless.is_empty(), "no round has lost data without {needless:?}");
}
