//! The next repair that a cluster needs. Each depends on what the one before it leaves.

use std::collections::BTreeMap;

use super::{abandon, coverage};
use crate::plan::repair::coverage::Kind;
use crate::plan::repair::open_slots::{Repair, Stake, Steps, require_counts, shared_slots, stakes};
use crate::plan::repair::ownership::{misbindings, surplus_claims};
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::slots::raised_timeout::replaced_by;
use crate::plan::{Holding, Move, Plan, Purpose, Refusal, Step};
use crate::topology::{Absent, Health, Look, Member, NodeId, Scope, Slot, SlotSet, Snapshot};

/// One for each kind of repair, and as many again for what gossip changes meanwhile.
pub const MOST_ROUNDS: usize = 16;

/// What the operator has asked of the repairs.
#[derive(Debug, Clone, Default)]
pub struct Wishes {
    /// Whether the slots of masters that show no life may be given away.
    pub may_abandon: bool,
    pub gathers_stray_keys: bool,
    pub discards_old_keys: bool,
    /// The kinds of uncovered slots that the operator has declined to cover.
    pub declined: Vec<Kind>,
}

/// What a round repairs.
pub enum Trouble {
    Jobs,
    Ownership,
    Uncovered(Uncovered),
    OpenSlots(Vec<Repair>),
    StrayKeys(Vec<Repair>),
}

/// The uncovered slots, and the group of them that is covered next.
pub struct Uncovered {
    /// Slots that go to a replica are left out.
    pub stakes: BTreeMap<Slot, Vec<Stake>>,
    pub kind: Kind,
    pub slots: SlotSet,
}

/// The nodes whose timeout a killed run has left raised, each with its usual one.
pub fn raised_timeouts(snapshot: &Snapshot) -> BTreeMap<NodeId, u64> {
    snapshot
        .with_vitals()
        .filter_map(|(member, vitals)| Some((member.id(), replaced_by(vitals.node_timeout.ok()?)?)))
        .collect()
}

/// This comes before all other repairs, since under a raised timeout a dead master is not even suspected.
pub fn put_back_timeouts(snapshot: &Snapshot) -> Plan {
    let usual = raised_timeouts(snapshot);
    Plan(Vec::from_iter((!usual.is_empty()).then_some(Step::PutBackNodeTimeouts { usual })))
}

/// Refuses a cluster that no repair may touch.
pub fn require_repairable(snapshot: &Snapshot, wishes: &Wishes) -> Result<(), Refusal> {
    if !snapshot.absent_holders().is_empty() && !wishes.may_abandon {
        return Err(Refusal::UnreadMasters);
    }
    if let Some(node) = abandon::living_key_holder(snapshot) {
        return Err(Refusal::KeyHolderAlive { node });
    }
    match snapshot.members_of_other_clusters().next().filter(|_| !Health::of(snapshot).is_good()) {
        Some(other) => Err(Refusal::ForeignMember { node: other.id() }),
        None => Ok(()),
    }
}

/// The step that gives up the unread nodes which may hold keys, if there are any.
pub fn give_up(snapshot: &Snapshot) -> Option<Step> {
    let nodes = Vec::from_iter(abandon::possible_key_holders(snapshot).map(Absent::id));
    (!nodes.is_empty()).then_some(Step::ConfirmStillDown { nodes })
}

/// What [`next`] and the rules for its plan must know, given the views.
pub fn look(snapshot: &Snapshot, wishes: &Wishes) -> Look {
    let is_sound = !wishes.gathers_stray_keys && snapshot.slots_in_question().is_empty();
    Look {
        scope: if is_sound { Scope::Shards(Vec::new()) } else { Scope::All },
        tries_addresses: !snapshot.has_majority(),
        stray_slots: if wishes.gathers_stray_keys { SlotSet::all() } else { SlotSet::default() },
        may_mark: true,
        ..Look::default()
    }
}

/// The next repair, or `None` if nothing is left that the operator has accepted.
pub fn next(snapshot: &Snapshot, wishes: &Wishes) -> Result<Option<(Trouble, Plan)>, Refusal> {
    let health = Health::of(snapshot);
    if !health.jobs.is_empty() {
        return Ok(Some((Trouble::Jobs, Plan::of(Step::SettleJobs))));
    }
    // Bindings are corrected only once each slot has at most one claimant.
    let ownership: Vec<Step> = match surplus_claims(snapshot) {
        claims if claims.is_empty() => misbindings(snapshot).into_iter().map(Step::Rebind).collect(),
        claims => claims.into_iter().map(Step::ReleaseClaim).collect(),
    };
    if !ownership.is_empty() {
        return Ok(Some((Trouble::Ownership, Plan(ownership))));
    }
    // While a slot is uncovered the cluster is down, and no key can move.
    if !health.uncovered.is_empty() {
        // A master may have gone since the run began, and its slots are not ours to give away unasked.
        require_repairable(snapshot, wishes)?;
        return cover(snapshot, &health.uncovered, wishes);
    }
    let (slots, trouble): (_, fn(_) -> _) = match health.open.is_empty() && wishes.gathers_stray_keys {
        true => (shared_slots(snapshot)?.into_keys().collect(), Trouble::StrayKeys),
        false => (health.open.clone(), Trouble::OpenSlots),
    };
    if slots.is_empty() {
        return Ok(None);
    }
    let repairs = Repair::plan_all(snapshot, &slots)?;
    let plan = repair_slots(snapshot, &repairs, &health.open, wishes);
    Ok(Some((trouble(repairs), plan)))
}

/// The replica that has the most of a missing master's keys, if any has some.
pub fn successor(snapshot: &Snapshot, master: NodeId) -> Result<Option<&Member>, Refusal> {
    for replica in snapshot.replicas_of(master) {
        snapshot.has_keys_of_its_master(replica).map_err(Refusal::unknown(replica))?;
    }
    Ok(snapshot.best_replica(master, |replica| snapshot.has_keys_of_its_master(replica) == Ok(true), &[]))
}

/// Covers one group of slots. A replica that has its missing master's keys is promoted, since it would discard them if
/// the slots went to another node.
fn cover(
    snapshot: &Snapshot,
    uncovered: &SlotSet,
    wishes: &Wishes,
) -> Result<Option<(Trouble, Plan)>, Refusal> {
    let mut successors = BTreeMap::new();
    for master in snapshot.absent_holders() {
        successors.extend(
            successor(snapshot, master)?.map(|replica| (replica.id(), snapshot.slots_left_with(master))),
        );
    }
    let vacant = uncovered - &successors.values().collect();
    require_counts(snapshot, &vacant)?;
    let held =
        Vec::from_iter(snapshot.members.iter().map(|it| &it.occupied_slots() | &it.own().open_slots()));
    let held: SlotSet = held.iter().collect();
    let stakes = vacant
        .iter()
        .map(|slot| (slot, if held.contains(slot) { stakes(snapshot, slot) } else { Vec::new() }))
        .collect();
    let is_credited = |id, slot| snapshot.entries_about(id).any(|entry| entry.slots.contains(slot));
    let mut groups = coverage::plan(&Holding::all(snapshot), &stakes, is_credited);
    if !successors.is_empty() {
        groups.entry(Kind::OneHolder).or_default().owners.extend(successors);
    }
    let Some((kind, group)) = groups.into_iter().find(|(kind, _)| !wishes.declined.contains(kind)) else {
        return Ok(None);
    };

    let promotion = |&replica: &NodeId| {
        Some(Promotion { replica, master: snapshot.member(replica)?.master()?, mode: Mode::Takeover })
    };
    let promotions = Vec::from_iter(group.owners.keys().filter_map(promotion));
    let mut steps = Vec::from_iter(give_up(snapshot));
    steps.extend(promotions.iter().map(|&promotion| Step::promote(snapshot, promotion, Purpose::Cover)));
    let (slots, promoted) = (group.slots(), promotions.iter().map(|step| step.replica).collect());
    steps.push(Step::Cover { kind, owners: group.owners, promoted });
    steps.extend((slots == *uncovered).then(Step::await_service));
    Ok(Some((Trouble::Uncovered(Uncovered { stakes, kind, slots }), Plan(steps))))
}

/// Closes open slots, and brings stray keys to their owners.
fn repair_slots(snapshot: &Snapshot, repairs: &[Repair], open: &SlotSet, wishes: &Wishes) -> Plan {
    let Steps { close, reopen, gather, finish } = Steps::of(repairs);
    let mut steps = Vec::from_iter(close.into_iter().map(|(node, slots)| Step::CloseSlots { node, slots }));
    steps.extend(reopen.into_iter().map(Step::MarkImporting));
    steps.extend((!gather.is_empty()).then(Step::settle));
    steps.extend(gather.into_iter().map(|gather| {
        match wishes.discards_old_keys && has_old_keys(snapshot, &gather.keys) {
            true => {
                Step::DiscardKeys { node: gather.keys.source, owner: gather.owner, slots: gather.keys.slots }
            }
            false => Step::GatherKeys { open: &gather.keys.slots & open, gather },
        }
    }));
    steps.extend(Plan::moving(finish).0);
    Plan(steps)
}

/// Whether the source has keys of these slots from an RDB file.
pub fn has_old_keys(snapshot: &Snapshot, Move { source, slots, .. }: &Move) -> bool {
    let old = snapshot.member(*source).and_then(|holder| holder.old_keys.as_ref().ok()?.as_ref());
    old.is_some_and(|old| !(&old.slots & slots).is_empty())
}

/// All rounds, each planned on what the model says of those before it.
pub fn all(snapshot: &Snapshot, wishes: &Wishes) -> Result<Plan, Refusal> {
    let (mut state, mut steps) = (snapshot.clone(), Vec::new());
    for _ in 0..MOST_ROUNDS {
        let Some((_, plan)) = next(&state, wishes)? else { break };
        state = state.after_all(&plan.0);
        steps.extend(plan.0);
    }
    Ok(Plan(steps))
}
