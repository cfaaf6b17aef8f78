//! The steps that move slots and their keys.

use super::{Event, Events, Executor};
use crate::error::{Code, Problem, Remedy, Result};
use crate::migrate;
use crate::node::SlotState;
use crate::plan::repair::open_slots::Gather;
use crate::plan::slots::moves::emptied_masters;
use crate::plan::{Follower, Move};
use crate::topology::{Member, NodeId, SlotSet};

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
        let snapshot = self.cluster.snapshot();
        let emptied =
            Vec::from_iter(emptied_masters(snapshot, moves).filter(|it| {
                Some(it.replica) != leaving && snapshot.replicas_of(it.replica).next().is_some()
            }));
        let masters = Vec::from_iter(emptied.iter().map(|it| it.replica).chain(leaving));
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
        let _deferral = (!masters.is_empty()).then(|| self.signals.defer());
        let (outcome, held) = self.cluster.holding_roles(&masters, |cluster| {
            migrate::move_slots(cluster, moves, self.options, self.signals, &mut report)
        });
        connector.publish_progress(None);
        if outcome.is_err() {
            // Keys of slots that stay open have left too.
            moves.iter().for_each(|step| self.memory.census.accept_departure(step.source, u64::MAX));
        }
        outcome?;
        emptied.iter().try_for_each(|shard| self.join_shard(shard, &held))
    }

    /// Does what the servers were `held` back from: a master without slots and its replicas follow the node that got
    /// its last slot. Their own way would let those replicas be elected there before they have its keys.
    fn join_shard(
        &mut self,
        &Follower { replica: emptied, master }: &Follower,
        held: &[NodeId],
    ) -> Result<()> {
        let replicas = Vec::from_iter(self.cluster.snapshot().replicas_of(emptied).map(Member::id));
        if !replicas.iter().chain([&emptied]).all(|id| held.contains(id))
            || self.cluster.keys_left_on(emptied)? > 0
        {
            return Ok(());
        }
        replicas.into_iter().chain([emptied]).try_for_each(|node| self.follow(node, master))?;
        self.cluster.settle()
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
        if !(slots & self.cluster.member(holder)?.slots()).is_empty() {
            let what = format!(
                "Node {} has got some of those slots meanwhile, so its keys stay.",
                self.cluster.snapshot().label(holder)
            );
            return Err(Problem::new(Code::ClusterChanged, what, Remedy::doctor("Run")));
        }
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
        self.memory.census.accept_departure(
            gather.keys.source,
            moved.values().fold(0, |sum, &keys| keys.saturating_add(sum)),
        );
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
