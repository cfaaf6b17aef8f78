//! `failover`.

use anyhow::Result;

use super::Context;
use crate::cli::FailoverArgs;
use crate::plan::failover::{Mode, Planner};
use crate::problem::Problem;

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
    context.ui.promotion_plan(cluster.snapshot(), &promotions);
    if promotions.is_empty() {
        return Ok(());
    }
    context.confirm_plan()?;
    if !context.proceeds() {
        return Ok(());
    }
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
