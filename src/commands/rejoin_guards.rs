//! What `rejoin` and `fix` check before nodes that have lost each other meet again.

use std::collections::HashMap;

use crate::cluster::ClusterManager;
use crate::error::{Allowed, Guard, NodeError, Remedy, Result};
use crate::node::ClusterNode;
use crate::plan::repair::rejoin;
use crate::plan::repair::rejoin::Rescue;
use crate::topology::{Member, NodeId};

/// Keeps keys from being dropped when the nodes meet. Once they hear of each other, nodes drop keys: a master
/// those of slots that it has lost, and a replica all that its master lacks. Refuses the former, and gives
/// the promotions that prevent the latter.
pub fn protect_keys(cluster: &mut ClusterManager, allowed: Allowed) -> Result<Vec<Rescue>> {
    let snapshot = cluster.snapshot().clone();
    for master in snapshot.owners() {
        let slots = rejoin::slots_given_away(&snapshot, master);
        let keys: u64 =
            if slots.is_empty() { 0 } else { cluster.node(master.id())?.count_keys(&slots)?.values().sum() };
        if keys > 0 {
            let what = format!(
                "The slots of {} were given away while it was gone. On rejoining it would delete {keys} keys.",
                master.address
            );
            allowed.require(Guard::ReplacedMaster, what, Remedy::keep_keys(&master.address))?;
        }
    }
    let holders = snapshot.absent_holders();
    let is_orphan = |member: &Member| member.own().master.is_some_and(|master| holders.contains(&master));
    if let Some(&replica) = cluster.electable_unsynced_replicas(is_orphan)?.first() {
        let what = format!(
            "Replica {} may have old keys, and would be elected once the masters meet without its own.",
            snapshot.label(replica)
        );
        allowed.require(Guard::DeadMaster, what, "Start its master, and give rejoin that address too.")?;
    }
    if allowed.has(Guard::EmptyMaster) { Ok(Vec::new()) } else { protect_replicas(cluster, allowed) }
}

/// How many keys a node has, and how far into its shard's writes it is.
struct Progress {
    keys: u64,
    /// `None` with an append-only file, which has every write but no offset.
    offset: Option<u64>,
}

fn progress(node: &mut ClusterNode, keys: u64) -> Result<Progress, NodeError> {
    let (replication, disk) = (node.info("replication")?, node.info("persistence")?);
    let offset = replication.get("slave_repl_offset").max(replication.get("master_repl_offset"));
    Ok(Progress { keys, offset: offset.filter(|_| disk.text("aof_enabled") != Some("1")) })
}

fn protect_replicas(cluster: &mut ClusterManager, allowed: Allowed) -> Result<Vec<Rescue>> {
    let snapshot = cluster.snapshot().clone();
    let master_of = |replica: &Member| snapshot.member(replica.own().master?);
    let found = cluster.try_on(
        |_| true,
        |node, member| match master_of(member) {
            _ if member.is_master() => node.key_total().and_then(|keys| progress(node, keys)).map(Some),
            Some(master) if !node.info("replication")?.is_master_link_up() => {
                // One that has just changed masters still has the keys of other slots.
                let keys = node.count_keys(master.slots())?.values().sum();
                progress(node, keys).map(Some)
            }
            _ => Ok(None),
        },
    )?;
    let found: HashMap<NodeId, Progress> = found.into_iter().filter_map(|(id, it)| Some((id, it?))).collect();
    for master in snapshot.owners() {
        let (own, address) = (&found[&master.id()], &master.address);
        let unread = snapshot.absent.iter().find(|absent| absent.entry.master == Some(master.id()));
        if let Some(replica) = unread.filter(|_| own.keys == 0) {
            let what = format!(
                "Master {address} is empty, and we could not tell whether its replica has its keys. {}",
                snapshot.describe_unread(replica.id())
            );
            allowed.require(Guard::EmptyMaster, what, "Give rejoin the replica's present address too.")?;
        }
        let is_ahead = |it: &&Progress| it.keys > own.keys && own.offset.is_some() && it.offset > own.offset;
        let mut replicas = snapshot.replicas_of(master.id()).filter_map(|replica| found.get(&replica.id()));
        if let Some(replica) = replicas.find(is_ahead).filter(|_| own.keys > 0) {
            let what = format!(
                "Master {address} has come back with {} keys, and its replica, which is ahead of it, would drop from {} to that.",
                own.keys, replica.keys
            );
            let next = Remedy::keep_keys(address).then(format!(
                "Between those two, run FLUSHALL on {address}, and rejoin, which then promotes the replica."
            ));
            allowed.require(Guard::EmptyMaster, what, next)?;
        }
    }
    Ok(rejoin::rescues(&snapshot, &found.into_iter().map(|(id, it)| (id, it.keys)).collect()))
}
