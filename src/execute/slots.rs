//! The steps that move slots and their keys.

use super::{Event, Events, Executor};
use crate::error::{Code, Problem, Result};
use crate::migrate;
use crate::net::command;
use crate::node::{ClusterNode, SlotState};
use crate::plan::Move;
use crate::plan::repair::open_slots::Gather;
use crate::topology::settings::REPLICA_MIGRATION;
use crate::topology::{NodeId, SlotSet, total};

impl Executor<'_> {
    pub(super) fn move_slots(&mut self, moves: &[Move], holding: &[NodeId], events: Events) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        let (connector, census) = (self.cluster.connector().clone(), &mut self.memory.census);
        let (mut slots_moved, all_slots) = (0, moves.iter().map(|step| step.slots.len()).sum());
        let mut report = |event: migrate::Event| {
            if let migrate::Event::SlotsMoved { step, slots, .. } = &event {
                census.accept_departure(
                    moves[*step].source,
                    slots.iter().fold(0, |sum, &(_, keys)| keys.saturating_add(sum)),
                );
                slots_moved += slots.len();
            }
            connector.publish_progress(Some((slots_moved, all_slots)));
            events(Event::Move(event))
        };
        let _deferral = (!holding.is_empty()).then(|| self.signals.defer());
        let mut held = Vec::from_iter(holding.iter().filter_map(|&id| self.cluster.new_connection(id).ok()));
        let allow_migration = |node: &mut ClusterNode, value| {
            node.run(command!("CONFIG", "SET", REPLICA_MIGRATION, value)).is_ok()
        };
        held.retain_mut(|node| allow_migration(node, "no"));
        let outcome = migrate::move_slots(self.cluster, moves, self.options, self.signals, &mut report);
        held.iter_mut().for_each(|node| _ = allow_migration(node, "yes"));
        connector.publish_progress(None);
        if outcome.is_err() {
            // Keys of slots that stay open have left too.
            moves.iter().for_each(|step| self.memory.census.accept_departure(step.source, u64::MAX));
        }
        outcome
    }

    pub(super) fn mark(&mut self, node: NodeId, slots: &SlotSet, state: SlotState) -> Result<()> {
        Ok(self.cluster.node(node)?.retry(|node| node.set_slots(slots, state))?)
    }

    pub(super) fn discard_keys(
        &mut self,
        (holder, owner): (NodeId, NodeId),
        slots: &SlotSet,
        events: Events,
    ) -> Result<()> {
        // A node redirects a command for a slot that it does not own, unless it is importing it.
        self.mark(holder, slots, SlotState::Importing(owner))?;
        let node = self.cluster.node(holder)?;
        // A master that has just started answers CLUSTERDOWN for a while.
        let keys = node.retry(|node| node.delete_imported_keys(slots))?;
        events(Event::Discarded { node: node.address(), keys });
        self.memory.census.accept_departure(holder, keys);
        self.mark(holder, slots, SlotState::Stable)
    }

    pub(super) fn gather_keys(&mut self, gather: &Gather, open: &SlotSet, events: Events) -> Result<()> {
        let moved = migrate::gather(self.cluster, gather, self.options, self.signals, &mut |event| {
            events(Event::Move(event))
        })?;
        self.memory.census.accept_departure(gather.keys.source, total(&moved));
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
