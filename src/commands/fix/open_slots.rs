//! Open slots and stray keys.

use anyhow::Result;

use super::Fix;
use crate::error::Problem;
use crate::migrate;
use crate::node::SlotState;
use crate::plan::repair::open_slots::{self, KeyCounts, Repair, Steps};
use crate::topology::{Member, SlotSet};
use crate::ui::MoveStyle;

impl Fix<'_, '_> {
    pub(super) fn close_open_slots(&mut self) -> Result<()> {
        let open = self.health().open;
        if open.is_empty() {
            return Ok(());
        }
        let counts = self.count_keys(&open)?;
        let repairs = self.plan_repairs(&open, &counts);
        self.context.ui.repairing(self.cluster.snapshot(), &repairs);
        self.carry_out(&repairs)
    }

    pub(super) fn bring_strays_home(&mut self) -> Result<()> {
        self.context.ui.searching_for_owners();
        let counts = self.count_keys(&SlotSet::all())?;
        let shared = open_slots::shared_slots(self.cluster.snapshot(), &counts);
        let slots: SlotSet = shared.keys().copied().collect();
        let repairs = self.plan_repairs(&slots, &counts);
        for repair in &repairs {
            self.context.ui.multiple_owners(self.cluster.snapshot(), repair.slot, &shared[&repair.slot]);
            self.context.ui.fixing_owners(self.cluster.snapshot(), repair);
        }
        self.carry_out(&repairs)?;
        if self.is_simulated() && !shared.is_empty() {
            return Ok(());
        }
        let counts = self.count_keys(&slots)?;
        if let Some(slot) = open_slots::shared_slots(self.cluster.snapshot(), &counts).keys().next() {
            return Err(Problem::new(
                format!("Slot {slot} still has several owners."),
                "Run the same fix again.",
            )
            .into());
        }
        self.context.ui.no_multiple_owners();
        Ok(())
    }

    /// Two failovers can erase both marks of an open slot. Such keys are not moved unasked, since
    /// they may as well be old copies of keys that have been deleted since.
    pub(super) fn name_strays(&mut self) {
        if self.is_simulated() {
            return;
        }
        // The repairs are done, so a node that does not tell costs only this notice.
        let strays = self
            .cluster
            .try_on(Member::is_master, |node, master| Ok(node.stray_keys(master).unwrap_or_default()));
        for (master, (keys, _)) in strays.into_iter().flatten().filter(|(_, (keys, _))| *keys != Some(0)) {
            self.context.ui.holds_strays(self.cluster.snapshot(), master, keys);
        }
    }

    pub(super) fn plan_repairs(&self, slots: &SlotSet, counts: &KeyCounts) -> Vec<Repair> {
        slots
            .iter()
            .filter_map(|slot| Repair::plan(slot, open_slots::stakes(self.cluster.snapshot(), counts, slot)))
            .collect()
    }

    pub(super) fn carry_out(&mut self, repairs: &[Repair]) -> Result<()> {
        let (steps, open) = (Steps::of(repairs), self.health().open);
        if self.is_simulated() && !steps.finish.is_empty() {
            self.context.show_moves(&mut self.cluster, &steps.finish)?;
        }
        if self.is_simulated() || repairs.is_empty() {
            return Ok(());
        }
        for (&id, slots) in &steps.close {
            self.cluster.node(id)?.retry(|node| node.set_slots(slots, SlotState::Stable))?;
        }
        for step in &steps.reopen {
            self.cluster
                .node(step.target)?
                .retry(|node| node.set_slots(&step.slots, SlotState::Importing(step.source)))?;
        }
        if !steps.gather.is_empty() {
            self.cluster.settle()?;
        }
        for gather in &steps.gather {
            let (snapshot, ui) = (self.cluster.snapshot(), &mut *self.context.ui);
            let mut display = ui.watch_moves(snapshot, &[], MoveStyle::PerSlot);
            let moved =
                migrate::gather(&self.cluster, gather, &self.options, &self.context.signals, &mut |event| {
                    display.show(event)
                })?;
            drop(display);
            ui.gathered(snapshot, &gather.keys, &moved, |slot| open.contains(slot));
            if self.context.signals.received() {
                return Err(Problem::new(
                    "Stopped by a signal, between two repairs.",
                    "Run fix again for the rest.",
                )
                .into());
            }
        }
        self.cluster.refresh()?;
        self.context.move_slots(&mut self.cluster, &steps.finish, &self.options, MoveStyle::PerSlot)
    }
}
