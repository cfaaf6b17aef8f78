//! Reads where a node's keys came from: its files, its master, another node's MIGRATE, or clients.

use super::{ClusterNode, Info};
use crate::error::NodeError;
use crate::net::command;
use crate::topology::{Origin, SlotKeys, SlotSet};

/// How many keys tell whether a node holds a copy of what the cluster serves.
const SAMPLED_KEYS: usize = 100;

type Sample = Vec<Vec<u8>>;

impl ClusterNode {
    pub fn origin(&mut self) -> Result<Origin, NodeError> {
        let [server, replication, disk, stats] =
            self.sections(["server", "replication", "persistence", "stats"])?;
        let has_fed_a_replica =
            ["sync_full", "sync_partial_ok"].iter().any(|name| stats.get::<u64>(name) > Some(0));
        Ok(Origin {
            history: replication.history(),
            uptime_seconds: server.get("uptime_in_seconds"),
            has_append_only_file: disk.has_append_only_file(),
            loaded_keys: disk.get("rdb_last_load_keys_loaded"),
            has_led_its_shard: has_fed_a_replica
                || replication.online_replicas() > 0
                || self.has_stood_for_election()? == Some(true),
            may_have_writes: disk.get::<u64>("rdb_changes_since_last_save") != Some(0)
                || self.store_count()? != Some(0),
        })
    }

    /// Whether keys of slots that this master does not own can only have come from an RDB file. An append-only file
    /// does not count: it has the deletions too.
    fn has_only_loaded_others_keys(&mut self) -> Result<bool, NodeError> {
        let [disk, commands, keyspace] = self.sections(["persistence", "commandstats", "keyspace"])?;
        if disk.has_append_only_file() || commands.calls_of(&["restore-asking"]) > 0 {
            return Ok(false);
        }
        Ok(match disk.get::<u64>("rdb_last_load_keys_loaded") {
            Some(loaded) => loaded > 0,
            None => self.store_count()?.is_none_or(|stores| stores < keyspace.key_count()),
        })
    }

    /// A master's keys in these slots of others and a sample of them, if it can only have them from an RDB file.
    pub fn sample_loaded_keys(&mut self, slots: &SlotSet) -> Result<Option<(SlotKeys, Sample)>, NodeError> {
        let counts = self.count_keys(slots)?;
        if counts.is_empty() || !self.has_only_loaded_others_keys()? {
            return Ok(None);
        }
        let sample = self.sample_keys(&counts.keys().copied().collect())?;
        Ok(Some((counts, sample)))
    }

    /// Some keys from across these slots, each of which must have keys.
    pub fn sample_keys(&mut self, slots: &SlotSet) -> Result<Sample, NodeError> {
        let chosen = slots.iter().step_by(slots.len().div_ceil(SAMPLED_KEYS).max(1));
        let per_slot = SAMPLED_KEYS.div_ceil(slots.len().max(1));
        let listings =
            Vec::from_iter(chosen.map(|slot| command!("CLUSTER", "GETKEYSINSLOT", slot, per_slot)));
        Ok(self.query_all::<Vec<Vec<u8>>>(&listings)?.concat())
    }

    /// Several sections of INFO, in one round trip.
    pub fn sections<const N: usize>(&mut self, names: [&str; N]) -> Result<[Info; N], NodeError> {
        let mut sections = self.query_all::<Info>(&names.map(|name| command!("INFO", name)))?.into_iter();
        Ok(std::array::from_fn(|_| sections.next().unwrap_or_default()))
    }
}
