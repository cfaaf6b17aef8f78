//! The keys and bytes in each slot of a cluster.

use std::collections::BTreeMap;

use serde::Serialize;

use super::ClusterManager;
use crate::error::{Allowed, Guard, NodeError};
use crate::node::{MemoryGuard, QUICK_SAMPLES};
use crate::plan::Move;
use crate::topology::{Member, SLOT_COUNT, Slot, SlotKeys, SlotSet, Usage};

/// Keys to size on one node, where each slot's own figure matters.
const THOROUGH_SAMPLES: usize = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Measure {
    Slots,
    Keys,
    Memory,
    /// The time of each slot's commands
    Cpu,
    /// The bytes that each slot's commands receive and send
    Network,
}

impl Measure {
    /// Its figure, if it is one of traffic.
    pub fn of_traffic(self) -> Option<fn(&Usage) -> u64> {
        match self {
            Self::Cpu => Some(|usage| usage.microseconds),
            Self::Network => Some(|usage| usage.bytes),
            Self::Slots | Self::Keys | Self::Memory => None,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Estimate {
    pub keys: u64,
    pub bytes: u64,
}

impl ClusterManager {
    /// Each slot's keys or bytes, by slot number.
    pub fn slot_loads(&mut self, measure: Measure) -> Result<Vec<u64>, NodeError> {
        let is_owner = |member: &Member| !member.slots().is_empty();
        // Measured and sampled bytes differ in what they count, so all masters use the same.
        let measured = self.try_on(
            |member| measure == Measure::Memory && is_owner(member),
            |node, _| node.slot_stats("memory-bytes"),
        )?;
        let measured: Option<Vec<SlotKeys>> = measured.into_iter().map(|(_, bytes)| bytes).collect();
        let figures = match measured.filter(|_| measure == Measure::Memory) {
            Some(bytes) => bytes,
            None => {
                let counted =
                    self.try_on(is_owner, |node, member| match node.key_counts(member.slots())? {
                        counts if measure == Measure::Memory => {
                            node.estimate_bytes(&counts, THOROUGH_SAMPLES)
                        }
                        counts => Ok(counts),
                    })?;
                counted.into_iter().map(|(_, figures)| figures).collect()
            }
        };
        let mut loads = vec![0; SLOT_COUNT];
        figures.into_iter().flatten().for_each(|(slot, load)| loads[slot.index()] = load);
        Ok(loads)
    }

    /// Watches the masters that would evict keys during a load. `lets_caches_evict` exempts those that are full already.
    pub fn guard_memory(
        &mut self,
        allowed: Allowed,
        lets_caches_evict: bool,
    ) -> Result<MemoryGuard, NodeError> {
        let guards = self.try_on(Member::is_master, |node, _| {
            let may_evict = allowed.has(Guard::Memory) || (lets_caches_evict && node.is_full_cache()?);
            MemoryGuard::of(node, may_evict)
        })?;
        Ok(MemoryGuard::of_evicting(guards.into_iter().map(|(_, guard)| guard)))
    }

    /// What each move would carry.
    pub fn estimate(&mut self, moves: &[Move]) -> Result<Vec<Estimate>, NodeError> {
        // By the slots' present owners, since a plan may change those before it gets to a move.
        let (moving, covered): (SlotSet, _) =
            (moves.iter().map(|step| &step.slots).collect(), self.snapshot().covered());
        let leaving = |member: &Member| -> SlotSet {
            let own: SlotSet =
                moves.iter().filter(|step| step.source == member.id()).map(|step| &step.slots).collect();
            let unowned = if member.is_master() { &own - &covered } else { SlotSet::default() };
            &(&moving & member.slots()) | &unowned
        };
        let sources = self.try_on(
            |member| !leaving(member).is_empty(),
            |node, member| {
                let counts = node.key_counts(&leaving(member))?;
                let bytes = node.estimate_bytes(&counts, QUICK_SAMPLES)?.into_values();
                Ok(counts
                    .into_iter()
                    .zip(bytes)
                    .map(|((slot, keys), bytes)| (slot, Estimate { keys, bytes }))
                    .collect::<Vec<_>>())
            },
        )?;
        let slots: BTreeMap<Slot, Estimate> = sources.into_iter().flat_map(|(_, slots)| slots).collect();
        Ok(moves
            .iter()
            .map(|step| Estimate::sum(step.slots.iter().filter_map(|slot| slots.get(&slot))))
            .collect())
    }
}

impl Estimate {
    pub fn sum<'a>(parts: impl IntoIterator<Item = &'a Estimate>) -> Self {
        let add = |sum: Self, part: &Self| Self {
            keys: sum.keys.saturating_add(part.keys),
            bytes: sum.bytes.saturating_add(part.bytes),
        };
        parts.into_iter().fold(Self::default(), add)
    }
}
