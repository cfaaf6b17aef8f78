//! `del-node`.

use anyhow::Result;

use super::Context;
use crate::cli::DelNodeArgs;
use crate::cluster::{ClusterManager, Wait};
use crate::plan::replicas::choose_masters;
use crate::plan::spread::Resync;
use crate::plan::{Holding, Move, scale};
use crate::problem::Problem;
use crate::topology::{Member, NodeId, Places, Snapshot};
use crate::ui::{Burden, MoveStyle};

/// The fullest master against the emptiest, from which a drain points to rebalance.
const UNEVEN_PERCENT: usize = 104;

pub fn run(context: &mut Context, args: &DelNodeArgs) -> Result<()> {
    let options = context.move_options(&args.moving)?;
    context.ui.removing(&args.node, &args.entry.address);
    let mut cluster = context.look_to_change(&args.entry, "del-node")?;
    let id = context.find(&cluster, &args.node).ok_or_else(|| context.ui.no_such_node(&args.node))?;
    let label = cluster.snapshot().label(id);
    context.ui.concerning(cluster.snapshot(), id, None);
    let moves = if args.drain { plan_drain(context, &cluster, id)? } else { Vec::new() };
    if moves.is_empty() {
        require_unburdened(context, &mut cluster, id)?;
    }
    protect_last_copy(context, &mut cluster, id)?;
    let places = cluster.places(&args.placing.zones)?;
    let rehomings = plan_rehoming(cluster.snapshot(), &places, id, &moves)?;
    if args.drain {
        if !context.general.force {
            protect_functions(&mut cluster, id)?;
        }
        context.show_moves(&mut cluster, &moves)?;
        context.ui.removal_plan(cluster.snapshot(), id, &rehomings, context.conventions.farewell);
        context.confirm_plan()?;
        if !context.proceeds() {
            return Ok(());
        }
        cluster
            .holding_roles(id, |cluster| context.move_slots(cluster, &moves, &options, MoveStyle::PerMove))
            .inspect_err(|_| context.ui.drain_unfinished())?;
        // The question may have waited long enough for a failover.
        cluster.refresh()?;
        require_unburdened(context, &mut cluster, id)?;
        protect_last_copy(context, &mut cluster, id)?;
    }
    context.ui.forgetting(cluster.snapshot(), &rehomings);
    if context.general.simulate {
        context.ui.removal_plan(cluster.snapshot(), id, &[], context.conventions.farewell);
    }
    if !context.proceeds() {
        return Ok(());
    }
    remove(context, &mut cluster, id, &rehomings)?;
    context.ui.state(cluster.snapshot());
    if args.drain {
        let sizes = || cluster.snapshot().owners().map(|owner| owner.slots().len());
        if !moves.is_empty()
            && sizes().max().unwrap_or(0) > sizes().min().unwrap_or(0) * UNEVEN_PERCENT / 100 + 1
        {
            context.ui.still_uneven();
        }
        context.ui.removed(&label);
    }
    Ok(())
}

fn plan_drain(context: &mut Context, cluster: &ClusterManager, id: NodeId) -> Result<Vec<Move>> {
    let moves = scale::drain(&Holding::all(cluster.snapshot()), id).ok_or_else(|| {
        let what = format!(
            "Node {} is the only master, so its slots have nowhere to go.",
            cluster.snapshot().label(id)
        );
        Problem::new(what, "Add another master first, or fail over to a replica.")
    })?;
    if !moves.is_empty() {
        context.require_health(cluster)?;
    }
    Ok(moves)
}

fn remove(
    context: &mut Context,
    cluster: &mut ClusterManager,
    id: NodeId,
    rehomings: &[Resync],
) -> Result<()> {
    let label = cluster.snapshot().label(id);
    // A replica refuses to forget its own master.
    rehomings.iter().try_for_each(|step| anyhow::Ok(cluster.node(step.replica)?.replicate(step.to)?))?;
    let leaver = cluster.remove(id);
    cluster.forget(id)?;
    match leaver {
        Some((mut node, _)) => {
            context.ui.farewell(context.conventions.farewell);
            node.take_leave(context.conventions.farewell)?;
        }
        None => context.ui.removed_while_down(&label),
    }
    for absent in &cluster.snapshot().absent {
        context.ui.not_told(&cluster.snapshot().label(absent.id));
    }
    if rehomings.is_empty() { Ok(()) } else { cluster.settle() }
}

/// Functions do not travel with slots, so a library that only this master has would go with it.
fn protect_functions(cluster: &mut ClusterManager, id: NodeId) -> Result<()> {
    let all =
        cluster.try_on(Member::is_master, |node, _| Ok(node.readable_libraries()?.unwrap_or_default()))?;
    let (own, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|&(master, _)| master == id);
    let is_kept = |name| others.iter().any(|(_, kept)| kept.contains_key(name));
    let mut names = own.iter().flat_map(|(_, libraries)| libraries.keys());
    let Some(name) = names.find(|&name| !is_kept(name)) else { return Ok(()) };
    let what =
        format!("Only {} has the function library {}.", cluster.snapshot().label(id), name.escape_ascii());
    Err(Problem::new(what, "Load it on the other masters, or add --force to give it up.").into())
}

fn require_unburdened(context: &mut Context, cluster: &mut ClusterManager, id: NodeId) -> Result<()> {
    burden(cluster, id)?
        .map_or(Ok(()), |burden| Err(context.ui.cannot_remove(&cluster.snapshot().label(id), &burden)))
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
        let before = std::mem::replace(&mut keys, node.info("keyspace")?.key_count());
        if keys < before {
            wait = Wait::up_to(node.timeouts().connect);
        }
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

fn plan_rehoming(
    snapshot: &Snapshot,
    places: &Places,
    id: NodeId,
    moves: &[Move],
) -> Result<Vec<Resync>, Problem> {
    let orphans: Vec<NodeId> = snapshot.replicas_of(id).map(Member::id).collect();
    let has_slots =
        |master: &Member| !master.slots().is_empty() || moves.iter().any(|step| step.target == master.id());
    let masters = choose_masters(snapshot, places, &orphans, id, has_slots)
        .filter(|_| snapshot.members.iter().any(|member| member.id() != id));
    let masters =
        masters.ok_or_else(|| Problem::new("No other master of the cluster is up.", "Run check."))?;
    Ok(orphans.into_iter().zip(masters).map(|(replica, to)| Resync { replica, from: id, to }).collect())
}
