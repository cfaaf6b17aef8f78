//! Brings keys from a master that does not own their slots to the one that serves them.

use super::collision::{Served, empty_slots};
use super::progress::Progress;
use crate::cluster::ClusterManager;
use crate::error::{Guard, Result};
use crate::migrate::pair::Pair;
use crate::migrate::run::Run;
use crate::migrate::worker::Worker;
use crate::migrate::{Event, MoveOptions};
use crate::node::{KnownSizes, MemoryGuard, SlotState};
use crate::plan::repair::open_slots::Gather;
use crate::signals::Signals;
use crate::topology::SlotKeys;

/// Moves stray keys to the master that serves them. Returns how many keys of each slot moved. The slots end
/// closed on the former holder.
pub fn gather(
    cluster: &ClusterManager,
    gather: &Gather,
    options: &MoveOptions,
    signals: &Signals,
    report: &mut dyn FnMut(Event),
) -> Result<SlotKeys> {
    let _deferral = signals.defer();
    let run = &Run::new(cluster, options, signals)?;
    let slots = &gather.keys.slots;

    let mut pair = Pair::new(cluster, &gather.keys, options)?;
    pair.is_gathering = true;
    pair.memory = pair
        .retry(run, |pair| Ok(MemoryGuard::of(&mut pair.target.node, options.allowed.has(Guard::Memory))?))?;
    let report = &mut |event| report(event);
    let (worker, mut progress) = (&mut Worker::start(&mut pair, run, report)?, Progress::default());
    let outcome = pair.retry(run, |pair| {
        pair.measure(options)?;
        pair.require_safe_login()?;
        pair.look()?;

        if !options.allowed.has(Guard::Version) {
            pair.require_readers()?;
        }
        // A node redirects MIGRATE for a slot that it does not own, unless it is importing it.
        pair.source.node.set_slots(slots, SlotState::Importing(gather.owner))?;
        let counts = pair.source.node.count_keys(slots)?;
        if !counts.is_empty() {
            pair.require_replicas(run, worker.report)?;
            pair.replicas_confirmed_at = None;
        }
        progress.listing = worker.list_keys(pair, (slots, &counts), &KnownSizes::default())?;
        progress.big_keys.clear(worker, &progress.listing.big_keys)?;
        empty_slots(pair, worker, (slots, &counts), Served::Target, &mut progress)?;
        Ok(pair.source.node.set_slots(slots, SlotState::Stable)?)
    });
    progress.big_keys.finish(&mut pair, worker);
    outcome?;
    if !progress.moved.is_empty() {
        pair.require_no_evictions(worker.report)?;
        pair.retry(run, |pair| pair.require_replicas(run, worker.report))?;
    }
    Ok(progress.moved)
}
