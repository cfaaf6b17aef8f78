//! Closes open slots and brings stray keys home, for slots that have exactly one owner.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::plan::{Move, Refusal};
use crate::topology::{NodeId, Slot, SlotSet, Snapshot};

/// One master's part in a slot.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stake {
    pub node: NodeId,
    pub owns: bool,
    pub migrating_to: Option<NodeId>,
    pub importing: bool,
    /// Valkey copies marks to replicas, and only the master can clear them.
    pub replica_is_marked: bool,
    pub keys: u64,
}

impl Stake {
    fn is_marked(&self) -> bool {
        self.migrating_to.is_some() || self.importing || self.replica_is_marked
    }
}

/// Refuses unless every master has counted its keys in those of these slots that it does not own.
pub fn require_counts(snapshot: &Snapshot, slots: &SlotSet) -> Result<(), Refusal> {
    snapshot.masters().try_for_each(|master| {
        master.keys_in(&(slots - master.slots())).map(drop).map_err(Refusal::unknown(master))
    })
}

/// The masters that own, mark or hold keys of `slot`, in node order. To be called after [`require_counts`].
pub fn stakes(snapshot: &Snapshot, slot: Slot) -> Vec<Stake> {
    // A target that was failed over has passed its keys on to its successor.
    let successor = |target| snapshot.shard_of(target);
    let marked = snapshot.members.iter().map(|member| member.own());
    let marked = marked.filter(|own| own.migrating.contains_key(&slot) || own.importing.contains_key(&slot));
    let with_marked_replica: Vec<NodeId> = marked.filter_map(|own| own.master).collect();
    let stakes = snapshot.masters().map(|master| Stake {
        node: master.id(),
        owns: master.slots().contains(slot),
        migrating_to: master.own().migrating.get(&slot).copied().map(successor),
        importing: master.own().importing.contains_key(&slot),
        replica_is_marked: with_marked_replica.contains(&master.id()),
        keys: master.counted.as_ref().ok().and_then(|counted| counted.keys.get(&slot)).copied().unwrap_or(0),
    });
    stakes.filter(|stake| stake.owns || stake.is_marked() || stake.keys > 0).collect()
}

/// The slots that more than one master claims or holds keys of, with those masters in node order.
pub fn shared_slots(snapshot: &Snapshot) -> Result<BTreeMap<Slot, Vec<NodeId>>, Refusal> {
    require_counts(snapshot, &SlotSet::all())?;
    let held = Vec::from_iter(
        snapshot.masters().map(|master| (master.id(), master.slots() | &master.occupied_slots())),
    );
    let holders = |slot| {
        (slot, Vec::from_iter(held.iter().filter(|(_, slots)| slots.contains(slot)).map(|&(id, _)| id)))
    };
    Ok(SlotSet::overlap(held.iter().map(|(_, slots)| slots)).iter().map(holders).collect())
}

#[derive(Debug, Clone)]
pub struct Repair {
    pub slot: Slot,
    pub stakes: Vec<Stake>,
    pub owner: NodeId,
    /// The target of a half-done move, which is finished and never reversed.
    pub finish_to: Option<NodeId>,
}

impl Repair {
    /// Plans the repair of one slot. `None` unless exactly one master owns the slot.
    pub fn plan(slot: Slot, stakes: Vec<Stake>) -> Option<Self> {
        let [owner] = stakes.iter().filter(|stake| stake.owns).collect::<Vec<_>>()[..] else { return None };
        let has_begun = |target: &NodeId| {
            stakes
                .iter()
                .any(|stake| stake.node == *target && !stake.owns && (stake.importing || stake.keys > 0))
        };
        let (finish_to, owner) = (owner.migrating_to.filter(has_begun), owner.node);
        Some(Self { slot, stakes, owner, finish_to })
    }

    /// The repairs of those of `slots` that have exactly one owner.
    pub fn plan_all(snapshot: &Snapshot, slots: &SlotSet) -> Result<Vec<Self>, Refusal> {
        require_counts(snapshot, slots)?;
        Ok(slots.iter().filter_map(|slot| Self::plan(slot, stakes(snapshot, slot))).collect())
    }

    pub fn final_owner(&self) -> NodeId {
        self.finish_to.unwrap_or(self.owner)
    }

    /// Masters that are party to neither the ownership nor the move.
    pub fn bystanders(&self) -> impl Iterator<Item = &Stake> {
        self.stakes.iter().filter(|stake| stake.node != self.owner && Some(stake.node) != self.finish_to)
    }
}

/// Repairs in bulk, in the order of the fields.
#[derive(Debug, Default)]
pub struct Steps {
    /// An owner that stays must stop migrating, or it would redirect the keys that come home.
    pub close: BTreeMap<NodeId, SlotSet>,
    /// The target of a move must be importing before it can take a bystander's keys.
    pub reopen: Vec<Move>,
    /// Each source sends its keys to the target and closes the slot. This precedes the handover: a
    /// Valkey node still importing from the old owner would then seize the slot.
    pub gather: Vec<Gather>,
    pub finish: Vec<Move>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Gather {
    #[serde(flatten)]
    pub keys: Move,
    pub owner: NodeId,
}

impl Steps {
    pub fn of(repairs: &[Repair]) -> Self {
        let mut steps = Self::default();
        let mut gathers: BTreeMap<NodeId, Vec<Move>> = BTreeMap::new();
        for repair in repairs {
            let (slot, owner) = (repair.slot, repair.owner);
            if let Some(target) = repair.finish_to {
                Move::add_slot(&mut steps.finish, owner, target, slot);
                if repair.bystanders().next().is_some() {
                    Move::add_slot(&mut steps.reopen, owner, target, slot);
                }
            } else if repair.stakes.iter().any(|stake| stake.owns && stake.is_marked()) {
                steps.close.entry(owner).or_default().insert(slot);
            }
            for bystander in repair.bystanders() {
                if bystander.importing || bystander.keys > 0 {
                    Move::add_slot(
                        gathers.entry(owner).or_default(),
                        bystander.node,
                        repair.final_owner(),
                        slot,
                    );
                } else {
                    steps.close.entry(bystander.node).or_default().insert(slot);
                }
            }
        }
        for (owner, moves) in gathers {
            steps.gather.extend(moves.into_iter().map(|keys| Gather { keys, owner }));
        }
        steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::numbered_id;

    const MASTERS: usize = 3;

    /// Every state of one master: its mark, whether it imports, and whether it holds keys.
    fn every_stake(number: usize, owns: bool) -> Vec<Stake> {
        let mut stakes = Vec::new();
        // The last target is a node that is gone.
        for migrating_to in std::iter::once(None).chain((0..=MASTERS).map(|target| Some(numbered_id(target))))
        {
            for bits in 0..8 {
                let (importing, replica_is_marked, keys) = (bits & 1 == 1, bits & 2 == 2, bits >> 2);
                stakes.push(Stake {
                    node: numbered_id(number),
                    owns,
                    migrating_to,
                    importing,
                    replica_is_marked,
                    keys,
                });
            }
        }
        stakes
    }

    /// Carries out the steps under the servers' rules.
    fn apply(stakes: &mut [Stake], steps: &Steps) {
        let at = |id: NodeId| (0..MASTERS).find(|&number| numbered_id(number) == id).unwrap();
        let close = |stake: &mut Stake| {
            (stake.migrating_to, stake.importing, stake.replica_is_marked) = (None, false, false)
        };
        for &node in steps.close.keys() {
            close(&mut stakes[at(node)]);
        }
        for step in &steps.reopen {
            stakes[at(step.target)].importing = true;
        }
        for Gather { keys, owner } in &steps.gather {
            let target = &stakes[at(keys.target)];
            assert!(stakes[at(*owner)].owns);
            assert!(
                if target.owns { target.migrating_to.is_none() } else { target.importing },
                "keys would be redirected"
            );
            stakes[at(keys.target)].keys += std::mem::take(&mut stakes[at(keys.source)].keys);
            close(&mut stakes[at(keys.source)]);
        }
        for step in &steps.finish {
            let (source, target) = (at(step.source), at(step.target));
            assert!(stakes[source].owns);
            assert!((0..MASTERS).all(|other| other == source || other == target || !stakes[other].importing));
            stakes[target].keys += std::mem::take(&mut stakes[source].keys);
            (stakes[source].owns, stakes[target].owns) = (false, true);
            close(&mut stakes[source]);
            close(&mut stakes[target]);
        }
    }

    fn check(before: [Stake; MASTERS]) {
        let involved = before.iter().filter(|stake| stake.owns || stake.is_marked() || stake.keys > 0);
        let repair = Repair::plan(Slot::FIRST, involved.cloned().collect()).unwrap();
        let mut after = before.clone();
        apply(&mut after, &Steps::of(&[repair]));

        let owners: Vec<&Stake> = after.iter().filter(|stake| stake.owns).collect();
        assert_eq!(owners.len(), 1, "{before:?}");
        assert_eq!(owners[0].keys, before.iter().map(|stake| stake.keys).sum::<u64>(), "{before:?}");
        assert!(!after.iter().any(Stake::is_marked), "{before:?}");
        let half_done = before[1..]
            .iter()
            .find(|stake| before[0].migrating_to == Some(stake.node) && (stake.importing || stake.keys > 0));
        assert_eq!(owners[0].node, half_done.unwrap_or(&before[0]).node, "{before:?}");
    }

    #[test]
    fn every_small_state_ends_closed_with_all_keys_on_one_owner() {
        for owner in every_stake(0, true) {
            for second in every_stake(1, false) {
                for third in every_stake(2, false) {
                    check([owner.clone(), second.clone(), third]);
                }
            }
        }
    }

    #[test]
    fn a_slot_without_exactly_one_owner_is_not_planned() {
        let stake = |number, owns| every_stake(number, owns).remove(1);
        assert!(Repair::plan(Slot::FIRST, vec![stake(0, false)]).is_none());
        assert!(Repair::plan(Slot::FIRST, vec![stake(0, true), stake(1, true)]).is_none());
    }
}
