//! `add-node`.

use anyhow::Result;

use super::Context;
use crate::cli::AddNodeArgs;
use crate::cluster::{Agreement, ClusterManager, Joining};
use crate::error::Problem;
use crate::node::JoinBlockers;
use crate::plan::Holding;
use crate::plan::roles::replicas::choose_masters;
use crate::plan::slots::scale;
use crate::topology::{Member, NodeId, Places, Snapshot};
use crate::ui::{Belonging, Detail, MoveStyle};

pub fn run(context: &mut Context, args: &AddNodeArgs) -> Result<()> {
    let options = context.move_options(&args.moving)?;
    context.ui.adding(&args.new, &args.entry.address);
    let mut cluster = context.look_to_change(&args.entry, "add-node")?;
    let (id, must_join) = admit(context, &mut cluster, args)?;
    let places = cluster.places(&args.placing.zones)?;
    let master = args.slave.then(|| choose_master(context, &cluster, &places, args, id)).transpose()?;
    context.ui.concerning(cluster.snapshot(), id, master);
    if let Some(master) = master {
        context.require_can_follow(&mut cluster, [(id, master)])?;
        let mut replica = cluster.new_connection(id)?;
        if cluster.node(master)?.admits(&mut replica)? == Some(false) {
            context.ui.lacks_master_login(cluster.snapshot(), id);
        }
    }
    let libraries =
        if master.is_none() && must_join { missing_libraries(context, &mut cluster, id)? } else { None };
    let moves =
        if args.rebalance { scale::give_share(&Holding::all(cluster.snapshot()), id) } else { Vec::new() };
    if !moves.is_empty() {
        context.show_moves(&mut cluster, &moves)?;
        context.confirm_plan()?;
    } else if !must_join {
        context.ui.nothing_to_move("it has its share");
    }
    if !context.proceeds() {
        return Ok(());
    }
    if let Some(libraries) = libraries {
        context.ui.restoring_functions(&args.new);
        let node = cluster.node(id)?;
        libraries.iter().try_for_each(|code| node.load_library(code))?;
    }
    if must_join {
        context.ui.meeting_node(&args.new);
        let serving = cluster.not_serving()?.iter().all(|&down| down == id);
        match master {
            Some(master) => follow(context, &mut cluster, id, master)?,
            None => {
                cluster.join(&Agreement { joining: &[id], only_until_known: &[], serving }, &mut |event| {
                    if let Joining::Banned = event {
                        context.ui.awaiting_ban();
                    }
                })?
            }
        }
        context.ui.state(cluster.snapshot());
        context.ui.added();
    }
    if !moves.is_empty() {
        context.move_slots(&mut cluster, &moves, &options, MoveStyle::PerMove)?;
        context.ui.slots_arrived(&moves);
    }
    Ok(())
}

/// Checks the cluster and the newcomer, and counts it among the members. Returns its ID, and
/// whether it has yet to join: with `--rebalance`, a run that was stopped may only have slots to move.
fn admit(context: &mut Context, cluster: &mut ClusterManager, args: &AddNodeArgs) -> Result<(NodeId, bool)> {
    let newcomer =
        ClusterManager::read_new_node(&context.connector, &args.new).and_then(|(mut node, member)| {
            let blockers = JoinBlockers::of(&mut node, &member)?;
            let may_join =
                blockers.is_empty() || is_half_joined(cluster.snapshot(), &member, &blockers, args.slave);
            Ok((node, member, (!may_join).then_some(blockers)))
        });
    if let Ok((_, member, None)) = &newcomer {
        if cluster.snapshot().members.len() == 1 && cluster.snapshot().member(member.id()).is_some() {
            return Err(Problem::new(
                "Both addresses are the same node.",
                "Give the new node, then a node of the cluster.",
            )
            .into());
        }
        // What it has yet to learn is no fault of the cluster's.
        cluster.remove(member.id());
    }
    let health = context.check(cluster, if args.rebalance { Detail::FindingsOnly } else { Detail::Nodes });
    if cluster.snapshot().covered().is_empty()
        && matches!(&newcomer, Ok((_, _, Some(blockers))) if blockers.peers > 0)
    {
        let what = format!("{} is in a cluster, and {} serves no slots.", args.new, args.entry.address);
        return Err(Problem::new(what, "The new node comes first: swap the two addresses.").into());
    }
    if !health.is_good() && (context.conventions.requires_health || args.rebalance) {
        return Err(context.ui.fix_first());
    }
    let (node, member, obstacle) = newcomer.map_err(|error| context.ui.cannot_meet(&error))?;
    let (id, is_joined) = (member.id(), cluster.snapshot().member(member.id()).is_some());
    let is_lost_member = !is_joined && cluster.snapshot().entries_about(id).next().is_some();
    match obstacle {
        None => cluster.add(node, member),
        Some(_) if args.rebalance && is_joined && member.is_master() => context.ui.already_joined(&args.new),
        Some(blockers) => {
            let belonging = match (is_joined, is_lost_member) {
                (true, _) => Belonging::Joined,
                (_, true) => Belonging::Lost(vec![args.entry.address.clone(), args.new.clone()]),
                _ => Belonging::Foreign,
            };
            return Err(context.ui.not_empty(&args.new, &blockers, &belonging));
        }
    }
    Ok((id, !is_joined))
}

/// As an interrupted run of this same command leaves it.
fn is_half_joined(snapshot: &Snapshot, node: &Member, blockers: &JoinBlockers, wants_replica: bool) -> bool {
    let is_listed = |id| snapshot.entries_about(id).next().is_some();
    let is_acquainted =
        |other: &Member| other.view.get(node.id()).is_some() && node.view.get(other.id()).is_some();
    blockers.keys == 0
        && blockers.slots.is_empty()
        && node.is_master()
        && node.view.peers().all(|peer| is_listed(peer.id))
        && (wants_replica || !snapshot.members.iter().all(is_acquainted))
}

fn choose_master(
    context: &mut Context,
    cluster: &ClusterManager,
    places: &Places,
    args: &AddNodeArgs,
    newcomer: NodeId,
) -> Result<NodeId> {
    if let Some(name) = &args.master_id {
        let found = context.find_master(cluster, name).filter(|&master| master != newcomer);
        return found.ok_or_else(|| context.ui.no_such_master(name));
    }
    let chosen = choose_masters(cluster.snapshot(), places, &[newcomer], newcomer, |master| {
        !master.slots().is_empty()
    })
    .and_then(|masters| masters.first().copied());
    let master =
        chosen.ok_or_else(|| Problem::new("No master of the cluster could be read.", "Run check."))?;
    context.ui.chose_master(&cluster.member(master)?.address);
    Ok(master)
}

/// The code of the cluster's libraries that the node lacks; `None` if the cluster has no functions to give.
fn missing_libraries(
    context: &mut Context,
    cluster: &mut ClusterManager,
    newcomer: NodeId,
) -> Result<Option<Vec<Vec<u8>>>> {
    context.ui.getting_functions();
    // A master with slots is the surest to have what clients loaded.
    let donor = cluster.snapshot().masters().min_by_key(|master| master.slots().is_empty()).map(Member::id);
    let shared = match donor.map(|donor| anyhow::Ok(cluster.node(donor)?.libraries())).transpose()? {
        Some(Ok(Some(shared))) => shared,
        Some(Err(error)) if error.code() != Some("NOPERM") => return Err(error.into()),
        _ => {
            if let Some(donor) = donor
                && cluster.node(donor)?.readable_libraries()?.is_none()
            {
                context.ui.functions_not_copied();
            }
            context.ui.functions_unavailable();
            return Ok(None);
        }
    };
    let node = cluster.node(newcomer)?;
    context.ui.listing_functions(node.address());
    let own = node.libraries()?.unwrap_or_default();
    if own.iter().any(|(name, code)| shared.get(name) != Some(code)) {
        return Err(context.ui.has_own_functions());
    }
    Ok(Some(shared.into_iter().filter(|(name, _)| !own.contains_key(name)).map(|(_, code)| code).collect()))
}

fn follow(
    context: &mut Context,
    cluster: &mut ClusterManager,
    replica: NodeId,
    master: NodeId,
) -> Result<()> {
    let joined = Agreement { joining: &[replica], ..Agreement::default() };
    context.ui.join_begins();
    cluster.join(&joined, &mut |event| match event {
        Joining::Waiting => context.ui.join_continues(),
        Joining::Banned => context.ui.awaiting_ban(),
    })?;
    context.ui.join_ends();
    context.ui.configuring_replica(&cluster.snapshot().label(master));
    cluster.node(replica)?.replicate(master)?;
    cluster.await_agreement(&joined, &mut || {})?;
    if cluster.member(replica)?.own().master != Some(master) {
        return Err(Problem::new(
            "The new node joined, but follows another master.",
            "A failover came in between. Run check.",
        )
        .into());
    }
    Ok(())
}
