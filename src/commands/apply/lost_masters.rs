//! Masters with slots that cannot be read.

use crate::cluster::ClusterManager;
use crate::error::{Problem, Remedy, Result};
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Plan, Purpose, Step, advice};
use crate::topology::{Contact, Link, NodeId, State};

/// The replica that has the keys of a master which the majority holds failed, and which has left its address.
/// Also gives whether that replica has synced since it started.
fn successor(cluster: &mut ClusterManager, master: NodeId) -> Result<Option<(NodeId, bool)>> {
    let snapshot = cluster.snapshot();
    if !snapshot
        .absent(master)
        .is_some_and(|it| snapshot.state_of(it) == State::Failed && it.has_left_its_address())
    {
        return Ok(None);
    }
    let Some(replica) = cluster.best_replica_of(master)? else { return Ok(None) };
    Ok(Some((replica, cluster.links()?.get(&replica).is_some_and(Link::has_synced))))
}

/// Promotes the replica of each master whose address another server has taken, as when a pod has lost its volume.
/// The cluster never fails such a master over by itself, and the replica is about to copy that other server.
pub fn plan_rescues(cluster: &mut ClusterManager) -> Result<Plan> {
    let mut steps = Vec::new();
    let is_replaced = |id: &NodeId| {
        cluster
            .snapshot()
            .absent(*id)
            .is_some_and(|it| matches!(it.contact, Contact::Replaced | Contact::NoAddress))
    };
    let replaced = Vec::from_iter(cluster.snapshot().absent_holders().into_iter().filter(is_replaced));
    if !replaced.is_empty() {
        cluster.note_candidates();
    }
    for master in replaced {
        if let Some((replica, true)) = successor(cluster, master)?
            && !cluster.member(replica)?.own().never_fails_over()
        {
            let promotion = Promotion { replica, master, mode: Mode::Force };
            steps.push(Step::Promote { promotion, purpose: Purpose::Failover });
        }
    }
    Ok(Plan(steps))
}

/// The refusal to go on without a node, with the way out if a replica has its keys.
pub fn refusal(cluster: &mut ClusterManager, node: NodeId) -> Result<Problem> {
    let problem = advice::node_unread(cluster.snapshot(), node, "The cluster is not reshaped without it.");
    let Some((replica, has_synced)) = successor(cluster, node)? else { return Ok(problem) };
    let label = cluster.snapshot().label(replica);
    let consent = if has_synced { &["--allow", "dead-master"][..] } else { &["--takeover"] };
    let advice =
        "Only if it is gone for good, give up the writes that had not reached its replica, and promote that";
    Ok(problem.then(Remedy::run(advice, "failover", &[&[label.as_str()], consent].concat())))
}
