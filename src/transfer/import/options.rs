//! What the operator has chosen for an import.

use std::num::NonZeroUsize;
use std::time::Duration;

use crate::error::Allowed;
use crate::plan::data::Existing;
use crate::transfer::{KeyFilter, Pace};

#[derive(Debug, Clone)]
pub struct Options {
    pub copy: bool,
    pub existing: Existing,
    pub filter: KeyFilter,
    pub loads_functions: bool,
    pub pace: Pace,
    pub relay: bool,
    pub keys_per_migrate: Option<NonZeroUsize>,
    pub timeout: Duration,
    /// Whether a key that the cluster already has ends the run, as it does redis-cli's.
    pub stops_at_collision: bool,
    /// Whether it may succeed without what the originals leave behind too.
    pub may_leave_data: bool,
    /// Whether the source's other databases are meant to stay behind.
    pub leaves_other_databases: bool,
    pub allowed: Allowed,
    /// The cluster's database.
    pub database: u32,
}
