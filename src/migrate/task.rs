//! One move, and what is known of it.

use super::pair::Pair;
use super::restart_check::RestartCheck;
use crate::node::KnownSizes;
use crate::topology::{JobApi, SlotKeys, SlotSet};

/// One move, with what has been learned about it.
pub struct Task {
    pub step: usize,
    pub pair: Pair,
    pub left: SlotSet,
    pub counts: SlotKeys,
    pub bytes_per_key: u64,
    pub sizes: KnownSizes,
    /// Whether other sources may send keys to its target meanwhile.
    pub shares_target: bool,
    pub restart_check: RestartCheck,
    /// The replication user, and the ACL rules for lack of which no job is used.
    pub missing_rights: Option<(String, String)>,
    /// `None` for the key-by-key mover.
    pub api: Option<JobApi>,
}
