//! The atomic mover: has the servers migrate a chunk of slots at a time, and watches them.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::hazards::{self, LossCounters};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::migrate::Event;
use crate::migrate::event::Report;
use crate::migrate::pace::BatchPace;
use crate::migrate::pair::{Baseline, Pair};
use crate::migrate::run::Run;
use crate::migrate::task::Task;
use crate::net::Wait;
use crate::node::ClusterNode;
use crate::topology::{Job, JobApi, JobState, SLOT_COUNT, Slot, SlotKeys, SlotSet};

/// Each chunk forks the source, so it is as long as a progress bar can bear.
const CHUNK_AGE: Duration = Duration::from_secs(3);
/// The first job is this small, so that a hazard which nobody has named costs few keys.
const TRIAL_KEYS: u64 = 32;
const FIRST_CHUNK_KEYS: u64 = 500_000;
const FIRST_CHUNK_BYTES: u64 = 512 << 20;

/// What the nodes had on record before a job.
struct Earlier {
    jobs: HashSet<String>,
    loss_counters: LossCounters,
    baseline: Baseline,
    /// The keys in the job's slots.
    keys: SlotKeys,
    overdue_keys: u64,
}

/// Moves a task's slots by server jobs, and leaves it those that must move key by key. Returns why it gave up, if a job
/// failed and the slots that are left are safely the source's.
pub fn move_atomically(task: &mut Task, api: JobApi, run: &Run, report: Report) -> Result<Option<String>> {
    let Task { step, pair, left, counts, bytes_per_key, restart_check, .. } = task;
    let first_keys = FIRST_CHUNK_KEYS.min(FIRST_CHUNK_BYTES / (*bytes_per_key).max(1));
    let mut chunks = BatchPace::new(CHUNK_AGE, SLOT_COUNT, SLOT_COUNT, first_keys);
    let (mut by_keys, mut is_trial) = (SlotSet::default(), true);
    while !(&*left - &by_keys).is_empty() && !run.is_stopping() {
        let waiting = &*left - &by_keys;
        let chunk = if is_trial { trial_slots(&waiting, counts) } else { chunks.next(&waiting, counts) };
        let has_keys = chunk.iter().any(|slot| counts.contains_key(&slot));
        if has_keys && !pair.retry(run, |pair| pair.require_replicas(run, report))? {
            break;
        }
        let started = Instant::now();
        let (mut earlier, with_streams) = pair.retry(run, |pair| {
            restart_check.confirm(pair, report)?;
            pair.raise_target_epoch(Pair::look)?;
            let jobs = runner(pair, api).jobs()?.into_iter().map(|job| job.name).collect();
            let (baseline, keys) = (pair.deletions()?, pair.source.node.count_keys(&chunk)?);
            let with_streams = hazards::slots_with_fragile_streams(pair, &keys.keys().copied().collect())?;
            Ok((
                Earlier {
                    jobs,
                    loss_counters: LossCounters::count(pair, api)?,
                    baseline,
                    keys,
                    overdue_keys: overdue_keys(&mut pair.source.node)?,
                },
                with_streams,
            ))
        })?;
        by_keys |= &with_streams;
        let chunk = &chunk - &with_streams;
        earlier.keys.retain(|&slot, _| chunk.contains(slot));
        if chunk.is_empty() {
            continue;
        }
        pair.replicas_confirmed_at = None;
        let mut announce = |name: &str| {
            report(Event::JobStarted { step: *step, api, name: name.to_owned(), slots: chunk.len() })
        };
        let failure = run_job(pair, api, (&chunk, &earlier), run, &mut announce);

        // Whatever the job said, and even if we cancelled it, only the nodes know who owns the slots.
        let has_moved = pair.retry(run, |pair| target_owns(pair, &chunk, failure.is_some()));
        if !has_moved.inspect_err(|_| run.leave_unsettled(&chunk))? {
            return Ok((!run.is_stopping())
                .then(|| failure.unwrap_or_else(|| "the job ended without a handover".to_owned())));
        }
        let slots: Vec<_> =
            chunk.iter().map(|slot| (slot, earlier.keys.get(&slot).copied().unwrap_or(0))).collect();
        let keys = slots.iter().map(|&(_, keys)| keys).sum();
        report(Event::KeysMoved(keys));
        report(Event::SlotsMoved { step: *step, slots, by: Some(api) });
        if !is_trial {
            chunks.record(chunk.len(), keys, started.elapsed(), Duration::ZERO);
        }
        is_trial &= keys == 0;
        *left = &*left - &chunk;
        if let Some(risk) = pair.retry(run, |pair| Ok(earlier.loss_counters.since(pair)?))? {
            return Err(hazards::loss(pair, &chunk, &risk));
        }
        pair.retry(run, |pair| {
            restart_check.confirm(pair, report)?;
            pair.require_arrival((&earlier.keys, earlier.baseline), earlier.overdue_keys, run, report)
        })?;
    }
    Ok(None)
}

/// The lowest slots that have [`TRIAL_KEYS`] between them, and at least one slot with keys.
fn trial_slots(waiting: &SlotSet, counts: &SlotKeys) -> SlotSet {
    let mut keys = 0u64;
    let fits = |slot: &Slot| {
        let (before, own) = (keys, counts.get(slot).copied().unwrap_or(0));
        keys = keys.saturating_add(own);
        before == 0 || own == 0 || keys <= TRIAL_KEYS
    };
    waiting.iter().take_while(fits).collect()
}

/// How many keys may have been past their TTL, and still counted. A job leaves those out, and no counter tells.
fn overdue_keys(source: &mut ClusterNode) -> Result<u64, NodeError> {
    let [stats, keyspace] = source.sections(["stats", "keyspace"])?;
    let has_expired_any = stats.get::<u64>("expired_keys") != Some(0);
    Ok(if has_expired_any { keyspace.key_count().saturating_sub(keyspace.lasting_key_count()) } else { 0 })
}

fn runner(pair: &mut Pair, api: JobApi) -> &mut ClusterNode {
    match api {
        JobApi::Redis => &mut pair.target.node,
        JobApi::Valkey => &mut pair.source.node,
    }
}

/// Starts a job and watches it. Returns why the job did not complete, if it did not. It may then still be
/// running.
fn run_job(
    pair: &mut Pair,
    api: JobApi,
    (chunk, earlier): (&SlotSet, &Earlier),
    run: &Run,
    announce: &mut dyn FnMut(&str),
) -> Option<String> {
    let target = pair.target.id;
    if let Err(error) = runner(pair, api).start_job(api, chunk, target) {
        return Some(error.refusal().map_or_else(|| error.to_string(), str::to_owned));
    }
    let mut wait = Wait::up_to(pair.source.node.timeouts().long_wait);
    let mut is_announced = false;
    loop {
        let job = match runner(pair, api).jobs() {
            Ok(jobs) => jobs.into_iter().find(|job| !earlier.jobs.contains(&job.name) && job.slots == *chunk),
            Err(error) => return Some(error.to_string()),
        };
        let Some(job) = job else { return Some("the server lost track of the job".to_owned()) };
        if !std::mem::replace(&mut is_announced, true) {
            announce(&job.name);
        }
        let why = match job.state {
            JobState::Done => return None,
            JobState::Running if run.is_interrupted() => "the run was stopped",
            JobState::Running if let Ok(Some(risk)) = earlier.loss_counters.since(pair) => return Some(risk),
            JobState::Running if pair.memory.lacks_room(0) => "the target came close to its maxmemory",
            JobState::Running if wait.again() => continue,
            JobState::Running => "the job outlasted --wait-timeout",
            _ if job.message.is_empty() => "the job was cancelled",
            _ => &job.message,
        };
        return Some(why.to_owned());
    }
}

/// Waits until neither node has a job on the chunk and exactly one of them claims it.
fn target_owns(pair: &mut Pair, chunk: &SlotSet, cancel: bool) -> Result<bool> {
    let mut wait = Wait::up_to(pair.source.node.timeouts().wait);
    loop {
        // Both are tried before either failure counts: a job left running would retry for ever.
        let busy = [&mut pair.target.node, &mut pair.source.node].map(|node| is_busy(node, chunk, cancel));
        if !busy.into_iter().try_fold(false, |any, busy| busy.map(|busy| any || busy))? {
            let on_target = &pair.target.node.view()?.own().slots & chunk;
            let on_source = match pair.source.node.view() {
                // Without its last slot it has become a replica, and is syncing.
                Err(error) if error.code() == Some("LOADING") && on_target == *chunk => SlotSet::default(),
                view => &view?.own().slots & chunk,
            };
            match (on_source.is_empty(), on_target.is_empty()) {
                (true, false) => return Ok(true),
                (false, true) => return Ok(false),
                (true, true) => drop(pair.look()?),
                (false, false) => {}
            }
        }
        if !wait.again() {
            let what = format!(
                "Nodes {} and {} have not settled who owns slots {chunk}.",
                pair.source.node.address(),
                pair.target.node.address()
            );
            return Err(Problem::new(Code::TimedOut, what, Remedy::fix("Run")));
        }
    }
}

fn is_busy(node: &mut ClusterNode, chunk: &SlotSet, cancel: bool) -> Result<bool, NodeError> {
    let jobs = node.jobs()?;
    let is_on_chunk = |job: &Job| job.is_active() && !(&job.slots & chunk).is_empty();
    if cancel {
        let mut to_cancel = jobs.iter().filter(|job| is_on_chunk(job) || job.state == JobState::Leftover);
        to_cancel.try_for_each(|job| node.cancel_job(job))?;
    }
    Ok(jobs.iter().any(is_on_chunk))
}
