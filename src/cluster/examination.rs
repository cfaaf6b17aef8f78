//! Gathers what decisions about roles rest on: links, places and each node's vitals.

use std::collections::HashMap;

use super::ClusterManager;
use crate::error::{Cause, NodeError, Result, unless_refused};
use crate::plan::diagnosis::Examination;
use crate::topology::{Link, LinkState, NodeId, Unlinked, Vitals, Zone};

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
        let keys = match node.count_keys(&slots) {
            Err(error) if error.is_denied() => node.key_total()?,
            counts => counts?.into_values().fold(0, u64::saturating_add),
        };
        let is_down = link.has_synced() && link.state == LinkState::Down;
        let down_seconds =
            node.info("replication")?.get("master_link_down_since_seconds").filter(|_| is_down);
        // The master is read last. What it has then includes all that the replica got from it.
        let (replica, master) = (node.origin()?, self.node(master)?);
        Ok(Unlinked {
            replica,
            keys,
            down_seconds,
            master: master.origin()?,
            master_keys: master.key_total()?,
        })
    }

    /// What the rules need to know of roles and keys. What a node does not tell is left out, and they say so.
    pub fn examine_for_rules(&mut self) -> Result<Examination> {
        let links = unless_refused(self.links())?.unwrap_or_default();
        Ok(Examination {
            ahead: self.replicas_ahead(&links)?,
            links,
            vitals: self.shard_vitals()?,
            ..self.examine_ids()
        })
    }

    /// The snapshot, and the servers that share a node ID.
    pub fn examine_ids(&mut self) -> Examination {
        Examination { twins: self.find_twins(), ..Examination::of(self.snapshot()) }
    }

    /// A node that is loading, or refuses our user, is left out. Any other failure must not pass for "no difference".
    fn shard_vitals(&mut self) -> Result<HashMap<NodeId, Vitals>> {
        let all = self.try_on(
            |_| true,
            |node, _| match node.shard_vitals() {
                Err(NodeError { cause: Cause::Loading { .. }, .. }) => Ok(None),
                vitals => unless_refused(vitals),
            },
        )?;
        Ok(all.into_iter().filter_map(|(id, vitals)| Some((id, vitals?))).collect())
    }

    fn examine_with(&mut self, mut links: HashMap<NodeId, Link>, zones: &[Zone]) -> Result<Examination> {
        let places = self.places(zones)?;
        self.check_orphans(&mut links)?;
        let ahead = self.replicas_ahead(&links)?;
        let vitals = self.on_each(|node, member| Some((member.id(), node.shard_vitals().ok()?)));
        Ok(Examination {
            links,
            ahead,
            places,
            vitals: vitals.into_iter().flatten().collect(),
            ..self.examine_ids()
        })
    }
}
