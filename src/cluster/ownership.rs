//! Changes who owns a slot outside a migration, in an order that makes no server delete keys.
//!
//! A master deletes its keys in a slot when it hears that a node with a higher epoch owns it, whether
//! from that node or from a third with an old view. So claims and bindings go before an epoch rises.

use std::collections::BTreeMap;

use redis::{Cmd, Value};

use super::ClusterManager;
use crate::error::{NodeError, Result};
use crate::net::command;
use crate::node::{ClusterNode, SlotState};
use crate::plan::Move;
use crate::plan::repair::open_slots::KeyCounts;
use crate::plan::repair::ownership::Misbinding;
use crate::topology::{Member, NodeId, SlotSet};

fn unbind_command(slots: &SlotSet) -> Cmd {
    command!("CLUSTER", "DELSLOTS", slots.iter().collect::<Vec<_>>())
}

fn bound_among(member: &Member, slots: &SlotSet) -> SlotSet {
    slots & &member.view.nodes().map(|entry| &entry.slots).collect()
}

impl ClusterNode {
    /// Gives up a claim and keeps the keys. The importing mark tells a later run that they are here.
    pub fn release(&mut self, claim: &Move) -> Result<(), NodeError> {
        let mut commands = vec![unbind_command(&claim.slots)];
        commands.extend(SlotState::Node(claim.target).commands(&claim.slots));
        commands.extend(SlotState::Importing(claim.target).commands(&claim.slots));
        self.query_all::<Value>(&commands).map(drop)
    }
}

impl ClusterManager {
    pub fn rebind(&mut self, wrong: &Misbinding) -> Result<()> {
        let viewer = self.member(wrong.viewer)?;
        if viewer.is_master() && viewer.view.get(wrong.owner).is_some_and(|owner| owner.is_master()) {
            return Ok(self.node(wrong.viewer)?.set_slots(&wrong.slots, SlotState::Node(wrong.owner))?);
        }
        // A replica refuses SETSLOT, but accepts any claim to a slot that it binds to nobody.
        Ok(self.node(wrong.viewer)?.run(unbind_command(&wrong.slots))?)
    }

    /// Each master's keys in these slots, whether it owns them or not.
    pub fn count_keys_on_masters(&mut self, slots: &SlotSet) -> Result<KeyCounts, NodeError> {
        let counts = self.try_on(Member::is_master, |node, master| {
            node.retry(|node| node.count_hidden_keys(master.own(), slots))
        })?;
        Ok(counts.into_iter().collect())
    }

    /// Gives slots that nobody claims to their new owners.
    pub fn cover(&mut self, owners: &BTreeMap<NodeId, SlotSet>) -> Result<()> {
        let slots: SlotSet = owners.values().collect();
        let is_bound = |member: &Member| !bound_among(member, &slots).is_empty();
        self.try_on(is_bound, |node, member| node.run(unbind_command(&bound_among(member, &slots))))?;
        self.try_on(
            |member| owners.contains_key(&member.id()),
            |node, member| {
                node.add_slots(&owners[&member.id()])?;
                // Outranks an absent former owner, should it come back.
                node.run(command!("CLUSTER", "BUMPEPOCH"))
            },
        )?;
        Ok(())
    }

    /// The replica of `master` that has the most of its data, if any has keys of its slots.
    pub fn best_replica_of(&mut self, master: NodeId) -> Result<Option<NodeId>, NodeError> {
        let slots = self.snapshot().slots_left_with(master);
        let replicas = self.try_on(
            |member| member.own().master == Some(master),
            |node, _| {
                Ok((
                    !node.count_keys(&slots)?.is_empty(),
                    node.info("replication")?.get::<i64>("slave_repl_offset"),
                ))
            },
        )?;
        Ok(replicas
            .into_iter()
            .filter(|(_, (has_keys, _))| *has_keys)
            .max_by_key(|&(_, rank)| rank)
            .map(|(id, _)| id))
    }
}
