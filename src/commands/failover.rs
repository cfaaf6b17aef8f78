//! `failover`.

use std::time::Instant;

use anyhow::Result;

use super::Context;
use crate::cli::FailoverArgs;
use crate::cluster::ClusterManager;
use crate::plan::failover::{Mode, Planner, Promotion};
use crate::problem::Problem;
use crate::topology::Member;

pub fn run(context: &mut Context, args: &FailoverArgs) -> Result<()> {
    let mut cluster = context.look_to_change(&args.entry, "failover")?;
    let named = args
        .node
        .as_ref()
        .map(|name| context.find(&cluster, name).ok_or_else(|| context.ui.no_such_node(name)));
    let (named, on_host) =
        (named.transpose()?, args.host.as_ref().map(|host| cluster.nodes_on(host)).transpose()?);
    let (links, places) = (cluster.links_after_pending_syncs()?, cluster.places(&[])?);
    let allowed = match (args.takeover, context.general.force) {
        (true, _) => Mode::Takeover,
        (false, true) => Mode::Force,
        (false, false) => Mode::Coordinated,
    };
    let planner = Planner { snapshot: cluster.snapshot(), links: &links, places: &places, allowed };
    let promotions = match named {
        Some(node) => planner.for_node(node).map(|promotion| vec![promotion]),
        None => planner.away_from(&on_host.unwrap_or_default()),
    };
    let promotions = promotions.map_err(|refusal| context.ui.cannot_promote(cluster.snapshot(), &refusal))?;
    context.ui.promotion_plan(cluster.snapshot(), &promotions, &links);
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

/// When all replicas can stand for election. With a dead master, waiting would cost more than it saves.
fn plan_rest(
    context: &mut Context,
    cluster: &mut ClusterManager,
    promotions: &[Promotion],
) -> Result<Instant> {
    let is_candidate = |member: &Member| {
        promotions.iter().any(|step| step.replica == member.id() && step.mode == Mode::Coordinated)
    };
    let rests = cluster.try_on(is_candidate, |node, _| node.rest_needed())?;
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
