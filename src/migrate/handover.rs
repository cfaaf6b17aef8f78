//! Closes open slots: forward to the target, or back to the source.

use std::time::Duration;

use anyhow::Result;
use redis::Value;

use super::event::Report;
use super::pair::{Pair, Side, Views};
use super::{Event, Notice};
use crate::cluster::{ClusterNode, Info, NodeError, SlotState, Wait, command};
use crate::problem::Problem;
use crate::topology::{LinkState, SlotSet};

/// The keys have already left the source, so waiting longer would only keep the slots open.
const LONGEST_REPLICA_WAIT: Duration = Duration::from_secs(10);
const GOSSIP_GRACE: Duration = Duration::from_millis(20);

impl Pair {
    /// The slots must be open on both nodes, and empty on the source.
    pub fn hand_over(&mut self, slots: &SlotSet, has_keys: bool, report: Report) -> Result<()> {
        if slots.is_empty() {
            return Ok(());
        }
        if has_keys {
            self.await_replicas(report)?;
        }
        let views = self.outrank_source(Self::look_past_failover)?;
        let unmarked = slots - &(&views.source.own().open_slots() & &views.target.own().open_slots());
        if !unmarked.is_empty() {
            let what = format!(
                "Slots {unmarked} were closed on {} or {} by something else.",
                self.source.node.address(),
                self.target.node.address()
            );
            return Err(Problem::new(what, "Run fix with --search-multiple-owners.").into());
        }

        // The target first: were the source to let go and the target then die, nobody would own the slots.
        self.target.node.take_over(slots, self.target.id)?;
        let after = self.target.node.view()?;
        if !(slots - &after.own().slots).is_empty() || after.own().epoch <= views.source.own().epoch {
            let what = format!(
                "Node {} did not keep slots {slots} after taking them over.",
                self.target.node.address()
            );
            return Err(Problem::new(
                what,
                "See its log for a failover or an epoch collision, then run fix.",
            )
            .into());
        }
        self.release(slots)
    }

    /// A manual failover pauses writes before it starts. A write of no keys waits one out, so that the look
    /// sees its result; otherwise the promoted replica would lose the slots together with what clients had
    /// written to them since. Nothing slow, such as an epoch's fsync, may come between this and the handover.
    fn look_past_failover(&mut self) -> Result<Views> {
        self.source.node.write_nothing()?;
        self.look()
    }

    /// Raises the target's epoch above the source's. Until it is, any ping that the source sent before
    /// it let go would make the target drop the slots and delete their keys.
    pub fn outrank_source(&mut self, look: fn(&mut Self) -> Result<Views>) -> Result<Views> {
        let mut wait = Wait::up_to(self.source.node.timeouts().wait);
        let mut has_nudged = false;
        loop {
            let views = look(self)?;
            let (source, target) = (views.source.own(), views.target.own());
            // The source would resolve a collision by taking a new, highest epoch.
            let collides = views
                .source
                .peers()
                .any(|peer| peer.is_master() && !peer.is_suspected() && peer.epoch == source.epoch);
            if target.epoch > source.epoch && !collides {
                return Ok(views);
            }
            let is_informed = views.target.get(source.id).is_some_and(|seen| seen.epoch == source.epoch);
            if is_informed && !collides {
                // Where BUMPEPOCH is denied, SETSLOT bumps by itself, and rightly so now.
                if self.target.node.optional::<Value>(command!("CLUSTER", "BUMPEPOCH"))?.is_none() {
                    return Ok(views);
                }
                if self.target.node.view()?.own().epoch > source.epoch && wait.elapsed() < GOSSIP_GRACE {
                    continue;
                }
            } else if !has_nudged && wait.elapsed() > GOSSIP_GRACE {
                has_nudged = true;
                let Some(seen) = views.source.get(target.id) else { continue };
                let meet = command!(
                    "CLUSTER",
                    "MEET",
                    &self.route.target.host,
                    self.route.target.port,
                    seen.bus_port
                );
                self.source.node.optional::<Value>(meet)?;
            }
            if !wait.again() {
                let what = format!(
                    "Node {} cannot get a higher epoch than {}.",
                    self.target.node.address(),
                    self.source.node.address()
                );
                return Err(Problem::new(
                    what,
                    "Check that they reach each other on the cluster bus, then run fix.",
                )
                .into());
            }
        }
    }

    /// Tells the source that the target owns the slots. Other nodes hear it from the target.
    pub fn release(&mut self, slots: &SlotSet) -> Result<()> {
        if slots.is_empty() {
            return Ok(());
        }
        // Valkey clears its marks when the broadcast arrives, which is cheaper there than SETSLOT.
        let grace = if self.source.node.identity()?.is_valkey() {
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

    fn unreleased(&mut self, slots: &SlotSet) -> Result<SlotSet, NodeError> {
        let source = &mut self.source.node;
        match source.view() {
            Ok(view) if view.own().is_master() => Ok(slots & &(&view.own().slots | &view.own().open_slots())),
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

    /// Closes, in the source's favour, those of the slots of which the target has no keys.
    pub fn roll_back(&mut self, slots: &SlotSet) -> Result<()> {
        let target = &mut self.target.node;
        let untouched = slots - &target.occupied_slots(slots)?;
        // Only a closed target is sure to take no more redirected writes, so it is counted again.
        target.set_slots(&untouched, SlotState::Stable)?;
        let own = target.view()?.own().clone();
        let written: SlotSet = target.count_hidden_keys(&own, &untouched)?.into_keys().collect();
        target.set_slots(&written, SlotState::Importing(self.source.id))?;
        Ok(self.source.node.set_slots(&(&untouched - &written), SlotState::Stable)?)
    }

    /// WAIT would not do: it counts only our own connection's writes, and the keys came by another.
    pub fn await_replicas(&mut self, report: Report) -> Result<(), NodeError> {
        let Side { node, replicas, .. } = &mut self.target;
        if replicas.is_empty() {
            return Ok(());
        }
        let master = node.info("replication")?;
        let mut wait = Wait::up_to(node.timeouts().wait.min(LONGEST_REPLICA_WAIT));
        for replica in replicas.iter_mut().filter(|replica| !replica.is_written_off) {
            if !catches_up(&mut replica.node, &master, &mut wait) {
                replica.is_written_off = true;
                report(Event::Notice(Notice::ReplicaBehind { replica: replica.node.address().clone() }));
            }
        }
        Ok(())
    }
}

/// A replica that is not online with this master is not waited for.
fn catches_up(replica: &mut ClusterNode, master: &Info, wait: &mut Wait) -> bool {
    loop {
        match replica.link(Some(master)).map(|link| matches!(link.state, LinkState::Behind { .. })) {
            Ok(true) if wait.again() => {}
            Ok(is_behind) => return !is_behind,
            Err(error) => return error.code() == Some("LOADING"),
        }
    }
}
