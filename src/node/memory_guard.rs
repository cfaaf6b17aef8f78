//! Keeps keys from being sent to a master that would evict or refuse them. Moves, imports and restores all use it.

use std::time::Duration;

use indicatif::HumanBytes;

use super::ClusterNode;
use super::memory_watch::{MemoryWatch, Pressure};
use crate::error::{Guard, NodeError, Problem, Result};
use crate::net::Wait;
use crate::topology::Address;

/// The masters that are watched. One without a maxmemory needs no watching.
#[derive(Default)]
pub struct MemoryGuard(Vec<MemoryWatch>);

/// Keys that a master has evicted since the watch began.
#[derive(Debug)]
pub struct Evictions {
    pub node: Address,
    pub keys: u64,
}

impl MemoryGuard {
    /// Refuses beforehand what is estimated not to fit. With `may_replace`, what the node holds may be these very keys.
    pub fn require_fit(
        node: &mut ClusterNode,
        may_replace: bool,
        estimate: impl FnOnce() -> Result<u64, NodeError>,
    ) -> Result<()> {
        let (used, Some(limit)) = node.info("memory")?.memory_use() else { return Ok(()) };

        let (need, room) = (estimate()?, if may_replace { limit } else { limit.saturating_sub(used) });
        if need <= room {
            return Ok(());
        }
        let what = format!(
            "Node {} has {} left below its maxmemory, and the keys for it need about {}.",
            node.address(),
            HumanBytes(room),
            HumanBytes(need)
        );
        Err(Problem::guarded(
            Guard::Memory,
            what,
            "It would evict or refuse keys. Raise its maxmemory, or send it fewer.",
        ))
    }

    /// With `may_evict`, evictions are only counted.
    pub fn of(node: &mut ClusterNode, may_evict: bool) -> Result<Self, NodeError> {
        Ok(Self(Vec::from_iter(MemoryWatch::of(node, may_evict)?)))
    }

    /// One guard for those masters that evict. A load needs none for the others: they refuse what does not fit.
    pub fn of_evicting(guards: impl IntoIterator<Item = Self>) -> Self {
        Self(guards.into_iter().flat_map(|guard| guard.0).filter(MemoryWatch::evicts).collect())
    }

    /// The least room of the masters that must not evict, if there is any.
    pub fn room(&self) -> Option<u64> {
        self.0.iter().filter(|watch| !watch.is_lenient()).map(MemoryWatch::room).min()
    }

    /// Forgets how much earlier batches grew, since those that follow are of another kind.
    pub fn forget_growth(&mut self) {
        self.0.iter_mut().for_each(MemoryWatch::forget_growth);
    }

    fn pressure(&mut self, coming: u64) -> Option<(Pressure, &Address)> {
        self.0.iter_mut().find_map(|watch| Some((watch.pressure(coming)?, watch.address())))
    }

    /// Whether a master is near its limit, or has evicted keys. `coming` is the bytes that are known to be on
    /// their way.
    pub fn lacks_room(&mut self, coming: u64) -> bool {
        self.pressure(coming).is_some()
    }

    /// Fails if a master lacks room. To be called before each batch. It allows `patience` for buffers to be
    /// freed.
    pub fn require_room(&mut self, coming: u64, patience: Duration) -> Result<()> {
        let mut wait = Wait::up_to(patience);
        loop {
            let what = match self.pressure(coming) {
                None => return Ok(()),
                Some((Pressure::NearLimit, _)) if wait.again() => continue,
                Some((Pressure::NearLimit, node)) => {
                    format!(
                        "Node {node} is about to evict or refuse keys, since it is about to reach its maxmemory."
                    )
                }
                Some((Pressure::HasEvicted(keys), node)) => format!("Node {node} has evicted {keys} keys."),
            };
            return Err(Problem::guarded(Guard::Memory, what, "Raise its maxmemory."));
        }
    }

    /// Ends the watch. Gives the evictions that were accepted beforehand, and fails on any other.
    pub fn finish(&mut self) -> Result<Vec<Evictions>> {
        let (mut accepted, mut lost) = (Vec::new(), Vec::new());
        for watch in &mut self.0 {
            let Some(keys) = watch.verdict() else { continue };
            match watch.is_lenient() {
                true => accepted.push(Evictions { node: watch.address().clone(), keys }),
                false => lost.push(format!("{} has evicted {keys} keys", watch.address())),
            }
        }
        if lost.is_empty() {
            return Ok(accepted);
        }
        Err(Problem::guarded(
            Guard::Memory,
            format!("Keys were evicted meanwhile: {}.", lost.join(", ")),
            "Raise maxmemory there.",
        ))
    }
}
