//! The key-by-key mover. It prepares a window of slots, and then opens, empties and hands them over: all at
//! once where no client can be hurt, and otherwise a few at a time.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use super::collision::{Served, empty_slots};
use super::progress::Progress;
use crate::error::{Code, Problem, Remedy, Result};
use crate::migrate::event::Report;
use crate::migrate::pace::BatchPace;
use crate::migrate::pair::{Baseline, Pair};
use crate::migrate::run::Run;
use crate::migrate::task::Task;
use crate::migrate::worker::Worker;
use crate::migrate::{Event, Notice};
use crate::node::{KnownSizes, MOST_KEYS_OF_A_SLOT, SlotState};
use crate::topology::{SlotKeys, SlotSet};

/// How long a window should take. Its slots redirect clients for no longer than this.
const WINDOW_AGE: Duration = Duration::from_millis(250);
/// A window costs about twenty round trips of its own, which must stay a small part of its age.
const ROUND_TRIPS_PER_WINDOW: u32 = 250;
const FIRST_WINDOW_SLOTS: usize = 64;
const MOST_WINDOW_SLOTS: usize = 512;
const FIRST_WINDOW_KEYS: u64 = 2000;

pub fn move_by_keys(task: &mut Task, run: &Run, report: Report) -> Result<()> {
    let Task { step, pair, left, counts, sizes, restart_check, .. } = task;
    let report = &mut |event| report(event);
    let worker = &mut Worker::start(pair, run, report)?;
    let age = WINDOW_AGE.max(pair.round_trip * ROUND_TRIPS_PER_WINDOW);
    let first_keys =
        run.throttle.as_ref().map_or(u64::MAX, |throttle| throttle.keys_in(age)).min(FIRST_WINDOW_KEYS);
    let mut windows = BatchPace::new(age, FIRST_WINDOW_SLOTS, MOST_WINDOW_SLOTS, first_keys);
    // Slots with big keys go last, so that a refusal leaves no other slot unmoved or open.
    let (target, mut postponed) = (worker.target.clone(), SlotSet::default());

    while !left.is_empty() {
        let ordinary = &*left - &postponed;
        let is_alone = ordinary.is_empty();
        let _turn = (
            is_alone.then(|| target.receiving.write().unwrap_or_else(PoisonError::into_inner)),
            (!is_alone).then(|| target.receiving.read().unwrap_or_else(PoisonError::into_inner)),
        );
        if run.is_stopping() {
            break;
        }
        let slots = if is_alone { postponed.take_lowest(1) } else { windows.next(&ordinary, counts) };
        let has_keys = slots.iter().any(|slot| counts.contains_key(&slot));
        if has_keys && !pair.retry(run, |pair| pair.require_replicas(run, worker.report))? {
            break;
        }
        let started = Instant::now();
        let mut window = Window {
            slots,
            baseline: None,
            listed: SlotKeys::new(),
            handed: SlotSet::default(),
            postponed: (!is_alone).then_some(&mut postponed),
            counts,
            sizes,
            progress: Progress::default(),
            has_begun: false,
            on_keys: Duration::ZERO,
        };
        let outcome = pair.retry(run, |pair| {
            restart_check.confirm(pair, worker.report).and_then(|()| window.attempt(pair, worker))
        });
        let done = if outcome.is_ok() { window.slots.clone() } else { window.give_up(pair, worker) };
        window.progress.big_keys.finish(pair, worker);
        window.progress.doubts.name_rest(pair, worker);
        let moved = &window.progress.moved;
        let slots = done.iter().map(|slot| (slot, moved.get(&slot).copied().unwrap_or(0))).collect();
        (worker.report)(Event::SlotsMoved { step: *step, slots, by: None });
        outcome.map_err(|problem| pair.loss_by_election(&window.handed, moved).unwrap_or(problem))?;
        let have_left = SlotKeys::from_iter(
            window.listed.iter().filter(|(slot, _)| done.contains(**slot)).map(|(&slot, &keys)| (slot, keys)),
        );
        let baseline = window.baseline.unwrap_or_default();
        pair.retry(run, |pair| {
            restart_check.confirm(pair, worker.report)?;
            pair.require_arrival((&have_left, baseline), 0, run, worker.report)
        })?;
        let took = started.elapsed();
        windows.record(done.len(), moved.values().sum(), took, took.saturating_sub(window.on_keys));
        *left = &*left - &done;
    }
    Ok(())
}

struct Window<'w, 'a> {
    slots: SlotSet,
    /// Where its slots with big keys go. `None` if this is the window of such a slot.
    postponed: Option<&'w mut SlotSet>,
    counts: &'w SlotKeys,
    sizes: &'w KnownSizes,
    progress: Progress<'a>,
    /// From before its keys were first listed.
    baseline: Option<Baseline>,
    /// The keys that each slot had then.
    listed: SlotKeys,
    /// The slots whose handover has begun.
    handed: SlotSet,
    /// Whether a mark may have been set.
    has_begun: bool,
    /// The part of its time that grows with its size.
    on_keys: Duration,
}

impl<'a> Window<'_, 'a> {
    /// Moves the window's slots. Safe to repeat from the start, wherever the last attempt ended.
    fn attempt(&mut self, pair: &mut Pair, worker: &mut Worker<'a>) -> Result<()> {
        let pending = if self.has_begun { self.resume(pair, worker)? } else { self.slots.clone() };
        self.progress.doubts.begin(pair, worker)?;
        if self.baseline.is_none() {
            self.baseline = Some(pair.deletions()?);
        }
        let pending = self.list(pair, worker, pending)?;
        if pending.is_empty() {
            return Ok(());
        }
        self.has_begun = true;
        // A handover would see to the epoch too, but with its slots open.
        let views = if worker.clients().use_several_keys {
            pair.raise_target_epoch(Pair::look)?
        } else {
            pair.look()?
        };
        // The target first: a migrating source sends clients there for every key that it lacks.
        pair.target.node.set_slots(&pending, SlotState::Importing(pair.source.id))?;
        self.progress.empty_on_target.note(pair, &pending)?;

        let were_open = &pending & &views.source.own().open_slots();
        let owes_replicas = self.move_in_openings(pair, worker, pending.clone(), were_open)?;
        pair.release(&pending)?;
        if owes_replicas {
            pair.await_replicas(worker.report)?;
        }
        Ok(())
    }

    /// Opens, empties and hands over the prepared slots, first those that `were_open` already. True if the target's
    /// replicas have yet to confirm keys.
    fn move_in_openings(
        &mut self,
        pair: &mut Pair,
        worker: &mut Worker<'a>,
        mut waiting: SlotSet,
        mut were_open: SlotSet,
    ) -> Result<bool> {
        let mut owes_replicas = false;
        while !waiting.is_empty() {
            let started = Instant::now();
            worker.give_way(pair);
            let is_narrow = worker.clients().use_several_keys;
            let slots = match std::mem::take(&mut were_open) {
                open if !open.is_empty() => open,
                _ if is_narrow => self.narrow_opening(pair, worker, &waiting),
                _ => waiting.clone(),
            };
            tracing::info!(event = "open", source = %pair.source.node.address(), %slots, is_narrow, is_yielding = worker.is_yielding());
            pair.look_unless_fresh()?;
            pair.replicas_confirmed_at = None;
            let opening = Instant::now();
            pair.source.node.set_slots(&slots, SlotState::Migrating(pair.target.id))?;
            let to_open = opening.elapsed();
            self.progress.empty_on_target.open(&slots);
            empty_slots(pair, worker, (&slots, self.counts), Served::Source, &mut self.progress)?;
            owes_replicas |= slots.iter().any(|slot| self.progress.moved.contains_key(&slot));
            let emptied = started.elapsed();
            // The keys have left the source already, so clients are not kept waiting for a replica.
            if !is_narrow && std::mem::take(&mut owes_replicas) {
                pair.await_replicas(worker.report)?;
            }
            let closing = Instant::now();
            self.handed |= &slots;
            pair.hand_over(&slots, &worker.target)?;
            pair.pace.record_marking(slots.len(), to_open + closing.elapsed());
            self.on_keys += if is_narrow { started.elapsed() } else { emptied };
            waiting = &waiting - &slots;
        }
        Ok(owes_replicas)
    }

    /// Lists and sizes the keys, and deals with the big ones. Gives the slots that stay in the window.
    fn list(&mut self, pair: &mut Pair, worker: &mut Worker<'a>, mut slots: SlotSet) -> Result<SlotSet> {
        if slots.is_empty() {
            return Ok(slots);
        }
        let started = Instant::now();
        self.progress.listing = worker.list_keys(pair, (&slots, self.counts), self.sizes)?;
        self.on_keys += started.elapsed();
        for (slot, keys) in
            slots.iter().map(|slot| (slot, self.progress.load_of(slot).0)).filter(|&(_, keys)| keys > 0)
        {
            let is_cut_short = keys >= MOST_KEYS_OF_A_SLOT;
            let all = if is_cut_short {
                pair.source.node.count_keys(&SlotSet::from_iter([slot]))?.remove(&slot)
            } else {
                None
            };
            self.listed.entry(slot).or_insert(all.unwrap_or(keys as u64));
        }
        worker.needed_share =
            pair.pace.share_to_keep_up(slots.iter().map(|slot| self.progress.load_of(slot)));
        let mut big_keys = std::mem::take(&mut self.progress.listing.big_keys);
        if let Some(postponed) = self.postponed.as_mut().filter(|_| !self.has_begun) {
            let big: SlotSet =
                big_keys.iter().filter(|key| key.moves_alone()).map(|key| key.slot()).collect();
            **postponed |= &big;
            slots = &slots - &big;
            self.slots = slots.clone();
            big_keys.retain(|key| slots.contains(key.slot()));
        }
        self.progress.big_keys.clear(worker, &big_keys)?;
        Ok(slots)
    }

    /// The next few slots. It waits for the throttle while they are still closed.
    fn narrow_opening(&mut self, pair: &Pair, worker: &Worker, waiting: &SlotSet) -> SlotSet {
        let load = |slot| self.progress.load_of(slot);
        let slots: SlotSet =
            waiting.iter().take(pair.pace.narrow_opening(waiting.iter().map(load))).collect();
        let most = worker.run.throttle.as_ref().map_or(0, |throttle| throttle.keys_in(WINDOW_AGE) as usize);
        self.progress.admitted = most.min(slots.iter().map(|slot| load(slot).0).sum());
        worker.run.admit(self.progress.admitted);
        slots
    }

    /// Completes any handover that got through, settles the keys in doubt, and returns the slots that are still
    /// the source's.
    fn resume(&mut self, pair: &mut Pair, worker: &mut Worker) -> Result<SlotSet> {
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
        for (slot, keys) in self.progress.doubts.settle(pair, worker)? {
            self.progress.count(slot, keys, worker.report);
        }
        Ok(pending)
    }

    /// Leaves the slots as safe as they can be after a failure, and returns those that are now the target's.
    fn give_up(&mut self, pair: &mut Pair, worker: &mut Worker) -> SlotSet {
        worker.run.fail();
        pair.disconnect();
        if let Err(error) = pair.remark_after_failover(&self.slots) {
            (worker.report)(Event::Notice(Notice::SuccessorUnmarked { why: error.to_string() }));
        }
        if !self.has_begun {
            return SlotSet::default();
        }
        self.salvage(pair, worker).unwrap_or_else(|_| {
            let done = pair.hand_over_to_successor(&self.slots, &worker.target).unwrap_or_default();
            // If the source is the one that has gone, its marks stay for fix.
            pair.clear_spent_marks(&self.slots).ok();
            worker.run.leave_unsettled(&self.slots);
            warn_of_marks(pair, worker.report);
            done
        })
    }

    /// Closes every slot whose keys are all on one side. Nothing is safe to close unless both nodes answer.
    fn salvage(&mut self, pair: &mut Pair, worker: &mut Worker) -> Result<SlotSet> {
        let pending = self.resume(pair, worker)?;
        let salvage = pair.plan_salvage(&pending)?;
        pair.roll_back(&salvage.roll_back)?;
        if !salvage.hand_over.is_empty() {
            pair.await_replicas(worker.report)?;
        }
        pair.close_forward(&salvage.hand_over, &worker.target)?;
        Ok(&(&self.slots - &pending) | &salvage.hand_over)
    }
}

/// Warns if the target has gone with marks on its disk. A Valkey master that starts with an importing mark,
/// and hears first that the source has let the slot go, takes it with a new epoch. That outranks the replica
/// which had replaced it.
fn warn_of_marks(pair: &mut Pair, report: Report) {
    let target = &mut pair.target.node;
    if !pair.target.watch.replicas.is_empty() && pair.target_replicates_marks && target.view().is_err() {
        report(Event::Notice(Notice::MarkedTargetGone { target: target.address().clone() }));
    }
}
