//! Runs a list of moves: checked first, in parallel where they can be, verified at the end.

use std::cmp::Reverse;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::event::Report;
use super::pair::Pair;
use super::restart_check::RestartCheck;
use super::run::Run;
use super::task::Task;
use super::{Engine, Event, MoveOptions, Notice, atomic, keys, memory, preflight, unfinished};
use crate::cluster::{Agreement, ClusterManager, NodeTimeouts};
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::net::{Retry, Wait, in_parallel};
use crate::node::{MemoryGuard, SlotKeys, SlotState};
use crate::plan::Move;
use crate::plan::slots::big_keys::BigKey;
use crate::plan::slots::closing::marks_of_replicas_alone;
use crate::plan::slots::moves;
use crate::signals::Signals;
use crate::topology::{Health, NodeId, SlotSet};

/// A defragmentation can have a move for every pair of masters.
const MOST_SURVEYS_AT_ONCE: usize = 64;
/// A target is busy with this many, and further sources would only wait for it inside MIGRATE.
const MOST_SOURCES_PER_TARGET: usize = 4;

/// Succeeds only once every reachable node agrees that the targets own the slots. After the first
/// change, a failure says what is left to do.
pub fn move_slots(
    cluster: &mut ClusterManager,
    moves: &[Move],
    options: &MoveOptions,
    signals: &Signals,
    report: &mut dyn FnMut(Event),
) -> Result<()> {
    let mut tasks: Vec<Option<Task>> = prepare(cluster, moves, options)?.into_iter().map(Some).collect();
    report(Event::Counted { keys: tasks.iter().flatten().flat_map(|task| task.counts.values()).sum() });

    let is_party = |id| moves.iter().any(|step| step.source == id || step.target == id);
    let followers: Vec<_> = cluster.snapshot().followers().filter(|&(_, master)| is_party(master)).collect();

    let _deferral = signals.defer();
    let run = Run::new(cluster, options, signals)?;
    let most_moves = options.most_moves(cluster.snapshot().masters().count());
    let outcome = moves::phases(moves).into_iter().try_for_each(|phase| {
        if !run.is_stopping() {
            let waiting = phase.iter().filter_map(|&step| tasks[step].take()).collect();
            run_phase(waiting, (moves, most_moves), &run, report)?;
            cluster.settle()?;
            phase.iter().try_for_each(|&step| cluster.member(moves[step].target).map(drop))?;
        }
        Ok(())
    });
    let outcome = outcome.and_then(|()| await_closing(cluster, moves, &followers));
    if outcome.is_err() {
        // If no node answers any more, the last snapshot is all that there is to report from.
        cluster.refresh().ok();
    }
    let state = unfinished::describe(cluster.snapshot(), moves, &followers, &run);
    // A successor may lack the last keys that its master took, so that is no success.
    let have_arrived = moves.iter().all(|step| {
        cluster.member(step.target).is_ok_and(|target| (&step.slots - target.slots()).is_empty())
    });
    let mut problem = match outcome {
        Ok(()) if state.slots_left == 0 && state.open.is_empty() && have_arrived => {
            return require_no_doubts(&run);
        }
        Ok(()) if run.is_interrupted() => {
            Problem::new(Code::Interrupted, "Stopped by a signal.", Remedy::default())
        }
        Ok(()) if have_arrived => Problem::new(
            Code::ClusterChanged,
            "Slots are open again after their move.",
            "A node that restarts with old keys of such slots marks them so. See its log before you run fix.",
        ),
        Ok(()) => Problem::new(
            Code::ClusterChanged,
            "Not all slots are where they were moved to.",
            Remedy::check("A node has failed since. Run"),
        ),
        Err(problem) => problem,
    };
    problem.unfinished = Some(state);
    Err(problem)
}

fn require_no_doubts(run: &Run) -> Result<()> {
    match run.keys_in_doubt.load(Ordering::SeqCst) {
        0 => Ok(()),
        keys => Err(Problem::new(
            Code::KeysInDoubt,
            format!("All slots were moved, but {keys} key(s) that clients had deleted may be back."),
            "Look at the keys named above, and delete those that should not exist.",
        )),
    }
}

fn prepare(cluster: &mut ClusterManager, moves: &[Move], options: &MoveOptions) -> Result<Vec<Task>> {
    // A node that was added a moment ago may still be a stranger to its partner.
    let is_stranger =
        |step: &&Move| cluster.member(step.source).is_ok_and(|source| source.view.get(step.target).is_none());
    let joining: Vec<_> = moves.iter().filter(is_stranger).map(|step| step.target).collect();
    if !cluster.snapshot().lags(&joining).is_empty() {
        cluster.await_agreement(&Agreement { joining: &joining, ..Agreement::default() }, &mut || {})?;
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
    let of_move = |step: &Move| cluster.key_search(step.source).big_keys_in(&step.slots);
    let mut keys = Vec::from_iter(by_keys(moves, tasks).flat_map(of_move).filter(BigKey::moves_alone));
    keys.sort_by_key(|key| Reverse(key.stall));
    keys.first().map_or(Ok(()), |slowest| NodeTimeouts::of(cluster)?.check(slowest, options.allowed))?;
    Ok(keys)
}

fn by_keys<'a>(moves: &'a [Move], tasks: &[Task]) -> impl Iterator<Item = &'a Move> {
    tasks.iter().filter(|task| task.api.is_none()).map(|task| &moves[task.step])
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
            sizes: cluster.key_search(planned.source).sizes_of(&planned.slots),
            shares_target: true,
            restart_check: RestartCheck::default(),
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

fn run_phase(
    mut waiting: Vec<Task>,
    (moves, most_moves): (&[Move], usize),
    run: &Run,
    report: Report,
) -> Result<()> {
    // The channel has no bound, so a reader of our output who stalls never holds a slot open.
    let (sender, receiver) = mpsc::channel();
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
                scope.spawn(move || work(task, run, &sender));
                continue;
            }
            if running.is_empty() {
                return outcome;
            }
            if run.is_interrupted() && !std::mem::replace(&mut has_noticed_stop, true) {
                report(Event::Notice(Notice::Stopping));
            }
            match receiver.recv_timeout(Duration::from_millis(50)) {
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

fn work(mut task: Task, run: &Run, sender: &mpsc::Sender<Message>) {
    let step = task.step;
    let report = &mut |event| drop(sender.send(Message::Event(event)));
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
    let gives_up = || run.is_interrupted();
    if !task.counts.is_empty() {
        task.pair.memory = task
            .pair
            .retry(gives_up, |pair| Ok(MemoryGuard::of(&mut pair.target.node, run.options.allowed)?))?;
    }
    let outcome = run_engines(task, run, report);
    // Lost keys are worse news than whatever else has gone wrong.
    task.pair.require_no_evictions(report)?;
    outcome?;
    task.pair.retry(gives_up, |pair| task.restart_check.confirm(pair, report))
}

fn run_engines(task: &mut Task, run: &Run, report: Report) -> Result<()> {
    if let Some(api) = task.api {
        let Some(why) = atomic::move_atomically(task, api, run, report)? else { return Ok(()) };
        let (source, target) =
            (task.pair.source.node.address().clone(), task.pair.target.node.address().clone());
        if run.options.engine == Engine::Atomic {
            let what = format!("The atomic migration from {source} to {target} failed: {why}");
            return Err(Problem::new(
                Code::ServerError,
                what,
                Remedy::options("The source keeps those slots. --engine auto carries on key by key."),
            ));
        }
        task.pair.memory.forget_growth();
        tracing::info!(event = "engine", %source, %target, engine = "keys", why = format!("the atomic migration failed: {why}"));
        report(Event::Notice(Notice::FallingBack { source, target, why }));
        task.pair.retry(
            || run.is_interrupted(),
            |pair| preflight::check_keys_engine(pair, &task.counts, run.options),
        )?;
    }
    keys::move_by_keys(task, run, report)
}

/// Waits until no node has a mark on the moved slots. A Valkey replica drops its copy of a mark a moment
/// after its master does. One that got the mark only after the handover keeps it, until its master clears it
/// once more.
fn await_closing(cluster: &mut ClusterManager, moves: &[Move], followers: &[(NodeId, NodeId)]) -> Result<()> {
    cluster.await_replicated_marks(followers)?;
    let planned: SlotSet = moves.iter().map(|step| &step.slots).collect();
    let mut wait = Wait::up_to(cluster.connector().settings().timeouts.connect);
    loop {
        let open = &Health::of(cluster.snapshot()).open & &planned;
        if open.is_empty() || !wait.again() {
            return Ok(());
        }
        for (master, slots) in marks_of_replicas_alone(cluster.snapshot(), &open) {
            cluster.node(master)?.retry(|node| node.set_slots(&slots, SlotState::Stable))?;
        }
        cluster.refresh()?;
    }
}
