//! Watches a server's memory while keys arrive or are read, since it would evict without a word.

use std::time::{Duration, Instant};

use super::{ClusterNode, Info};
use crate::error::NodeError;
use crate::net::command;
use crate::topology::Address;

/// The least room that must be left, however little the last steps took.
pub const LEAST_MARGIN: u64 = 1 << 20;
/// No node fills faster, so one with much room is seldom read.
const MOST_BYTES_PER_MICROSECOND: u64 = 8 << 10;
/// A cache that has evicted before, and has less than this part of its limit free, is full.
const FULL_CACHE_ROOM: u64 = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pressure {
    NearLimit,
    HasEvicted(u64),
}

pub struct MemoryWatch {
    node: ClusterNode,
    /// Evictions are accepted, and only counted.
    is_lenient: bool,
    evicted_before: u64,
    last: Reading,
    /// Since the last reading.
    steps: u64,
    announced: u64,
    /// The most by which one step has outgrown what was announced for it.
    largest_unexpected_growth: u64,
}

#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    used: u64,
    limit: Option<u64>,
    evicts: bool,
    evicted: u64,
}

impl Reading {
    fn take(node: &mut ClusterNode) -> Result<Self, NodeError> {
        let mut read =
            |section| node.query_within::<Info>(command!("INFO", section), node.timeouts().connect);
        let (at, memory) = (Instant::now(), read("memory")?);
        let (used, limit) = memory.memory_use();
        let evicts = limit.is_some() && memory.text("maxmemory_policy") != Some("noeviction");
        let evicted = if evicts { read("stats")?.get("evicted_keys").unwrap_or(0) } else { 0 };
        Ok(Self { at, used, limit, evicts, evicted })
    }

    fn room(&self) -> u64 {
        self.limit.map_or(u64::MAX, |limit| limit.saturating_sub(self.used))
    }

    fn is_full_cache(&self) -> bool {
        self.evicted > 0 && self.limit.is_some_and(|limit| self.room() < limit / FULL_CACHE_ROOM)
    }
}

impl ClusterNode {
    /// Whether evicting keys is what this node does all day.
    pub fn is_full_cache(&mut self) -> Result<bool, NodeError> {
        Reading::take(self).map(|reading| reading.is_full_cache())
    }
}

impl MemoryWatch {
    /// Starts to watch a node. `None` if the node has no limit.
    pub fn of(node: &mut ClusterNode, may_evict: bool) -> Result<Option<Self>, NodeError> {
        let last = Reading::take(node)?;
        Ok(last.limit.map(|_| Self {
            node: node.new_connection(),
            is_lenient: may_evict,
            evicted_before: last.evicted,
            last,
            steps: 0,
            announced: 0,
            largest_unexpected_growth: 0,
        }))
    }

    pub fn address(&self) -> &Address {
        self.node.address()
    }

    pub fn is_lenient(&self) -> bool {
        self.is_lenient
    }

    /// Whether the node evicts at maxmemory, rather than refusing writes.
    pub fn evicts(&self) -> bool {
        self.last.evicts
    }

    /// The bytes left below its limit, by the last reading.
    pub fn room(&self) -> u64 {
        self.last.room()
    }

    /// Forgets how much earlier steps grew, since those that follow are of another kind.
    pub fn forget_growth(&mut self) {
        self.read();
        self.largest_unexpected_growth = 0;
    }

    /// What stands against the next step, if anything. `coming` is the bytes that are known to be on their
    /// way.
    pub fn pressure(&mut self, coming: u64) -> Option<Pressure> {
        if self.is_lenient {
            return None;
        }
        // A value is held twice for a while: as a key, and in the buffer that it arrived in.
        let coming = coming.saturating_mul(2);
        let unseen = (self.last.at.elapsed().as_micros() as u64).saturating_mul(MOST_BYTES_PER_MICROSECOND);
        if self.need(coming).saturating_add(self.announced).saturating_add(unseen) > self.last.room() {
            self.read();
        }
        (self.steps, self.announced) = (self.steps + 1, self.announced.saturating_add(coming));
        self.evictions()
            .map(Pressure::HasEvicted)
            .or((self.need(coming) > self.last.room()).then_some(Pressure::NearLimit))
    }

    /// How many keys it has evicted since the watch began, if any, by a fresh reading.
    pub fn verdict(&mut self) -> Option<u64> {
        self.read();
        self.evictions()
    }

    pub fn read_if_older(&mut self, age: Duration) {
        if self.last.at.elapsed() >= age {
            self.read();
        }
    }

    /// Like [`Self::verdict`], by the last reading.
    pub fn evictions(&self) -> Option<u64> {
        Some(self.last.evicted.saturating_sub(self.evicted_before)).filter(|&keys| keys > 0)
    }

    fn need(&self, coming: u64) -> u64 {
        self.largest_unexpected_growth.saturating_mul(3).max(LEAST_MARGIN).saturating_add(coming)
    }

    /// Takes a new reading. A node that does not answer is left to the next step to find.
    fn read(&mut self) {
        let Ok(now) = Reading::take(&mut self.node) else { return };
        // Buffers grow by doubling.
        let unexpected =
            now.used.saturating_sub(self.last.used).saturating_sub(self.announced.saturating_mul(2));
        self.largest_unexpected_growth =
            self.largest_unexpected_growth.max(unexpected.checked_div(self.steps).unwrap_or(0));
        (self.last, self.steps, self.announced) = (now, 0, 0);
    }
}
