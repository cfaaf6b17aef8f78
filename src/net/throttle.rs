//! `--max-keys-per-second`.

use std::num::NonZeroU64;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::lock;

/// How far the run may fall behind its rate and then catch up, which covers its handovers.
const CREDIT: Duration = Duration::from_millis(100);
const BURST: Duration = Duration::from_millis(50);

/// Holds all workers together to a number of keys per second.
pub struct Throttle {
    rate: f64,
    paid_until: Mutex<Option<Instant>>,
}

impl Throttle {
    pub fn new(rate: NonZeroU64) -> Self {
        Self { rate: rate.get() as f64, paid_until: Mutex::new(None) }
    }

    pub fn keys_in(&self, time: Duration) -> u64 {
        ((self.rate * time.as_secs_f64()) as u64).max(1)
    }

    /// The most keys to send at once.
    pub fn keys_in_burst(&self) -> usize {
        self.keys_in(BURST) as usize
    }

    /// Counts `keys` more, and gives the moment at which they may go.
    pub fn charge(&self, keys: usize) -> Instant {
        let now = Instant::now();
        let mut paid_until = lock(&self.paid_until);
        let start = paid_until.map_or(now, |paid| paid.max(now.checked_sub(CREDIT).unwrap_or(now)));
        *paid_until.insert(start + Duration::from_secs_f64(keys as f64 / self.rate))
    }
}
