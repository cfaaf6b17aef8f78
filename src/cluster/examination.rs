//! Gathers what decisions about roles rest on: links, places and each node's vitals.

use std::collections::HashMap;

use super::ClusterManager;
use crate::error::Result;
use crate::plan::diagnosis::Examination;
use crate::topology::{Link, LinkState, NodeId, Unlinked, Zone};

impl ClusterManager {
    /// Examines the members, allowing for replicas that were added a moment ago.
    pub fn examine(&mut self, zones: &[Zone]) -> Result<Examination> {
        let links = self.links_after_pending_syncs()?;
        self.examine_with(links, zones)
    }

    /// Like [`Self::examine`], with the links as they are now.
    pub fn examine_now(&mut self, zones: &[Zone]) -> Result<Examination> {
        let links = self.links()?;
        self.examine_with(links, zones)
    }

    /// The replicas without a link that may have keys which their live masters have lost.
    pub fn replicas_ahead(&mut self, links: &HashMap<NodeId, Link>) -> Result<HashMap<NodeId, Unlinked>> {
        let snapshot = self.snapshot();
        let is_unlinked = |(replica, master): &(NodeId, NodeId)| {
            links.get(replica).is_some_and(|link| !link.is_online())
                && snapshot.member(*master).is_some_and(|master| !master.slots().is_empty())
        };
        let mut ahead = HashMap::new();
        for (replica, master) in Vec::from_iter(snapshot.followers().filter(is_unlinked)) {
            match self.compare(replica, master, links[&replica]) {
                // It is loading, or has gone since its link was read.
                Err(problem) if problem.transient_cause().is_some() => {}
                pair => ahead.extend(Some(pair?).filter(Unlinked::may_be_ahead).map(|pair| (replica, pair))),
            }
        }
        Ok(ahead)
    }

    fn compare(&mut self, replica: NodeId, master: NodeId, link: Link) -> Result<Unlinked> {
        let (slots, node) = (self.member(master)?.slots().clone(), self.node(replica)?);
        let own = node.info("replication")?;
        let keys = match node.count_keys(&slots) {
            Err(error) if error.is_denied() => node.key_total()?,
            counts => counts?.into_values().fold(0, u64::saturating_add),
        };
        let is_down = link.has_synced() && link.state == LinkState::Down;
        let master = self.node(master)?;
        Ok(Unlinked {
            history: own.history(),
            keys,
            down_seconds: own.get("master_link_down_since_seconds").filter(|_| is_down),
            master_history: master.info("replication")?.history(),
            master_keys: master.key_total()?,
            master_uptime_seconds: master.info("server")?.get("uptime_in_seconds"),
            master_has_append_only_file: master.info("persistence")?.text("aof_enabled") == Some("1"),
        })
    }

    fn examine_with(&mut self, mut links: HashMap<NodeId, Link>, zones: &[Zone]) -> Result<Examination> {
        let places = self.places(zones)?;
        self.check_orphans(&mut links)?;
        let ahead = self.replicas_ahead(&links)?;
        let vitals = self.on_each(|node, member| Some((member.id(), node.shard_vitals().ok()?)));
        let vitals = vitals.into_iter().flatten().collect();
        Ok(Examination {
            snapshot: self.snapshot().clone(),
            links,
            ahead,
            places,
            vitals,
            ..Examination::default()
        })
    }
}
