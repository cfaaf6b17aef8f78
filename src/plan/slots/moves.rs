//! Slot moves as data, and the order in which they may run.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;

use crate::plan::Follower;
use crate::topology::{NodeId, Slot, SlotSet, Snapshot};

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Move {
    pub source: NodeId,
    pub target: NodeId,
    pub slots: SlotSet,
}

impl Move {
    /// Adds a slot to the move between two nodes, starting one if there is none.
    pub fn add_slot(moves: &mut Vec<Move>, source: NodeId, target: NodeId, slot: Slot) {
        match moves.iter_mut().find(|step| (step.source, step.target) == (source, target)) {
            Some(step) => step.slots.insert(slot),
            None => moves.push(Move { source, target, slots: SlotSet::from_iter([slot]) }),
        }
    }

    /// The slots that leave each source.
    pub fn by_source<'a>(moves: impl IntoIterator<Item = &'a Move>) -> BTreeMap<NodeId, SlotSet> {
        let mut leaving: BTreeMap<NodeId, SlotSet> = BTreeMap::new();
        moves.into_iter().for_each(|step| *leaving.entry(step.source).or_default() |= &step.slots);
        leaving
    }
}

/// Groups moves, by position, so that no node both gives and receives within a group.
///
/// Receiving raises a node's epoch. If a peer then still credits it with a slot that it gave away,
/// the peer tells the new owner so, and the new owner deletes the slot's keys. All nodes must
/// therefore agree between two phases.
///
/// A node also receives what is listed earlier before it gives: left without slots, even for a
/// moment, it may turn into a replica.
pub fn phases(moves: &[Move]) -> Vec<Vec<usize>> {
    let mut waiting: Vec<usize> = (0..moves.len()).collect();
    let mut phases = Vec::new();
    while !waiting.is_empty() {
        let (mut givers, mut receivers, mut awaiting) = (HashSet::new(), HashSet::new(), HashSet::new());
        let (now, later) = waiting.into_iter().partition(|&position| {
            let Move { source, target, .. } = moves[position];
            let fits =
                !receivers.contains(&source) && !awaiting.contains(&source) && !givers.contains(&target);
            if fits {
                givers.insert(source);
                receivers.insert(target);
            } else {
                awaiting.insert(target);
            }
            fits
        });
        phases.push(now);
        waiting = later;
    }
    phases
}

/// Each master that these moves leave without slots, with the target of its last move.
pub fn emptied_masters<'a>(snapshot: &'a Snapshot, moves: &'a [Move]) -> impl Iterator<Item = Follower> + 'a {
    Move::by_source(moves).into_iter().filter_map(|(source, leaving)| {
        let is_emptied = (snapshot.member(source)?.slots() - &leaving).is_empty()
            && moves.iter().all(|it| it.target != source);
        let last = moves.iter().rfind(|it| it.source == source && is_emptied)?;
        Some(Follower { replica: source, master: last.target })
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::topology::testing::numbered_id;

    proptest! {
        #[test]
        fn no_phase_has_a_node_on_both_sides(pairs in proptest::collection::vec((0usize..5, 1usize..5), 0..12)) {
            let moves: Vec<Move> = pairs.iter().map(|&(source, offset)| Move {
                source: numbered_id(source),
                target: numbered_id((source + offset) % 5),
                slots: SlotSet::default(),
            }).collect();
            let phases = phases(&moves);
            for phase in &phases {
                prop_assert!(phase.iter().all(|&a| phase.iter().all(|&b| moves[a].source != moves[b].target)));
            }
            let mut all = phases.concat();
            all.sort_unstable();
            prop_assert_eq!(all, (0..moves.len()).collect::<Vec<_>>());
        }
    }
}
