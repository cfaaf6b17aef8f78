//! The lines of `info` and `check`, which most other commands begin with.

use serde::Serialize;

use crate::topology::{Health, JobState, Member, NodeId, SLOT_COUNT, SlotSet, Snapshot};
use crate::ui::{NodeRef, Report, Ui, join};

/// Each master's keys, slots and replicas.
#[derive(Serialize)]
pub struct KeyCounts<'a> {
    /// By ID.
    keys: Vec<MasterKeys>,
    #[serde(skip)]
    snapshot: &'a Snapshot,
}

#[derive(Serialize)]
struct MasterKeys {
    node: NodeRef,
    keys: u64,
}

impl<'a> KeyCounts<'a> {
    pub fn new(snapshot: &'a Snapshot, mut keys: Vec<(NodeId, u64)>) -> Self {
        keys.sort_unstable();
        Self {
            keys: keys
                .into_iter()
                .map(|(id, keys)| MasterKeys { node: NodeRef::of(snapshot, id), keys })
                .collect(),
            snapshot,
        }
    }
}

impl Report for KeyCounts<'_> {
    fn write(&self, ui: &mut Ui) {
        let words = ui.words;
        ui.lines(self.snapshot.masters().filter_map(|master| {
            let MasterKeys { node, keys } =
                self.keys.iter().find(|counted| counted.node.id == master.id())?;
            let (slots, replicas) = (master.slots().len(), self.snapshot.replicas_of(node.id).count());
            Some(format!(
                "{node} ({:.8}...) -> {keys} keys | {slots} slots | {replicas} {}.",
                node.id, words.replicas
            ))
        }));
        let total = self.keys.iter().fold(0u64, |sum, master| sum.saturating_add(master.keys));
        ui.ok(format!("{total} keys in {} {}.", self.keys.len(), words.masters));
        let mean = if ui.is_trib() {
            total as f64 / SLOT_COUNT as f64
        } else {
            f64::from(total as f32 / SLOT_COUNT as f32)
        };
        ui.line(format!("{mean:.2} keys per slot on average."));
    }
}

/// Whether a check lists the nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    Nodes,
    FindingsOnly,
}

/// A check, up to its [`Coverage`]. In JSON, the cluster's state has these facts.
#[derive(Serialize)]
pub struct Check<'a> {
    #[serde(skip)]
    pub snapshot: &'a Snapshot,
    #[serde(skip)]
    pub health: &'a Health,
    #[serde(skip)]
    pub listing: Listing,
}

impl Report for Check<'_> {
    fn write(&self, ui: &mut Ui) {
        let Self { snapshot, health, listing } = *self;
        let entry = snapshot.members.first().map(|entry| entry.address.to_string()).unwrap_or_default();
        ui.heading(format!("Performing Cluster Check (using node {entry})"));
        if listing == Listing::Nodes {
            ui.lines(
                snapshot
                    .members
                    .iter()
                    .map(|member| node_block(ui, snapshot, member, ""))
                    .collect::<Vec<_>>(),
            );
        }
        match health.nodes_agree {
            true => ui.ok("All nodes agree about slots configuration."),
            false => ui.error("Nodes don't agree about configuration!"),
        }
        ui.heading("Check for open slots...");
        ui.show(&Marks { snapshot, health });
    }
}

/// The open slots and the running jobs.
#[derive(Serialize)]
pub struct Marks<'a> {
    #[serde(skip)]
    pub snapshot: &'a Snapshot,
    #[serde(skip)]
    pub health: &'a Health,
}

impl Report for Marks<'_> {
    fn write(&self, ui: &mut Ui) {
        let Self { snapshot, health } = *self;
        let (open, close, stop) = if ui.is_trib() { ("(", ")", "") } else { ("", "", ".") };
        for marks in &health.marks {
            for (state, slots) in [("migrating", &marks.migrating), ("importing", &marks.importing)] {
                if !slots.is_empty() {
                    let (node, slots) = (snapshot.label(marks.node), join(slots.iter(), ","));
                    ui.warning(format!("Node {node} has slots in {state} state {open}{slots}{close}."));
                }
            }
        }
        if !health.open.is_empty() {
            ui.warning(format!("The following slots are open: {}{stop}", join(health.open.iter(), ",")));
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
            ui.warning(format!(
                "An atomic migration of slots {} from {source} to {target} {state}.",
                job.slots
            ));
        }
    }
}

#[derive(Serialize)]
pub struct Coverage<'a> {
    #[serde(skip)]
    pub uncovered: &'a SlotSet,
}

impl Report for Coverage<'_> {
    fn write(&self, ui: &mut Ui) {
        ui.heading("Check slots coverage...");
        if self.uncovered.is_empty() {
            ui.ok(format!("All {SLOT_COUNT} slots covered."));
        } else {
            ui.error(format!(
                "Not all {SLOT_COUNT} slots are covered by nodes.{}",
                if ui.is_trib() { "" } else { "\n" }
            ));
        }
    }
}

pub(super) fn ranges(ui: &Ui, slots: &SlotSet) -> String {
    if ui.is_trib() {
        slots.to_string()
    } else {
        join(slots.range_texts().map(|range| format!("[{range}]")), ",")
    }
}

pub(super) fn slots_line(ui: &Ui, slots: &SlotSet, flags: &str) -> String {
    format!("   slots:{} ({} slots) {flags}", ranges(ui, slots), slots.len())
}

pub(super) fn node_block(ui: &Ui, snapshot: &Snapshot, member: &Member, indent: &str) -> String {
    let own = member.own();
    let letter = if own.is_master() { 'M' } else { 'S' };
    let mut lines = vec![
        format!("{indent}{letter}: {} {}", own.id, member.address),
        slots_line(ui, &own.slots, &own.flags),
    ];
    match (own.master, snapshot.replicas_of(own.id).count()) {
        (Some(master), _) => lines.push(format!("   replicates {master}")),
        (None, 0) if !ui.is_trib() => {}
        (None, replicas) => lines.push(format!("   {replicas} additional replica(s)")),
    }
    lines.join(&format!("\n{}", if ui.is_trib() { "" } else { indent }))
}
