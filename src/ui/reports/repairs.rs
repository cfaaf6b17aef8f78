//! What `fix` does, mostly in the originals' words.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::plan::repair::coverage::Kind;
use crate::plan::repair::open_slots::{Repair, Stake};
use crate::plan::{Move, Step};
use crate::topology::{NodeId, Slot, SlotSet, Snapshot};
use crate::ui::{NodeRef, Report, Ui};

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
    OpenSlots { snapshot: &'a Snapshot, repairs: &'a [Repair], may_discard: bool },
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
    /// With `may_discard`, it does not say that keys will go to their owner.
    pub fn of_open_slots(snapshot: &'a Snapshot, repairs: &'a [Repair], may_discard: bool) -> Self {
        Self {
            repairs: repairs.iter().map(|repair| Repaired::of(snapshot, "close", repair)).collect(),
            wording: Wording::OpenSlots { snapshot, repairs, may_discard },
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
    pub fn of_step(snapshot: &Snapshot, step: &Step) -> Option<Self> {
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
            &Wording::OpenSlots { snapshot, repairs, may_discard } => {
                repairs.iter().for_each(|repair| write_open_slot(ui, snapshot, repair, may_discard))
            }
        }
    }
}

/// The addresses of the chosen masters.
pub(super) fn labels(snapshot: &Snapshot, stakes: &[Stake], chosen: impl Fn(&Stake) -> bool) -> Vec<String> {
    stakes.iter().filter(|stake| chosen(stake)).map(|stake| snapshot.label(stake.node)).collect()
}

fn write_open_slot(ui: &mut Ui, snapshot: &Snapshot, repair: &Repair, may_discard: bool) {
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
        None if gathers && may_discard => return,
        None if gathers => format!("{}Moving all the {slot} slot keys to its owner {owner}", if is_trib { "" } else { "Case 2: " }),
        _ if is_trib => return,
        Some(target) if importing.len() == 1 => format!("Case 1: Moving slot {slot} from {owner} to {target}"),
        Some(target) => format!("Case 3: Moving slot {slot} from {owner} to {target} and closing it on all the other importing nodes."),
        None if importing.is_empty() => format!("Case 4: Closing slot {slot} on {}", migrating.first().unwrap_or(&owner)),
        None => format!("Case 3: Closing slot {slot} on both migrating and importing nodes."),
    });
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
