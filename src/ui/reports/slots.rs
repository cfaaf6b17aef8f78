//! How `reshard` and `rebalance` explain the moves that they chose.

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use super::cluster::node_block;
use crate::cluster::Measure;
use crate::plan::Move;
use crate::plan::slots::load::LoadPlan;
use crate::plan::slots::rebalance::Rebalance;
use crate::topology::{NodeId, Slot, Snapshot};
use crate::ui::{NodeRef, Report, Ui};

pub fn route(snapshot: &Snapshot, step: &Move) -> String {
    format!("from {} to {}", snapshot.label(step.source), snapshot.label(step.target))
}

pub fn heading(slots: usize, route: &str) -> String {
    format!("Moving {slots} slots {route}")
}

/// The originals' listing of a reshard.
#[derive(Serialize)]
pub struct ReshardPlan<'a> {
    #[serde(skip)]
    pub snapshot: &'a Snapshot,
    #[serde(skip)]
    pub sources: &'a [NodeId],
    #[serde(skip)]
    pub moves: &'a [Move],
}

impl Report for ReshardPlan<'_> {
    fn write(&self, ui: &mut Ui) {
        let count: usize = self.moves.iter().map(|step| step.slots.len()).sum();
        let blocks = |ids: &[NodeId]| {
            let members = ids.iter().filter_map(|&id| self.snapshot.member(id));
            members.map(|member| node_block(ui, self.snapshot, member, "    ")).collect::<Vec<_>>().join("\n")
        };
        let (sources, target) =
            (blocks(self.sources), blocks(self.moves.first().map(|step| step.target).as_slice()));
        ui.line(format!("\nReady to move {count} slots.\n  Source nodes:\n{sources}\n  Destination node:\n{target}\n  Resharding plan:"));
        ui.lines(self.moves.iter().flat_map(|step| {
            step.slots.iter().map(|slot| format!("    Moving slot {slot} from {}", step.source))
        }));
    }
}

/// The originals' summary of a rebalance by slots.
#[derive(Serialize)]
pub struct Balances<'a> {
    #[serde(skip)]
    pub snapshot: &'a Snapshot,
    #[serde(skip)]
    pub plan: &'a Rebalance,
}

impl Report for Balances<'_> {
    fn write(&self, ui: &mut Ui) {
        let Self { snapshot, plan } = self;
        let total = match (ui.is_trib(), plan.has_given_weights) {
            (true, true) => format!("{:?}", plan.total_weight),
            (true, false) => plan.total_weight.to_string(),
            (false, _) => format!("{:.2}", plan.total_weight),
        };
        ui.heading(format!("Rebalancing across {} nodes. Total weight = {total}", plan.balances.len()));
        if ui.verbose {
            ui.lines(
                plan.balances
                    .iter()
                    .map(|&(id, balance)| format!("{} balance is {balance} slots", snapshot.label(id))),
            );
        }
    }
}

/// Each master's keys or bytes, before and after a rebalance.
#[derive(Serialize)]
pub struct Loads {
    loads: Vec<Load>,
    too_large: Vec<LargeSlot>,
    #[serde(skip)]
    is_memory: bool,
}

#[derive(Serialize)]
struct Load {
    node: NodeRef,
    before: u64,
    after: u64,
}

#[derive(Serialize)]
struct LargeSlot {
    slot: Slot,
    load: u64,
}

impl Loads {
    pub fn new(snapshot: &Snapshot, plan: &LoadPlan, measure: Measure) -> Self {
        Self {
            loads: plan
                .loads
                .iter()
                .map(|load| Load {
                    node: NodeRef::of(snapshot, load.master),
                    before: load.before,
                    after: load.after,
                })
                .collect(),
            too_large: plan.too_large.iter().map(|&(slot, load)| LargeSlot { slot, load }).collect(),
            is_memory: measure == Measure::Memory,
        }
    }
}

impl Report for Loads {
    fn write(&self, ui: &mut Ui) {
        let show = |load| {
            if self.is_memory { HumanBytes(load).to_string() } else { format!("{} keys", HumanCount(load)) }
        };
        ui.heading(format!(
            "Rebalancing {} across {} nodes",
            if self.is_memory { "memory" } else { "keys" },
            self.loads.len()
        ));
        ui.lines(
            self.loads
                .iter()
                .map(|load| format!("    {}: {} -> {}", load.node, show(load.before), show(load.after))),
        );
        for &LargeSlot { slot, load } in &self.too_large {
            ui.warning(format!("Slot {slot} alone holds {}: too large to balance.", show(load)));
        }
    }
}

#[derive(Default, Serialize)]
pub struct NothingToMove {
    moves: [(); 0],
    #[serde(skip)]
    reason: String,
    #[serde(skip)]
    threshold: Option<f64>,
}

impl NothingToMove {
    pub fn since(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), ..Self::default() }
    }

    pub fn within(threshold: f64) -> Self {
        Self { threshold: Some(threshold), ..Self::default() }
    }
}

impl Report for NothingToMove {
    fn write(&self, ui: &mut Ui) {
        let Some(threshold) = self.threshold else {
            return ui.note(format!("Nothing to move: {}.", self.reason));
        };
        let threshold =
            if ui.is_trib() { format!("{threshold:?}") } else { format!("{:.2}", threshold as f32) };
        ui.note(format!("No rebalancing needed! All nodes are within the {threshold}% threshold."));
    }
}
