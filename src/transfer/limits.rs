//! How much a data command may ask of the servers at a time. All of its threads share these limits.

use std::num::NonZeroU64;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::cluster::Router;
use crate::error::{Allowed, NodeError, Result};
use crate::net::{Throttle, lock};
use crate::node::{Evictions, MemoryGuard, ReadGuard};

/// What one batch reads at most, by the memory that its keys take.
const MOST_BATCH_BYTES: u64 = 1 << 20;
const LEAST_BATCH_BYTES: u64 = 16 << 10;
/// A batch takes this part of a server's free memory at most. The server holds each value twice on its way out.
const PART_OF_ROOM: u64 = 8;
/// A server needs this many times a value's size to dump it: for the dump as it grows, and for the reply.
const DUMP_MEMORY: u64 = 3;
/// With several batches under way, no server waits while we talk to another.
const LANES: usize = 4;
/// A reading of memory misses the batches that are under way. With less room than this, there is only one.
const ROOM_FOR_LANES: u64 = 256 << 20;

/// `--max-load`, as a fraction, and `--max-keys-per-second`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Pace {
    pub max_load: Option<f64>,
    pub max_keys_per_second: Option<NonZeroU64>,
}

pub struct Limits {
    pub allowed: Allowed,
    max_load: Option<f64>,
    throttle: Option<Throttle>,
    reads: Mutex<ReadGuard>,
    writes: Mutex<MemoryGuard>,
    /// The lowest `client-output-buffer-limit` of the servers that are read from.
    reply_limit: AtomicU64,
}

impl Limits {
    pub fn new(pace: Pace, allowed: Allowed, writes: MemoryGuard) -> Self {
        Self {
            allowed,
            max_load: pace.max_load,
            throttle: pace.max_keys_per_second.map(Throttle::new),
            reads: Mutex::new(ReadGuard::new(allowed)),
            writes: Mutex::new(writes),
            reply_limit: u64::MAX.into(),
        }
    }

    /// Connections of our own to a router's servers, which yield to their clients.
    pub fn connect(&self, router: &Router) -> Router {
        let mut router = router.new_connections();
        router.yield_to_clients(self.max_load);
        router
    }

    /// Watches the memory of the masters that are read from, and learns how large their replies may be.
    pub fn watch(&self, router: &mut Router) -> Result<(), NodeError> {
        let limits =
            router.ask_masters(|node| lock(&self.reads).watch(node).and_then(|()| node.reply_limit()))?;
        self.reply_limit.fetch_min(limits.into_iter().flatten().min().unwrap_or(u64::MAX), Ordering::Relaxed);
        Ok(())
    }

    /// Watches the memory of the masters as they are now, and of no others. A former one may be frozen, and would
    /// cost a timeout each time.
    pub fn watch_only(&self, router: &mut Router) -> Result<(), NodeError> {
        router.ask_masters(|node| lock(&self.reads).watch(node))?;
        lock(&self.reads).keep_only(&router.masters());
        Ok(())
    }

    /// What one batch or one dump may take of a server's reply buffer.
    fn most_reply_bytes(&self) -> u64 {
        self.reply_limit.load(Ordering::Relaxed) / 2
    }

    /// How many batches may be under way at once.
    pub fn lanes(&self) -> Result<usize> {
        let room = self.room_to_read()?.min(lock(&self.writes).room().unwrap_or(u64::MAX));
        Ok(if room < ROOM_FOR_LANES || self.max_load.is_some() { 1 } else { LANES })
    }

    /// The least free memory of the servers that are read from. It fails if one has begun to evict.
    fn room_to_read(&self) -> Result<u64> {
        lock(&self.reads).room()
    }

    /// How many bytes the next batch may read.
    pub fn batch_bytes(&self) -> Result<u64> {
        Ok((self.room_to_read()? / PART_OF_ROOM)
            .min(self.most_reply_bytes())
            .clamp(LEAST_BATCH_BYTES, MOST_BATCH_BYTES))
    }

    pub fn has_room_to_dump(&self, bytes: u64) -> Result<bool> {
        Ok(bytes.saturating_mul(DUMP_MEMORY) <= self.room_to_read()? && bytes <= self.most_reply_bytes())
    }

    /// Whether a value can be dumped without a server evicting that must not. It may lack the room all the same.
    pub fn may_dump(&self, bytes: u64) -> bool {
        !lock(&self.reads).would_evict(bytes.saturating_mul(DUMP_MEMORY))
    }

    /// Fails if a key that is missing from the source may have been evicted against the operator's will.
    pub fn confirm_source_lost_nothing(&self) -> Result<()> {
        lock(&self.reads).confirm_no_loss().map(drop)
    }

    /// To be called before `bytes` are sent to the cluster.
    pub fn require_room_to_write(&self, bytes: u64) -> Result<()> {
        lock(&self.writes).require_room(bytes, Duration::ZERO)
    }

    /// Fails if the cluster has evicted keys against the operator's will, by a fresh reading.
    pub fn confirm_cluster_lost_nothing(&self) -> Result<()> {
        lock(&self.writes).finish().map(drop)
    }

    /// The most keys to take at once.
    pub fn most_keys(&self) -> usize {
        self.throttle.as_ref().map_or(usize::MAX, Throttle::keys_in_burst)
    }

    /// Waits until this many more keys may go.
    pub fn admit(&self, keys: usize) {
        if let Some(throttle) = &self.throttle {
            std::thread::sleep(throttle.charge(keys).saturating_duration_since(Instant::now()));
        }
    }

    /// Gives the evictions that were accepted beforehand, on either side, and fails on any other.
    pub fn finish(&self) -> Result<Vec<Evictions>> {
        let mut accepted = lock(&self.reads).confirm_no_loss()?;
        accepted.extend(lock(&self.writes).finish()?);
        Ok(accepted)
    }
}
