//! Keeps our reads from filling a server's memory. A reply waits there until we have read it, and counts
//! against maxmemory.

use std::time::Duration;

use super::memory_watch::MemoryWatch;
use super::{ClusterNode, Evictions};
use crate::error::{Allowed, Guard, NodeError, Problem, Result};
use crate::net::Wait;
use crate::topology::Address;

/// Memory is read again after this time.
const FRESH: Duration = Duration::from_millis(50);
/// With less room, a server that evicts is not read from.
const LEAST_ROOM: u64 = 256 << 10;
/// A full cache has no room, and makes this much by evicting once.
const ROOM_OF_A_FULL_CACHE: u64 = 1 << 20;
/// For buffers to be freed.
const PATIENCE: Duration = Duration::from_secs(2);

impl ClusterNode {
    /// How many bytes of replies it keeps for one client before it may hang up. `None` if any number, or if it does
    /// not tell.
    pub fn reply_limit(&mut self) -> Result<Option<u64>, NodeError> {
        let limits = self.setting::<String>("client-output-buffer-limit")?.unwrap_or_default();
        let hard_and_soft = limits.split(' ').skip_while(|&word| word != "normal").skip(1).take(2);
        Ok(hard_and_soft.filter_map(|bytes| bytes.parse().ok()).filter(|&bytes| bytes > 0).min())
    }
}

/// The servers that are read from, and have a maxmemory.
#[derive(Default)]
pub struct ReadGuard {
    watches: Vec<MemoryWatch>,
    allowed: Allowed,
}

impl ReadGuard {
    pub fn new(allowed: Allowed) -> Self {
        Self { watches: Vec::new(), allowed }
    }

    /// Adds a server, unless it is watched already or needs no watching.
    pub fn watch(&mut self, node: &mut ClusterNode) -> Result<(), NodeError> {
        // A replica leaves evicting to its master.
        if self.watches.iter().all(|watch| watch.address() != node.address())
            && let Some(watch) = {
                let may_evict = self.allowed.has(Guard::Memory) || node.is_full_cache()?;
                MemoryWatch::of(node, may_evict)?
            }
            && node.info("replication")?.text("role") == Some("master")
        {
            self.watches.push(watch);
        }
        Ok(())
    }

    pub fn keep_only(&mut self, servers: &[Address]) {
        self.watches.retain(|watch| servers.contains(watch.address()));
    }

    /// The least room of the servers. It fails if one has begun to evict, or is about to.
    pub fn room(&mut self) -> Result<u64> {
        let mut least = u64::MAX;
        for watch in &mut self.watches {
            let mut wait = Wait::up_to(PATIENCE);
            watch.read_if_older(FRESH);
            while watch.evicts() && !watch.is_lenient() {
                require_no_evictions(watch)?;
                if watch.room() >= LEAST_ROOM {
                    break;
                }
                if !wait.again() {
                    let what = format!(
                        "Node {} is at its maxmemory, so reading from it would make it evict keys.",
                        watch.address()
                    );
                    return Err(Problem::guarded(Guard::Memory, what, "Raise its maxmemory."));
                }
                watch.read_if_older(Duration::ZERO);
            }
            let floor = if watch.evicts() && watch.is_lenient() { ROOM_OF_A_FULL_CACHE } else { 0 };
            least = least.min(watch.room().max(floor));
        }
        Ok(least)
    }

    /// Whether taking this much memory would make a server evict that must not.
    pub fn would_evict(&self, bytes: u64) -> bool {
        self.watches.iter().any(|watch| watch.evicts() && !watch.is_lenient() && watch.room() < bytes)
    }

    /// Fails if a server has evicted keys, by a fresh reading. Gives the evictions that were accepted beforehand.
    pub fn confirm_no_loss(&mut self) -> Result<Vec<Evictions>> {
        let mut accepted = Vec::new();
        for watch in self.watches.iter_mut().filter(|watch| watch.evicts()) {
            match watch.verdict() {
                Some(keys) if watch.is_lenient() => {
                    accepted.push(Evictions { node: watch.address().clone(), keys })
                }
                _ => require_no_evictions(watch)?,
            }
        }
        Ok(accepted)
    }
}

fn require_no_evictions(watch: &MemoryWatch) -> Result<()> {
    let Some(keys) = watch.evictions() else { return Ok(()) };
    let what = format!("Node {} has evicted {keys} keys while we were reading from it.", watch.address());
    Err(Problem::guarded(Guard::Memory, what, "Raise its maxmemory."))
}
