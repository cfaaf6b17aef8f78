//! How many keys a node holds in each slot, over all of its databases.

use redis::{Cmd, Value};

use super::{ClusterNode, SlotState};
use crate::error::NodeError;
use crate::net::command;
use crate::topology::{Capability, NodeEntry, Slot, SlotKeys, SlotSet};

/// What a server counts in under a millisecond.
const SLOTS_PER_TURN: usize = 1024;

fn count_command(slot: Slot) -> Cmd {
    command!("CLUSTER", "COUNTKEYSINSLOT", slot)
}

impl ClusterNode {
    pub fn count_keys(&mut self, slots: &SlotSet) -> Result<SlotKeys, NodeError> {
        // A node that has only begun to load lists no database, and would be asked nothing that it refuses.
        self.fail_if_loading()?;
        let mut counts = SlotKeys::new();
        for database in self.info("keyspace")?.databases().into_keys() {
            self.select(database)?;
            for (slot, keys) in self.count_selected_keys(slots)? {
                let count = counts.entry(slot).or_default();
                *count = count.saturating_add(keys);
            }
        }
        self.select(0)?;
        Ok(counts)
    }

    /// Like [`Self::count_keys`], in the selected database alone.
    pub fn count_selected_keys(&mut self, slots: &SlotSet) -> Result<SlotKeys, NodeError> {
        let mut counts = SlotKeys::new();
        for turn in Vec::from_iter(slots.iter()).chunks(SLOTS_PER_TURN) {
            let found: Vec<u64> =
                self.query_all(&turn.iter().copied().map(count_command).collect::<Vec<_>>())?;
            counts.extend(turn.iter().copied().zip(found).filter(|&(_, keys)| keys > 0));
        }
        Ok(counts)
    }

    /// Deletes all keys of slots that this master is importing, and gives their number.
    pub fn delete_imported_keys(&mut self, slots: &SlotSet) -> Result<u64, NodeError> {
        const KEYS_PER_TURN: usize = 500;
        let (mut deleted, can_unlink) = (0, self.has(Capability::Unlink)?);
        for database in self.info("keyspace")?.databases().into_keys() {
            self.select(database)?;
            for (slot, keys) in self.count_selected_keys(slots)? {
                for _ in 0..keys.div_ceil(KEYS_PER_TURN as u64) {
                    let names: Vec<Vec<u8>> =
                        self.query(command!("CLUSTER", "GETKEYSINSLOT", slot, KEYS_PER_TURN))?;
                    let delete =
                        |key| [command!("ASKING"), command!(if can_unlink { "UNLINK" } else { "DEL" }, key)];
                    self.query_all::<Value>(&Vec::from_iter(names.iter().flat_map(delete)))?;
                    deleted += names.len() as u64;
                }
            }
        }
        self.select(0).map(|()| deleted)
    }

    pub fn occupied_slots(&mut self, slots: &SlotSet) -> Result<SlotSet, NodeError> {
        Ok(self.count_keys(slots)?.into_keys().collect())
    }

    /// Like [`Self::count_keys`], for slots that this master may not own.
    ///
    /// From 8.4, Redis counts no keys in a slot that it neither owns nor imports. Such slots are
    /// marked as importing for the length of a transaction, so only the lease's holder may call this.
    /// A simulation sets no marks, and misses those keys.
    pub fn count_hidden_keys(&mut self, own: &NodeEntry, slots: &SlotSet) -> Result<SlotKeys, NodeError> {
        if self.is_read_only()
            || !self.has(Capability::HidesStrayKeys)?
            || self.info("keyspace")?.key_count() == 0
        {
            return self.count_keys(slots);
        }
        let mut hidden = &(slots - &own.slots) - &own.importing.keys().copied().collect();
        let mut counts = self.count_keys(&(slots - &hidden))?;
        while !hidden.is_empty() {
            let turn = hidden.take_lowest(SLOTS_PER_TURN / 4);
            let mut commands = SlotState::Importing(own.id).commands(&turn);
            commands.extend(turn.iter().map(count_command));
            commands.extend(SlotState::Stable.commands(&turn));
            let results = match self.probe(|node| node.slot_transaction(commands.clone()))? {
                Some(results) => results,
                None if self.keys_beyond_own_slots()? == Some(0) => break,
                // Without MULTI, the marks are there for as long as the server takes over one pipeline.
                None => self.query_all(&commands)?,
            };
            for (slot, result) in turn.iter().zip(results.into_iter().skip(turn.len())) {
                if let Value::Int(keys @ 1..) = result {
                    counts.insert(slot, keys.unsigned_abs());
                }
            }
        }
        Ok(counts)
    }

    /// Its keys in all databases. DBSIZE leaves out keys that an atomic migration has yet to hand over or to
    /// clear away. Where it is denied, INFO stands in.
    pub fn key_total(&mut self) -> Result<u64, NodeError> {
        self.select(0)?;
        let mut databases = self.info("keyspace")?.databases();
        databases.extend(self.optional(command!("DBSIZE"))?.map(|keys| (0, keys)));
        Ok(databases.into_values().fold(0, u64::saturating_add))
    }
}
