//! The key-by-key mover: opens a window of slots, empties it, hands it over, and opens the next.

use std::time::{Duration, Instant};

use super::collision::{Served, empty_slots};
use super::pump::Progress;
use crate::error::{Code, Problem, Remedy, Result};
use crate::migrate::event::Report;
use crate::migrate::pace::BatchPace;
use crate::migrate::pair::Pair;
use crate::migrate::run::Run;
use crate::migrate::task::Task;
use crate::migrate::{Event, Notice};
use crate::node::{SlotKeys, SlotState};
use crate::plan::slots::closing::Salvage;
use crate::topology::SlotSet;

/// How long a slot should stay open, redirecting clients and refusing their multi-key commands.
const WINDOW_AGE: Duration = Duration::from_millis(250);
/// A window costs about ten round trips of its own, which must stay a small part of its age.
const ROUND_TRIPS_PER_WINDOW: u32 = 150;
const FIRST_WINDOW_SLOTS: usize = 64;
const MOST_WINDOW_SLOTS: usize = 512;
const FIRST_WINDOW_KEYS: u64 = 2000;

pub fn move_by_keys(task: &mut Task, run: &Run, report: Report) -> Result<()> {
    let Task { step, pair, left, counts, restart_check, .. } = task;
    let age = WINDOW_AGE.max(pair.round_trip * ROUND_TRIPS_PER_WINDOW);
    let first_keys =
        run.throttle.as_ref().map_or(u64::MAX, |throttle| throttle.keys_in(age)).min(FIRST_WINDOW_KEYS);
    let mut windows = BatchPace::new(age, FIRST_WINDOW_SLOTS, MOST_WINDOW_SLOTS, first_keys);

    while !left.is_empty() && !run.is_stopping() {
        let started = Instant::now();
        let mut window = Window {
            slots: windows.next(left, counts),
            counts,
            progress: Progress::default(),
            attempts: 0,
            emptying: Duration::ZERO,
        };
        let outcome = pair.retry(
            || run.is_interrupted(),
            |pair| restart_check.confirm(pair, report).and_then(|()| window.attempt(pair, run, report)),
        );
        let done = match &outcome {
            Ok(()) => window.slots.clone(),
            Err(_) => {
                run.fail();
                pair.disconnect();
                if let Err(error) = pair.remark_after_failover(&window.slots) {
                    report(Event::Notice(Notice::SuccessorUnmarked { why: error.to_string() }));
                }
                window.salvage(pair, report).unwrap_or_else(|_| {
                    run.leave_unsettled(&window.slots);
                    warn_of_marks(pair, report);
                    SlotSet::default()
                })
            }
        };
        let slots =
            done.iter().map(|slot| (slot, window.progress.moved.get(&slot).copied().unwrap_or(0))).collect();
        report(Event::SlotsMoved { step: *step, slots, by: None });
        outcome?;
        let took = started.elapsed();
        windows.record(
            done.len(),
            window.progress.moved.values().sum(),
            took,
            took.saturating_sub(window.emptying),
        );
        *left = &*left - &done;
    }
    Ok(())
}

/// Warns if the target has gone with marks on its disk. A Valkey master that starts with an importing mark,
/// and hears first that the source has let the slot go, takes it with a new epoch. That outranks the replica
/// which had replaced it.
fn warn_of_marks(pair: &mut Pair, report: Report) {
    let target = &mut pair.target.node;
    if !pair.target.replicas.is_empty() && pair.target_replicates_marks && target.view().is_err() {
        report(Event::Notice(Notice::MarkedTargetGone { target: target.address().clone() }));
    }
}

struct Window<'a> {
    slots: SlotSet,
    counts: &'a SlotKeys,
    progress: Progress,
    attempts: u32,
    /// The time spent on the keys themselves.
    emptying: Duration,
}

impl Window<'_> {
    /// Opens, empties and hands over the window. Safe to repeat from the start, wherever the last attempt
    /// ended.
    fn attempt(&mut self, pair: &mut Pair, run: &Run, report: Report) -> Result<()> {
        self.attempts += 1;
        let pending = if self.attempts == 1 { self.slots.clone() } else { self.resume(pair)? };
        if pending.is_empty() {
            return Ok(());
        }
        // The target first: a migrating source sends clients there for every key that it lacks.
        pair.target.node.set_slots(&pending, SlotState::Importing(pair.source.id))?;
        self.progress.empty_on_target.note(pair, &pending)?;
        pair.source.node.set_slots(&pending, SlotState::Migrating(pair.target.id))?;
        pair.look()?;
        let started = Instant::now();
        let emptied =
            empty_slots(pair, run, (&pending, self.counts), Served::Source, &mut self.progress, report);
        self.emptying += started.elapsed();
        emptied?;
        pair.hand_over(&pending, !self.progress.moved.is_empty(), report)
    }

    /// Completes any handover that got through, and returns the slots that are still the source's.
    fn resume(&self, pair: &mut Pair) -> Result<SlotSet> {
        let claimed = &self.slots & &pair.target.node.view()?.own().slots;
        pair.release(&claimed)?;
        let pending = &self.slots - &claimed;
        if !pending.is_empty() {
            let lost = &pending - &pair.look()?.source.own().slots;
            if !lost.is_empty() {
                let what = format!("Node {} no longer owns slots {lost}.", pair.source.node.address());
                return Err(Problem::new(
                    Code::ClusterChanged,
                    what,
                    Remedy::check("Something else is changing the cluster. Run"),
                ));
            }
        }
        Ok(pending)
    }

    /// After a failure, closes every slot whose keys are all on one side, and returns those that are
    /// now the target's. Nothing is safe to close unless both nodes answer.
    fn salvage(&self, pair: &mut Pair, report: Report) -> Result<SlotSet> {
        let pending = self.resume(pair)?;
        let views = pair.look()?;
        let on_source = pair.source.node.occupied_slots(&pending)?;
        let salvage =
            Salvage::plan(&pending, &views.source.own().into(), &views.target.own().into(), &on_source);
        pair.roll_back(&salvage.roll_back)?;
        pair.hand_over(&salvage.hand_over, true, report)?;
        Ok(&(&self.slots - &pending) | &salvage.hand_over)
    }
}
