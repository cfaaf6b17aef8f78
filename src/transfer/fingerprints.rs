//! A set of key names in about six bytes each.

use std::hash::{BuildHasher, Hash, RandomState};

/// A vector grows by this much at a time; doubling would waste up to half of the memory.
const GROWTH: usize = 16;

/// Holds a 64-bit hash of each name, keyed anew for each run. Its first 16 bits choose a sorted
/// vector for the rest. Among ten million names, another is mistaken for one once in 10^12.
pub struct Fingerprints {
    hasher: RandomState,
    shards: Vec<Vec<[u8; 6]>>,
    count: u64,
}

impl Default for Fingerprints {
    fn default() -> Self {
        Self { hasher: RandomState::new(), shards: vec![Vec::new(); 1 << 16], count: 0 }
    }
}

impl Fingerprints {
    fn locate(&self, key: impl Hash) -> (usize, [u8; 6], Result<usize, usize>) {
        let [first, second, rest @ ..] = self.hasher.hash_one(key).to_le_bytes();
        let shard = usize::from(u16::from_le_bytes([first, second]));
        (shard, rest, self.shards[shard].binary_search(&rest))
    }

    pub fn contains(&self, key: impl Hash) -> bool {
        self.locate(key).2.is_ok()
    }

    /// Adds a name. False if it was there already.
    pub fn insert(&mut self, key: impl Hash) -> bool {
        let (shard, rest, Err(position)) = self.locate(key) else { return false };
        let shard = &mut self.shards[shard];
        if shard.len() == shard.capacity() {
            shard.reserve_exact(GROWTH);
        }
        shard.insert(position, rest);
        self.count += 1;
        true
    }

    pub fn remove(&mut self, key: impl Hash) {
        if let (shard, _, Ok(position)) = self.locate(key) {
            self.shards[shard].remove(position);
            self.count -= 1;
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }
}
