//! `failover`.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::Result;

use super::Context;
use crate::cli::FailoverArgs;
use crate::cluster::ClusterManager;
use crate::error::{Guard, Problem};
use crate::plan::diagnosis::Examination;
use crate::plan::roles::failover::{Mode, Planner, Promotion, Refusal};
use crate::topology::{Certainty, Member, NodeId};

pub fn run(context: &mut Context, args: &FailoverArgs) -> Result<()> {
    let mut cluster = context.load_to_change(&args.entry, "failover")?;
    let is_certain = cluster.snapshot().absent_holders().is_empty()
        || context.await_evidence(&mut cluster, Certainty::Silence)?;
    context.ui.loaded(&cluster);
    let named = args.node.as_ref().map(|name| context.require_node(&cluster, name)).transpose()?;
    let on_host = args.host.as_ref().map(|host| cluster.nodes_on(host)).transpose()?;
    let case = examine(&mut cluster)?;
    let allowed = match (args.takeover, context.allowed.has(Guard::DeadMaster)) {
        (true, _) => Mode::Takeover,
        (false, true) => Mode::Force,
        (false, false) => Mode::Coordinated,
    };
    let replicas = case.snapshot.followers().map(|(replica, _)| replica);
    let unfit: HashSet<NodeId> =
        replicas.filter(|&replica| !case.objections_to(replica).is_empty()).collect();
    let planner = Planner {
        snapshot: &case.snapshot,
        links: &case.links,
        places: &case.places,
        allowed,
        may_be_unread: context.allowed.has(Guard::UnreadNode),
        unfit: &unfit,
    };
    let promotions = match named {
        Some(node) => planner.for_node(node).map(|promotion| vec![promotion]),
        None => planner.away_from(&on_host.unwrap_or_default()),
    };
    let promotions = match promotions {
        // The cluster's own failover may have been quicker than the operator.
        Err(Refusal::NoSlots { master })
            if allowed != Mode::Coordinated && case.snapshot.absent(master).is_some() =>
        {
            context.ui.already_replaced(&case.snapshot, master);
            return Ok(());
        }
        planned => planned.map_err(|refusal| context.ui.cannot_promote(&case.snapshot, &refusal))?,
    };
    context.require_certainty(is_certain || promotions.iter().all(|step| step.mode == Mode::Coordinated))?;
    for step in promotions.iter().filter(|step| step.mode == Mode::Coordinated) {
        context.ui.fitness(&case, step, context.allowed.has(Guard::UnfitReplica))?;
    }
    context.ui.promotion_plan(&case.snapshot, &promotions, &case.links);
    if promotions.is_empty() {
        return Ok(());
    }
    let rested_at = plan_rest(context, &mut cluster, &promotions)?;
    context.confirm_plan()?;
    if !context.proceeds() {
        return Ok(());
    }
    std::thread::sleep(rested_at.saturating_duration_since(Instant::now()));
    let _deferral = context.signals.defer();
    for promotion in promotions {
        if context.signals.received() {
            return Err(Problem::new(
                "Stopped by a signal, between two failovers.",
                "Run the command again for the rest.",
            )
            .into());
        }
        cluster.promote(promotion)?;
        context.ui.promoted(cluster.snapshot(), promotion.replica);
    }
    Ok(())
}

fn examine(cluster: &mut ClusterManager) -> Result<Examination> {
    let (mut links, places) = (cluster.links_after_pending_syncs()?, cluster.places(&[])?);
    cluster.check_orphans(&mut links)?;
    let vitals = cluster.on_each(|node, member| Some((member.id(), node.shard_vitals().ok()?)));
    let vitals = vitals.into_iter().flatten().collect();
    Ok(Examination { snapshot: cluster.snapshot().clone(), links, places, vitals, ..Examination::default() })
}

/// When all replicas can stand for election. With a dead master, waiting would cost more than it saves.
fn plan_rest(
    context: &mut Context,
    cluster: &mut ClusterManager,
    promotions: &[Promotion],
) -> Result<Instant> {
    let is_candidate = |member: &Member| {
        promotions.iter().any(|step| step.replica == member.id() && step.mode == Mode::Coordinated)
    };
    let rests = cluster.try_on(is_candidate, |node, _| node.election_delay())?;
    let longest = rests.into_iter().filter(|(_, rest)| !rest.is_zero()).max_by_key(|&(_, rest)| rest);
    let Some((replica, rest)) = longest else { return Ok(Instant::now()) };
    let why = format!(
        "Replica {} may have been elected lately, and would lose writes if it stood again within {} s.",
        cluster.snapshot().label(replica),
        rest.as_secs_f64().ceil()
    );
    if rest > context.access.timeouts.wait {
        return Err(Problem::new(why, "Run this again then, or raise --wait-timeout.").into());
    }
    context.ui.resting(&why);
    Ok(Instant::now() + rest)
}
