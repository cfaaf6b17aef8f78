//! CLUSTER SETSLOT for many slots, in the quickest way that each server survives.

use redis::{Cmd, Value};

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;
use crate::topology::{Capability, NodeId, SlotSet};

/// Valkey holds each SETSLOT until its replicas acknowledge it. Commands on one connection wait in
/// turn; those on different connections share one acknowledgement and one rewrite of nodes.conf.
const LANES: usize = 64;
/// What a server gets through in about a millisecond.
const COMMANDS_PER_TURN: usize = 512;

#[derive(Debug, Clone, Copy)]
pub enum SlotState {
    Importing(NodeId),
    Migrating(NodeId),
    Stable,
    Node(NodeId),
}

impl SlotState {
    pub fn commands(self, slots: &SlotSet) -> Vec<Cmd> {
        let (word, node) = match self {
            Self::Importing(source) => ("IMPORTING", Some(source)),
            Self::Migrating(target) => ("MIGRATING", Some(target)),
            Self::Stable => ("STABLE", None),
            Self::Node(owner) => ("NODE", Some(owner)),
        };
        slots.iter().map(|slot| command!("CLUSTER", "SETSLOT", slot, word, node)).collect()
    }
}

impl ClusterNode {
    pub fn set_slots(&mut self, slots: &SlotSet, state: SlotState) -> Result<(), NodeError> {
        let commands = state.commands(slots);
        match self.run_slot_commands(&commands) {
            Err(error) if error.is_held_by_job() => {
                self.cancel_leftover_jobs()?;
                self.run_slot_commands(&commands)
            }
            outcome => outcome,
        }
    }

    fn run_slot_commands(&mut self, commands: &[Cmd]) -> Result<(), NodeError> {
        if commands.len() > 1
            && self.has(Capability::ReplicatesMarks)?
            && self.info("replication")?.online_replicas() > 0
        {
            return commands
                .chunks(LANES)
                .try_for_each(|round| self.run_on_lanes(round))
                .inspect_err(|_| self.lanes.clear());
        }
        commands.chunks(COMMANDS_PER_TURN).try_for_each(|turn| self.query_all::<Value>(turn).map(drop))
    }

    fn run_on_lanes(&mut self, commands: &[Cmd]) -> Result<(), NodeError> {
        while self.lanes.len() < commands.len() {
            self.lanes.push(self.new_connection());
        }
        let lanes = &mut self.lanes[..commands.len()];
        for (lane, command) in lanes.iter_mut().zip(commands.chunks(1)) {
            lane.send(command)?;
        }
        // All replies are read first, so that no command is still pending when the caller looks again.
        let replies: Vec<_> = lanes.iter_mut().map(ClusterNode::receive).collect::<Result<_, _>>()?;
        replies.into_iter().try_for_each(|reply| reply.map(drop))
    }

    /// Runs SETSLOT commands as one transaction, or returns `None`, having run none, where that is
    /// not possible.
    pub fn slot_transaction(&mut self, mut commands: Vec<Cmd>) -> Result<Option<Vec<Value>>, NodeError> {
        // Sent alone: if MULTI is denied, the commands behind it would run one by one.
        if !self.has(Capability::SetslotInTransaction)?
            || self.optional::<Value>(command!("MULTI"))?.is_none()
        {
            return Ok(None);
        }
        commands.push(command!("EXEC"));
        match self.pipeline(&commands)?.pop() {
            Some(Ok(Value::Array(results))) => {
                results.into_iter().map(|result| self.to_reply(result)).collect::<Result<_, _>>().map(Some)
            }
            _ => {
                // If EXEC itself was refused, the connection is still queueing.
                self.disconnect();
                Ok(None)
            }
        }
    }

    /// Makes this node, which is importing the slots, their owner.
    pub fn take_over(&mut self, slots: &SlotSet, own_id: NodeId) -> Result<(), NodeError> {
        // Closing an importing slot with NODE bumps the epoch and broadcasts. Clearing all marks but
        // the last first does that once, and the transaction hides the gap from clients.
        let mut commands = SlotState::Stable.commands(slots);
        commands.pop();
        commands.extend(SlotState::Node(own_id).commands(slots));
        if slots.len() > 1 && self.slot_transaction(commands)?.is_some() {
            return Ok(());
        }
        self.set_slots(slots, SlotState::Node(own_id))
    }
}
