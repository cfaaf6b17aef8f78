//! Turns a list of moves into tasks, and refuses those that could not be carried through.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::pair::Pair;
use super::restart_check::RestartCheck;
use super::task::Task;
use super::{MoveOptions, memory, preflight};
use crate::cluster::{Agreement, ClusterManager, NodeTimeouts};
use crate::error::{Guard, Problem, Result};
use crate::net::{Retry, in_parallel};
use crate::plan::Move;
use crate::plan::slots::big_keys::BigKey;
use crate::plan::slots::moves;
use crate::topology::{NodeId, SlotKeys};

/// A defragmentation can have a move for every pair of masters.
const MOST_SURVEYS_AT_ONCE: usize = 64;

pub fn prepare(cluster: &mut ClusterManager, moves: &[Move], options: &MoveOptions) -> Result<Vec<Task>> {
    // A node that was added a moment ago may still be a stranger to its partner.
    let is_stranger =
        |step: &&Move| cluster.member(step.source).is_ok_and(|source| source.view.get(step.target).is_none());
    let joining: Vec<_> = moves.iter().filter(is_stranger).map(|step| step.target).collect();
    if !cluster.snapshot().lags(&joining).is_empty() {
        cluster.settle(&Agreement::on_joining(&joining))?;
    }
    let tasks = survey(cluster, moves, options)?;
    check_known_big_keys(cluster, moves, &tasks, options)?;
    Ok(tasks)
}

/// Refuses now for the big keys that a search has found, and gives them. Others are found window by window.
fn check_known_big_keys(
    cluster: &ClusterManager,
    moves: &[Move],
    tasks: &[Task],
    options: &MoveOptions,
) -> Result<Vec<BigKey>> {
    let of_move = |step: &Move| cluster.known_big_keys(step.source, &step.slots);
    let mut keys = Vec::from_iter(by_keys(moves, tasks).flat_map(of_move).filter(BigKey::moves_alone));
    keys.sort_by_key(|key| Reverse(key.stall));
    keys.first().map_or(Ok(()), |slowest| NodeTimeouts::of(cluster)?.check(slowest, options.allowed))?;
    Ok(keys)
}

fn by_keys<'a>(moves: &'a [Move], tasks: &[Task]) -> impl Iterator<Item = &'a Move> {
    tasks.iter().filter(|task| task.api.is_none()).map(|task| &moves[task.step])
}

/// The source and target of each move that would go key by key.
pub fn pairs_moving_by_keys(
    cluster: &ClusterManager,
    moves: &[Move],
    options: &MoveOptions,
) -> Result<HashSet<(NodeId, NodeId)>> {
    let mut pairs = HashSet::new();
    for steps in moves.chunks(MOST_SURVEYS_AT_ONCE) {
        let asked = steps.iter().map(|step| Ok((step, Pair::new(cluster, step, options)?)));
        let answers = in_parallel(asked.collect::<Result<Vec<_>>>()?, |(step, mut pair)| {
            preflight::job_or_obstacle(&mut pair, &step.slots, options)
        });
        for (step, answer) in steps.iter().zip(answers) {
            // A node that does not answer is left to the survey, which tries again.
            pairs.extend((!matches!(answer, Ok(Ok(_)))).then_some((step.source, step.target)));
        }
    }
    Ok(pairs)
}

/// Makes the tests that a move begins with, and changes nothing. A target may have yet to join. Gives the big keys
/// that would move, the slowest first.
pub fn check_moves(
    cluster: &mut ClusterManager,
    moves: &[Move],
    options: &MoveOptions,
) -> Result<Vec<BigKey>> {
    let tasks = survey(cluster, moves, options)?;
    cluster.search_for_big_keys(Move::by_source(by_keys(moves, &tasks)), options.max_load)?;
    check_known_big_keys(cluster, moves, &tasks, options)
}

fn survey(cluster: &ClusterManager, moves: &[Move], options: &MoveOptions) -> Result<Vec<Task>> {
    let task = |(step, planned): (usize, &Move)| {
        let pair = Pair::new(cluster, planned, options)?;
        Ok(Task {
            step,
            pair,
            left: planned.slots.clone(),
            counts: SlotKeys::new(),
            bytes_per_key: 0,
            sizes: cluster.known_sizes(planned.source, &planned.slots),
            shares_target: true,
            restart_check: RestartCheck::default(),
            missing_rights: None,
            api: None,
        })
    };
    let mut tasks = moves.iter().enumerate().map(task).collect::<Result<Vec<_>>>()?;
    let is_small = tasks.len() <= options.most_moves(cluster.snapshot().masters().count());
    let survey = |task: &mut Task| {
        let mut retry = Retry::up_to(task.pair.source.node.timeouts().wait);
        loop {
            let outcome = preflight::survey(task, options);
            if outcome.is_err() || !is_small {
                task.pair.disconnect();
            }
            if !outcome
                .as_ref()
                .err()
                .and_then(Problem::transient_cause)
                .is_some_and(|cause| retry.after(cause))
            {
                return outcome;
            }
        }
    };
    // A survey tries a MIGRATE, and two nodes that MIGRATE to each other both block until it times out.
    for phase in moves::phases(moves) {
        for steps in phase.chunks(MOST_SURVEYS_AT_ONCE) {
            let tasks = tasks.iter_mut().filter(|task| steps.contains(&task.step));
            in_parallel(tasks, survey).into_iter().collect::<Result<()>>()?;
        }
    }
    if !options.allowed.has(Guard::Memory) {
        memory::check_room(&mut tasks)?;
    }
    Ok(tasks)
}
