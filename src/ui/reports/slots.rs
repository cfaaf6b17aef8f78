//! How `reshard` and `rebalance` explain the moves that they chose.

use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use super::cluster::node_block;
use super::hotspots::{cpu_text, network_text};
use crate::cluster::Measure;
use crate::plan::Move;
use crate::plan::slots::load::{self, LoadPlan};
use crate::plan::slots::rebalance::Rebalance;
use crate::topology::{NodeId, Slot, Snapshot};
use crate::ui::{NodeRef, Report, Ui};

const BAR_CELLS: usize = 8;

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

/// Each master's load, and what it is expected to be after a rebalance.
#[derive(Serialize)]
pub struct Loads {
    loads: Vec<Load>,
    too_large: Vec<LargeSlot>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    out_of_memory: Vec<NodeRef>,
    #[serde(skip)]
    measure: Measure,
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
    /// `time` is how long traffic was measured for. Its figures are shown for each second.
    pub fn new(snapshot: &Snapshot, plan: &LoadPlan, measure: Measure, time: Duration) -> Self {
        let shown = |load| measure.of_traffic().map_or(load, |_| (load as f64 / time.as_secs_f64()) as u64);
        let load = |load: &load::Load| Load {
            node: NodeRef::of(snapshot, load.master),
            before: shown(load.before),
            after: shown(load.after),
        };
        Self {
            loads: plan.loads.iter().map(load).collect(),
            too_large: plan
                .too_large
                .iter()
                .map(|&(slot, load)| LargeSlot { slot, load: shown(load) })
                .collect(),
            out_of_memory: NodeRef::sorted(snapshot, &plan.out_of_memory),
            measure,
        }
    }

    fn text(&self, load: u64) -> String {
        match self.measure {
            Measure::Memory => HumanBytes(load).to_string(),
            Measure::Cpu => cpu_text(load as f64 / 1e4),
            Measure::Network => network_text(load as f64),
            Measure::Slots | Measure::Keys => format!("{} keys", HumanCount(load)),
        }
    }
}

impl Report for Loads {
    fn write(&self, ui: &mut Ui) {
        let name = match self.measure {
            Measure::Cpu => "command time".to_owned(),
            other => format!("{other:?}").to_lowercase(),
        };
        let nodes = self.loads.len();
        let is_traffic = self.measure.of_traffic().is_some();
        let legend = if is_traffic { ": measured -> expected" } else { "" };
        ui.heading(format!("Rebalancing {name} across {nodes} nodes{legend}"));
        let most = self.loads.iter().map(|load| load.before.max(load.after)).max().unwrap_or(0).max(1);
        let show = |load: u64| match is_traffic {
            true => format!("{} {:12}", super::bar(load as f64 / most as f64, BAR_CELLS), self.text(load)),
            false => self.text(load),
        };
        let line = |load: &Load| format!("    {}: {} -> {}", load.node, show(load.before), show(load.after));
        ui.lines(self.loads.iter().map(|load| line(load).trim_end().to_owned()));
        for &LargeSlot { slot, load } in &self.too_large {
            ui.warning(match is_traffic {
                true => format!("Slot {slot} alone takes {}: too hot to split.", self.text(load)),
                false => format!("Slot {slot} alone holds {}: too large to balance.", self.text(load)),
            });
        }
        for node in &self.out_of_memory {
            ui.warning(format!("The shard of {node} lacks the memory for its share."));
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
