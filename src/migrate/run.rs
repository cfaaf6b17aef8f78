//! What the workers of one run share, and how they learn that they should stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use super::MoveOptions;
use super::throttle::Throttle;
use crate::signals::Signals;
use crate::topology::SlotSet;

/// What all workers of one run share.
pub struct Run<'a> {
    pub options: &'a MoveOptions,
    pub throttle: Option<Throttle>,
    signals: &'a Signals,
    has_failed: AtomicBool,
    unsettled: Mutex<SlotSet>,
}

impl<'a> Run<'a> {
    pub fn new(options: &'a MoveOptions, signals: &'a Signals) -> Self {
        Self {
            options,
            throttle: options.max_keys_per_second.map(Throttle::new),
            signals,
            has_failed: AtomicBool::new(false),
            unsettled: Mutex::default(),
        }
    }

    pub fn fail(&self) {
        self.has_failed.store(true, Ordering::SeqCst);
    }

    /// Notes slots that could not be closed, since a node that is down shows no marks.
    pub fn leave_unsettled(&self, slots: &SlotSet) {
        *self.unsettled.lock().unwrap_or_else(PoisonError::into_inner) |= slots;
    }

    pub fn unsettled(&self) -> SlotSet {
        self.unsettled.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn is_interrupted(&self) -> bool {
        self.signals.received()
    }

    /// Whether no more slots are to be opened.
    pub fn is_stopping(&self) -> bool {
        self.is_interrupted() || self.has_failed.load(Ordering::SeqCst)
    }
}
