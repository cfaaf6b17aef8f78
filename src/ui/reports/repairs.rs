//! What `fix` finds and does, mostly in the originals' words.

use std::collections::BTreeMap;

use serde::Serialize;

use super::cluster::ranges;
use crate::error::Remedy;
use crate::plan::repair::coverage::Kind;
use crate::plan::repair::open_slots::{Repair, Stake};
use crate::plan::{Move, Step};
use crate::topology::{NodeId, Slot, SlotSet, Snapshot};
use crate::ui::{NodeRef, Report, Ui, join};

#[derive(Default, Serialize)]
pub struct Repairs<'a> {
    repairs: Vec<Repaired>,
    #[serde(skip)]
    wording: Wording<'a>,
}

#[derive(Serialize)]
struct Repaired {
    action: &'static str,
    owner: NodeRef,
    slots: SlotSet,
}

enum Wording<'a> {
    Headings(Vec<String>),
    OpenSlots(&'a Snapshot, &'a [Repair]),
}

impl Default for Wording<'_> {
    fn default() -> Self {
        Self::Headings(Vec::new())
    }
}

impl Repaired {
    fn new(snapshot: &Snapshot, action: &'static str, owner: NodeId, slots: &SlotSet) -> Self {
        Self { action, owner: NodeRef::of(snapshot, owner), slots: slots.clone() }
    }

    fn of(snapshot: &Snapshot, action: &'static str, repair: &Repair) -> Self {
        Self::new(snapshot, action, repair.final_owner(), &SlotSet::from_iter([repair.slot]))
    }
}

impl<'a> Repairs<'a> {
    pub fn of_open_slots(snapshot: &'a Snapshot, repairs: &'a [Repair]) -> Self {
        Self {
            repairs: repairs.iter().map(|repair| Repaired::of(snapshot, "close", repair)).collect(),
            wording: Wording::OpenSlots(snapshot, repairs),
        }
    }

    pub fn of_stray_keys(snapshot: &Snapshot, repair: &Repair) -> Self {
        let (slot, repaired) = (repair.slot, Repaired::of(snapshot, "gather", repair));
        let lines = vec![
            format!("Fixing multiple owners for slot {slot}..."),
            format!("Setting slot {slot} owner: {}", repaired.owner),
        ];
        Self { repairs: vec![repaired], wording: Wording::Headings(lines) }
    }

    /// The repair that a step makes. `None` for a step that is no repair by itself.
    pub(super) fn of_step(snapshot: &Snapshot, step: &Step) -> Option<Self> {
        let (repairs, lines) = match step {
            Step::SettleJobs => (
                Vec::new(),
                vec!["Letting atomic migrations finish, and cancelling those that fail".to_owned()],
            ),
            Step::ReleaseClaim(Move { source, target, slots }) => {
                let (loser, winner) = (snapshot.label(*source), snapshot.label(*target));
                let line = format!("Both {loser} and {winner} claim slots {slots}; {winner} keeps them");
                (vec![Repaired::new(snapshot, "release", *target, slots)], vec![line])
            }
            Step::Rebind(wrong) => {
                let line = format!(
                    "Telling {} that {} owns slots {}",
                    snapshot.label(wrong.viewer),
                    snapshot.label(wrong.owner),
                    wrong.slots
                );
                (vec![Repaired::new(snapshot, "rebind", wrong.owner, &wrong.slots)], vec![line])
            }
            Step::Cover { kind, owners, .. } => {
                let repairs: Vec<_> = owners
                    .iter()
                    .map(|(&owner, slots)| Repaired::new(snapshot, "cover", owner, slots))
                    .collect();
                let how = if *kind == Kind::SeveralHolders { "moving keys to" } else { "with" };
                let by_slot: BTreeMap<Slot, &NodeRef> =
                    repairs.iter().flat_map(|it| it.slots.iter().map(|slot| (slot, &it.owner))).collect();
                let lines = by_slot
                    .into_iter()
                    .map(|(slot, owner)| format!("Covering slot {slot} {how} {owner}"))
                    .collect();
                (repairs, lines)
            }
            _ => return None,
        };
        Some(Self { repairs, wording: Wording::Headings(lines) })
    }
}

impl Report for Repairs<'_> {
    fn write(&self, ui: &mut Ui) {
        match &self.wording {
            Wording::Headings(lines) => lines.iter().for_each(|line| ui.heading(line)),
            Wording::OpenSlots(snapshot, repairs) => {
                repairs.iter().for_each(|repair| write_open_slot(ui, snapshot, repair))
            }
        }
    }
}

fn labels(snapshot: &Snapshot, stakes: &[Stake], chosen: impl Fn(&Stake) -> bool) -> Vec<String> {
    stakes.iter().filter(|stake| chosen(stake)).map(|stake| snapshot.label(stake.node)).collect()
}

fn write_open_slot(ui: &mut Ui, snapshot: &Snapshot, repair: &Repair) {
    let (slot, owner, is_trib) = (repair.slot, snapshot.label(repair.owner), ui.is_trib());
    let migrating = labels(snapshot, &repair.stakes, |stake| stake.migrating_to.is_some());
    let importing =
        labels(snapshot, &repair.stakes, |stake| stake.importing || (!stake.owns && stake.keys > 0));
    ui.heading(format!("Fixing open slot {slot}"));
    for node in labels(snapshot, &repair.stakes, |stake| !is_trib && !stake.owns && stake.keys > 0) {
        ui.note(format!("Found keys about slot {slot} in non-owner node {node}!"));
    }
    for (state, nodes) in [("migrating", &migrating), ("importing", &importing)] {
        if is_trib || !nodes.is_empty() {
            ui.line(format!("Set as {state} in: {}", nodes.join(",")));
        }
    }
    let has_keys_elsewhere = repair.bystanders().any(|stake| stake.keys > 0);
    let gathers = !importing.is_empty() && (migrating.is_empty() || has_keys_elsewhere);
    ui.heading(match repair.finish_to.map(|target| snapshot.label(target)) {
        None if gathers => format!("{}Moving all the {slot} slot keys to its owner {owner}", if is_trib { "" } else { "Case 2: " }),
        _ if is_trib => return,
        Some(target) if importing.len() == 1 => format!("Case 1: Moving slot {slot} from {owner} to {target}"),
        Some(target) => format!("Case 3: Moving slot {slot} from {owner} to {target} and closing it on all the other importing nodes."),
        None if importing.is_empty() => format!("Case 4: Closing slot {slot} on {}", migrating.first().unwrap_or(&owner)),
        None => format!("Case 3: Closing slot {slot} on both migrating and importing nodes."),
    });
}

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

/// The nodes that are introduced at their present addresses.
#[derive(Serialize)]
pub struct Readdressed {
    pub readdressed: Vec<NodeRef>,
}

impl Report for Readdressed {
    fn write(&self, ui: &mut Ui) {
        self.readdressed.iter().for_each(|node| ui.heading(format!("Introducing {} at {node}", node.id)));
    }
}
