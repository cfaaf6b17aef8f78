//! How a later run knows that a new master has yet to get all of its share.
//!
//! A master with few slots may have been left half filled, or may have been given few on purpose, by weight or by
//! load. There is no journal to tell, so the slots themselves do. A new master first gets its bookmark: four slots
//! that are two apart, at a place that follows from its ID. It keeps just those of that place until it has its
//! share. No other command leaves such a pattern, and it outlives a restart or a failover.

use crate::topology::{NodeId, SLOT_COUNT, Slot, SlotSet};

const SLOTS: usize = 4;
/// The slots, and a gap on both sides of each.
const WIDTH: usize = 2 * SLOTS + 1;

#[derive(Debug, Clone)]
pub struct Bookmark {
    pub slots: SlotSet,
    /// The slots with their gaps.
    pub place: SlotSet,
}

impl Bookmark {
    pub fn of(node: NodeId) -> Self {
        let first = Slot::of_key(node.as_str().as_bytes()).index().min(SLOT_COUNT - WIDTH);
        let place = || (first..first + WIDTH).filter_map(Slot::new);
        Self { slots: place().skip(1).step_by(2).collect(), place: place().collect() }
    }

    /// Whether a master with these slots has the bookmark, or has nothing but a part of it.
    pub fn is_held_with(&self, owned: &SlotSet) -> bool {
        (owned & &self.place) == self.slots || (owned - &self.slots).is_empty()
    }
}
