//! Keys on masters that do not own their slots.

use serde::Serialize;

use crate::error::Remedy;
use crate::topology::{NodeId, Slot, Snapshot};
use crate::ui::{NodeRef, Report, Ui};

/// Slots of which several masters hold keys.
#[derive(Default, Serialize)]
pub struct MultipleOwners {
    multiple_owners: Vec<SharedSlot>,
}

#[derive(Serialize)]
struct SharedSlot {
    slot: Slot,
    nodes: Vec<NodeRef>,
}

impl MultipleOwners {
    pub fn of(snapshot: &Snapshot, slot: Slot, owners: &[NodeId]) -> Self {
        Self {
            multiple_owners: vec![SharedSlot {
                slot,
                nodes: owners.iter().map(|&id| NodeRef::of(snapshot, id)).collect(),
            }],
        }
    }
}

impl Report for MultipleOwners {
    fn write(&self, ui: &mut Ui) {
        for SharedSlot { slot, nodes } in &self.multiple_owners {
            ui.warning(format!("Slot {slot} has {} owners:", nodes.len()));
            ui.lines(nodes.iter().map(|node| format!("    {node}")));
        }
    }
}

/// Masters with keys of slots that they do not own.
#[derive(Default, Serialize)]
pub struct StrayKeys {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    stray_keys: Vec<Holder>,
    #[serde(skip)]
    unknown: Vec<NodeRef>,
}

#[derive(Serialize)]
struct Holder {
    node: NodeRef,
    keys: u64,
}

impl StrayKeys {
    /// Lists the masters that have any. A count is `None` where the master did not tell.
    pub fn of(snapshot: &Snapshot, counts: &[(NodeId, Option<u64>)]) -> Self {
        let mut report = Self::default();
        for &(id, keys) in counts {
            match keys {
                None => report.unknown.push(NodeRef::of(snapshot, id)),
                Some(0) => {}
                Some(keys) => report.stray_keys.push(Holder { node: NodeRef::of(snapshot, id), keys }),
            }
        }
        report
    }
}

impl Report for StrayKeys {
    fn write(&self, ui: &mut Ui) {
        for node in &self.unknown {
            ui.note(format!("Could not tell whether {node} holds keys of slots that it does not own."));
        }
        for Holder { node, keys } in &self.stray_keys {
            let what = format!(
                "Node {node} holds {keys} key(s) of slots that it does not own, which no client can reach."
            );
            ui.advise(
                what,
                &Remedy::run("Move them to their owners with", "fix", &["--search-multiple-owners"]),
            );
        }
    }
}
