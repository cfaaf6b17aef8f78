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
    /// By default it follows from the number of masters.
    pub parallel: Option<NonZeroUsize>,
    /// The most that we take of a node's time, as a fraction.
    pub max_load: Option<f64>,
    /// About how long one burst may hold the source.
    pub max_stall: Duration,
    pub keys_per_migrate: Option<NonZeroUsize>,
    pub max_keys_per_second: Option<NonZeroU64>,
    /// MIGRATE's own timeout; by default it follows from the node timeout.
    pub migrate_timeout: Option<Duration>,
}

impl MoveOptions {
    pub const DEFAULT_MAX_STALL: Duration = Duration::from_millis(2);

    /// How many moves may run at once. Each needs a source of its own, and a thread.
    pub fn most_moves(&self, masters: usize) -> usize {
        self.parallel.map_or(masters.clamp(4, 32), usize::from)
    }

    /// Why the slots cannot move atomically, if the options already say so.
    pub fn obstacle_to_jobs(&self) -> Option<&'static str> {
        match self.engine {
            Engine::Keys => Some("--engine keys was given, or this is a repair"),
            Engine::Auto if self.replace => Some("--replace needs each key to be compared"),
            Engine::Auto if self.is_throttled() => Some("an atomic migration cannot be throttled"),
            _ => None,
        }
    }

    pub fn is_throttled(&self) -> bool {
        self.max_keys_per_second.is_some() || self.max_load.is_some()
    }
}
