//! Keys whose MIGRATE blocks a node noticeably, and the choice of other slots than theirs.

use std::time::Duration;

use super::moves::Move;
use crate::topology::{Address, KeyType, Slot, SlotSet};

/// How fast a value is dumped, sent and restored: one that is rebuilt element by element, and any other.
const ELEMENT_BYTES_PER_MS: u64 = 40_000;
const FLAT_BYTES_PER_MS: u64 = 100_000;
/// From this stall, a rebalance prefers another slot.
const WORTH_AVOIDING: Duration = Duration::from_millis(20);
/// From this stall, a key is named, and its slot moves alone.
pub const WORTH_NAMING: Duration = Duration::from_millis(100);

/// The least size of a key, of any type, that is worth avoiding.
pub const LEAST_BIG_BYTES: u64 = WORTH_AVOIDING.as_millis() as u64 * ELEMENT_BYTES_PER_MS;
/// The same for one that is worth naming.
pub const LEAST_NAMED_BYTES: u64 = WORTH_NAMING.as_millis() as u64 * ELEMENT_BYTES_PER_MS;

/// About how long it takes to dump, send and restore a value that takes `bytes` of memory.
pub fn stall_of(bytes: u64, kind: Option<KeyType>) -> Duration {
    let rate = if kind.is_some_and(KeyType::is_flat) { FLAT_BYTES_PER_MS } else { ELEMENT_BYTES_PER_MS };
    Duration::from_millis(bytes / rate)
}

#[derive(Debug, Clone)]
pub struct BigKey {
    pub name: Vec<u8>,
    pub node: Address,
    pub bytes: u64,
    /// About how long its MIGRATE blocks the source.
    pub stall: Duration,
}

impl BigKey {
    /// `None` for a key that is not worth avoiding. `kind` is what TYPE says, if it does.
    pub fn new(name: &[u8], node: &Address, bytes: u64, kind: Option<&str>) -> Option<Self> {
        let stall = stall_of(bytes, kind.and_then(KeyType::named));
        (stall >= WORTH_AVOIDING).then(|| Self { name: name.to_vec(), node: node.clone(), bytes, stall })
    }

    pub fn slot(&self) -> Slot {
        Slot::of_key(&self.name)
    }

    pub fn moves_alone(&self) -> bool {
        self.stall >= WORTH_NAMING
    }
}

/// Replaces slots that have big keys by `spares`, which are slots of the same source that have none. The
/// slowest key is avoided first. `load` is what the plan evens out, so only slots of equal load are
/// exchanged. Gives the slowest key of each slot that now stays.
pub fn avoid(
    moves: &mut [&mut Move],
    big_keys: &[BigKey],
    spares: &SlotSet,
    load: impl Fn(Slot) -> u64,
) -> Vec<BigKey> {
    let (mut big_keys, mut spares) = (big_keys.to_vec(), Vec::from_iter(spares.iter()));
    big_keys.sort_by_key(|key| std::cmp::Reverse(key.stall));
    big_keys.retain(|key| {
        let slot = key.slot();
        let Some(step) = moves.iter_mut().find(|step| step.slots.contains(slot)) else { return false };
        let Some(position) = spares.iter().position(|&spare| load(spare) == load(slot)) else { return false };
        step.slots = &step.slots - &SlotSet::from_iter([slot]);
        step.slots.insert(spares.remove(position));
        true
    });
    big_keys
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::id;

    fn hash_in(slot: &str, megabytes: u64) -> BigKey {
        let name = slot.parse::<SlotSet>().unwrap().unused_key().unwrap();
        BigKey::new(&name, &"a:1".parse().unwrap(), megabytes << 20, Some("hash")).unwrap()
    }

    #[test]
    fn the_slowest_keys_stay_as_far_as_there_are_slots_of_equal_load() {
        let keys = [hash_in("1", 2), hash_in("2", 90), hash_in("2", 3), hash_in("3", 50)];
        let after = |spares: &str, load: fn(Slot) -> u64| {
            let mut step = Move { source: id('a'), target: id('b'), slots: "0-3".parse().unwrap() };
            let avoided = avoid(&mut [&mut step], &keys, &spares.parse().unwrap(), load);
            (step.slots.to_string(), Vec::from_iter(avoided.iter().map(|key| key.bytes >> 20)))
        };
        assert_eq!(after("10-19", |_| 1), ("0,10-12".to_owned(), vec![90, 50, 2]));
        assert_eq!(after("10", |_| 1), ("0-1,3,10".to_owned(), vec![90]));
        assert_eq!(after("11", |slot| slot.index() as u64 % 2), ("0-2,11".to_owned(), vec![50]));
    }
}
