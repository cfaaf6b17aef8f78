//! Reads what `doctor` needs to know of a node, changing nothing.

use super::loads::{SlotStats, slot_stats_command};
use super::{ClusterNode, JobApi, NodeError, command};
use crate::topology::{Member, SlotSet, Vitals};

impl ClusterNode {
    pub fn vitals(&mut self, member: &Member) -> Result<Vitals, NodeError> {
        let memory = self.info("memory")?;
        let (used_bytes, limit_bytes) = memory.memory_use();
        let mut vitals = Vitals {
            version: self.identity()?.release(),
            node_timeout: self.setting("cluster-node-timeout")?,
            keys: self.key_total()?,
            data_bytes: memory.data_bytes(),
            used_bytes,
            limit_bytes,
            ..Vitals::default()
        };
        if !member.is_master() {
            vitals.lacks_master_login =
                self.setting::<String>("masterauth")?.is_some_and(|password| password.is_empty());
            return Ok(vitals);
        }
        vitals.libraries = self.readable_libraries()?;
        (vitals.stray_keys, vitals.stray_slots) = self.stray_keys(member)?;
        Ok(vitals)
    }

    /// How many keys a master holds in closed slots that are not its own, and those slots that it shows.
    pub fn stray_keys(&mut self, member: &Member) -> Result<(u64, SlotSet), NodeError> {
        if !member.jobs.is_empty() {
            return Ok(Default::default());
        }
        let strays = self.count_keys(&(&(&SlotSet::all() - member.slots()) - &member.own().open_slots()))?;
        let keys = strays.values().fold(self.hidden_keys(member)?, |sum, &keys| sum.saturating_add(keys));
        Ok((keys, strays.into_keys().collect()))
    }

    /// From 8.4, Redis shows the keys of slots that are not its own only in its total.
    pub fn hidden_keys(&mut self, member: &Member) -> Result<u64, NodeError> {
        let is_moving = !member.jobs.is_empty() || !member.own().importing.is_empty();
        if is_moving || self.job_api()? != Some(JobApi::Redis) {
            return Ok(0);
        }
        // One write reaches the server whole, so no client's command comes between the two.
        let mut replies = self.pipeline(&[command!("DBSIZE"), slot_stats_command()])?.into_iter();
        let (Some(total), Some(Ok(own))) = (replies.next(), replies.next()) else { return Ok(0) };
        let own: SlotStats = self.convert(Ok(own))?;
        let counts = own.iter().filter_map(|(_, figures)| figures.get("key-count"));
        Ok(counts.fold(self.convert(total)?, |left: u64, &keys| left.saturating_sub(keys)))
    }
}
