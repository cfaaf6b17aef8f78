//! `rebalance`.

use std::collections::HashMap;

use anyhow::Result;

use super::Context;
use crate::cli::RebalanceArgs;
use crate::cluster::{ClusterManager, Measure};
use crate::error::Problem;
use crate::plan::Holding;
use crate::plan::slots::rebalance::{self, Goal, NoWeight};
use crate::plan::slots::{defrag, load};
use crate::topology::NodeId;
use crate::ui::{Detail, MoveStyle};

pub fn run(context: &mut Context, args: &RebalanceArgs) -> Result<()> {
    if args.defrag && args.by.is_some_and(|measure| measure != Measure::Slots) {
        return Err(Problem::new(
            "--defrag evens out slots, not keys or memory.",
            "Leave out --by or --defrag.",
        )
        .into());
    }
    let options = context.move_options(&args.moving)?;
    let mut cluster = context.look_to_change(&args.entry, "rebalance")?;
    let goal = Goal {
        weights: weights(context, &cluster, args)?,
        use_empty_masters: args.use_empty_masters,
        threshold: args.threshold,
        arithmetic: context.conventions.arithmetic,
    };
    if !context.check(&cluster, Detail::FindingsOnly).is_good() {
        return Err(context.ui.fix_before_rebalancing());
    }
    let masters = Holding::all(cluster.snapshot());
    if args.defrag {
        return match &defrag::plan(&masters, &goal)?[..] {
            [] => {
                context.ui.nothing_to_move("each master has one range, within the threshold");
                Ok(())
            }
            moves => context.offer_moves(&mut cluster, moves, &options),
        };
    }
    if let Some(measure @ (Measure::Keys | Measure::Memory)) = args.by {
        let loads = cluster.slot_loads(measure)?;
        // With nothing in them, slots are the only load there is.
        if loads.iter().any(|&load| load > 0) {
            let plan = load::plan(&masters, &loads, &goal)?;
            context.ui.load_plan(cluster.snapshot(), &plan, measure);
            match (plan.moves.is_empty(), plan.too_large.is_empty()) {
                (true, true) => context.ui.already_balanced(args.threshold),
                (true, false) => context.ui.nothing_to_move("no slot would even things out"),
                (false, _) => context.offer_moves(&mut cluster, &plan.moves, &options)?,
            }
            return Ok(());
        }
    }
    let Some(plan) = rebalance::plan(&masters, &goal)? else {
        context.ui.already_balanced(args.threshold);
        return Ok(());
    };
    context.ui.rebalance_plan(cluster.snapshot(), &plan);
    // The originals do not ask, and scripts compare their simulation line by line.
    let wants_estimates = context.general.dry_run || (context.general.simulate && context.ui.may_say_more());
    if args.by.is_some() || wants_estimates {
        return context.offer_moves(&mut cluster, &plan.moves, &options);
    }
    if context.general.simulate {
        context.ui.simulated_moves(cluster.snapshot(), &plan.moves);
        return Ok(());
    }
    context.ui.record_moves(cluster.snapshot(), &plan.moves, &[]);
    context.move_slots(&mut cluster, &plan.moves, &options, MoveStyle::PerMove)
}

impl From<NoWeight> for anyhow::Error {
    fn from(NoWeight: NoWeight) -> Self {
        let what = "Every master would weigh 0, which leaves the slots no place.";
        Problem::new(what, "Give one a weight, or add --use-empty-masters.").into()
    }
}

fn weights(
    context: &mut Context,
    cluster: &ClusterManager,
    args: &RebalanceArgs,
) -> Result<HashMap<NodeId, f64>> {
    let mut weights = HashMap::new();
    for given in &args.weight {
        // A master that was emptied has often become a replica by the time a script runs again.
        let found = match context.conventions.ignores_replica_weights {
            true => context.find(cluster, &given.node).filter(|&id| cluster.snapshot().member(id).is_some()),
            false => context.find_master(cluster, &given.node),
        };
        weights.insert(found.ok_or_else(|| context.ui.no_such_weighted_master(&given.node))?, given.weight);
    }
    Ok(weights)
}
