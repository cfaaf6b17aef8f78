//! The keys that were last deleted from the cluster. A replica that takes over may still have them.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

/// At least this many are remembered, and at most twice as many.
const GENERATION: usize = 100_000;

#[derive(Default)]
pub struct Tombstones {
    hasher: RandomState,
    young: HashSet<u64>,
    old: HashSet<u64>,
}

impl Tombstones {
    pub fn insert(&mut self, key: &[u8]) {
        if self.young.len() == GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(self.hasher.hash_one(key));
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        let hash = self.hasher.hash_one(key);
        self.young.contains(&hash) || self.old.contains(&hash)
    }
}
