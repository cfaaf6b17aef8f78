//! The questions and plans of `reshard` and `rebalance`.

use super::{Reported, Ui};
use crate::plan::Move;
use crate::plan::rebalance::Rebalance;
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
        self.say(match (self.is_trib(), is_source) {
            (true, true) => {
                "*** The specified node is not known or is not a master, please retry.".to_owned()
            }
            (true, false) => "*** The specified node is not known or not a master, please retry.".to_owned(),
            (false, _) => format!(
                "*** The specified node ({name}) is not known or not a {}, please retry.",
                self.words.master
            ),
        });
        Reported.into()
    }

    pub fn target_is_no_source(&mut self) {
        self.say("*** It is not possible to use the target node as source node.");
    }

    pub fn target_among_sources(&mut self) -> anyhow::Error {
        self.say("*** Target node is also listed among the source nodes!");
        Reported.into()
    }

    pub fn no_sources(&mut self) -> anyhow::Error {
        self.complain(format!(
            "*** No source nodes given, operation aborted{}",
            if self.is_trib() { "" } else { "." }
        ));
        Reported.into()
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
        self.say(format!("*** No such {} node {name}", self.words.master));
        Reported.into()
    }

    pub fn already_balanced(&mut self, threshold: f64) {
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
