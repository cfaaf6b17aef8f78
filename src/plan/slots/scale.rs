//! The moves that take a master out, bring one in, or give one certain slots.

use std::cmp::Reverse;

use super::moves::Move;
use crate::plan::Holding;
use crate::plan::repair::coverage;
use crate::topology::{NodeId, SLOT_COUNT, SlotSet};

/// Fills up the emptiest of the others. No slot but the leaver's moves. `None` if it is the only master.
pub fn drain(masters: &[Holding], leaver: NodeId) -> Option<Vec<Move>> {
    let (leaving, others): (Vec<_>, Vec<_>) = masters.iter().cloned().partition(|master| master.id == leaver);
    let slots: SlotSet = leaving.iter().map(|master| &master.slots).collect();
    let shares = others.iter().zip(coverage::deal(&others, &slots)).filter(|(_, slots)| !slots.is_empty());
    let moves = shares.map(|(master, slots)| Move { source: leaver, target: master.id, slots });
    (!others.is_empty() || slots.is_empty()).then(|| moves.collect())
}

/// Takes from the fullest masters until the newcomer has an equal share. Empty masters are left out.
pub fn give_share(masters: &[Holding], newcomer: NodeId) -> Vec<Move> {
    let involved = masters.iter().filter(|master| master.id == newcomer || !master.slots.is_empty());
    give_shares(&Vec::from_iter(involved.cloned()), &[newcomer])
}

/// Takes from the fullest of the other masters until each of the `receivers` has an equal share.
pub fn give_shares(masters: &[Holding], receivers: &[NodeId]) -> Vec<Move> {
    let (receivers, mut givers): (Vec<_>, Vec<_>) =
        masters.iter().cloned().partition(|master| receivers.contains(&master.id));
    let lack = |receiver: &Holding| (SLOT_COUNT / masters.len()).saturating_sub(receiver.slots.len());
    let mut quotas = vec![0; givers.len()];
    for _ in 0..receivers.iter().map(lack).sum() {
        let fullest = (0..givers.len())
            .min_by_key(|&giver| Reverse(givers[giver].slots.len().saturating_sub(quotas[giver])));
        fullest.into_iter().for_each(|giver| quotas[giver] += 1);
    }
    let mut moves = Vec::new();
    for receiver in &receivers {
        let mut wanted = lack(receiver);
        for (giver, quota) in givers.iter_mut().zip(&mut quotas) {
            let slots = giver.slots.take_lowest(wanted.min(*quota));
            (wanted, *quota) = (wanted - slots.len(), *quota - slots.len());
            moves.extend((!slots.is_empty()).then_some(Move {
                source: giver.id,
                target: receiver.id,
                slots,
            }));
        }
    }
    moves
}

/// Takes `slots` from whoever owns them.
pub fn hand_to(masters: &[Holding], target: NodeId, slots: &SlotSet) -> Vec<Move> {
    let givers = masters.iter().filter(|master| master.id != target);
    let moves = givers.map(|master| Move { source: master.id, target, slots: &master.slots & slots });
    moves.filter(|step| !step.slots.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::testing::{any_cluster, apply, holdings};
    use crate::topology::Slot;
    use crate::topology::testing::numbered_id;

    #[test]
    fn the_last_master_cannot_be_drained() {
        assert_eq!(drain(&holdings(&[SLOT_COUNT]), numbered_id(0)), None);
    }

    proptest! {
        #[test]
        fn a_drain_moves_only_the_leavers_slots_and_fills_the_emptiest(mut masters in any_cluster(10), leaver in 0usize..10) {
            let leaver = masters[leaver % masters.len()].id;
            let moves = drain(&masters, leaver).unwrap();
            apply(&mut masters, &moves);
            let size = |id| masters.iter().find(|master| master.id == id).unwrap().slots.len();
            let least = masters.iter().filter(|master| master.id != leaver).map(|master| master.slots.len()).min().unwrap();
            prop_assert_eq!(size(leaver), 0);
            prop_assert!(moves.iter().all(|step| step.source == leaver && size(step.target) <= least + 1));
        }

        #[test]
        fn a_newcomer_gets_its_share_once(mut masters in any_cluster(10)) {
            let (newcomer, owners) = (numbered_id(99), masters.iter().filter(|master| !master.slots.is_empty()).count());
            masters.push(Holding { id: newcomer, slots: SlotSet::default() });
            let moves = give_share(&masters, newcomer);
            apply(&mut masters, &moves);
            prop_assert_eq!(masters.last().unwrap().slots.len(), SLOT_COUNT / (owners + 1));
            prop_assert_eq!(give_share(&masters, newcomer), []);
        }

        #[test]
        fn exactly_the_named_slots_are_handed_over(
            mut masters in any_cluster(10),
            slots in proptest::collection::vec(0..SLOT_COUNT, 1..50),
        ) {
            let slots: SlotSet = slots.into_iter().filter_map(Slot::new).collect();
            let expected = &masters[0].slots | &slots;
            let moves = hand_to(&masters, numbered_id(0), &slots);
            apply(&mut masters, &moves);
            prop_assert_eq!(&masters[0].slots, &expected);
        }
    }
}
