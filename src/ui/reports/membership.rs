//! Which nodes a command that changes members or roles is about.

use serde::Serialize;

use super::plan::PlannedResync;
use crate::error::NodeError;
use crate::plan::repair::rejoin::Stranger;
use crate::plan::roles::spread::Resync;
use crate::topology::{Address, Member, NodeId, Snapshot};
use crate::ui::{NodeRef, Report, Ui};

/// The node that joins or leaves, and the master that it is to follow.
#[derive(Serialize)]
pub struct Concerning {
    node: NodeRef,
    #[serde(skip_serializing_if = "Option::is_none")]
    master: Option<NodeRef>,
}

impl Concerning {
    pub fn new(snapshot: &Snapshot, node: NodeId, master: Option<NodeId>) -> Self {
        Self { node: NodeRef::of(snapshot, node), master: master.map(|master| NodeRef::of(snapshot, master)) }
    }
}

impl Report for Concerning {}

/// A failover that has nothing to do.
#[derive(Serialize)]
pub struct NoPromotions {
    promotions: [(); 0],
    #[serde(skip)]
    reason: String,
}

impl NoPromotions {
    pub fn since(reason: impl Into<String>) -> Self {
        Self { promotions: [], reason: reason.into() }
    }
}

impl Report for NoPromotions {
    fn write(&self, ui: &mut Ui) {
        ui.note(format!("Nothing to do: {}.", self.reason));
    }
}

/// The resyncs that are wanted and not made, if there are any.
#[derive(Serialize)]
pub struct NoResyncs {
    resyncs: Vec<PlannedResync>,
}

impl NoResyncs {
    pub fn despite(snapshot: &Snapshot, wanted: &[Resync]) -> Self {
        Self { resyncs: wanted.iter().map(|step| PlannedResync::of(snapshot, step)).collect() }
    }
}

impl Report for NoResyncs {
    fn write(&self, ui: &mut Ui) {
        if !self.resyncs.is_empty() {
            ui.heading("These replicas should change masters:");
            ui.lines(self.resyncs.iter().map(PlannedResync::line));
        }
    }
}

/// The nodes that `rejoin` introduces to each other.
#[derive(Serialize)]
pub struct Found {
    found: Vec<NodeRef>,
    /// These lists are there even if no other report adds to them.
    strangers: [(); 0],
    unread: [(); 0],
    promotions: [(); 0],
}

impl Found {
    pub fn of(snapshot: &Snapshot) -> Self {
        let found = snapshot.members.iter().map(|member| NodeRef::of(snapshot, member.id())).collect();
        Self { found, strangers: [], unread: [], promotions: [] }
    }
}

impl Report for Found {
    fn write(&self, ui: &mut Ui) {
        ui.heading(format!("Introducing {} node(s) to each other", self.found.len()));
        ui.lines(self.found.iter().map(|node| format!("    {} at {node}", node.id)));
    }
}

/// An address given to `rejoin` at which no node could be read.
#[derive(Serialize)]
pub struct UnreadAddress<'a> {
    unread: [Failure<'a>; 1],
}

#[derive(Serialize)]
struct Failure<'a> {
    address: &'a Address,
    error: String,
}

impl<'a> UnreadAddress<'a> {
    pub fn of(error: &'a NodeError) -> Self {
        Self { unread: [Failure { address: &error.address, error: error.to_string() }] }
    }
}

impl Report for UnreadAddress<'_> {
    fn write(&self, ui: &mut Ui) {
        ui.warning(&self.unread[0].error);
    }
}

/// A node that `rejoin` leaves out.
#[derive(Serialize)]
pub struct StrangerFound<'a> {
    strangers: [LeftOut<'a>; 1],
}

#[derive(Serialize)]
struct LeftOut<'a> {
    id: NodeId,
    address: &'a Address,
    why: Stranger,
}

impl<'a> StrangerFound<'a> {
    pub fn of(node: &'a Member, why: Stranger) -> Self {
        Self { strangers: [LeftOut { id: node.id(), address: &node.address, why }] }
    }
}

impl Report for StrangerFound<'_> {
    fn write(&self, ui: &mut Ui) {
        let [LeftOut { id, address, why }] = &self.strangers;
        let why = match why {
            Stranger::Foreign => "does not belong to this cluster",
            Stranger::Forgotten => "was removed from this cluster",
            Stranger::Reset => "was reset, or has joined another cluster",
        };
        ui.warning(format!("Node {address} ({id}) {why}, and is not met."));
    }
}
