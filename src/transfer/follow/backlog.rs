//! The keys that have changed and are yet to be copied again: each once, oldest first, in bounded memory.

use std::collections::{HashSet, VecDeque};
use std::time::Instant;

use crate::transfer::Key;

const MOST_BYTES: usize = 12 << 20;
/// What the two collections spend on a key besides its name.
const OVERHEAD_BYTES: usize = 120;

#[derive(Default)]
pub struct Backlog {
    /// Each with a time before which it had not changed.
    queue: VecDeque<(Key, Instant)>,
    members: HashSet<Key>,
    bytes: usize,
    has_overflowed: bool,
}

fn cost(key: &[u8]) -> usize {
    2 * key.len() + OVERHEAD_BYTES
}

impl Backlog {
    pub fn push(&mut self, key: Key, since: Instant) {
        if self.members.contains(&key) {
            return;
        }
        if self.bytes > MOST_BYTES {
            self.has_overflowed = true;
            return;
        }
        self.bytes += cost(&key);
        self.members.insert(key.clone());
        self.queue.push_back((key, since));
    }

    pub fn take(&mut self, most: usize) -> Vec<Key> {
        let keys: Vec<Key> = self.queue.drain(..most.min(self.queue.len())).map(|(key, _)| key).collect();
        for key in &keys {
            self.bytes -= cost(key);
            self.members.remove(key);
        }
        keys
    }

    pub fn count(&self) -> usize {
        self.queue.len()
    }

    pub fn oldest(&self) -> Option<Instant> {
        self.queue.front().map(|&(_, since)| since)
    }

    /// Whether names have been dropped since the last call.
    pub fn take_overflow(&mut self) -> bool {
        std::mem::take(&mut self.has_overflowed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_waits_once_and_a_flood_is_dropped_but_not_hidden() {
        let mut backlog = Backlog::default();
        [b"a", b"b", b"a"].into_iter().for_each(|key| backlog.push(key.to_vec(), Instant::now()));
        assert_eq!((backlog.take(9), backlog.take_overflow()), (vec![b"a".to_vec(), b"b".to_vec()], false));
        (0..1_000_000u32).for_each(|number| backlog.push(number.to_be_bytes().to_vec(), Instant::now()));
        assert!(backlog.count() * OVERHEAD_BYTES <= MOST_BYTES && backlog.take_overflow());
    }
}
