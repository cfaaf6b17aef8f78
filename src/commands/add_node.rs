//! `add-node`.

use anyhow::Result;

use super::Context;
use crate::cli::AddNodeArgs;
use crate::cluster::membership::Baggage;
use crate::cluster::{Agreement, ClusterManager, ClusterNode, Info, command};
use crate::plan::replicas::choose_masters;
use crate::problem::Problem;
use crate::topology::{Member, NodeId, Snapshot};
use crate::ui::Detail;

pub fn run(context: &mut Context, args: &AddNodeArgs) -> Result<()> {
    context.ui.adding(&args.new, &args.entry.address);
    let mut cluster = context.look_to_change(&args.entry, "add-node")?;
    let newcomer = ClusterManager::meet(&context.connector, &args.new).and_then(|(mut node, member)| {
        let baggage = Baggage::of(&mut node, &member)?;
        let may_join =
            baggage.is_empty() || is_half_joined(cluster.snapshot(), &member, &baggage, args.slave);
        Ok((node, member, (!may_join).then_some(baggage)))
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
    let health = context.check(&cluster, Detail::Nodes);
    if cluster.snapshot().covered().is_empty()
        && matches!(&newcomer, Ok((_, _, Some(baggage))) if baggage.peers > 0)
    {
        let what = format!("{} is in a cluster, and {} serves no slots.", args.new, args.entry.address);
        return Err(Problem::new(what, "The new node comes first: swap the two addresses.").into());
    }
    if !health.is_good() && context.conventions.requires_health {
        return Err(context.ui.fix_first());
    }

    let (mut node, member, obstacle) = newcomer.map_err(|error| context.ui.cannot_meet(&error))?;
    if let Some(baggage) = obstacle {
        return Err(context.ui.not_empty(
            &args.new,
            &baggage,
            cluster.snapshot().member(member.id()).is_some(),
        ));
    }
    let master = args.slave.then(|| choose_master(context, &cluster, args, &member)).transpose()?;
    let libraries =
        if master.is_none() { missing_libraries(context, &mut cluster, &mut node)? } else { None };
    if !context.proceeds() {
        return Ok(());
    }
    if let Some(libraries) = libraries {
        context.ui.restoring_functions(&args.new);
        libraries.iter().try_for_each(|code| node.load_library(code))?;
    }

    context.ui.meeting_node(&args.new);
    let (id, was_serving) = (member.id(), is_serving(&mut cluster)?);
    cluster.add(node, member);
    match master {
        Some(master) => follow(context, &mut cluster, id, master)?,
        None => cluster.await_agreement(
            &Agreement { joining: &[id], only_until_known: &[], serving: was_serving },
            &mut || {},
        )?,
    }
    context.ui.added();
    Ok(())
}

/// As an interrupted run of this same command leaves it.
fn is_half_joined(snapshot: &Snapshot, node: &Member, baggage: &Baggage, wants_replica: bool) -> bool {
    let is_listed = |id| snapshot.entries_about(id).next().is_some();
    let is_acquainted =
        |other: &Member| other.view.get(node.id()).is_some() && node.view.get(other.id()).is_some();
    baggage.keys == 0
        && baggage.slots.is_empty()
        && node.is_master()
        && node.view.peers().all(|peer| is_listed(peer.id))
        && (wants_replica || !snapshot.members.iter().all(is_acquainted))
}

fn choose_master(
    context: &mut Context,
    cluster: &ClusterManager,
    args: &AddNodeArgs,
    newcomer: &Member,
) -> Result<NodeId> {
    if let Some(name) = &args.master_id {
        return context.find_master(cluster, name).ok_or_else(|| context.ui.no_such_master(name));
    }
    let chosen = choose_masters(cluster.snapshot(), &[&newcomer.address], newcomer.id())
        .and_then(|masters| masters.first().copied());
    let master = chosen.ok_or_else(|| Problem::new("No master of the cluster is up.", "Run check."))?;
    context.ui.chose_master(&cluster.member(master)?.address);
    Ok(master)
}

/// The code of the cluster's libraries that the node lacks; `None` if the cluster has no functions to give.
fn missing_libraries(
    context: &mut Context,
    cluster: &mut ClusterManager,
    node: &mut ClusterNode,
) -> Result<Option<Vec<Vec<u8>>>> {
    context.ui.getting_functions();
    // A master with slots is the surest to have what clients loaded.
    let donor = cluster.snapshot().masters().min_by_key(|master| master.slots().is_empty()).map(Member::id);
    let shared = match donor.map(|donor| anyhow::Ok(cluster.node(donor)?.libraries())).transpose()? {
        Some(Ok(Some(shared))) => shared,
        Some(Err(error)) if error.code() != Some("NOPERM") => return Err(error.into()),
        _ => {
            context.ui.functions_unavailable();
            return Ok(None);
        }
    };
    context.ui.listing_functions(node.address());
    let own = node.libraries()?.unwrap_or_default();
    if own.iter().any(|(name, code)| shared.get(name) != Some(code)) {
        return Err(context.ui.has_own_functions());
    }
    Ok(Some(shared.into_iter().filter(|(name, _)| !own.contains_key(name)).map(|(_, code)| code).collect()))
}

fn is_serving(cluster: &mut ClusterManager) -> Result<bool> {
    let states = cluster.try_on(|_| true, |node, _| node.query::<Info>(command!("CLUSTER", "INFO")))?;
    Ok(states.iter().all(|(_, info)| info.text("cluster_state") == Some("ok")))
}

fn follow(
    context: &mut Context,
    cluster: &mut ClusterManager,
    replica: NodeId,
    master: NodeId,
) -> Result<()> {
    let joined = Agreement { joining: &[replica], ..Agreement::default() };
    context.ui.join_begins();
    cluster.await_agreement(&joined, &mut || context.ui.join_continues())?;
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
