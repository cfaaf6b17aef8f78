//! Knows the slots in which a key that both nodes hold can only be a move's own stale copy.
//!
//! MIGRATE sends its keys again by itself when its connection breaks, and then reports only that the
//! target has them. Clients go on changing the source's copies.

use crate::error::NodeError;
use crate::migrate::pair::Pair;
use crate::node::RestartWatch;
use crate::topology::{Slot, SlotSet};

/// Slots of which the target had no key when they opened.
#[derive(Default)]
pub struct EmptyOnTarget {
    slots: SlotSet,
    /// The same for slots that have yet to open.
    closed: SlotSet,
    source: RestartWatch,
}

impl EmptyOnTarget {
    /// Notes which of the slots are empty on the target. Call it while the target imports the slots, and
    /// before the source marks them.
    pub fn note(&mut self, pair: &mut Pair, slots: &SlotSet) -> Result<(), NodeError> {
        self.confirm(pair)?;
        self.closed = slots - &pair.target.node.occupied_slots(slots)?;
        Ok(())
    }

    /// Notes that the source has marked these slots.
    pub fn open(&mut self, slots: &SlotSet) {
        self.slots |= &(slots & &self.closed);
    }

    /// Forgets the slots for which this no longer holds. A source that has restarted, or lost its mark,
    /// may again hold a key that had left it, and the target's copy may then have clients' writes.
    pub fn confirm(&mut self, pair: &mut Pair) -> Result<(), NodeError> {
        let source = &mut pair.source.node;
        if !self.slots.is_empty() {
            self.slots = &self.slots & &source.view()?.own().open_slots();
        }
        // After the view, which would have found a connection that is dead without a sign.
        if self.source.has_restarted(source)? {
            (self.slots, self.closed) = Default::default();
        }
        Ok(())
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.slots.contains(slot)
    }
}
