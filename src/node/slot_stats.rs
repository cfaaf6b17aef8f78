//! CLUSTER SLOT-STATS.

use std::collections::HashMap;

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;
use crate::topology::{Capability, Slot, SlotKeys, SlotSet};

/// Each of a node's own slots, with its figures by name.
pub type SlotStats = Vec<(usize, HashMap<String, u64>)>;

pub fn slot_stats_command() -> redis::Cmd {
    command!("CLUSTER", "SLOT-STATS", "SLOTSRANGE", Slot::FIRST, Slot::LAST)
}

impl ClusterNode {
    /// One figure of SLOT-STATS for the node's own slots, where it has the command and keeps the figure.
    pub fn slot_stats(&mut self, figure: &str) -> Result<Option<SlotKeys>, NodeError> {
        if !self.has(Capability::SlotStats).unwrap_or(false) {
            return Ok(None);
        }
        let rows: Option<SlotStats> = self.optional(slot_stats_command())?;
        let row =
            |(slot, figures): (usize, HashMap<String, u64>)| Some((Slot::new(slot)?, *figures.get(figure)?));
        Ok(rows.and_then(|rows| rows.into_iter().map(row).collect()))
    }

    pub fn key_counts(&mut self, slots: &SlotSet) -> Result<SlotKeys, NodeError> {
        match self.slot_stats("key-count")? {
            Some(counts) => {
                Ok(counts.into_iter().filter(|&(slot, keys)| keys > 0 && slots.contains(slot)).collect())
            }
            None => self.count_keys(slots),
        }
    }
}
