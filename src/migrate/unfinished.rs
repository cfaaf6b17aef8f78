//! Works out what a move that ended early has left to do.

use super::run::Run;
use super::{Engine, MoveOptions};
use crate::error::{Guard, Suggestion, Unfinished, name_of};
use crate::plan::Move;
use crate::topology::{Health, NodeId, SlotSet, Snapshot};

/// What is moved, open and left. `followers` are the replicas as they were at the start, by which a target's
/// successor is found.
pub fn describe(
    snapshot: &Snapshot,
    moves: &[Move],
    followers: &[(NodeId, NodeId)],
    run: &Run,
) -> Unfinished {
    let has_slots = |id: &NodeId| snapshot.member(*id).is_some_and(|member| !member.slots().is_empty());
    let successor = |target: NodeId| {
        let replicas = followers.iter().filter(|&&(_, master)| master == target);
        replicas.map(|&(replica, _)| replica).find(has_slots).unwrap_or(target)
    };
    let planned: SlotSet = moves.iter().map(|step| &step.slots).collect();
    let rest = |step: &Move| {
        let target = successor(step.target);
        // A dead target's slots are known only from its peers.
        let owned = snapshot
            .member(target)
            .map_or_else(|| snapshot.slots_left_with(target), |target| target.slots().clone());
        Move { slots: &step.slots - &owned, target, ..*step }
    };
    // Open slots are among these, since fix closes one in its source's favour if its move had not begun.
    let left: Vec<Move> = moves.iter().map(rest).filter(|step| !step.slots.is_empty()).collect();
    let slots_left = left.iter().map(|step| step.slots.len()).sum();
    let health = Health::of(snapshot);
    let is_unseen = |step: &&Move| [step.source, step.target].iter().any(|&id| snapshot.member(id).is_none());
    let unseen: SlotSet = moves.iter().filter(is_unseen).map(|step| &step.slots).collect();
    Unfinished {
        slots_moved: planned.len() - slots_left,
        slots_left,
        open: &(&health.open & &planned) | &(&run.unsettled() & &unseen),
        jobs: health.jobs.into_iter().map(|job| job.slots).collect(),
        rest: left.iter().map(|step| command_for(step, run.options)).collect(),
    }
}

/// The `reshard` that makes a move. It repeats the options by which the move was asked to spare its cluster,
/// or to go ahead despite a guard.
fn command_for(step: &Move, options: &MoveOptions) -> Suggestion {
    let stall = Some(options.max_stall).filter(|&stall| stall != MoveOptions::DEFAULT_MAX_STALL);
    let lasting = options.allowed.guards().filter(|guard| {
        matches!(
            guard,
            Guard::Memory
                | Guard::Msetex
                | Guard::BigKey
                | Guard::UnfitTarget
                | Guard::UnfitReplica
                | Guard::Functions
                | Guard::ReplicaBehind
                | Guard::ServerCrash
                | Guard::PlainText
        )
    });
    let given = [
        ("--max-keys-per-second", options.max_keys_per_second.map(|keys| keys.to_string())),
        ("--max-load", options.max_load.map(|load| ((load * 1e8).round() / 1e6).to_string())),
        ("--pipeline", options.keys_per_migrate.map(|keys| keys.to_string())),
        ("--max-stall", stall.map(|stall| (stall.as_secs_f64() * 1000.0).to_string())),
        (
            "--allow",
            Some(lasting.map(|guard| name_of(&guard)).collect::<Vec<_>>().join(","))
                .filter(|names| !names.is_empty()),
        ),
        ("--engine", (options.engine == Engine::Keys).then(|| "keys".to_owned())),
    ];
    let words = ["--slot-range", &step.slots.to_string(), "--to", step.target.as_str(), "--yes"];
    let mut command = Suggestion::new("Move the rest with", "reshard", &words);
    command
        .words
        .extend(given.into_iter().filter_map(|(flag, value)| Some([flag.to_owned(), value?])).flatten());
    command
}
