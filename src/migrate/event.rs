//! What a move reports as it goes.

use super::Key;
use crate::error::NodeError;
use crate::node::Evictions;
use crate::plan::slots::big_keys::BigKey;
use crate::topology::{Address, JobApi, Slot};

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
    /// One move begins or ceases to pause for the sake of its nodes' clients.
    Yielding(bool),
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
    /// It is about to move.
    BigKey(BigKey),
    /// Our user may not ask this source for the size of a key.
    KeysUnsized {
        source: Address,
    },
    TimeoutsRaised,
    TimeoutStaysRaised(NodeError),
    /// Clients may have deleted these keys on the source, and `node` may have them all the same.
    KeysInDoubt {
        keys: Vec<Key>,
        node: Address,
    },
    Replaced {
        keys: usize,
        node: Address,
    },
    Evicted(Evictions),
    ReplicaBehind {
        replica: String,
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
    /// The slots move key by key, since the replication user lacks these rights for an atomic job.
    JobLacksRights {
        target: Address,
        user: String,
        rules: String,
    },
    Stopping,
}

pub type Report<'a> = &'a mut dyn FnMut(Event);
