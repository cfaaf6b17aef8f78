//! Decisions, as pure functions from values to plans. One input always gives one plan.

pub mod advice;
pub mod data;
pub mod diagnosis;
pub mod repair;
pub mod roles;
pub mod slots;
mod step;

pub use slots::moves::Move;
pub use step::{Follower, Meeting, Plan, Purpose, RemovalAction, Step};

use crate::topology::{Member, NodeId, SlotSet, Snapshot};

/// A master and its slots.
#[derive(Debug, Clone)]
pub struct Holding {
    pub id: NodeId,
    pub slots: SlotSet,
}

impl Holding {
    pub fn all(snapshot: &Snapshot) -> Vec<Self> {
        snapshot.masters().map(Self::from).collect()
    }
}

impl From<&Member> for Holding {
    fn from(member: &Member) -> Self {
        Self { id: member.id(), slots: member.slots().clone() }
    }
}

/// The originals round differently, and a script may count on either's slot numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arithmetic {
    /// 64-bit floats.
    Ruby,
    /// 32-bit floats.
    C,
}

impl Arithmetic {
    /// Rounds the result of one operation to this width. For `+ - * /` on 32-bit operands, going
    /// through 64 bits gives the very result of a 32-bit operation.
    fn narrow(self, value: f64) -> f64 {
        match self {
            Self::Ruby => value,
            Self::C => f64::from(value as f32),
        }
    }
}

#[cfg(test)]
pub mod testing {
    use proptest::prelude::*;

    use super::*;
    use crate::topology::SLOT_COUNT;
    use crate::topology::testing::numbered_id;

    pub fn holdings(sizes: &[usize]) -> Vec<Holding> {
        let mut free = SlotSet::all();
        let holding = |(number, &size)| Holding { id: numbered_id(number), slots: free.take_lowest(size) };
        sizes.iter().enumerate().map(holding).collect()
    }

    /// Up to `most` masters, some perhaps empty, that cover every slot.
    pub fn any_cluster(most: usize) -> impl Strategy<Value = Vec<Holding>> {
        let cut = prop_oneof![9 => 0..=SLOT_COUNT, 1 => Just(0)];
        proptest::collection::vec(cut, 1..most).prop_map(|mut cuts| {
            cuts.extend([0, SLOT_COUNT]);
            cuts.sort_unstable();
            holdings(&cuts.windows(2).map(|pair| pair[1] - pair[0]).collect::<Vec<_>>())
        })
    }

    pub fn any_arithmetic() -> impl Strategy<Value = Arithmetic> {
        prop_oneof![Just(Arithmetic::Ruby), Just(Arithmetic::C)]
    }

    /// Applies moves as the servers would, refusing a slot that its source does not own.
    pub fn apply(masters: &mut [Holding], moves: &[Move]) {
        for step in moves {
            assert!(step.source != step.target && !step.slots.is_empty());
            let source = masters.iter_mut().find(|master| master.id == step.source).unwrap();
            assert_eq!(&source.slots & &step.slots, step.slots);
            source.slots = &source.slots - &step.slots;
            masters.iter_mut().find(|master| master.id == step.target).unwrap().slots |= &step.slots;
        }
        assert_eq!(masters.iter().map(|master| master.slots.len()).sum::<usize>(), SLOT_COUNT);
        assert_eq!(masters.iter().map(|master| &master.slots).collect::<SlotSet>(), SlotSet::all());
    }
}
