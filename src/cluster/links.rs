//! How far replicas are.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::ClusterManager;
use crate::error::{NodeError, Result, unless_unknown};
use crate::explain;
use crate::net::{Wait, in_parallel};
use crate::node::ClusterNode;
use crate::plan::Refusal;
use crate::topology::{Capability, Fact, Link, LinkState, Look, Member, NodeId, Scope, known};

/// A master waits 5 s for more replicas before a diskless sync, and the link counts as down meanwhile.
const SYNC_DELAY: Duration = Duration::from_secs(8);

/// The link of each replica in the look's scope, as far as its master confirms it.
///
/// A replica calls its link up once it has loaded the snapshot. Its master sends it no writes, and
/// does not count it, until it has noticed that the transfer is over.
pub(super) fn read_links(cluster: &mut ClusterManager, look: &Look) -> Result<HashMap<NodeId, Fact<Link>>> {
    let (timeouts, snapshot) = (cluster.timeouts(), cluster.snapshot());
    let chosen = HashMap::<_, _>::from_iter(
        snapshot
            .followers()
            .filter(|&(id, _)| snapshot.member(id).is_some_and(|it| snapshot.is_within(&look.scope, it))),
    );
    let (mut links, for_syncs) =
        (HashMap::new(), if look.awaits_syncs { SYNC_DELAY.min(timeouts.wait) } else { Duration::ZERO });
    Wait::up_to(timeouts.connect.max(for_syncs)).until(|wait| {
        let followed = HashSet::<_>::from_iter(chosen.values());
        let masters = cluster.try_on(
            |it| it.is_master() && followed.contains(&it.id()),
            |node, _| unless_unknown(node.info("replication"), "INFO"),
        )?;
        let masters = HashMap::<_, _>::from_iter(masters);
        let read = |node: &mut ClusterNode, replica: &Member| match masters
            .get(&replica.shard())
            .map(known)
            .transpose()
        {
            Ok(master) => unless_unknown(node.settled_link(master), "INFO"),
            Err(why) => Ok(Err(why)),
        };
        links = HashMap::from_iter(cluster.try_on(|it| chosen.contains_key(&it.id()), read)?);
        if let Some((&node, why)) =
            links.iter().find_map(|(id, link)| Some((id, link.err()?))).filter(|_| look.awaits_syncs)
        {
            return Err(explain::refusal(cluster.snapshot(), &Refusal::Unknown { node, why }));
        }

        let is_online =
            |id: &NodeId| links.get(id).is_some_and(|link| link.is_ok_and(|link| link.is_online()));
        let online = |master| chosen.iter().filter(|&(id, of)| of == master && is_online(id)).count();
        let is_late = masters
            .iter()
            .any(|(master, info)| info.as_ref().is_ok_and(|info| info.online_replicas() < online(master)));
        let is_pending = chosen.iter().any(|(id, &master)| !is_online(id) && cluster.member(master).is_ok());
        let goes_on =
            (is_late && wait.elapsed() < timeouts.connect) || (is_pending && wait.elapsed() < for_syncs);
        Ok(!goes_on)
    })?;
    Ok(links)
}

impl ClusterManager {
    /// Waits until the master of this node's shard counts each replica that calls its link up.
    pub fn confirm_links_of(&mut self, node: NodeId) -> Result<()> {
        read_links(self, &Look { scope: Scope::Shards(vec![node]), ..Look::default() }).map(drop)
    }

    /// Waits for marks that are still on their way to replicas. Valkey sends marks down the replication
    /// stream, and only while a replica is online. One whose link broke can so get a mark late, and never the
    /// end of it. This allows the replicas that still follow these masters a moment to get what is on its
    /// way, and reads the cluster again.
    pub fn allow_for_replicated_marks(&mut self, followers: &[(NodeId, NodeId)]) -> Result<(), NodeError> {
        let mut links = Vec::new();
        for &(replica, master) in followers {
            let follows = self.member(replica).is_ok_and(|replica| replica.master() == Some(master))
                && self.member(master).is_ok_and(Member::is_master);
            // A node that has just been read fails this only if it was cut off, so that is no reason to skip it.
            let keeps_marks =
                |node: &mut ClusterNode| matches!(node.has(Capability::ReplicatesMarks), Ok(false));
            if follows && !self.node(master).is_ok_and(keeps_marks) {
                links.extend(self.new_connection(replica).ok().zip(self.new_connection(master).ok()));
            }
        }
        if links.is_empty() {
            return Ok(());
        }
        in_parallel(links, |(mut replica, mut master)| {
            let mut goal = None;
            Wait::up_to(replica.timeouts().connect).until(|_| {
                goal = goal.take().or_else(|| master.info("replication").ok());
                Ok::<_, NodeError>(
                    replica.link(goal.as_ref()).is_ok_and(|link| link.state == LinkState::Current),
                )
            })
        });
        self.refresh()
    }
}
