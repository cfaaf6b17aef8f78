//! Decisions, as pure functions from values to plans. One input always gives one plan.

pub mod data;
mod model;
mod refusal;
pub mod support;

pub mod hotspots;
pub mod repair;
pub mod roles;
pub mod shape;
pub mod slots;
mod step;
#[cfg(test)]
pub mod testing;

pub use refusal::Refusal;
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
