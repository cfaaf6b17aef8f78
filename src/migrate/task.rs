//! One move, and what is known of it.

use super::pair::Pair;
use super::restart_check::RestartCheck;
use crate::node::SlotKeys;
use crate::topology::{JobApi, SlotSet};

/// One move, with what has been learned about it.
pub struct Task {
    pub step: usize,
    pub pair: Pair,
    pub left: SlotSet,
    pub counts: SlotKeys,
    pub bytes_per_key: u64,
    pub restart_check: RestartCheck,
    /// `None` for the key-by-key mover.
    pub api: Option<JobApi>,
}
