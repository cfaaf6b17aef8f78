//! `del-node`.

use anyhow::Result;

use super::Context;
use crate::cli::DelNodeArgs;
use crate::cluster::ClusterManager;
use crate::error::{Guard, Problem};
use crate::net::Wait;
use crate::plan::roles::replicas::choose_masters;
use crate::plan::roles::spread::Resync;
use crate::plan::slots::scale;
use crate::plan::{Holding, Move};
use crate::topology::{Capability, Certainty, Member, NodeId, Places, Snapshot};
use crate::ui::{MoveStyle, RemovalBlocker};

/// The fullest master against the emptiest, from which a drain points to rebalance.
const UNEVEN_PERCENT: usize = 104;

pub fn run(context: &mut Context, args: &DelNodeArgs) -> Result<()> {
    let options = context.move_options(&args.moving)?;
    context.ui.removing(&args.node, &args.entry.address);
    let mut cluster = context.load_to_change(&args.entry, "del-node")?;
    cluster.read_unlisted(|_| true)?;
    let is_certain = context.await_evidence(&mut cluster, Certainty::Silence)?;
    context.ui.loaded(&cluster);
    let id = context.require_node(&cluster, &args.node)?;
    if cluster.snapshot().absent_alive().any(|absent| absent.id() == id) {
        return Err(context.ui.refuse_for_state(
            cluster.snapshot(),
            id,
            "A node that is alive is removed only once we can read it.",
        ));
    }
    let label = cluster.snapshot().label(id);
    context.ui.concerning(cluster.snapshot(), id, None);
    let moves = if args.drain { plan_drain(context, &cluster, id)? } else { Vec::new() };
    if moves.is_empty() {
        require_unburdened(context, &mut cluster, id)?;
    }
    protect_last_copy(context, &mut cluster, id)?;
    require_witnesses(context, cluster.snapshot(), id)?;
    context.require_certainty(is_certain)?;
    let places = cluster.places(&args.placing.zones)?;
    let rehomings = plan_rehoming(cluster.snapshot(), &places, id, &moves)?;
    // An upgrade that replaces whole shards removes these next, so this is no reason to refuse.
    for step in &rehomings {
        if let Err(error) = cluster.require_can_follow([(step.replica, step.to)]) {
            context.ui.will_not_sync(&error);
        }
    }
    if args.drain {
        if !context.allowed.has(Guard::Functions) {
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
    let (state, leaver) = (cluster.snapshot().state_words(id), cluster.remove(id));
    cluster.forget(id)?;
    match leaver {
        Some((mut node, _)) => {
            context.ui.farewell(context.conventions.farewell);
            node.take_leave(context.conventions.farewell)?;
        }
        None => context.ui.removed_while_down(&label, &state),
    }
    for absent in &cluster.snapshot().absent {
        context.ui.not_told(&cluster.snapshot().label(absent.id()));
    }
    if rehomings.is_empty() { Ok(()) } else { cluster.settle() }
}

/// Beyond a partition, the node may have been promoted. And a live node that is not told to forget
/// it reminds the others after a minute.
fn require_witnesses(context: &Context, snapshot: &Snapshot, id: NodeId) -> Result<()> {
    if !snapshot.has_majority() {
        let what = format!(
            "We reach no majority of the masters. If this is a partition, {} may be needed on its other side.",
            snapshot.label(id)
        );
        context.guard(Guard::NoMajority, what, "Run doctor near the other nodes, or mend the network.")?;
    }
    snapshot.absent_alive().try_for_each(|bystander| {
        let what = format!(
            "{} It would go on telling the others of the removed node.",
            snapshot.account_of(bystander.id())
        );
        context.guard(Guard::UnreadNode, what, context.ui.next_step_for(snapshot, bystander))
    })
}

/// Functions do not travel with slots, so a library that only this master has would go with it.
fn protect_functions(cluster: &mut ClusterManager, id: NodeId) -> Result<()> {
    let all = cluster.try_on(Member::is_master, |node, _| node.readable_libraries())?;
    let (own, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|&(master, _)| master == id);
    let label = cluster.snapshot().label(id);
    let is_kept = |name| others.iter().flat_map(|(_, kept)| kept).any(|kept| kept.contains_key(name));
    let (what, next) = match own.first().map(|(_, libraries)| libraries) {
        Some(None) => (
            format!("We could not tell whether only {label} has its function libraries."),
            "Use a login that may run FUNCTION LIST.",
        ),
        libraries => {
            match libraries.into_iter().flatten().flat_map(|all| all.keys()).find(|&name| !is_kept(name)) {
                Some(name) => (
                    format!("Only {label} has the function library {}.", name.escape_ascii()),
                    "Load it on the other masters.",
                ),
                None => return Ok(()),
            }
        }
    };
    Err(Problem::guarded(Guard::Functions, what, next).into())
}

fn require_unburdened(context: &mut Context, cluster: &mut ClusterManager, id: NodeId) -> Result<()> {
    burden(cluster, id)?
        .map_or(Ok(()), |burden| Err(context.ui.cannot_remove(cluster.snapshot(), id, &burden)))
}

fn burden(cluster: &mut ClusterManager, id: NodeId) -> Result<Option<RemovalBlocker>> {
    let snapshot = cluster.snapshot();
    let Some(member) = snapshot.member(id) else {
        return Ok((!snapshot.slots_left_with(id).is_empty()).then_some(RemovalBlocker::UnreadSlots));
    };
    if !member.is_master() {
        return Ok(None);
    }
    if !member.slots().is_empty() {
        return Ok(Some(RemovalBlocker::Slots));
    }
    let is_awaited =
        snapshot.masters().any(|master| master.own().migrating.values().any(|&target| target == id));
    if is_awaited || !member.own().importing.is_empty() || !member.jobs.is_empty() {
        return Ok(Some(RemovalBlocker::OpenSlots));
    }
    // After an atomic migration, a source clears its keys away in the background.
    let node = cluster.node(id)?;
    let mut keys = node.info("keyspace")?.key_count();
    let mut wait = Wait::up_to(node.timeouts().connect);
    while keys > 0 && node.has(Capability::AtomicMigration)? && wait.again() {
        let before = std::mem::replace(&mut keys, node.info("keyspace")?.key_count());
        if keys < before {
            wait = Wait::up_to(node.timeouts().connect);
        }
    }
    Ok((keys > 0).then_some(RemovalBlocker::StrayKeys(keys)))
}

/// A removed replica loses its keys, which matters when its master is missing and nobody took over.
fn protect_last_copy(context: &Context, cluster: &mut ClusterManager, id: NodeId) -> Result<()> {
    let snapshot = cluster.snapshot();
    let Some((replica, master)) = snapshot.orphans().find(|(replica, _)| replica.id() == id) else {
        return Ok(());
    };
    if snapshot.slots_left_with(master).is_empty() {
        return Ok(());
    }
    let what = format!(
        "Node {} may hold the only copy of the keys of {}, which {}.",
        replica.address,
        snapshot.label(master),
        snapshot.state_words(master)
    );
    context.guard(Guard::LastCopy, what, "Run doctor, and let the shard get a master first.")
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
        masters.ok_or_else(|| Problem::new("No other master of the cluster could be read.", "Run check."))?;
    Ok(orphans.into_iter().zip(masters).map(|(replica, to)| Resync { replica, from: id, to }).collect())
}
