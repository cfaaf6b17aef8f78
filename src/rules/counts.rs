//! Compares the keys that have left a source with those that have arrived.

use std::collections::BTreeMap;

use crate::topology::Slot;

/// A node's counts of what can make a key disappear without any fault.
#[derive(Debug, Clone, Copy, Default)]
pub struct Deletions {
    /// Keys that have expired or were evicted, and writes that may delete one key.
    pub single: u64,
    /// Writes that may delete any number of keys.
    pub bulk: u64,
    /// FLUSHALL and FLUSHDB.
    pub flushes: u64,
}

impl Deletions {
    /// The most keys that may have gone since an earlier reading. Counts that fell were reset, and tell nothing.
    pub fn most_since(self, before: Self) -> u64 {
        self.single.checked_sub(before.single).filter(|_| self.bulk == before.bulk).unwrap_or(u64::MAX)
    }
}

/// How many of the keys that have `left` are missing, if that is more than were `deleted` at most. Slots are compared
/// one by one, so that new keys in one slot hide no loss in another.
pub fn missing_keys(left: &BTreeMap<Slot, u64>, arrived: &BTreeMap<Slot, u64>, deleted: u64) -> Option<u64> {
    let shortfalls =
        left.iter().map(|(slot, keys)| keys.saturating_sub(arrived.get(slot).copied().unwrap_or(0)));
    Some(shortfalls.fold(0, u64::saturating_add)).filter(|&missing| missing > deleted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_clients_cannot_have_deleted_is_missing() {
        let counts = |first, second| BTreeMap::from([(Slot::FIRST, first), (Slot::LAST, second)]);
        let deletions = |single, bulk| Deletions { single, bulk, flushes: 0 };
        let missing =
            |now: Deletions| missing_keys(&counts(10, 10), &counts(7, 90), now.most_since(deletions(5, 1)));
        assert_eq!(missing(deletions(7, 1)), Some(3));
        for (single, bulk) in [(8, 1), (5, 2), (0, 1)] {
            assert_eq!(missing(deletions(single, bulk)), None);
        }
    }
}
