//! What outlives a failed attempt at one set of slots.

use std::collections::HashSet;

use super::big_keys::BigKeyGuard;
use super::doubts::Doubts;
use super::empty_on_target::EmptyOnTarget;
use crate::migrate::event::Report;
use crate::migrate::pace::weight_of;
use crate::migrate::{Event, Key};
use crate::node::Listing;
use crate::topology::{Slot, SlotKeys};

#[derive(Default)]
pub struct Progress<'a> {
    pub moved: SlotKeys,
    /// The keys that were found before their slots opened, and have yet to be sent.
    pub listing: Listing,
    /// Keys for which the throttle was waited out before their slots opened.
    pub admitted: usize,
    /// Sent without a confirmation, so the target may hold a stale copy of our own making.
    pub unconfirmed: HashSet<Key>,
    pub doubts: Doubts,
    pub empty_on_target: EmptyOnTarget,
    pub big_keys: BigKeyGuard<'a>,
}

impl Progress<'_> {
    /// How many listed keys a slot has, and their weight.
    pub fn load_of(&self, slot: Slot) -> (usize, f64) {
        self.listing.keys_of(slot).fold((0, 0.0), |(keys, weight), key| (keys + 1, weight + weight_of(key.1)))
    }

    pub fn count(&mut self, slot: Slot, keys: usize, report: Report) {
        *self.moved.entry(slot).or_default() += keys as u64;
        report(Event::KeysMoved(keys as u64));
    }
}
