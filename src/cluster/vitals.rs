//! Reads what `doctor` needs to know of a node, changing nothing.

use super::{ClusterNode, Info, JobApi, NodeError, command};
use crate::topology::{Member, SlotSet, Vitals};

impl ClusterNode {
    pub fn vitals(&mut self, member: &Member) -> Result<Vitals, NodeError> {
        let memory = self.info("memory")?;
        let (used_bytes, limit_bytes) = memory.memory_use();
        let server = self.identity()?;
        let mut vitals = Vitals {
            version: format!("{} {}", if server.is_valkey() { "Valkey" } else { "Redis" }, server.version()),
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
        vitals.libraries = match self.libraries() {
            Err(error) if error.refusal().is_some() => None,
            libraries => libraries?,
        };
        if member.jobs.is_empty() {
            let strays =
                self.count_keys(&(&(&SlotSet::all() - member.slots()) - &member.own().open_slots()))?;
            vitals.stray_keys =
                strays.values().fold(self.hidden_keys()?, |sum, &keys| sum.saturating_add(keys));
            vitals.stray_slots = strays.into_keys().collect();
        }
        Ok(vitals)
    }

    /// From 8.4, Redis leaves keys of slots that are not its own out of DBSIZE, but not out of INFO.
    fn hidden_keys(&mut self) -> Result<u64, NodeError> {
        if self.job_api()? != Some(JobApi::Redis) {
            return Ok(0);
        }
        // One write reaches the server whole, so no client's command comes between the two.
        let mut replies = self.pipeline(&[command!("INFO", "keyspace"), command!("DBSIZE")])?.into_iter();
        let (Some(all), Some(served)) = (replies.next(), replies.next()) else { return Ok(0) };
        Ok(self.convert::<Info>(all)?.key_count().saturating_sub(self.convert(served)?))
    }
}
