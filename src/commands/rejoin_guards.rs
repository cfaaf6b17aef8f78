//! What `rejoin` and `fix` check before nodes that have lost each other meet again.

use crate::cluster::ClusterManager;
use crate::error::{Allowed, Guard, Remedy, Result};
use crate::plan::repair::rejoin;
use crate::plan::repair::rejoin::Rescue;
use crate::topology::Member;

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
    if allowed.has(Guard::EmptyMaster) { Ok(Vec::new()) } else { plan_rescues(cluster, allowed) }
}

/// The rules refuse the meeting for any replica that is ahead and that these promotions do not save.
fn plan_rescues(cluster: &mut ClusterManager, allowed: Allowed) -> Result<Vec<Rescue>> {
    let snapshot = cluster.snapshot().clone();
    for master in snapshot.owners() {
        let unread = snapshot.absent.iter().find(|absent| absent.entry.master == Some(master.id()));
        if let Some(replica) = unread
            && cluster.node(master.id())?.key_total()? == 0
        {
            let what = format!(
                "Master {} is empty, and we could not tell whether its replica has its keys. {}",
                master.address,
                snapshot.describe_unread(replica.id())
            );
            allowed.require(Guard::EmptyMaster, what, "Give rejoin the replica's present address too.")?;
        }
    }
    let links = cluster.links()?;
    Ok(rejoin::rescues(&snapshot, &cluster.replicas_ahead(&links)?))
}
