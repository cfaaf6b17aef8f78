//! Settles who owns a slot when nodes say different things.

use std::cmp::Reverse;

use serde::Serialize;

use crate::plan::Move;
use crate::topology::{Member, NodeId, SlotSet, Snapshot};

/// For slots that several masters claim: each source must give up its claim to the target.
///
/// The target of a migration wins, so that the move is finished. Otherwise the highest epoch does,
/// as it would through gossip, but gossip would make the loser delete its keys.
pub fn surplus_claims(snapshot: &Snapshot) -> Vec<Move> {
    let mut releases = Vec::new();
    for slot in snapshot.contested().iter() {
        let claimants: Vec<&Member> =
            snapshot.masters().filter(|master| master.slots().contains(slot)).collect();
        let is_target = |id| claimants.iter().any(|other| other.own().migrating.get(&slot) == Some(&id));
        let rank = |claimant: &&&Member| Reverse((is_target(claimant.id()), claimant.own().epoch));
        let Some(winner) = claimants.iter().min_by_key(rank) else { continue };
        for loser in claimants.iter().filter(|claimant| claimant.id() != winner.id()) {
            Move::add_slot(&mut releases, loser.id(), winner.id(), slot);
        }
    }
    releases
}

/// Slots that `viewer` binds to another node than their `owner`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Misbinding {
    pub viewer: NodeId,
    pub owner: NodeId,
    pub slots: SlotSet,
}

/// Wrong bindings among slots that have one claimant. Gossip corrects one only while the owner has the
/// higher epoch; otherwise the viewer tells the owner to drop the slot.
pub fn misbindings(snapshot: &Snapshot) -> Vec<Misbinding> {
    let mut found = Vec::new();
    for viewer in &snapshot.members {
        let mut bound: SlotSet = viewer.view.peers().map(|peer| &peer.slots).collect();
        // A node ignores all news of a slot that it is importing, a failover of its owner included.
        bound |= &(&viewer.own().importing.keys().copied().collect() - viewer.slots());
        for owner in snapshot.masters() {
            let Some(seen) = viewer.view.get(owner.id()) else { continue };
            let slots = &(owner.slots() - &seen.slots) & &bound;
            if !slots.is_empty() {
                found.push(Misbinding { viewer: viewer.id(), owner: owner.id(), slots });
            }
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, snapshot};

    #[test]
    fn a_migration_target_beats_a_higher_epoch() {
        let cluster = snapshot(&[
            "A h:1 myself,master - 0 0 9 connected 0-9 [5->-B]",
            "B h:2 myself,master - 0 0 2 connected 5-6 10",
        ]);
        let release = |source, target, slots: &str| Move {
            source: id(source),
            target: id(target),
            slots: slots.parse().unwrap(),
        };
        assert_eq!(surplus_claims(&cluster), [release('a', 'b', "5"), release('b', 'a', "6")]);
    }

    #[test]
    fn only_slots_bound_to_the_wrong_node_are_misbound() {
        let cluster = snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 0-9",
            "A h:1 master - 0 0 1 connected 0-7\nB h:2 myself,master - 0 0 2 connected\nC h:3 master - 0 0 3 connected 9",
        ]);
        assert_eq!(
            misbindings(&cluster),
            [Misbinding { viewer: id('b'), owner: id('a'), slots: "9".parse().unwrap() }]
        );
    }
}
