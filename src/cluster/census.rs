//! Reads each node's process and its number of keys.

use super::ClusterManager;
use crate::node::TrafficReader;
use crate::rules::{Census, Count};
use crate::topology::Member;

impl ClusterManager {
    /// Counts the members that are `chosen`. A node that does not answer is left out.
    pub fn census(&mut self, chosen: impl Fn(&Member) -> bool + Sync) -> Census {
        let counts = self.on_each(|node, member| {
            chosen(member).then_some(())?;
            let [server, keyspace, disk] = node.sections(["server", "keyspace", "persistence"]).ok()?;
            // INFO still counts the keys that an atomic migration is clearing away.
            let keys = (disk.text("loading") != Some("1")).then(|| node.key_total().ok())??;
            let has_slots = !member.slots().is_empty();
            let deletions = has_slots.then(|| TrafficReader::default().deletions(node).ok()).flatten();
            let count = Count {
                run_id: server.text("run_id")?.to_owned(),
                shard: member.shard(),
                has_slots,
                keys,
                lasting_keys: keyspace.lasting_key_count().min(keys),
                deletions: deletions.unwrap_or_default(),
                was_restarted: false,
            };
            Some((member.id(), count))
        });
        Census(counts.into_iter().flatten().collect())
    }
}
