//! Estimates whether the targets of some moves have room for the keys.

use std::collections::BTreeMap;

use super::task::Task;
use crate::error::Result;
use crate::node::{LEAST_MARGIN, MemoryGuard, QUICK_SAMPLES};
use crate::plan::slots::load::MEMORY_MARGIN;
use crate::topology::NodeId;

/// What must stay free on a target that several sources send to. None of them knows what the others have under way.
const ROOM_TO_SHARE: u64 = 256 << 20;

/// Refuses moves that together would take a target past its maxmemory. Those that would come near it take turns.
pub fn check_room(tasks: &mut [Task]) -> Result<()> {
    let mut by_target: BTreeMap<NodeId, Vec<&mut Task>> = BTreeMap::new();
    for task in tasks.iter_mut().filter(|task| !task.counts.is_empty()) {
        by_target.entry(task.pair.target.id).or_default().push(task);
    }
    for mut tasks in by_target.into_values() {
        let mut target = tasks[0].pair.target.node.new_connection();
        let add_estimate = |sum: u64, Task { pair, counts, .. }: &mut Task| {
            let bytes = pair.source.node.estimate_bytes(counts, QUICK_SAMPLES)?.into_values();
            pair.disconnect();
            Ok(sum.saturating_add((bytes.map(|bytes| bytes as f64).sum::<f64>() * MEMORY_MARGIN) as u64))
        };
        let mut need = 0;
        MemoryGuard::require_fit(&mut target, false, || {
            tasks
                .iter_mut()
                .map(|task| &mut **task)
                .try_fold(LEAST_MARGIN, add_estimate)
                .inspect(|&bytes| need = bytes)
        })?;
        if need > 0
            && let (used, Some(limit)) = target.info("memory")?.memory_use()
        {
            let has_room = limit.saturating_sub(used).saturating_sub(need) >= ROOM_TO_SHARE;
            tasks.iter_mut().for_each(|task| task.shares_target &= has_room);
        }
    }
    Ok(())
}
