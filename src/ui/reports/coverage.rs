//! The slots that `fix` is about to cover, and the keys that this may cost.

use std::collections::BTreeMap;

use serde::Serialize;

use super::cluster::ranges;
use super::repairs::labels;
use crate::plan::repair::coverage::Kind;
use crate::plan::repair::open_slots::Stake;
use crate::topology::{Slot, SlotSet, Snapshot};
use crate::ui::{NodeRef, Report, Ui, join};

/// The slots that nobody claims, and who has their keys.
#[derive(Serialize)]
pub struct UncoveredSlots<'a> {
    #[serde(skip)]
    pub snapshot: &'a Snapshot,
    #[serde(skip)]
    pub stakes: &'a BTreeMap<Slot, Vec<Stake>>,
    /// The slots whose master was not read, so that nothing is known of their keys.
    #[serde(skip)]
    pub unread: &'a SlotSet,
}

impl Report for UncoveredSlots<'_> {
    fn write(&self, ui: &mut Ui) {
        ui.heading("Fixing slots coverage...");
        if ui.is_trib() {
            ui.line(format!("List of not covered slots: {}", join(self.stakes.keys(), ",")));
            ui.lines(self.stakes.iter().filter(|(slot, _)| !self.unread.contains(**slot)).map(
                |(slot, stakes)| {
                    let holders = labels(self.snapshot, stakes, |stake| stake.keys > 0);
                    format!("Slot {slot} has keys in {} nodes: {}", holders.len(), holders.join(", "))
                },
            ));
        }
    }
}

/// The uncovered slots that one question is about.
#[derive(Serialize)]
pub struct UncoveredGroup<'a> {
    #[serde(skip)]
    pub kind: Kind,
    #[serde(skip)]
    pub slots: SlotSet,
    #[serde(skip)]
    pub unread: &'a SlotSet,
}

impl Report for UncoveredGroup<'_> {
    fn write(&self, ui: &mut Ui) {
        let have = match self.kind {
            Kind::NoKeys if (&self.slots & self.unread).is_empty() => "no keys across the cluster",
            Kind::NoKeys => "their keys, if any, on nodes that we could not read",
            Kind::OneHolder => "keys in just one node",
            Kind::SeveralHolders => "keys in multiple nodes",
        };
        let slots = if ui.is_trib() { join(self.slots.iter(), ",") } else { ranges(ui, &self.slots) };
        ui.line(format!("The following uncovered slots have {have}:\n{slots}"));
    }
}

/// The unread masters whose slots are about to be given away.
#[derive(Serialize)]
pub struct AtStake {
    at_stake: Vec<Abandoned>,
    #[serde(skip)]
    has_majority: bool,
}

#[derive(Serialize)]
struct Abandoned {
    node: NodeRef,
    slots: SlotSet,
    has_replica: bool,
}

impl AtStake {
    pub fn of(snapshot: &Snapshot) -> Self {
        let abandoned = |id| Abandoned {
            node: NodeRef::of(snapshot, id),
            slots: snapshot.slots_left_with(id),
            has_replica: snapshot.replicas_of(id).next().is_some(),
        };
        Self {
            at_stake: snapshot.absent_holders().into_iter().map(abandoned).collect(),
            has_majority: snapshot.has_majority(),
        }
    }
}

impl Report for AtStake {
    fn write(&self, ui: &mut Ui) {
        if !self.has_majority {
            ui.warning(
                "Without a majority, nothing can tell dead masters from a partition. If they are alive, \
                 both sides will take writes, and one side's keys are deleted when the network heals.",
            );
        }
        for Abandoned { node, slots, has_replica } in &self.at_stake {
            let keys = match (slots.is_empty(), has_replica) {
                (true, _) => "the keys that open slots had moved to it".to_owned(),
                (false, true) => format!("its keys of slots {slots} that its replica lacks"),
                (false, false) => format!("all of its keys of slots {slots}"),
            };
            ui.warning(format!(
                "{node} was not read. At stake are {keys}. If it comes back, it deletes them."
            ));
        }
    }
}
