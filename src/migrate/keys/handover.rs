//! Closes open slots: forward to the target, or back to the source.

use std::time::{Duration, Instant};

use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::migrate::pair::{GOSSIP_GRACE, Pair, Views};
use crate::migrate::run::SharedNode;
use crate::net::{Wait, lock};
use crate::node::SlotState;
use crate::plan::slots::closing;
use crate::plan::slots::closing::{Rollback, Salvage};
use crate::topology::{Capability, SlotSet};

/// Ten turns of a server's timer.
const REPLICA_GIVES_UP_WITHIN: Duration = Duration::from_secs(1);

impl Pair {
    /// Gives the target the slots, which must be open on both nodes, and empty on the source. Clients are served
    /// normally from then on. [`Self::release`] must follow.
    pub fn hand_over(&mut self, slots: &SlotSet, target: &SharedNode) -> Result<()> {
        // Another source's handover would come between our look and ours.
        let turn = lock(&target.taking_over);
        let views = self.raise_target_epoch(Self::look_past_failover)?;
        let unmarked = closing::not_fully_open(slots, &views.source.own().into(), &views.target.own().into());
        if !unmarked.is_empty() {
            let what = format!(
                "Slots {unmarked} were closed on {} or {} by something else.",
                self.source.node.address(),
                self.target.node.address()
            );
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::run("Run", "fix", &["--search-multiple-owners"]),
            ));
        }

        // The target first: were the source to let go and the target then die, nobody would own the slots.
        self.target.node.take_over(slots, self.target.id)?;
        drop(turn);
        let after = self.target.node.view()?;
        if !(slots - &after.own().slots).is_empty() || after.own().epoch <= views.source.own().epoch {
            let what = format!(
                "Node {} did not keep slots {slots} after taking them over.",
                self.target.node.address()
            );
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::fix("See its log for a failover or an epoch collision, then run"),
            ));
        }
        Ok(())
    }

    /// Like [`Self::look`], after any failover that is under way. A manual failover pauses writes before it
    /// starts. A write of no keys waits one out, so that the look sees its result; otherwise the promoted
    /// replica would lose the slots together with what clients had written to them since. Nothing slow, such
    /// as an epoch's fsync, may come between this and the handover.
    fn look_past_failover(&mut self) -> Result<Views> {
        let deadline = Instant::now() + self.source.node.timeouts().wait;
        loop {
            self.source.node.write_nothing()?;
            let (epoch, views) = (self.new_epoch()?, self.look()?);
            // An epoch that no node has is that of an election which nobody has won.
            let has_failed = epoch.is_some_and(|epoch| views.source.nodes().all(|node| node.epoch < epoch));
            if !has_failed || Instant::now() > deadline {
                return Ok(views);
            }
            // Its pause may have begun only after that write.
            self.source.node.write_nothing()?;
            self.look()?;
            // A replica gives up a moment later than its master ends the pause. The handover's epoch would have it
            // stand again in between, and win while its master takes writes.
            std::thread::sleep(REPLICA_GIVES_UP_WITHIN);
        }
    }

    /// Tells the source that the target owns the slots. Other nodes hear it from the target.
    pub fn release(&mut self, slots: &SlotSet) -> Result<()> {
        if slots.is_empty() {
            return Ok(());
        }
        // Valkey clears its marks when the broadcast arrives, which is cheaper there than SETSLOT.
        let grace = if self.source.node.has(Capability::ReplicatesMarks)? {
            GOSSIP_GRACE + self.round_trip
        } else {
            Duration::ZERO
        };
        let mut wait = Wait::up_to(grace);
        let mut left = self.unreleased(slots)?;
        while !left.is_empty() && wait.again() {
            left = self.unreleased(slots)?;
        }
        match self.source.node.set_slots(&left, SlotState::Node(self.target.id)) {
            // Without its last slot the source may have become a replica, which refuses SETSLOT.
            Err(error) if error.refusal().is_none() || !self.unreleased(slots)?.is_empty() => {
                Err(error.into())
            }
            _ => Ok(()),
        }
    }

    /// Clears the source's marks on those of the slots that it no longer owns. They have no effect, but if they
    /// name a target that has died, `fix` must assume that keys are at stake there.
    pub fn clear_spent_marks(&mut self, slots: &SlotSet) -> Result<(), NodeError> {
        let source = &mut self.source.node;
        let own = source.view()?.own().clone();
        source
            .set_slots(&(&(slots & &own.migrating.keys().copied().collect()) - &own.slots), SlotState::Stable)
    }

    fn unreleased(&mut self, slots: &SlotSet) -> Result<SlotSet, NodeError> {
        let source = &mut self.source.node;
        match source.view() {
            Ok(view) if view.own().is_master() => Ok(closing::unreleased(slots, &view.own().into())),
            // A replica is syncing from its new master. A master has restarted, and still has its marks.
            Err(error)
                if error.code() != Some("LOADING")
                    || source.info("replication")?.text("role") == Some("master") =>
            {
                Err(error)
            }
            _ => Ok(SlotSet::default()),
        }
    }

    /// Decides which way each of these slots can close, after a failure.
    pub fn plan_salvage(&mut self, slots: &SlotSet) -> Result<Salvage> {
        let views = self.look()?;
        let pending = slots & &views.source.own().slots;
        let on_source = self.source.node.occupied_slots(&pending)?;
        Ok(Salvage::plan(&pending, &views.source.own().into(), &views.target.own().into(), &on_source))
    }

    /// [`Self::hand_over`] and [`Self::release`], unless there are no slots.
    pub fn close_forward(&mut self, slots: &SlotSet, target: &SharedNode) -> Result<()> {
        if slots.is_empty() {
            return Ok(());
        }
        self.hand_over(slots, target)?;
        self.release(slots)
    }

    /// Closes, in the source's favour, those of the slots of which the target has no keys.
    pub fn roll_back(&mut self, slots: &SlotSet) -> Result<()> {
        let target = &mut self.target.node;
        let rollback = Rollback::plan(slots, &target.occupied_slots(slots)?);
        target.set_slots(&rollback.close_on_target, SlotState::Stable)?;
        let own = target.view()?.own().clone();
        let end =
            rollback.end(&target.count_hidden_keys(&own, &rollback.close_on_target)?.into_keys().collect());
        target.set_slots(&end.reopen_on_target, SlotState::Importing(self.source.id))?;
        Ok(self.source.node.set_slots(&end.close_on_source, SlotState::Stable)?)
    }
}
