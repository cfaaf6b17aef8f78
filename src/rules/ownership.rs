//! Rules about what exists twice, or has lost its owner: node IDs, old keys and slots.

use super::{Change, Verdict, Violation};
use crate::plan::Step;
use crate::plan::repair::abandon;
use crate::plan::repair::open_slots::Gather;
use crate::plan::repair::rebuild::is_remnant;
use crate::plan::repair::rounds::has_old_keys;
use crate::topology::{SlotSet, Snapshot, known};

/// No step acts on a shard in which two servers have one ID. We could not tell which of them the others would talk to.
pub fn no_twins(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    // `None` stands for every node.
    let nodes = match step {
        Step::Promote { promotion, .. } => Some([promotion.replica, promotion.master]),
        Step::CopyConfig { from, to, .. } => Some([*from, *to]),
        _ => None,
    };
    let is_reached = |id| {
        nodes.is_none_or(|nodes| nodes.iter().any(|&node| snapshot.shard_of(node) == snapshot.shard_of(id)))
    };
    verdict.add(snapshot.twins.iter().filter(|twins| is_reached(twins.id)).cloned().map(Violation::Twins));
}

/// The slots of unread nodes are given away only if nothing says that those nodes, or their keys, still exist.
pub fn given_up_nodes_are_dead(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    let Step::ConfirmStillDown { nodes } = step else { return };
    let back = nodes
        .iter()
        .copied()
        .find(|&id| snapshot.member(id).is_some())
        .or_else(|| abandon::living_key_holder(snapshot));
    verdict.add(back.map(|node| Violation::Overtaken(Change::NodeIsBack(node))));
    if !snapshot.absent_holders().is_empty() {
        verdict.add(abandon::frozen_key_holder(snapshot).map(|node| Violation::Frozen { node }));
        verdict.add_if(snapshot.is_undecided, Violation::Undecided);
        verdict.add_if(!snapshot.has_majority() && snapshot.may_have_moved(), Violation::MayHaveMoved);
    }
}

pub fn keys_and_slots_belong(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    match step {
        // The servers settle a partition's claims when it heals.
        Step::ReleaseClaim(_) => verdict
            .add(snapshot.lost_by_peers().next().map(|(node, peer)| Violation::Partition { node, peer })),
        Step::GatherKeys { gather: Gather { keys, .. }, .. } => {
            snapshot
                .member(keys.source)
                .and_then(|holder| verdict.need(keys.source, known(&holder.old_keys)));
            verdict.add_if(has_old_keys(snapshot, keys), Violation::OldKeys)
        }
        Step::DiscardKeys { node, slots, .. } => verdict.add_if(
            !(slots & &snapshot.slots_of(*node)).is_empty(),
            Violation::Overtaken(Change::GotSlots(*node)),
        ),
        Step::Cover { owners, promoted, .. } => {
            let vacant: SlotSet = owners
                .iter()
                .filter(|(owner, _)| !promoted.contains(owner))
                .map(|(_, slots)| slots)
                .collect();
            let taken = &vacant & &snapshot.covered();
            verdict.add_if(!taken.is_empty(), Violation::Overtaken(Change::Covered(taken)));
            let owners = owners.keys().filter_map(|&id| snapshot.member(id));
            let remnants = owners.filter(|node| is_remnant(node, node.keys().unwrap_or(u64::MAX)));
            verdict.add(remnants.map(|node| Violation::LoneNode { node: node.id() }));
        }
        _ => {}
    }
}
