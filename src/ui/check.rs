//! The lines of `info` and `check`, which most other commands begin with.

use std::collections::BTreeMap;

use serde_json::json;

use super::{Reported, Ui, join, json};
use crate::topology::{Health, JobState, Member, NodeId, SLOT_COUNT, Slot, SlotSet, Snapshot};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Nodes,
    FindingsOnly,
}

impl Ui {
    pub fn info(&mut self, snapshot: &Snapshot, keys: &[(NodeId, u64)]) {
        let words = self.words;
        let by_id = BTreeMap::from_iter(keys.iter().copied());
        self.record(
            "keys",
            by_id
                .into_iter()
                .map(|(id, keys)| json!({ "node": json::node(snapshot, id), "keys": keys }))
                .collect(),
        );
        self.say_all(keys.iter().filter_map(|&(id, keys)| {
            let master = snapshot.member(id)?;
            let (slots, replicas) = (master.slots().len(), snapshot.replicas_of(id).count());
            Some(format!(
                "{} ({id:.8}...) -> {keys} keys | {slots} slots | {replicas} {}.",
                master.address, words.replicas
            ))
        }));
        let total = keys.iter().fold(0u64, |sum, &(_, keys)| sum.saturating_add(keys));
        self.say(format!("[OK] {total} keys in {} {}.", keys.len(), words.masters));
        let mean = if self.is_trib() {
            total as f64 / SLOT_COUNT as f64
        } else {
            f64::from(total as f32 / SLOT_COUNT as f32)
        };
        self.say(format!("{mean:.2} keys per slot on average."));
    }

    pub fn opens_check_with_info(&self) -> bool {
        !self.is_trib()
    }

    pub(super) fn ranges(&self, slots: &SlotSet) -> String {
        if self.is_trib() {
            slots.to_string()
        } else {
            join(slots.range_texts().map(|range| format!("[{range}]")), ",")
        }
    }

    pub(super) fn slots_line(&self, slots: &SlotSet, flags: &str) -> String {
        format!("   slots:{} ({} slots) {flags}", self.ranges(slots), slots.len())
    }

    pub(super) fn node_block(&self, snapshot: &Snapshot, member: &Member, indent: &str) -> String {
        let own = member.own();
        let letter = if own.is_master() { 'M' } else { 'S' };
        let mut lines = vec![
            format!("{indent}{letter}: {} {}", own.id, member.address),
            self.slots_line(&own.slots, &own.flags),
        ];
        match (own.master, snapshot.replicas_of(own.id).count()) {
            (Some(master), _) => lines.push(format!("   replicates {master}")),
            (None, 0) if !self.is_trib() => {}
            (None, replicas) => lines.push(format!("   {replicas} additional replica(s)")),
        }
        lines.join(&format!("\n{}", if self.is_trib() { "" } else { indent }))
    }

    pub fn check(&mut self, snapshot: &Snapshot, health: &Health, detail: Detail) {
        self.check_up_to_coverage(snapshot, health, detail);
        self.coverage(&health.uncovered);
    }

    pub fn check_up_to_coverage(&mut self, snapshot: &Snapshot, health: &Health, detail: Detail) {
        let entry = snapshot.members.first().map(|entry| entry.address.to_string()).unwrap_or_default();
        self.say(format!(">>> Performing Cluster Check (using node {entry})"));
        if detail == Detail::Nodes {
            self.say_all(
                snapshot
                    .members
                    .iter()
                    .map(|member| self.node_block(snapshot, member, ""))
                    .collect::<Vec<_>>(),
            );
        }
        self.say(match health.nodes_agree {
            true => "[OK] All nodes agree about slots configuration.",
            false => "[ERR] Nodes don't agree about configuration!",
        });
        self.say(">>> Check for open slots...");
        self.open_slots(snapshot, health);
    }

    pub(super) fn open_slots(&mut self, snapshot: &Snapshot, health: &Health) {
        let (open, close, stop) = if self.is_trib() { ("(", ")", "") } else { ("", "", ".") };
        for marks in &health.marks {
            for (state, slots) in [("migrating", &marks.migrating), ("importing", &marks.importing)] {
                if !slots.is_empty() {
                    let (node, slots) = (snapshot.label(marks.node), join(slots.iter(), ","));
                    self.say(format!(
                        "[WARNING] Node {node} has slots in {state} state {open}{slots}{close}."
                    ));
                }
            }
        }
        if !health.open.is_empty() {
            self.say(format!(
                "[WARNING] The following slots are open: {}{stop}",
                join(health.open.iter(), ",")
            ));
        }
        for job in &health.jobs {
            let label =
                |id: Option<NodeId>| id.map_or_else(|| "an unknown node".to_owned(), |id| snapshot.label(id));
            let state = if job.state == JobState::Retrying {
                "has failed and is being retried"
            } else {
                "is running"
            };
            let (source, target) = (label(job.source), label(job.target));
            self.say(format!(
                "[WARNING] An atomic migration of slots {} from {source} to {target} {state}.",
                job.slots
            ));
        }
    }

    pub fn coverage(&mut self, uncovered: &SlotSet) {
        self.say(">>> Check slots coverage...");
        if uncovered.is_empty() {
            self.say(format!("[OK] All {SLOT_COUNT} slots covered."));
        } else {
            let gap = if self.is_trib() { "" } else { "\n" };
            self.say(format!("[ERR] Not all {SLOT_COUNT} slots are covered by nodes.{gap}"));
        }
    }

    pub fn searching_for_owners(&mut self) {
        self.record_more("multiple_owners", []);
        self.say(">>> Check for multiple slot owners...");
    }

    pub fn multiple_owners(&mut self, snapshot: &Snapshot, slot: Slot, owners: &[NodeId]) {
        let nodes: Vec<_> = owners.iter().map(|&owner| json::node(snapshot, owner)).collect();
        self.record_more("multiple_owners", [json!({ "slot": slot.index(), "nodes": nodes })]);
        self.say(format!("[WARNING] Slot {slot} has {} owners:", owners.len()));
        self.say_all(owners.iter().map(|&owner| format!("    {}", snapshot.label(owner))));
    }

    pub fn no_multiple_owners(&mut self) {
        self.say("[OK] No multiple owners found.");
    }

    /// The findings have said what is wrong.
    pub fn findings_need_fixing(&mut self, has_strays: bool) -> anyhow::Error {
        let options: &[&str] = if has_strays { &["--search-multiple-owners"] } else { &[] };
        self.tip(match self.needs_doctor {
            true => format!("Some masters were not read. Run: {}", self.suggest("doctor", &[])),
            false => format!("Repair this with: {}", self.suggest("fix", options)),
        });
        Reported("The cluster fails its check.".to_owned()).into()
    }

    pub fn fix_before_resharding(&mut self) -> anyhow::Error {
        self.complain("*** Please fix your cluster problems before resharding");
        self.findings_need_fixing(false)
    }

    pub fn fix_before_rebalancing(&mut self) -> anyhow::Error {
        self.say("*** Please fix your cluster problems before rebalancing");
        self.findings_need_fixing(false)
    }

    pub fn fix_first(&mut self) -> anyhow::Error {
        let next = self.suggest(if self.needs_doctor { "doctor" } else { "fix" }, &[]);
        self.hint(format!("The cluster must pass its check first. Run: {next}"));
        Reported("The cluster fails its check.".to_owned()).into()
    }
}
