//! `rebalance`.

use std::collections::HashMap;

use anyhow::Result;

use super::Context;
use crate::cli::RebalanceArgs;
use crate::cluster::ClusterManager;
use crate::plan::Holding;
use crate::plan::rebalance::{self, Goal};
use crate::problem::Problem;
use crate::topology::NodeId;
use crate::ui::{Detail, MoveStyle};

pub fn run(context: &mut Context, args: &RebalanceArgs) -> Result<()> {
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
    let masters: Vec<Holding> = cluster.snapshot().masters().map(Holding::from).collect();
    let planned = rebalance::plan(&masters, &goal).map_err(|_| {
        Problem::new(
            "Every master would weigh 0, which leaves the slots no place.",
            "Give one a weight, or add --use-empty-masters.",
        )
    })?;
    let Some(plan) = planned else {
        context.ui.already_balanced(args.threshold);
        return Ok(());
    };
    context.ui.rebalance_plan(cluster.snapshot(), &plan);
    if context.general.simulate {
        context.ui.simulated_moves(cluster.snapshot(), &plan.moves);
        return Ok(());
    }
    context.move_slots(&mut cluster, &plan.moves, &options, MoveStyle::PerMove)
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
