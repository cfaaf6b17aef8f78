//! Reads what `doctor` and `failover` need to know of a node, changing nothing.

use super::slot_stats::{SlotStats, slot_stats_command};
use super::{ClusterNode, Info};
use crate::error::{NodeError, unless_refused};
use crate::net::command;
use crate::topology::{Capability, FullSyncs, Member, MinReplicas, SlotSet, Vitals};

/// From the beginning of the second in which a server started.
const STARTING_MILLISECONDS: u64 = 1500;

impl ClusterNode {
    /// Like [`Self::vitals`], without a master's stray keys, which take longer to read.
    pub fn shard_vitals(&mut self) -> Result<Vitals, NodeError> {
        let [memory, replication, disk, stats] =
            self.sections(["memory", "replication", "persistence", "stats"])?;
        let (used_bytes, limit_bytes) = memory.memory_use();
        let (has_log, modules) = (disk.has_append_only_file(), self.modules()?);
        let saves = self.setting::<String>("save")?.map(|points| !points.is_empty());
        let state = self.optional::<Info>(command!("CLUSTER", "INFO"))?;
        Ok(Vitals {
            format: self.format_as_reader()?,
            node_timeout: self.configured_node_timeout()?,
            started_by: self.started_by()?,
            keys: self.key_total()?,
            data_bytes: memory.data_bytes(),
            used_bytes,
            limit_bytes,
            eviction_policy: memory.text("maxmemory_policy").unwrap_or("noeviction").to_owned(),
            writes: self.reported_writes()?,
            min_replicas: self.min_replicas(&replication)?,
            is_serving: state.map(|state| state.text("cluster_state") == Some("ok")),
            is_persistent: if has_log { Some(true) } else { saves },
            users: unless_refused(self.users_or_password())?,
            asks_for_login: self.asks_for_login()?,
            master_login: unless_refused(self.hashed_master_login())?,
            has_append_only_file: has_log,
            link_down_seconds: replication.get("master_link_down_since_seconds"),
            libraries: self.readable_libraries()?,
            settings: self.settings()?,
            search_indexes: modules.as_ref().map_or(Ok(None), |modules| self.search_indexes(modules))?,
            modules,
            cached_scripts: memory.get("number_of_cached_scripts"),
            full_syncs: FullSyncs {
                begun: stats.get("sync_full").unwrap_or(0),
                buffer_overflows: stats.get("client_output_buffer_limit_disconnections"),
            },
            rejected_writes: stats.get("unexpected_error_replies").unwrap_or(0),
            has_functions: self.has(Capability::Functions)?,
            hides_jobs: self.hides_jobs()?,
            ..Vitals::default()
        })
    }

    fn min_replicas(&mut self, replication: &Info) -> Result<MinReplicas, NodeError> {
        // The field is there only with a min-replicas-to-write.
        if replication.text("min_slaves_good_slaves").is_none() {
            return Ok(MinReplicas::Needs(0));
        }
        Ok(self.setting("min-slaves-to-write")?.map_or(MinReplicas::Unknown, MinReplicas::Needs))
    }

    fn started_by(&mut self) -> Result<Option<u64>, NodeError> {
        let server = self.info("server")?;
        let now = match server.get::<u64>("server_time_usec") {
            Some(microseconds) => Some(microseconds / 1_000_000),
            None => self.optional::<(u64, u64)>(command!("TIME"))?.map(|(seconds, _)| seconds),
        };
        let second = now.zip(server.get("uptime_in_seconds")).map(|(now, uptime)| now.saturating_sub(uptime));
        Ok(second.map(|second| second.saturating_mul(1000).saturating_add(STARTING_MILLISECONDS)))
    }

    pub fn vitals(&mut self, member: &Member) -> Result<Vitals, NodeError> {
        let mut vitals = self.shard_vitals()?;
        if member.is_master() {
            (vitals.stray_keys, vitals.stray_slots) =
                unless_refused(self.stray_keys(member))?.unwrap_or_default();
        }
        Ok(vitals)
    }

    /// How many keys a master holds in closed slots that are not its own, if it tells, and those
    /// slots that it shows.
    pub fn stray_keys(&mut self, member: &Member) -> Result<(Option<u64>, SlotSet), NodeError> {
        if !member.jobs.is_empty() {
            return Ok((Some(0), SlotSet::default()));
        }
        let strays = self.count_keys(&(&(&SlotSet::all() - member.slots()) - &member.own().open_slots()))?;
        let add_shown = |hidden| strays.values().fold(hidden, |sum: u64, &keys| sum.saturating_add(keys));
        Ok((self.hidden_keys(member)?.map(add_shown), strays.into_keys().collect()))
    }

    /// How many keys it holds in slots that it does not show. `None` if the node does not tell.
    pub fn hidden_keys(&mut self, member: &Member) -> Result<Option<u64>, NodeError> {
        let is_moving = !member.jobs.is_empty() || !member.own().importing.is_empty();
        if is_moving || !self.has(Capability::HidesStrayKeys)? {
            Ok(Some(0))
        } else {
            self.keys_beyond_own_slots()
        }
    }

    pub fn keys_beyond_own_slots(&mut self) -> Result<Option<u64>, NodeError> {
        // One write reaches the server whole, so no client's command comes between the two.
        let mut replies = self.pipeline(&[command!("DBSIZE"), slot_stats_command()])?.into_iter();
        let (Some(Ok(total)), Some(Ok(own))) = (replies.next(), replies.next()) else { return Ok(None) };
        let own: SlotStats = self.convert(Ok(own))?;
        let counts = own.iter().filter_map(|(_, figures)| figures.get("key-count"));
        Ok(Some(counts.fold(self.convert(Ok(total))?, |left: u64, &keys| left.saturating_sub(keys))))
    }
}
