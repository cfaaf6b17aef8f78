//! The lines of `fix`.

use std::collections::BTreeMap;

use serde_json::json;

use super::{Reported, Ui, join, json};
use crate::cli::Dialect;
use crate::plan::Move;
use crate::plan::repair::coverage::{Group, Kind};
use crate::plan::repair::open_slots::{Repair, Stake};
use crate::plan::repair::ownership::Misbinding;
use crate::topology::{Health, NodeId, Slot, SlotSet, Snapshot};

fn labels(snapshot: &Snapshot, stakes: &[Stake], chosen: impl Fn(&Stake) -> bool) -> Vec<String> {
    stakes.iter().filter(|stake| chosen(stake)).map(|stake| snapshot.label(stake.node)).collect()
}

fn repaired(snapshot: &Snapshot, action: &str, owner: NodeId, slots: &SlotSet) -> serde_json::Value {
    json!({ "action": action, "owner": json::node(snapshot, owner), "slots": json::slots(slots) })
}

impl Ui {
    pub fn fix_begins(&mut self) {
        self.record_more("repairs", []);
    }

    pub fn dangerous_to_fix(&mut self, has_open_slots: bool, unreachable: usize) -> anyhow::Error {
        let subject = if has_open_slots { "open slots" } else { "slots coverage" };
        let program = match self.dialect {
            Dialect::Trib => "redis-trib",
            Dialect::RedisCli => "redis-cli",
            Dialect::ValkeyCli => "valkey-cli",
        };
        let masters = self.words.masters;
        self.fail(format!(
            "*** Fixing {subject} with {unreachable} unreachable {masters} is dangerous: {program} will assume that slots \
             about {masters} that are not reachable are not covered, and will try to reassign them to the reachable nodes. \
             This can cause data loss and is rarely what you want to do. If you really want to proceed use the {} option.",
            self.flag(&format!("fix-with-unreachable-{masters}"))
        ))
    }

    pub fn settling_jobs(&mut self) {
        self.say(">>> Letting atomic migrations finish, and cancelling those that fail");
    }

    pub fn releasing(&mut self, snapshot: &Snapshot, claim: &Move) {
        self.record_more("repairs", [repaired(snapshot, "release", claim.target, &claim.slots)]);
        let (loser, winner) = (snapshot.label(claim.source), snapshot.label(claim.target));
        self.say(format!(">>> Both {loser} and {winner} claim slots {}; {winner} keeps them", claim.slots));
    }

    pub fn rebinding(&mut self, snapshot: &Snapshot, wrong: &Misbinding) {
        self.record_more("repairs", [repaired(snapshot, "rebind", wrong.owner, &wrong.slots)]);
        self.say(format!(
            ">>> Telling {} that {} owns slots {}",
            snapshot.label(wrong.viewer),
            snapshot.label(wrong.owner),
            wrong.slots
        ));
    }

    pub fn repairing(&mut self, snapshot: &Snapshot, repairs: &[Repair]) {
        self.record_more(
            "repairs",
            repairs.iter().map(|repair| {
                repaired(snapshot, "close", repair.final_owner(), &SlotSet::from_iter([repair.slot]))
            }),
        );
        let lines: Vec<String> =
            repairs.iter().flat_map(|repair| self.repair_lines(snapshot, repair)).collect();
        self.say_all(lines);
    }

    fn repair_lines(&self, snapshot: &Snapshot, repair: &Repair) -> Vec<String> {
        let (slot, owner) = (repair.slot, snapshot.label(repair.owner));
        let migrating = labels(snapshot, &repair.stakes, |stake| stake.migrating_to.is_some());
        let importing =
            labels(snapshot, &repair.stakes, |stake| stake.importing || (!stake.owns && stake.keys > 0));
        let mut lines = vec![format!(">>> Fixing open slot {slot}")];
        if !self.is_trib() {
            let holders = labels(snapshot, &repair.stakes, |stake| !stake.owns && stake.keys > 0);
            lines.extend(
                holders
                    .iter()
                    .map(|node| format!("*** Found keys about slot {slot} in non-owner node {node}!")),
            );
        }
        for (state, nodes) in [("migrating", &migrating), ("importing", &importing)] {
            if self.is_trib() || !nodes.is_empty() {
                lines.push(format!("Set as {state} in: {}", nodes.join(",")));
            }
        }
        let has_keys_elsewhere = repair.bystanders().any(|stake| stake.keys > 0);
        let gathers = !importing.is_empty() && (migrating.is_empty() || has_keys_elsewhere);
        lines.extend(match repair.finish_to.map(|target| snapshot.label(target)) {
            None if gathers => {
                let case = if self.is_trib() { "" } else { "Case 2: " };
                Some(format!(">>> {case}Moving all the {slot} slot keys to its owner {owner}"))
            }
            _ if self.is_trib() => None,
            Some(target) if importing.len() == 1 => Some(format!(">>> Case 1: Moving slot {slot} from {owner} to {target}")),
            Some(target) => Some(format!(
                ">>> Case 3: Moving slot {slot} from {owner} to {target} and closing it on all the other importing nodes."
            )),
            None if importing.is_empty() => Some(format!(">>> Case 4: Closing slot {slot} on {}", migrating.first().unwrap_or(&owner))),
            None => Some(format!(">>> Case 3: Closing slot {slot} on both migrating and importing nodes.")),
        });
        lines
    }

    /// `unread` are the slots whose holder was not read, so that nothing is known of their keys.
    pub fn fixing_coverage(
        &mut self,
        snapshot: &Snapshot,
        uncovered: &BTreeMap<Slot, Vec<Stake>>,
        unread: &SlotSet,
    ) {
        self.say(">>> Fixing slots coverage...");
        if self.is_trib() {
            self.say(format!("List of not covered slots: {}", join(uncovered.keys(), ",")));
            self.say_all(uncovered.iter().filter(|(slot, _)| !unread.contains(**slot)).map(
                |(slot, stakes)| {
                    let holders = labels(snapshot, stakes, |stake| stake.keys > 0);
                    format!("Slot {slot} has keys in {} nodes: {}", holders.len(), holders.join(", "))
                },
            ));
        }
    }

    /// Returns the question to ask about the group.
    pub fn uncovered_group(&mut self, kind: Kind, group: &Group, unread: &SlotSet) -> &'static str {
        let (have, question) = match kind {
            Kind::NoKeys => (
                match (&group.slots() & unread).is_empty() {
                    true => "no keys across the cluster",
                    false => "their keys, if any, on nodes that we could not read",
                },
                "Fix these slots by covering with a random node?",
            ),
            Kind::OneHolder => ("keys in just one node", "Fix these slots by covering with those nodes?"),
            Kind::SeveralHolders => {
                ("keys in multiple nodes", "Fix these slots by moving keys into a single node?")
            }
        };
        let slots =
            if self.is_trib() { join(group.slots().iter(), ",") } else { self.ranges(&group.slots()) };
        self.say(format!("The following uncovered slots have {have}:\n{slots}"));
        question
    }

    pub fn covering(&mut self, snapshot: &Snapshot, kind: Kind, group: &Group) {
        self.record_more(
            "repairs",
            group.owners.iter().map(|(&owner, slots)| repaired(snapshot, "cover", owner, slots)),
        );
        let how = if kind == Kind::SeveralHolders { "moving keys to" } else { "with" };
        let owners: BTreeMap<Slot, NodeId> =
            group.owners.iter().flat_map(|(&id, slots)| slots.iter().map(move |slot| (slot, id))).collect();
        self.say_all(
            owners
                .into_iter()
                .map(|(slot, owner)| format!(">>> Covering slot {slot} {how} {}", snapshot.label(owner))),
        );
    }

    pub fn fixing_owners(&mut self, snapshot: &Snapshot, repair: &Repair) {
        self.record_more(
            "repairs",
            [repaired(snapshot, "gather", repair.final_owner(), &SlotSet::from_iter([repair.slot]))],
        );
        self.say(format!(">>> Fixing multiple owners for slot {}...", repair.slot));
        self.say(format!(">>> Setting slot {} owner: {}", repair.slot, snapshot.label(repair.final_owner())));
    }

    pub fn holds_strays(&mut self, snapshot: &Snapshot, master: NodeId, keys: Option<u64>) {
        let Some(keys) = keys else {
            let node = snapshot.label(master);
            return self
                .say(format!("*** Could not tell whether {node} holds keys of slots that it does not own."));
        };
        self.record_more("stray_keys", [json!({ "node": json::node(snapshot, master), "keys": keys })]);
        self.say(format!(
            "*** Node {} holds {keys} key(s) of slots that it does not own, which no client can reach. Bring them home with:\n    {}",
            snapshot.label(master),
            self.suggest("fix", &["--search-multiple-owners"])
        ));
    }

    pub fn left_uncovered(&mut self) -> anyhow::Error {
        self.tip(format!(
            "Slots are still uncovered. {} does not answer these questions; type or pipe 'yes', or add {}.",
            self.flag("yes"),
            self.flag("cover")
        ));
        Reported("Slots are still uncovered.".to_owned()).into()
    }

    pub fn left_unrepaired(&mut self, snapshot: &Snapshot, health: &Health) -> anyhow::Error {
        self.end_line();
        self.open_slots(snapshot, health);
        let what = match (health.uncovered.is_empty(), health.nodes_agree) {
            (false, _) => format!("slots {} are not covered", health.uncovered),
            (true, false) => "the nodes don't agree about configuration".to_owned(),
            (true, true) => "slots are open".to_owned(),
        };
        self.refuse(
            format!("[ERR] After the repairs, {what}."),
            "Something else may be changing the cluster. Run fix again.",
        )
    }
}
