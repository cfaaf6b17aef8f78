//! The steps that move slots and their keys.

use super::{Event, Events, Executor};
use crate::cluster::ClusterManager;
use crate::error::{Code, Problem, Result};
use crate::migrate;
use crate::node::SlotState;
use crate::plan::Move;
use crate::plan::repair::open_slots::Gather;
use crate::topology::{NodeId, SlotSet};

impl Executor<'_> {
    pub(super) fn move_slots(
        &mut self,
        moves: &[Move],
        leaving: Option<NodeId>,
        events: Events,
    ) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        self.cluster.correct_epochs()?;
        let mut run = |cluster: &mut ClusterManager| {
            migrate::move_slots(cluster, moves, self.options, self.signals, &mut |event| {
                events(Event::Move(event))
            })
        };
        match leaving {
            Some(master) => self.cluster.holding_roles(master, run),
            None => run(self.cluster),
        }
    }

    pub(super) fn mark(&mut self, node: NodeId, slots: &SlotSet, state: SlotState) -> Result<()> {
        Ok(self.cluster.node(node)?.retry(|node| node.set_slots(slots, state))?)
    }

    pub(super) fn gather_keys(&mut self, gather: &Gather, open: &SlotSet, events: Events) -> Result<()> {
        let moved = migrate::gather(self.cluster, gather, self.options, self.signals, &mut |event| {
            events(Event::Move(event))
        })?;
        events(Event::Gathered { keys: &gather.keys, moved: &moved, open });
        if self.signals.received() {
            return Err(Problem::new(
                Code::Interrupted,
                "Stopped by a signal, between two repairs.",
                "Run the same fix again for the rest.",
            ));
        }
        Ok(())
    }
}
