//! How much memory keys take, measured or sampled.

use std::collections::BTreeMap;

use redis::Value;

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;
use crate::topology::{Slot, SlotKeys};

/// Keys to size on one node, for an estimate of a sum.
pub const QUICK_SAMPLES: usize = 32 << 10;
const FEWEST_SAMPLES_PER_SLOT: usize = 4;
const KEYS_PER_TURN: usize = 1024;

impl ClusterNode {
    pub fn mean_key_bytes(&mut self) -> Result<u64, NodeError> {
        Ok(self.info("memory")?.data_bytes() / self.info("keyspace")?.key_count().max(1))
    }

    /// Each slot's bytes: its keys times the mean of a sample, or of the node where none can be taken.
    pub fn estimate_bytes(
        &mut self,
        counts: &SlotKeys,
        budget: usize,
    ) -> Result<BTreeMap<Slot, u64>, NodeError> {
        let slots: Vec<Slot> = counts.keys().copied().collect();
        let per_slot = (budget / slots.len().max(1)).clamp(FEWEST_SAMPLES_PER_SLOT, KEYS_PER_TURN);
        let mut samples: BTreeMap<Slot, (u64, u64)> = BTreeMap::new();
        for database in self.info("keyspace")?.databases().into_keys() {
            self.select(database)?;
            for turn in slots.chunks(KEYS_PER_TURN / per_slot) {
                let listings: Vec<_> =
                    turn.iter().map(|slot| command!("CLUSTER", "GETKEYSINSLOT", slot, per_slot)).collect();
                let keys = self.query_all::<Vec<Vec<u8>>>(&listings)?.concat();
                let sizes = self.ask_each(keys.iter().map(|key| ("MEMORY", "USAGE", key)), false)?;
                for (key, size) in keys.iter().zip(sizes) {
                    // A key may have gone, and MEMORY may be missing or denied.
                    let Ok(Value::Int(bytes @ 0..)) = size else { continue };
                    let (sum, sampled) = samples.entry(Slot::of_key(key)).or_default();
                    (*sum, *sampled) = (sum.saturating_add(bytes.unsigned_abs()), *sampled + 1);
                }
            }
        }
        self.select(0)?;
        let node_mean = self.mean_key_bytes()?;
        let mean = |slot| samples.get(slot).map_or(node_mean, |(sum, sampled)| sum / sampled);
        let estimates = || counts.iter().map(|(slot, &keys)| (*slot, keys.saturating_mul(mean(slot))));
        // A large key among a slot's first can make it seem to hold more than the whole node does.
        let sum: f64 = estimates().map(|(_, bytes)| bytes as f64).sum();
        let scale = (self.info("memory")?.memory_use().0 as f64 / sum).min(1.0);
        Ok(estimates().map(|(slot, bytes)| (slot, (bytes as f64 * scale) as u64)).collect())
    }
}
