//! How much memory keys take, found before they are read.

use super::Reader;
use crate::cluster::Batch;
use crate::error::{NodeError, unless_refused};
use crate::node::{SAMPLES, cost_of_closer_look, size_in};
use crate::topology::KeyType;

/// What a key is taken to have whose size we may not ask for.
const UNKNOWN_BYTES: u64 = 16 << 10;
/// As a number of small commands, of which a server runs this many in a few milliseconds.
const MOST_COST: u64 = 4096;

impl Reader {
    /// Each key's size, which is 0 for a missing one.
    pub fn sizes<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<u64>, NodeError> {
        let keys = Vec::from_iter(keys.iter().map(K::as_ref));
        if !self.has_memory_usage {
            return self.sizes_by_length(&keys);
        }
        let mut sizes = self.memory_usage(keys.iter().copied(), &[])?;
        let cost = |(position, &bytes)| Some((position, cost_of_closer_look(bytes)?));
        let mut doubtful = Vec::from_iter(sizes.iter().enumerate().filter_map(cost)).into_iter().peekable();
        while doubtful.peek().is_some() {
            let mut spent = 0;
            let turn = Vec::from_iter(std::iter::from_fn(|| {
                let (position, cost) = doubtful.next_if(|_| spent < MOST_COST)?;
                spent += cost;
                Some(position)
            }));
            let samples = SAMPLES.to_string();
            let closer =
                self.memory_usage(turn.iter().map(|&at| keys[at]), &[b"SAMPLES", samples.as_bytes()])?;
            turn.into_iter().zip(closer).for_each(|(position, bytes)| sizes[position] = bytes);
        }
        Ok(sizes)
    }

    fn memory_usage<'k>(
        &mut self,
        keys: impl Iterator<Item = &'k [u8]>,
        options: &[&[u8]],
    ) -> Result<Vec<u64>, NodeError> {
        let mut batch = Batch::default();
        keys.for_each(|key| batch.push_words(key, &[b"MEMORY", b"USAGE", key], options));
        self.router
            .run(batch)?
            .into_iter()
            .map(|reply| Ok(size_in(reply)?.unwrap_or(UNKNOWN_BYTES)))
            .collect()
    }

    /// Exact for strings. For the other types, it takes the elements to be small.
    fn sizes_by_length(&mut self, keys: &[&[u8]]) -> Result<Vec<u64>, NodeError> {
        let kinds = self.types(keys)?;
        let mut batch = Batch::default();
        for (key, kind) in keys.iter().zip(&kinds) {
            kind.iter().for_each(|kind| batch.push(kind.length_command(), key, &[]));
        }
        let mut lengths = self.router.run(batch)?.into_iter();
        let size = |kind: Option<KeyType>| {
            let Some((kind, length)) = kind.and_then(|kind| Some((kind, lengths.next()?))) else {
                return Ok(UNKNOWN_BYTES);
            };
            Ok(size_in(length)?
                .map_or(UNKNOWN_BYTES, |length| length.saturating_mul(kind.least_element_bytes())))
        };
        kinds.into_iter().map(size).collect()
    }

    /// `None` for a key that is missing or of another type, and for all if TYPE is denied.
    pub fn types<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<Option<KeyType>>, NodeError> {
        let replies = self.router.run(Batch::for_each(keys, &["TYPE"]))?;
        let kind = |reply| {
            Ok(unless_refused(self.router.convert::<String>(reply))?.as_deref().and_then(KeyType::named))
        };
        replies.into_iter().map(kind).collect()
    }
}
