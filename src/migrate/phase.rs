//! Runs the moves of one phase, each on a thread, and as many at once as fit.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::atomic::hazards;
use super::event::Report;
use super::run::Run;
use super::task::Task;
use super::{Engine, Event, Notice, atomic, keys, preflight};
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::node::MemoryGuard;
use crate::plan::Move;
use crate::topology::NodeId;

/// A target is busy with this many, and further sources would only wait for it inside MIGRATE.
const MOST_SOURCES_PER_TARGET: usize = 4;

enum Message {
    Event(Event),
    Ended(usize, Result<()>),
}

/// A move as the scheduler sees it. Within a phase, no node is both a source and a target.
struct Running {
    step: usize,
    source: NodeId,
    target: NodeId,
    shares_target: bool,
}

impl Running {
    fn of(task: &Task, moves: &[Move]) -> Self {
        let Move { source, target, .. } = moves[task.step];
        // A job is refused while its target has an open slot, or on Redis another job.
        Self { step: task.step, source, target, shares_target: task.shares_target && task.api.is_none() }
    }

    /// A source does nothing else during a MIGRATE, so a second move from it would gain nothing.
    fn fits_beside(&self, others: &[Running]) -> bool {
        let rivals = || others.iter().filter(|other| other.target == self.target);
        others.iter().all(|other| other.source != self.source)
            && rivals().all(|other| other.shares_target && self.shares_target)
            && rivals().count() < MOST_SOURCES_PER_TARGET
    }
}

pub fn run_phase(
    mut waiting: Vec<Task>,
    (moves, most_moves): (&[Move], usize),
    run: &Run,
    report: Report,
) -> Result<()> {
    // The channel has no bound, so a reader of our output who stalls never holds a slot open.
    let (sender, receiver) = mpsc::channel();
    let keys_moved = &AtomicU64::new(0);
    let mut running: Vec<Running> = Vec::new();
    let mut outcome = Ok(());
    let mut has_noticed_stop = false;
    thread::scope(|scope| {
        loop {
            let is_free = |task: &Task| Running::of(task, moves).fits_beside(&running);
            let may_start = running.len() < most_moves && !run.is_stopping();
            if let Some(position) = waiting.iter().position(is_free).filter(|_| may_start) {
                let (task, sender) = (waiting.remove(position), sender.clone());
                running.push(Running::of(&task, moves));
                scope.spawn(move || work(task, run, &sender, keys_moved));
                continue;
            }
            if running.is_empty() {
                return outcome;
            }
            if run.is_interrupted() && !std::mem::replace(&mut has_noticed_stop, true) {
                report(Event::Notice(Notice::Stopping));
            }
            let message = receiver.recv_timeout(Duration::from_millis(50));
            match keys_moved.swap(0, Ordering::Relaxed) {
                0 => {}
                keys => report(Event::KeysMoved(keys)),
            }
            match message {
                Ok(Message::Event(event)) => report(event),
                Ok(Message::Ended(step, result)) => {
                    running.retain(|other| other.step != step);
                    outcome = outcome.and(result);
                }
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => {}
            }
        }
    })
}

fn work(mut task: Task, run: &Run, sender: &mpsc::Sender<Message>, keys_moved: &AtomicU64) {
    let step = task.step;
    let report = &mut |event| match event {
        // Waking the scheduler for each MIGRATE would take CPU time from servers on the same machine.
        Event::KeysMoved(keys) => _ = keys_moved.fetch_add(keys, Ordering::Relaxed),
        event => _ = sender.send(Message::Event(event)),
    };
    report(Event::Started { step });
    // The scheduler waits for this worker's last message, so a bug must not swallow it.
    let outcome =
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| carry_out(&mut task, run, report)))
            .unwrap_or_else(|_| {
                Err(Problem::new(
                    Code::Internal,
                    "A bug in redis-trib ended a move.",
                    Remedy::fix("Report the message above, and run"),
                ))
            });
    if outcome.is_err() {
        run.fail();
    }
    report(Event::Finished { step });
    sender.send(Message::Ended(step, outcome)).ok();
}

fn carry_out(task: &mut Task, run: &Run, report: Report) -> Result<()> {
    if !task.counts.is_empty() {
        task.pair.memory = task.pair.retry(run, |pair| {
            Ok(MemoryGuard::of(&mut pair.target.node, run.options.allowed.has(Guard::Memory))?)
        })?;
    }
    let outcome = run_engines(task, run, report);
    // Lost keys are worse news than whatever else has gone wrong.
    task.pair.require_no_evictions(report)?;
    outcome?;
    task.pair.retry(run, |pair| task.restart_check.confirm(pair, report))
}

fn run_engines(task: &mut Task, run: &Run, report: Report) -> Result<()> {
    if let Some((user, rules)) = task.missing_rights.take() {
        report(Event::Notice(Notice::JobLacksRights {
            target: task.pair.target.node.address().clone(),
            user,
            rules,
        }));
    }
    if let Some(api) = task.api {
        let failure = atomic::move_atomically(task, api, run, report)?;
        if failure.is_none() && (task.left.is_empty() || run.is_stopping()) {
            return Ok(());
        }
        let (source, target) =
            (task.pair.source.node.address().clone(), task.pair.target.node.address().clone());
        if run.options.engine == Engine::Atomic {
            let why = failure.unwrap_or_else(|| hazards::FRAGILE_STREAMS.to_owned());
            let what = format!("The atomic migration from {source} to {target} failed: {why}");
            return Err(Problem::new(
                Code::ServerError,
                what,
                Remedy::options("The source keeps those slots. --engine auto carries on key by key."),
            ));
        }
        task.pair.memory.forget_growth();
        let why = failure.as_ref().map_or_else(
            || format!("no atomic migration: {}", hazards::FRAGILE_STREAMS),
            |why| format!("the atomic migration failed: {why}"),
        );
        tracing::info!(event = "engine", %source, %target, engine = "keys", why);
        failure.into_iter().for_each(|why| {
            report(Event::Notice(Notice::FallingBack { source: source.clone(), target: target.clone(), why }))
        });
        task.counts.retain(|&slot, _| task.left.contains(slot));
        task.pair.retry(run, |pair| preflight::check_keys_engine(pair, &task.counts, run.options))?;
    }
    keys::move_by_keys(task, run, report)
}
