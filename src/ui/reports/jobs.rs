//! What `apply` and `rolling-restart` say before and after their plans.

use jiff::Timestamp;
use serde::Serialize;

use crate::plan::shape::Shape;
use crate::topology::{NodeId, Snapshot};
use crate::ui::{NodeRef, Report, Ui, join};

#[derive(Serialize)]
pub struct Restarting {
    skipped: Vec<NodeRef>,
    /// For a rerun's `--started-before`.
    started_before: String,
    /// These lists are there even if no other report adds to them.
    restarted: [(); 0],
    plan: [(); 0],
    #[serde(skip)]
    nodes: usize,
}

impl Restarting {
    pub fn new(snapshot: &Snapshot, skipped: &[NodeId], since: Timestamp) -> Self {
        Self {
            skipped: NodeRef::sorted(snapshot, skipped),
            started_before: since.to_string(),
            restarted: [],
            plan: [],
            nodes: snapshot.members.len(),
        }
    }
}

impl Report for Restarting {
    fn write(&self, ui: &mut Ui) {
        ui.heading(format!("Rolling restart of {} of {} nodes", self.nodes - self.skipped.len(), self.nodes));
        if !self.skipped.is_empty() {
            ui.paragraph(format!("    Done already: {}", join(&self.skipped, ", ")));
        }
    }
}

/// Whether `apply` has changed anything, or in a simulation would.
#[derive(Serialize)]
pub struct Changed {
    changed: bool,
    plan: [(); 0],
}

impl Changed {
    pub fn is(changed: bool) -> Self {
        Self { changed, plan: [] }
    }
}

impl Report for Changed {}

/// The shape that `apply` was asked for.
#[derive(Serialize)]
pub struct Declared {
    shape: Shape,
    unlisted: Vec<NodeRef>,
    #[serde(skip)]
    prunes: bool,
    #[serde(skip)]
    has_plan: bool,
}

impl Declared {
    pub fn new(snapshot: &Snapshot, shape: Shape, unlisted: &[NodeId], prunes: bool, has_plan: bool) -> Self {
        Self { shape, unlisted: NodeRef::sorted(snapshot, unlisted), prunes, has_plan }
    }
}

impl Report for Declared {
    fn write(&self, ui: &mut Ui) {
        ui.heading(format!("Wanted: {}", self.shape));
        ui.lines((!self.has_plan).then(|| "    No node has to join, leave or change its role.".to_owned()));
        if !self.prunes && !self.unlisted.is_empty() {
            let (nodes, option) = (join(&self.unlisted, ", "), ui.spelled("--prune"));
            ui.warning(format!("These nodes are not listed, and stay without {option}: {nodes}"));
        }
    }
}
