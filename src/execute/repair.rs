//! The steps that give owners to slots which nobody claims.

use std::collections::BTreeMap;

use super::Executor;
use crate::error::{Code, Problem, Remedy, Result};
use crate::node::SlotState;
use crate::plan::repair::steps;
use crate::topology::{NodeId, SlotSet};

impl Executor<'_> {
    /// Tries the nodes that are to be given up once more. The question may have waited long enough for a node
    /// to come back.
    pub(super) fn confirm_still_down(&mut self, nodes: &[NodeId]) -> Result<()> {
        self.cluster.refresh()?;
        self.cluster.retry_absent()?;
        steps::require_still_down(self.cluster.snapshot(), nodes)
    }

    pub(super) fn cover(&mut self, owners: &BTreeMap<NodeId, SlotSet>, promoted: &[NodeId]) -> Result<()> {
        let mut owners = owners.clone();
        owners.retain(|owner, _| !promoted.contains(owner));
        let slots: SlotSet = owners.values().collect();
        // The question may have waited long enough for a failover to cover the slots.
        self.cluster.refresh()?;
        let taken = &slots & &self.cluster.snapshot().covered();
        if !taken.is_empty() {
            return Err(Problem::new(
                Code::ClusterChanged,
                format!("Slots {taken} got an owner meanwhile."),
                Remedy::fix("Run this again"),
            ));
        }
        self.cluster.cover(&owners)?;
        self.cluster.settle()?;
        // Should this run die before other masters' keys of these slots have moved, a mark leads the next one to them.
        for (holder, counts) in self.cluster.count_keys_on_masters(&slots)? {
            let held: SlotSet = counts.into_keys().collect();
            for (&owner, slots) in owners.iter().filter(|&(&owner, _)| owner != holder) {
                self.cluster.node(holder)?.set_slots(&(slots & &held), SlotState::Importing(owner))?;
            }
        }
        Ok(())
    }
}
