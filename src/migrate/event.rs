//! What a move reports as it goes, and how its workers learn that they should stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use super::throttle::Throttle;
use super::{Key, MoveOptions};
use crate::cluster::JobApi;
use crate::signals::Signals;
use crate::topology::{Address, Slot, SlotSet};

/// `step` is a position in the list of moves.
#[derive(Debug)]
pub enum Event {
    Counted {
        keys: u64,
    },
    Started {
        step: usize,
    },
    KeysMoved(u64),
    JobStarted {
        step: usize,
        api: JobApi,
        name: String,
        slots: usize,
    },
    /// Slots that their target now owns, each with its number of keys.
    SlotsMoved {
        step: usize,
        slots: Vec<(Slot, u64)>,
        by: Option<JobApi>,
    },
    Finished {
        step: usize,
    },
    Notice(Notice),
}

#[derive(Debug)]
pub enum Notice {
    BigKey {
        key: Key,
        bytes: u64,
        node: Address,
    },
    Replaced {
        keys: usize,
        node: Address,
    },
    Evicted {
        keys: u64,
        node: Address,
    },
    ReplicaBehind {
        replica: Address,
    },
    /// A Valkey target that may be replaced by a replica has gone, with importing marks on its disk.
    MarkedTargetGone {
        target: Address,
    },
    /// After a failover, the masters that now serve the open slots could not be marked.
    SuccessorUnmarked {
        why: String,
    },
    Restarted {
        node: Address,
    },
    FallingBack {
        source: Address,
        target: Address,
        why: String,
    },
    Stopping,
}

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

    /// No more slots are to be opened.
    pub fn is_stopping(&self) -> bool {
        self.is_interrupted() || self.has_failed.load(Ordering::SeqCst)
    }
}

pub type Report<'a> = &'a mut dyn FnMut(Event);
