//! Brings keys from a master that does not own their slots to the one that serves them.

use super::collision::{Served, empty_slots};
use super::pump::Progress;
use crate::cluster::ClusterManager;
use crate::error::{Guard, Result};
use crate::migrate::pair::Pair;
use crate::migrate::run::Run;
use crate::migrate::{Event, MoveOptions};
use crate::node::{MemoryGuard, SlotKeys, SlotState};
use crate::plan::repair::open_slots::Gather;
use crate::signals::Signals;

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
    let run = Run::new(options, signals);
    let slots = &gather.keys.slots;
    let mut progress = Progress::default();
    let mut pair = Pair::new(cluster, &gather.keys, options)?;
    pair.memory = pair.retry(
        || run.is_interrupted(),
        |pair| Ok(MemoryGuard::of(&mut pair.target.node, options.allowed)?),
    )?;
    pair.retry(
        || run.is_interrupted(),
        |pair| {
            pair.measure(options)?;
            pair.look()?;

            if !options.allowed.has(Guard::Version) {
                pair.require_readers()?;
            }
            // A node redirects MIGRATE for a slot that it does not own, unless it is importing it.
            pair.source.node.set_slots(slots, SlotState::Importing(gather.owner))?;
            let counts = pair.source.node.count_keys(slots)?;
            empty_slots(pair, &run, (slots, &counts), Served::Target, &mut progress, report)?;
            Ok(pair.source.node.set_slots(slots, SlotState::Stable)?)
        },
    )?;
    if !progress.moved.is_empty() {
        pair.require_no_evictions(report)?;
    }
    Ok(progress.moved)
}
