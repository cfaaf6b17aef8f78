//! How slots are to be moved.

use std::num::{NonZeroU64, NonZeroUsize};
use std::time::Duration;

use crate::error::Allowed;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Engine {
    /// Atomic where both nodes offer it, else key by key
    Auto,
    /// The servers' own slot migration (Redis 8.4, Valkey 9)
    Atomic,
    /// SETSLOT and MIGRATE
    Keys,
}

#[derive(Debug, Clone)]
pub struct MoveOptions {
    pub engine: Engine,
    /// Of two different copies of a key, keep the one that clients were being served.
    pub replace: bool,
    pub allowed: Allowed,
    pub parallel: NonZeroUsize,
    /// About how long one burst may hold the source.
    pub max_stall: Duration,
    pub keys_per_migrate: Option<NonZeroUsize>,
    pub max_keys_per_second: Option<NonZeroU64>,
    /// MIGRATE's own timeout; by default it follows from the node timeout.
    pub migrate_timeout: Option<Duration>,
}

impl MoveOptions {
    pub const DEFAULT_MAX_STALL: Duration = Duration::from_millis(2);
}
