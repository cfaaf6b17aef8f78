//! The questions and plans of the commands that move slots.

use indicatif::{HumanBytes, HumanCount};
use serde_json::json;

use super::{Ui, json};
use crate::cluster::{Estimate, Measure};
use crate::plan::Move;
use crate::plan::slots::load::LoadPlan;
use crate::plan::slots::rebalance::Rebalance;
use crate::topology::{NodeId, NodeName, SLOT_COUNT, Snapshot};

impl Ui {
    pub fn ask_slot_count(&mut self) -> Option<String> {
        self.ask(&format!("How many slots do you want to move (from 1 to {SLOT_COUNT})? "))
    }

    pub fn ask_target(&mut self) -> Option<String> {
        self.ask("What is the receiving node ID? ")
    }

    pub fn explain_sources(&mut self) {
        self.say("Please enter all the source node IDs.");
        self.say("  Type 'all' to use all the nodes as source nodes for the hash slots.");
        self.say("  Type 'done' once you entered all the source nodes IDs.");
    }

    pub fn ask_source(&mut self, number: usize) -> Option<String> {
        self.ask(&format!("Source node #{number}:{}", if self.is_trib() { "" } else { " " }))
    }

    pub fn not_a_master(&mut self, name: &str, is_source: bool) -> anyhow::Error {
        self.fail(match (self.is_trib(), is_source) {
            (true, true) => {
                "*** The specified node is not known or is not a master, please retry.".to_owned()
            }
            (true, false) => "*** The specified node is not known or not a master, please retry.".to_owned(),
            (false, _) => format!(
                "*** The specified node ({name}) is not known or not a {}, please retry.",
                self.words.master
            ),
        })
    }

    pub fn target_is_no_source(&mut self) {
        self.say("*** It is not possible to use the target node as source node.");
    }

    pub fn target_among_sources(&mut self) -> anyhow::Error {
        self.fail("*** Target node is also listed among the source nodes!")
    }

    pub fn no_sources(&mut self) -> anyhow::Error {
        self.fail_aside(format!(
            "*** No source nodes given, operation aborted{}",
            if self.is_trib() { "" } else { "." }
        ))
    }

    pub fn reshard_plan(&mut self, snapshot: &Snapshot, sources: &[NodeId], target: NodeId, moves: &[Move]) {
        let count: usize = moves.iter().map(|step| step.slots.len()).sum();
        let blocks = |ids: &[NodeId]| {
            let members = ids.iter().filter_map(|&id| snapshot.member(id));
            members.map(|member| self.node_block(snapshot, member, "    ")).collect::<Vec<_>>().join("\n")
        };
        let (sources, target) = (blocks(sources), blocks(&[target]));
        self.say(format!("\nReady to move {count} slots.\n  Source nodes:\n{sources}\n  Destination node:\n{target}\n  Resharding plan:"));
        self.say_all(moves.iter().flat_map(|step| {
            step.slots.iter().map(|slot| format!("    Moving slot {slot} from {}", step.source))
        }));
    }

    pub fn confirm_reshard(&mut self) -> bool {
        self.ask_yes("Do you want to proceed with the proposed reshard plan (yes/no)? ")
    }

    pub fn no_such_weighted_master(&mut self, name: &NodeName) -> anyhow::Error {
        self.fail(format!("*** No such {} node {name}", self.words.master))
    }

    pub fn already_balanced(&mut self, threshold: f64) {
        self.record_more("moves", []);
        let threshold =
            if self.is_trib() { format!("{threshold:?}") } else { format!("{:.2}", threshold as f32) };
        self.say(format!("*** No rebalancing needed! All nodes are within the {threshold}% threshold."));
    }

    pub fn rebalance_plan(&mut self, snapshot: &Snapshot, plan: &Rebalance) {
        let total = match (self.is_trib(), plan.has_given_weights) {
            (true, true) => format!("{:?}", plan.total_weight),
            (true, false) => plan.total_weight.to_string(),
            (false, _) => format!("{:.2}", plan.total_weight),
        };
        self.say(format!(">>> Rebalancing across {} nodes. Total weight = {total}", plan.balances.len()));
        if self.verbose {
            self.say_all(
                plan.balances
                    .iter()
                    .map(|&(id, balance)| format!("{} balance is {balance} slots", snapshot.label(id))),
            );
        }
    }

    /// Whether a person is reading, so that a line more than the originals print does no harm.
    pub fn may_say_more(&self) -> bool {
        self.stdout.is_terminal || self.is_json()
    }

    /// `estimates` may be empty.
    pub fn record_moves(&mut self, snapshot: &Snapshot, moves: &[Move], estimates: &[Estimate]) {
        let describe = |(position, step)| {
            let mut described = json::step(snapshot, step);
            if let Some(Estimate { keys, bytes }) = estimates.get(position) {
                described["estimate"] = json!({ "keys": keys, "bytes": bytes });
            }
            described
        };
        self.record("moves", moves.iter().enumerate().map(describe).collect());
    }

    pub fn move_plan(&mut self, snapshot: &Snapshot, moves: &[Move], estimates: &[Estimate]) {
        const RANGES_SHOWN: usize = 4;
        self.record_moves(snapshot, moves, estimates);
        let about =
            |Estimate { keys, bytes }| format!("about {} keys and {}", HumanCount(keys), HumanBytes(bytes));
        let slots: usize = moves.iter().map(|step| step.slots.len()).sum();
        self.say(format!(">>> Plan: move {slots} slots, {}", about(Estimate::sum(estimates))));
        self.say_all(moves.iter().zip(estimates).map(|(step, &estimate)| {
            let ranges = step.slots.ranges().count();
            let ranges =
                if ranges > RANGES_SHOWN { format!("{ranges} ranges") } else { step.slots.to_string() };
            format!(
                "    {} slots {}\n        {ranges}: {}",
                step.slots.len(),
                super::moves::route(snapshot, step),
                about(estimate)
            )
        }));
    }

    pub fn load_plan(&mut self, snapshot: &Snapshot, plan: &LoadPlan, measure: Measure) {
        let show = |load| {
            if measure == Measure::Memory {
                HumanBytes(load).to_string()
            } else {
                format!("{} keys", HumanCount(load))
            }
        };
        let loads = plan.loads.iter().map(|load| json!({ "node": json::node(snapshot, load.master), "before": load.before, "after": load.after }));
        self.record_more("loads", loads);
        self.record_more(
            "too_large",
            plan.too_large.iter().map(|&(slot, load)| json!({ "slot": slot.index(), "load": load })),
        );
        self.say(format!(
            ">>> Rebalancing {} across {} nodes",
            if measure == Measure::Memory { "memory" } else { "keys" },
            plan.loads.len()
        ));
        self.say_all(plan.loads.iter().map(|load| {
            format!("    {}: {} -> {}", snapshot.label(load.master), show(load.before), show(load.after))
        }));
        self.say_all(plan.too_large.iter().map(|&(slot, load)| {
            format!("[WARNING] Slot {slot} alone holds {}: too large to balance.", show(load))
        }));
    }

    pub fn nothing_to_move(&mut self, why: &str) {
        self.record_more("moves", []);
        self.say(format!("*** Nothing to move: {why}."));
    }

    pub fn slots_arrived(&mut self, moves: &[Move]) {
        let slots: usize = moves.iter().map(|step| step.slots.len()).sum();
        self.say(format!("[OK] {slots} slots were moved, and all nodes agree."));
    }

    pub fn still_uneven(&mut self) {
        self.say(format!(
            "*** The masters were too uneven for these slots to level. To do that:\n    {}",
            self.suggest("rebalance", &[])
        ));
    }

    pub fn simulated_moves(&mut self, snapshot: &Snapshot, moves: &[Move]) {
        self.say_all(moves.iter().map(|step| {
            let count = step.slots.len();
            format!(
                "{}\n{}",
                super::moves::heading(count, &super::moves::route(snapshot, step)),
                "#".repeat(count)
            )
        }));
    }
}
