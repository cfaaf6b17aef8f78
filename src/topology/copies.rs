//! Second copies of what should exist once: of a node, or of keys that the cluster serves.

use super::{Address, NodeId, SlotSet};

/// Servers that answer with one node ID, as after a machine was cloned.
#[derive(Debug, Clone)]
pub struct Twins {
    pub id: NodeId,
    pub addresses: [Address; 2],
}

/// How many of some keys of a node the owners of their slots have too.
#[derive(Debug, Clone, Copy, Default)]
pub struct Overlap {
    pub sampled: usize,
    pub served: usize,
}

impl Overlap {
    pub fn is_a_copy(self) -> bool {
        self.served * 2 > self.sampled
    }
}

/// Keys that a master has read from an RDB file, in slots that it does not own.
#[derive(Debug, Clone)]
pub struct OldKeys {
    pub count: u64,
    pub slots: SlotSet,
    pub overlap: Overlap,
}
