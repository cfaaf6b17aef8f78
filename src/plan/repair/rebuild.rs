//! Makes one cluster again of masters that have kept their keys and lost their nodes.conf.
//!
//! Such a server knows no other node, and claims just the slots in which it finds keys.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::plan::{Meeting, Plan, Refusal, Step};
use crate::topology::{History, Member, NodeId, SLOT_COUNT, SlotSet, Snapshot};

/// How unlikely a gap must be, for keys that are spread over all slots.
const BY_CHANCE: f64 = 0.01;

/// Whether the slots that have keys leave a gap in which the keys of another master must have been.
pub fn leaves_room_for_another_master(occupied: &SlotSet) -> bool {
    let ranges = Vec::from_iter(occupied.ranges());
    let around_the_end = ranges
        .first()
        .zip(ranges.last())
        .map(|(first, last)| SLOT_COUNT - 1 - last.1.index() + first.0.index());
    let between = ranges.windows(2).map(|pair| pair[1].0.index() - pair[0].1.index() - 1);
    let gap = between.chain(around_the_end).max().unwrap_or(0) as f64 / SLOT_COUNT as f64;
    // The chance that some gap among this many random slots is as wide.
    let count = occupied.len() as f64;
    gap > 0.0 && count * (1.0 - gap).powf(count - 1.0) < BY_CHANCE
}

/// Whether a node looks like one master of a larger cluster that has lost its nodes.conf.
pub fn is_remnant(node: &Member, keys: u64) -> bool {
    node.is_alone() && keys > 0 && leaves_room_for_another_master(node.slots())
}

/// Whether several of these nodes have slots, and none of those knows another node.
pub fn are_only_remnants_left(found: &[Member]) -> bool {
    let owners = Vec::from_iter(found.iter().filter(|node| !node.slots().is_empty()));
    owners.len() > 1 && owners.iter().all(|owner| owner.is_alone())
}

/// The members that hold a second copy of another's keys, as its former replicas do. Refuses if we cannot tell which
/// of two copies is the newer.
pub fn second_copies(
    snapshot: &Snapshot,
    histories: &BTreeMap<NodeId, History>,
) -> Result<Vec<NodeId>, Refusal> {
    let has_all_of = |one: &Member, other: &Member| {
        histories
            .get(&one.id())
            .zip(histories.get(&other.id()))
            .is_some_and(|(one, other)| one.includes(other))
    };
    let (mut kept, mut copies) = (Vec::<&Member>::new(), Vec::new());
    for node in &snapshot.members {
        let shares_slots = |other: &&Member| !(other.slots() & node.slots()).is_empty();
        let rivals = Vec::from_iter(kept.iter().copied().filter(shares_slots));
        match rivals[..] {
            [] => kept.push(node),
            [rival] if has_all_of(rival, node) => copies.push(node.id()),
            [rival] if has_all_of(node, rival) => {
                kept.retain(|other| other.id() != rival.id());
                kept.push(node);
                copies.push(rival.id());
            }
            [rival, ..] => return Err(Refusal::UnclearCopies([rival.id(), node.id()])),
        }
    }
    Ok(copies)
}

/// Each slot stays with the member that has its keys. An empty slot goes to the owner of the slots before it.
pub fn plan(snapshot: &Snapshot) -> Result<Plan, Refusal> {
    let occupied = snapshot.covered();
    if leaves_room_for_another_master(&occupied) {
        return Err(Refusal::MasterMissing);
    }
    let owner_of =
        |slot| snapshot.members.iter().find(|member| member.slots().contains(slot)).map(Member::id);
    let (mut owners, mut owner) =
        (BTreeMap::<NodeId, SlotSet>::new(), occupied.iter().next().and_then(owner_of));
    for slot in SlotSet::all().iter() {
        match occupied.contains(slot) {
            true => owner = owner_of(slot),
            false => owner.into_iter().for_each(|owner| owners.entry(owner).or_default().insert(slot)),
        }
    }
    let nodes = Vec::from_iter(snapshot.members.iter().map(Member::id));
    Ok(Plan(vec![
        // First, so that a run which is killed leaves no slot for another command to cover.
        Step::AssignSlots { owners },
        Step::AssignEpochs { nodes: nodes.clone() },
        Step::Meet(Meeting::NewCluster { nodes: nodes.clone(), followers: Vec::new() }),
        Step::AwaitAgreement { joining: nodes, serving: true },
    ]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_in_a_part_of_the_slots_are_a_remnant_and_keys_in_all_parts_are_not() {
        let spread = |keys: usize, ranges: &str| {
            let within: SlotSet = ranges.parse().unwrap();
            let slots = (0..keys).map(|key| crate::topology::Slot::of_key(key.to_string().as_bytes()));
            leaves_room_for_another_master(&(&slots.collect() & &within))
        };
        assert!(spread(3000, "0-5460") && spread(60, "10923-16383") && spread(3000, "0-15000"));
        assert!(![0, 1, 5, 300, 3000, 900_000].iter().any(|&keys| spread(keys, "0-16383")));
    }
}
