//! `rebalance`.

use std::collections::HashMap;

use clap::Args;

use super::args::{Entry, MoveArgs, SecondsArgs, examples};
use super::context::no_such_node;
use super::{Context, Flow, Manner};
use crate::cli::values;
use crate::cli::values::Weight;
use crate::cluster::{ClusterManager, Measure};
use crate::error::{Code, Guard, Original, Problem, Remedy, Result};
use crate::explain;
use crate::plan::slots::rebalance::{self, Goal};
use crate::plan::slots::{defrag, load, traffic};
use crate::plan::{Holding, Plan};
use crate::topology::NodeId;
use crate::ui::reports::{Balances, Listing, Loads, NothingToMove};

/// In percent. Traffic differs from one measurement to the next, and that is no reason to move keys.
const THRESHOLD: f64 = 2.0;
const TRAFFIC_THRESHOLD: f64 = 10.0;

#[derive(Args)]
#[command(after_help = examples(&["rebalance a:6379 --use-empty-masters", "rebalance a:6379 --by memory --weight b:6379=2 --simulate", "rebalance a:6379 --by cpu --seconds 30"]))]
pub struct RebalanceArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A master's share against the default of 1; 0 empties it. Takes several, and may be repeated
    #[arg(long, value_name = "NODE=W", value_delimiter = ',', value_parser = values::weight)]
    pub weight: Vec<Weight>,
    /// Give slots to masters that have none
    #[arg(long, alias = "use-empty-primaries")]
    pub use_empty_masters: bool,
    /// Do nothing unless some master is off its share by more than this; 0 balances exactly [default: 2, and 10 for traffic]
    #[arg(long, value_name = "PERCENT", value_parser = values::percentage)]
    pub threshold: Option<f64>,
    /// What to even out. Shows the plan and asks first [default: slots, without asking]
    #[arg(long, value_enum, ignore_case = true)]
    pub by: Option<Measure>,
    #[command(flatten)]
    pub measuring: SecondsArgs,
    /// End with one range of slots for each master
    #[arg(long)]
    pub defrag: bool,
    #[arg(long, hide = true)]
    pub auto_weights: bool,
    #[command(flatten)]
    pub moving: MoveArgs,
}

pub fn run(context: &mut Context, args: &RebalanceArgs) -> Flow {
    if args.defrag && args.by.is_some_and(|measure| measure != Measure::Slots) {
        let remedy = Remedy::options("Leave out --by or --defrag.");
        return Err(Problem::new(Code::Usage, "--defrag evens out slots, and nothing else.", remedy).into());
    }
    context.use_move_options(&args.moving)?;
    let cluster = &mut context.look_to_change(&args.entry, "rebalance")?;
    let figure = args.by.and_then(Measure::of_traffic);
    let goal = Goal {
        weights: weights(context, cluster, args)?,
        use_empty_masters: args.use_empty_masters,
        threshold: args.threshold.unwrap_or(if figure.is_some() { TRAFFIC_THRESHOLD } else { THRESHOLD }),
        arithmetic: context.conventions.arithmetic,
    };
    if !context.check(cluster, Listing::FindingsOnly).is_good() {
        return Err(explain::check_fails(cluster.snapshot(), false)
            .worded_as(Original::FixBeforeRebalancing)
            .into());
    }
    let masters = Holding::all(cluster.snapshot());
    let (balanced, time) = (NothingToMove::within(goal.threshold), args.measuring.seconds);
    let (loads, memory) = match (args.by, figure) {
        (Some(measure), Some(figure)) => {
            context.ui.show_measuring(time);
            let loads = cluster.slot_traffic(figure, time, &context.signals)?;
            if traffic::is_negligible(&loads, figure, time) {
                context.ui.hide_progress();
                context.ui.show(&NothingToMove::since("there is too little traffic to go by"));
                return Ok(());
            }
            let room =
                if context.allowed.has(Guard::Memory) { HashMap::new() } else { cluster.memory_room()? };
            let memory = load::Memory { bytes: cluster.slot_loads(Measure::Memory)?, room };
            context.ui.hide_progress();
            (Some((measure, loads)), Some(memory))
        }
        (Some(measure @ (Measure::Keys | Measure::Memory)), _) => {
            (Some((measure, cluster.slot_loads(measure)?)), None)
        }
        _ => (None, None),
    };
    let (mut moves, otherwise) = match &loads {
        _ if args.defrag => (
            defrag::plan(&masters, &goal)?,
            NothingToMove::since("each master has one range, within the threshold"),
        ),
        // With nothing in them, slots are the only load there is.
        Some((measure, loads)) if loads.iter().any(|&load| load > 0) => {
            let plan = load::plan(&masters, loads, memory.as_ref(), &goal)?;
            context.ui.show(&Loads::new(cluster.snapshot(), &plan, *measure, time));
            (
                plan.moves,
                if plan.too_large.is_empty() && plan.out_of_memory.is_empty() {
                    balanced
                } else {
                    NothingToMove::since("no slot would even things out")
                },
            )
        }
        _ => {
            let plan = rebalance::plan(&masters, &goal)?;
            plan.iter().for_each(|plan| context.ui.show(&Balances { snapshot: cluster.snapshot(), plan }));
            (plan.map(|plan| plan.moves).unwrap_or_default(), balanced)
        }
    };
    if !args.defrag {
        context.avoid_big_keys(cluster, &mut moves, |slot| {
            loads.as_ref().map_or(0, |(_, loads)| loads[slot.index()])
        })?;
    }
    if moves.is_empty() {
        context.ui.show(&otherwise);
        Ok(())
    } else if args.defrag || args.by.is_some() {
        context.offer_moves(cluster, moves)
    } else {
        context.apply(cluster, &Plan::moving(moves), Manner::RunAsRebalance).map(drop)
    }
}

fn weights(
    context: &mut Context,
    cluster: &ClusterManager,
    args: &RebalanceArgs,
) -> Result<HashMap<NodeId, f64>> {
    let mut weights = HashMap::new();
    for Weight { node, weight } in &args.weight {
        // A master that was emptied has often become a replica by the time a script runs again.
        let found = match context.conventions.ignores_replica_weights {
            true => context.find(cluster, node).filter(|&id| cluster.snapshot().member(id).is_some()),
            false => context.find_master(cluster, node),
        };
        let unknown = || {
            no_such_node(format!("No such master node {node}"))
                .worded_as(Original::NoSuchWeightedMaster(node.to_string()))
        };
        weights.insert(found.ok_or_else(unknown)?, *weight);
    }
    Ok(weights)
}
