//! Slots that no master claims.

use std::collections::BTreeMap;

use anyhow::Result;

use super::Fix;
use crate::cluster::Agreement;
use crate::error::Problem;
use crate::net::{Wait, command};
use crate::node::SlotState;
use crate::plan::Holding;
use crate::plan::repair::coverage::{self, Group, Kind};
use crate::plan::repair::open_slots;
use crate::topology::{NodeId, SlotSet};

impl Fix<'_, '_> {
    /// Fails if a group was declined, after covering the others.
    pub(super) fn cover(&mut self, uncovered: &SlotSet) -> Result<()> {
        let heirs = self.find_heirs()?;
        let vacant = uncovered - &heirs.values().collect();
        let counts = self.count_keys(&vacant)?;
        let snapshot = self.cluster.snapshot().clone();
        let stakes: BTreeMap<_, _> =
            vacant.iter().map(|slot| (slot, open_slots::stakes(&snapshot, &counts, slot))).collect();
        let is_credited = |id, slot| snapshot.entries_about(id).any(|entry| entry.slots.contains(slot));
        let mut groups = coverage::plan(&Holding::all(&snapshot), &stakes, is_credited);
        if !heirs.is_empty() {
            groups.entry(Kind::OneHolder).or_default().owners.extend(heirs.clone());
        }

        let unread: Vec<SlotSet> =
            snapshot.absent_holders().into_iter().map(|id| snapshot.slots_left_with(id)).collect();
        let unread: SlotSet = unread.iter().collect();
        self.context.ui.fixing_coverage(&snapshot, &stakes, &unread);
        let mut is_declined = false;
        for (&kind, group) in &groups {
            let question = self.context.ui.uncovered_group(kind, group, &unread);
            // These answers can discard data, so --yes does not give them.
            if self.is_simulated() || self.may_cover || self.context.ui.confirm(question) {
                if !self.is_simulated() {
                    self.require_still_no_life()?;
                }
                self.context.ui.covering(&snapshot, kind, group);
                self.assign(group, &heirs)?;
            } else {
                is_declined = true;
                if self.context.conventions.declining_ends_fix {
                    break;
                }
            }
        }
        if self.is_simulated() {
            return Ok(());
        }
        self.cluster
            .await_agreement(&Agreement { serving: !is_declined, ..Agreement::default() }, &mut || {})?;
        if is_declined {
            return Err(self.context.ui.left_uncovered());
        }
        let shared = groups.get(&Kind::SeveralHolders).map(Group::slots).unwrap_or_default();
        let counts = self.count_keys(&shared)?;
        self.carry_out(&self.plan_repairs(&shared, &counts))
    }

    /// A dead master's replica has its keys, and would discard them if the slots went to another.
    fn find_heirs(&mut self) -> Result<BTreeMap<NodeId, SlotSet>> {
        let mut heirs = BTreeMap::new();
        for master in self.cluster.snapshot().absent_holders() {
            let slots = self.cluster.snapshot().slots_left_with(master);
            if let Some(heir) = self.cluster.best_replica_of(master)?.filter(|_| !slots.is_empty()) {
                heirs.insert(heir, slots);
            }
        }
        Ok(heirs)
    }

    fn assign(&mut self, group: &Group, heirs: &BTreeMap<NodeId, SlotSet>) -> Result<()> {
        if self.is_simulated() {
            return Ok(());
        }
        let (promoted, owners): (BTreeMap<_, _>, BTreeMap<_, _>) =
            group.owners.clone().into_iter().partition(|(id, _)| heirs.contains_key(id));
        for (&heir, slots) in &promoted {
            self.promote(heir, slots)?;
        }
        // The question may have waited long enough for a failover to cover the slots.
        self.cluster.refresh()?;
        let taken = &owners.values().collect::<SlotSet>() & &self.cluster.snapshot().covered();
        if !taken.is_empty() {
            return Err(
                Problem::new(format!("Slots {taken} got an owner meanwhile."), "Run fix again.").into()
            );
        }
        self.cluster.cover(&owners)?;
        self.mark_other_holders(&owners)
    }

    fn promote(&mut self, heir: NodeId, slots: &SlotSet) -> Result<()> {
        let node = self.cluster.node(heir)?;
        if !node.view()?.own().is_master() {
            node.run(command!("CLUSTER", "FAILOVER", "TAKEOVER"))?;
        }
        let mut wait = Wait::up_to(node.timeouts().connect);
        while (slots & &node.view()?.own().slots).is_empty() && wait.again() {}
        Ok(())
    }

    /// Should this run die before their keys have moved, the mark leads the next one to them.
    fn mark_other_holders(&mut self, owners: &BTreeMap<NodeId, SlotSet>) -> Result<()> {
        self.cluster.settle()?;
        for (holder, counts) in self.count_keys(&owners.values().collect())? {
            let held: SlotSet = counts.into_keys().collect();
            for (&owner, slots) in owners.iter().filter(|&(&owner, _)| owner != holder) {
                self.cluster.node(holder)?.set_slots(&(slots & &held), SlotState::Importing(owner))?;
            }
        }
        Ok(())
    }
}
