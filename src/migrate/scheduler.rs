//! Runs a list of moves: checked first, in parallel where they can be, verified at the end.

use std::sync::atomic::Ordering;

use super::phase::run_phase;
use super::run::Run;
use super::survey::prepare;
use super::task::Task;
use super::{Event, MoveOptions, unfinished};
use crate::cluster::{Agreement, ClusterManager};
use crate::error::{Code, Problem, Remedy, Result};
use crate::node::SlotState;
use crate::plan::Move;
use crate::plan::slots::closing::marks_of_replicas_alone;
use crate::plan::slots::moves;
use crate::signals::Signals;
use crate::topology::{Health, NodeId, SlotSet};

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
            cluster.settle(&Agreement::ROLES)?;
            phase.iter().try_for_each(|&step| cluster.member(moves[step].target).map(drop))?;
        }
        Ok(())
    });
    let outcome = outcome.and_then(|()| close_late_marks(cluster, moves, &followers));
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

/// Waits until no node has a mark on the moved slots. A Valkey replica drops its copy of a mark a moment
/// after its master does. One that got the mark only after the handover keeps it, until its master clears it
/// once more.
fn close_late_marks(
    cluster: &mut ClusterManager,
    moves: &[Move],
    followers: &[(NodeId, NodeId)],
) -> Result<()> {
    cluster.allow_for_replicated_marks(followers)?;
    let planned: SlotSet = moves.iter().map(|step| &step.slots).collect();
    cluster
        .wait_until(cluster.timeouts().connect, |cluster, _| {
            let open = &Health::of(cluster.snapshot()).open & &planned;
            for (master, slots) in marks_of_replicas_alone(cluster.snapshot(), &open) {
                cluster.node(master)?.retry(|node| node.set_slots(&slots, SlotState::Stable))?;
            }
            Ok(open.is_empty())
        })
        .map(drop)
}
