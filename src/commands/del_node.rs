//! `del-node`.

use anyhow::Result;

use super::Context;
use crate::cli::DelNodeArgs;
use crate::cluster::{ClusterManager, Wait};
use crate::plan::replicas::choose_masters;
use crate::problem::Problem;
use crate::topology::{Member, NodeId};
use crate::ui::Burden;

pub fn run(context: &mut Context, args: &DelNodeArgs) -> Result<()> {
    context.ui.removing(&args.node, &args.entry.address);
    let mut cluster = context.look_to_change(&args.entry, "del-node")?;
    let id = context.find(&cluster, &args.node).ok_or_else(|| context.ui.no_such_node(&args.node))?;
    let label = cluster.snapshot().label(id);
    if let Some(burden) = burden(&mut cluster, id)? {
        return Err(context.ui.cannot_remove(&label, &burden));
    }
    protect_last_copy(context, &mut cluster, id)?;
    let rehomings = plan_rehoming(&cluster, id)?;

    context.ui.forgetting();
    for &(replica, master) in &rehomings {
        context.ui.rehoming(&cluster.snapshot().label(replica), &cluster.snapshot().label(master));
    }
    if !context.proceeds() {
        return Ok(());
    }
    // A replica refuses to forget its own master.
    rehomings
        .iter()
        .try_for_each(|&(replica, master)| anyhow::Ok(cluster.node(replica)?.replicate(master)?))?;
    let leaver = cluster.remove(id);
    cluster.forget(id)?;
    match leaver {
        Some((mut node, _)) => {
            context.ui.farewell(context.conventions.farewell);
            node.take_leave(context.conventions.farewell)?;
        }
        None => context.ui.removed_while_down(&label),
    }
    for absent in cluster.snapshot().absent.iter().filter(|absent| absent.id != id) {
        context.ui.not_told(&cluster.snapshot().label(absent.id));
    }
    if rehomings.is_empty() { Ok(()) } else { cluster.settle() }
}

fn burden(cluster: &mut ClusterManager, id: NodeId) -> Result<Option<Burden>> {
    let snapshot = cluster.snapshot();
    let Some(member) = snapshot.member(id) else {
        return Ok((!snapshot.slots_left_with(id).is_empty()).then_some(Burden::Slots { is_down: true }));
    };
    if !member.is_master() {
        return Ok(None);
    }
    if !member.slots().is_empty() {
        return Ok(Some(Burden::Slots { is_down: false }));
    }
    let is_awaited =
        snapshot.masters().any(|master| master.own().migrating.values().any(|&target| target == id));
    if is_awaited || !member.own().importing.is_empty() || !member.jobs.is_empty() {
        return Ok(Some(Burden::OpenSlots));
    }
    // After an atomic migration, a source clears its keys away in the background.
    let node = cluster.node(id)?;
    let mut keys = node.info("keyspace")?.key_count();
    let mut wait = Wait::up_to(node.timeouts().connect);
    while keys > 0 && node.job_api()?.is_some() && wait.again() {
        keys = node.info("keyspace")?.key_count();
    }
    Ok((keys > 0).then_some(Burden::StrayKeys(keys)))
}

/// A removed replica loses its keys, which matters when its master is down and nobody took over.
fn protect_last_copy(context: &Context, cluster: &mut ClusterManager, id: NodeId) -> Result<()> {
    let snapshot = cluster.snapshot();
    let Some((replica, master)) = snapshot.orphans().find(|(replica, _)| replica.id() == id) else {
        return Ok(());
    };
    if context.general.force || snapshot.slots_left_with(master).is_empty() {
        return Ok(());
    }
    let what = format!(
        "Node {} may hold the only copy of the keys of {}, which is down.",
        replica.address,
        snapshot.label(master)
    );
    Err(Problem::new(
        what,
        "Bring the master back or promote a replica first. --force removes the node regardless.",
    )
    .into())
}

fn plan_rehoming(cluster: &ClusterManager, id: NodeId) -> Result<Vec<(NodeId, NodeId)>, Problem> {
    let snapshot = cluster.snapshot();
    let orphans: Vec<&Member> = snapshot.replicas_of(id).collect();
    let addresses: Vec<_> = orphans.iter().map(|orphan| &orphan.address).collect();
    let masters = choose_masters(snapshot, &addresses, id)
        .filter(|_| snapshot.members.iter().any(|member| member.id() != id));
    let masters =
        masters.ok_or_else(|| Problem::new("No other master of the cluster is up.", "Run check."))?;
    Ok(orphans.iter().map(|orphan| orphan.id()).zip(masters).collect())
}
