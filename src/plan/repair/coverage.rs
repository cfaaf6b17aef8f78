//! Finds owners for slots that nobody claims.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use super::open_slots::Stake;
use crate::plan::Holding;
use crate::topology::{NodeId, Slot, SlotSet};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    NoKeys,
    OneHolder,
    SeveralHolders,
}

/// Slots of one kind, which the operator accepts or declines together.
#[derive(Debug, Clone, Default)]
pub struct Group {
    pub owners: BTreeMap<NodeId, SlotSet>,
}

impl Group {
    pub fn slots(&self) -> SlotSet {
        self.owners.values().collect()
    }
}

/// Chooses an owner for each slot. A slot goes to a master that has keys of it or was importing it. Among
/// those, first to one that its peers still credit with the slot, whose copies clients were served, and last
/// to the one with most keys. The rest are dealt in runs, toward equal slot counts.
pub fn plan(
    masters: &[Holding],
    uncovered: &BTreeMap<Slot, Vec<Stake>>,
    is_credited: impl Fn(NodeId, Slot) -> bool,
) -> BTreeMap<Kind, Group> {
    let mut groups: BTreeMap<Kind, Group> = BTreeMap::new();
    let mut unwanted = SlotSet::default();
    for (&slot, stakes) in uncovered {
        let kind = match stakes.iter().filter(|stake| stake.keys > 0).count() {
            0 => Kind::NoKeys,
            1 => Kind::OneHolder,
            _ => Kind::SeveralHolders,
        };
        let candidates = stakes.iter().filter(|stake| stake.keys > 0 || stake.importing);
        let claim =
            |stake: &Stake| (stake.keys > 0, is_credited(stake.node, slot), stake.importing, stake.keys);
        match candidates.min_by_key(|stake| Reverse(claim(stake))) {
            Some(stake) => groups.entry(kind).or_default().owners.entry(stake.node).or_default().insert(slot),
            None => unwanted.insert(slot),
        }
    }
    let mut masters = masters.to_vec();
    for master in &mut masters {
        master.slots |= &groups.values().filter_map(|group| group.owners.get(&master.id)).collect();
    }
    for (master, slots) in
        masters.iter().zip(deal(&masters, &unwanted)).filter(|(_, slots)| !slots.is_empty())
    {
        *groups.entry(Kind::NoKeys).or_default().owners.entry(master.id).or_default() |= &slots;
    }
    groups
}

/// How many slots each master takes, if each goes to the emptiest.
fn quotas(masters: &[Holding], count: usize) -> Vec<usize> {
    let mut quotas = vec![0; masters.len()];
    for _ in 0..count {
        if let Some(emptiest) =
            (0..masters.len()).min_by_key(|&master| masters[master].slots.len() + quotas[master])
        {
            quotas[emptiest] += 1;
        }
    }
    quotas
}

/// Each master's part of `slots`, toward equal slot counts.
pub fn deal(masters: &[Holding], slots: &SlotSet) -> Vec<SlotSet> {
    let mut quotas = quotas(masters, slots.len());
    let mut dealt = vec![SlotSet::default(); masters.len()];
    let owner_of = |index: Option<usize>| {
        let slot = Slot::new(index?)?;
        masters.iter().position(|master| master.slots.contains(slot))
    };
    // A gap's neighbours take from their own ends first, which adds no range.
    let mut left = SlotSet::default();
    for (first, last) in slots.ranges() {
        let mut gap = SlotSet::range(first, last);
        if let Some(below) = owner_of(first.index().checked_sub(1)) {
            let taken = gap.take_lowest(quotas[below]);
            quotas[below] -= taken.len();
            dealt[below] |= &taken;
        }
        if let Some(above) = owner_of(Some(last.index() + 1)) {
            let taken: SlotSet = gap.iter().rev().take(quotas[above]).collect();
            quotas[above] -= taken.len();
            gap = &gap - &taken;
            dealt[above] |= &taken;
        }
        left |= &gap;
    }
    for (share, quota) in dealt.iter_mut().zip(quotas) {
        *share |= &left.take_lowest(quota);
    }
    dealt
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::testing::{any_cluster, holdings};
    use crate::topology::testing::numbered_id;

    #[test]
    fn holders_decide_the_kind_and_the_owner() {
        let stake = |number, keys| Stake {
            node: numbered_id(number),
            owns: false,
            migrating_to: None,
            importing: false,
            replica_is_marked: false,
            keys,
        };
        let slot = |number| Slot::new(number).unwrap();
        let uncovered = BTreeMap::from([
            (slot(16380), vec![stake(0, 2), stake(1, 4)]),
            (slot(16381), vec![]),
            (slot(16382), vec![stake(0, 1)]),
            (slot(16383), vec![stake(0, 2), stake(1, 4)]),
        ]);
        let groups = plan(&holdings(&[8000, 8000, 380]), &uncovered, |node, at| {
            (node, at) == (numbered_id(0), slot(16380))
        });
        let owners = |kind| {
            groups[&kind].owners.iter().map(|(&id, slots)| (id, slots.to_string())).collect::<Vec<_>>()
        };
        assert_eq!(owners(Kind::NoKeys), [(numbered_id(2), "16381".into())]);
        assert_eq!(owners(Kind::OneHolder), [(numbered_id(0), "16382".into())]);
        assert_eq!(
            owners(Kind::SeveralHolders),
            [(numbered_id(0), "16380".into()), (numbered_id(1), "16383".into())]
        );
    }

    proptest! {
        #[test]
        fn a_lost_masters_slots_go_in_few_runs_to_the_emptiest(mut masters in any_cluster(10), lost in 0usize..10) {
            let gap = masters.remove(lost % masters.len()).slots;
            let dealt = deal(&masters, &gap);
            prop_assert_eq!(dealt.iter().map(SlotSet::len).sum::<usize>(), gap.len());
            prop_assert_eq!(dealt.iter().collect::<SlotSet>(), gap);
            prop_assert!(dealt.iter().all(|share| share.ranges().count() <= 1));
            let sizes: Vec<usize> = masters.iter().zip(&dealt).map(|(master, share)| master.slots.len() + share.len()).collect();
            let least = sizes.iter().min().unwrap();
            prop_assert!(sizes.iter().zip(&dealt).all(|(size, share)| share.is_empty() || *size <= least + 1));
        }
    }
}
