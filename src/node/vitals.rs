//! Reads what decisions need to know of a node, changing nothing.

use super::slot_stats::{SlotStats, slot_stats_command};
use super::{ClusterNode, Info};
use crate::error::{NodeError, unless_unknown};
use crate::net::command;
use crate::topology::settings::{REPLICA_MIGRATION, VALIDITY_FACTOR};
use crate::topology::{Capability, Fact, FullSyncs, Member, Unknown, Vitals, known};

/// From the beginning of the second in which a server started.
const STARTING_MILLISECONDS: u64 = 1500;

impl ClusterNode {
    pub fn vitals(&mut self) -> Result<Vitals, NodeError> {
        let [server, memory, replication, disk, stats] =
            self.sections(["server", "memory", "replication", "persistence", "stats"])?;
        let state = unless_unknown(self.query::<Info>(command!("CLUSTER", "INFO")), "CLUSTER INFO")?;
        let process = self.process_in(&server, state.as_ref().is_ok_and(Info::has_asked_for_votes))?;
        let (used_bytes, limit_bytes) = memory.memory_use();
        let settings = self.settings()?.ok_or(Unknown::Denied("CONFIG GET"));
        let setting = |name| known(&settings).and_then(|settings| settings.value::<String>(name));
        let number = |name| known(&settings).and_then(|settings| settings.value::<u64>(name));
        let modules = self.modules()?.ok_or(Unknown::Denied("MODULE LIST"));
        Ok(Vitals {
            format: self.format_as_reader()?,
            process,
            node_timeout: number("cluster-node-timeout"),
            // The list of settings has the value for which a temporary one stands in.
            validity_factor: match number(VALIDITY_FACTOR) {
                Ok(0) => self.setting(VALIDITY_FACTOR)?.ok_or(Unknown::Denied("CONFIG GET")),
                factor => factor,
            },
            changes_shards: setting(REPLICA_MIGRATION).map(|value| value == "yes"),
            started_by: self.started_by(&server)?,
            has_heard_a_peer: known(&state)
                .map(|state| state.get::<u64>("cluster_stats_messages_received") > Some(0)),
            keys: self.key_total()?,
            data_bytes: memory.data_bytes(),
            used_bytes,
            limit_bytes,
            eviction_policy: memory.text("maxmemory_policy").unwrap_or("noeviction").to_owned(),
            writes: self.writes_reported_in(&disk, &replication)?,
            // The field is there only with a min-replicas-to-write.
            min_replicas: replication
                .text("min_slaves_good_slaves")
                .map_or(Ok(0), |_| number("min-slaves-to-write")),
            is_serving: known(&state).map(|state| state.text("cluster_state") == Some("ok")),
            is_persistent: if disk.has_append_only_file() {
                Ok(true)
            } else {
                setting("save").map(|points| !points.is_empty())
            },
            users: unless_unknown(self.users_or_password(), "ACL LIST")?,
            asks_for_login: self.asks_for_login()?,
            master_login: unless_unknown(self.hashed_master_login(), "CONFIG GET")?,
            has_append_only_file: disk.has_append_only_file(),
            link_down_seconds: replication.get("master_link_down_since_seconds"),
            libraries: self.readable_libraries()?.ok_or(Unknown::Denied("FUNCTION LIST")),
            search_indexes: match known(&modules) {
                Ok(modules) => self.search_indexes(modules)?.ok_or(Unknown::Denied("FT._LIST")),
                Err(why) => Err(why),
            },
            modules,
            cached_scripts: memory.fact("number_of_cached_scripts"),
            full_syncs: stats.fact("sync_full").map(|begun| FullSyncs {
                begun,
                begun_lately: 0,
                buffer_overflows: stats.fact("client_output_buffer_limit_disconnections"),
            }),
            rejected_writes: stats.fact("unexpected_error_replies"),
            has_functions: self.has(Capability::Functions)?,
            lists_jobs: (!self.hides_jobs()?)
                .then_some(())
                .ok_or(Unknown::Denied("CLUSTER MIGRATION, GETSLOTMIGRATIONS")),
            settings,
        })
    }

    /// How many full syncs it has begun as a master, if it tells.
    pub fn full_syncs(&mut self) -> Option<u64> {
        self.info("stats").ok()?.get("sync_full")
    }

    fn started_by(&mut self, server: &Info) -> Result<Fact<u64>, NodeError> {
        let now = match server.get::<u64>("server_time_usec") {
            Some(microseconds) => Ok(microseconds / 1_000_000),
            None => unless_unknown(self.query::<(u64, u64)>(command!("TIME")), "TIME")?
                .map(|(seconds, _)| seconds),
        };
        let second = now.and_then(|now| Ok(now.saturating_sub(server.fact("uptime_in_seconds")?)));
        Ok(second.map(|second| second.saturating_mul(1000).saturating_add(STARTING_MILLISECONDS)))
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
