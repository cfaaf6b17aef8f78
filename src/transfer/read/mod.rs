//! Reads keys in batches whose size in bytes is bounded before they are asked for.

mod marks;
mod pages;
mod streams;

use std::collections::VecDeque;
use std::sync::Arc;

use indicatif::HumanBytes;
use redis::Value;

use self::marks::{ExpirySource, MarkReader};
use super::clocks::Clock;
use super::limits::Limits;
use super::rdb::{decode, encode};
use crate::cluster::{Batch, Router};
use crate::error::{Code, Guard, NodeError, Problem, Remedy, Result};
use crate::net::command;
use crate::node::sizing::{self, Question};
use crate::node::value::{Dump, Marks};
use crate::topology::{Capability, KeyType, Slot, key_text};

pub use self::marks::UsageKind;
pub use self::pages::Pages;

/// The name with which commands are tried out.
pub const UNUSED_KEY: &str = "redis-trib:probe";
/// What a key's commands and replies take on the server besides its value.
const OVERHEAD_BYTES: u64 = 128;
/// Strings up to this size are read without being sized first; see [`Reader::string_limit`]. A higher
/// limit would leave too few keys in a batch for a slow link.
const MOST_STRING_LIMIT: u64 = 1 << 10;
const LEAST_STRING_LIMIT: u64 = 256;
/// What a key is taken to have whose size we may not ask for.
const UNKNOWN_BYTES: u64 = 16 << 10;
/// The most that the costly questions of one batch may cost. A server runs this many small commands in a few
/// milliseconds.
const MOST_COST: u64 = 4096;

pub enum Found {
    Missing,
    Whole(Dump),
    /// It must be read in pages: it takes more `bytes` than a batch may, or its server has refused to dump it.
    Large {
        bytes: u64,
        refusal: Option<String>,
    },
}

impl Found {
    pub fn payload(&self) -> Option<&[u8]> {
        if let Self::Whole(dump) = self { Some(&dump.payload) } else { None }
    }
}

/// What was found for a key, or for an `item` that has one.
pub struct Read<T> {
    pub item: T,
    pub found: Found,
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Read<T> {
    fn as_ref(&self) -> &[u8] {
        self.item.as_ref()
    }
}

/// Keys that are yet to be read. They come out in another order.
pub struct Unread<T> {
    untried: VecDeque<T>,
    /// Those that are not short strings.
    to_size: Vec<T>,
    sized: VecDeque<(T, u64)>,
}

impl<T> Unread<T> {
    pub fn of(items: Vec<T>) -> Self {
        Self { untried: items.into(), to_size: Vec::new(), sized: VecDeque::new() }
    }

    /// Keys that are to be read whole, whatever their size.
    pub fn whole(items: Vec<T>) -> Self {
        Self { sized: items.into_iter().map(|item| (item, 0)).collect(), ..Self::of(Vec::new()) }
    }
}

pub struct Reader {
    pub router: Router,
    pub limits: Arc<Limits>,
    pub marks: MarkReader,
    /// Whether our reads leave the keys' LRU and LFU data alone.
    pub is_no_touch: bool,
    has_memory_usage: bool,
    has_getrange: bool,
    has_field_ttls: bool,
    /// While the keys have been short strings, the next are read with GETRANGE up to this length. That bounds the
    /// replies too, and takes the server half of the time of sizing and dumping them.
    string_limit: Option<u64>,
}

impl Reader {
    /// Opens connections of its own to a router's servers.
    pub fn open(router: &Router, limits: &Arc<Limits>) -> Result<Self, NodeError> {
        let mut router = limits.connect(router);

        let trials = [
            command!("PEXPIRETIME", UNUSED_KEY),
            command!("TIME"),
            command!("MEMORY", "USAGE", UNUSED_KEY),
            command!("GETRANGE", UNUSED_KEY, 0, 0),
        ];
        let masters =
            router.ask_masters(|node| Ok((node.offers(&trials)?, node.has(Capability::FieldTtl)?)))?;
        let [has_pexpiretime, has_time, has_memory_usage, has_getrange] =
            std::array::from_fn(|position| masters.iter().all(|(offered, _)| offered[position]));
        let expiry = match (has_pexpiretime, has_time) {
            (true, _) => ExpirySource::Pexpiretime,
            (_, true) => ExpirySource::PttlAndTime,
            _ => ExpirySource::Pttl,
        };
        Ok(Self {
            marks: MarkReader { expiry, usage: None, clock: Clock::of(&mut router)? },
            is_no_touch: router.leave_usage_alone()?,
            has_field_ttls: masters.iter().any(|&(_, has_them)| has_them),
            router,
            limits: limits.clone(),
            has_memory_usage,
            has_getrange,
            string_limit: None,
        })
    }

    pub fn new_connections(&self) -> Self {
        Self { router: self.router.new_connections(), limits: self.limits.clone(), ..*self }
    }

    /// Reads some of the keys. `None` once all have been read.
    pub fn next_batch<T: AsRef<[u8]>>(&mut self, unread: &mut Unread<T>) -> Result<Option<Vec<Read<T>>>> {
        if unread.untried.is_empty() && unread.to_size.is_empty() && unread.sized.is_empty() {
            return Ok(None);
        }
        let bytes = self.limits.batch_bytes()?;
        if unread.sized.is_empty() && unread.to_size.is_empty() {
            let count = (bytes / (self.string_limit.unwrap_or(0) + OVERHEAD_BYTES)).max(1) as usize;
            let items = Vec::from_iter(unread.untried.drain(..count.min(unread.untried.len())));
            match self.string_limit {
                Some(limit) => return Ok(Some(self.read_strings(items, limit, &mut unread.to_size)?)),
                None => unread.to_size = items,
            }
        }
        if unread.sized.is_empty() {
            let sizes = self.sizes(&unread.to_size)?;
            unread.sized.extend(unread.to_size.drain(..).zip(sizes));
            let largest = unread.sized.iter().map(|&(_, bytes)| bytes).max().unwrap_or(0);
            // A GETRANGE that is in vain would count as a use before the usage is read again.
            let may_guess = self.has_getrange && (self.is_no_touch || self.marks.usage.is_none());
            self.string_limit =
                Some(largest.saturating_mul(2).max(LEAST_STRING_LIMIT).max(self.string_limit.unwrap_or(0)))
                    .filter(|&limit| may_guess && limit <= MOST_STRING_LIMIT);
        }
        let (small, large) = take_batch(&mut unread.sized, bytes);
        let mut batch = self.read_dumps(small)?;
        let is_other_type = |read: &Read<T>| matches!(&read.found, Found::Whole(dump) if decode::type_of(&dump.payload) != Some(KeyType::String));
        self.string_limit.take_if(|_| batch.iter().any(is_other_type));
        batch.extend(
            large
                .into_iter()
                .map(|(item, bytes)| Read { item, found: Found::Large { bytes, refusal: None } }),
        );
        Ok(Some(batch))
    }

    /// Reads those that are strings of up to `limit` bytes, and leaves the rest in `others`.
    fn read_strings<T: AsRef<[u8]>>(
        &mut self,
        items: Vec<T>,
        limit: u64,
        others: &mut Vec<T>,
    ) -> Result<Vec<Read<T>>, NodeError> {
        let (mut batch, last) = (Batch::default(), limit.to_string());
        items.iter().for_each(|item| {
            self.marks.push(&mut batch, "GETRANGE", item.as_ref(), &[b"0", last.as_bytes()])
        });
        let (mut replies, mut reads) = (self.router.run(batch)?.into_iter(), Vec::with_capacity(items.len()));
        for item in items {
            let found = match self.marks.take(&mut replies)? {
                (_, None) => Some(Found::Missing),
                // An empty reply may be that of a key which was missing just then.
                (Ok(Value::BulkString(text)), Some(marks)) if (1..=limit).contains(&(text.len() as u64)) => {
                    encode::string(&text).map(|payload| Found::Whole(Dump { payload, marks }))
                }
                _ => None,
            };
            match found {
                Some(found) => reads.push(Read { item, found }),
                None => others.push(item),
            }
        }
        Ok(reads)
    }

    fn read_dumps<T: AsRef<[u8]>>(&mut self, items: Vec<(T, u64)>) -> Result<Vec<Read<T>>, NodeError> {
        let mut batch = Batch::default();
        items.iter().for_each(|(item, _)| self.marks.push(&mut batch, "DUMP", item.as_ref(), &[]));
        let mut replies = self.router.run(batch)?.into_iter();
        let read = |(item, bytes)| {
            let found = match self.marks.take(&mut replies)? {
                (Ok(Value::BulkString(payload)), Some(marks)) => Found::Whole(Dump { payload, marks }),
                (Ok(_), _) | (_, None) => Found::Missing,
                // Kvrocks dumps only some types, and a proxy or a restricted login may offer no DUMP at all.
                (Err(error), _) if error.code() == Some("ERR") || error.is_denied() => {
                    Found::Large { bytes, refusal: Some(format!("DUMP fails ({error})")) }
                }
                (Err(error), _) => return Err(error),
            };
            Ok(Read { item, found })
        };
        items.into_iter().map(read).collect()
    }

    /// Dumps a key that takes `bytes`, however many those are, unless its server would have to evict for that.
    pub fn dump_alone(&mut self, key: &[u8], bytes: u64) -> Result<Option<Dump>> {
        if !self.limits.may_dump(bytes) {
            let what = format!(
                "Key {} can only be read in one piece, and its {} would make its server evict keys.",
                key_text(key),
                HumanBytes(bytes)
            );
            return Err(Problem::guarded(
                Guard::Memory,
                what,
                Remedy::options("Raise its maxmemory, or leave the key out with --exclude."),
            ));
        }
        match self.read_dumps(vec![(key, bytes)])?.pop().map(|read| read.found) {
            Some(Found::Whole(dump)) => Ok(Some(dump)),
            Some(Found::Large { refusal: Some(why), .. }) => {
                let what = format!(
                    "Key {} cannot be read: {why}, and it cannot be read in pages either.",
                    key_text(key)
                );
                Err(Problem::new(
                    Code::Unsupported,
                    what,
                    Remedy::options("Leave the key out with --exclude."),
                ))
            }
            _ => Ok(None),
        }
    }

    /// Each key's size, which is 0 for a missing one.
    pub fn sizes<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<u64>, NodeError> {
        let keys = Vec::from_iter(keys.iter().map(K::as_ref));
        let ask = &mut |questions: &[Question]| {
            let (mut questions, mut replies) = (questions.iter().peekable(), Vec::new());
            while questions.peek().is_some() {
                let (mut batch, mut spent) = (Batch::default(), 0);
                while let Some(question) = questions.next_if(|_| spent < MOST_COST) {
                    spent += question.cost().unwrap_or(0);
                    question.with_words(|words| batch.push_in(Slot::of_key(question.key), words, &[]));
                }
                replies.extend(self.router.run(batch)?);
            }
            Ok(replies)
        };
        let sizes = if self.has_memory_usage {
            sizing::by_memory(&keys, ask)?
        } else {
            sizing::by_length(&keys, ask)?.0
        };
        Ok(sizes.into_iter().map(|size| size.unwrap_or(UNKNOWN_BYTES)).collect())
    }

    /// `None` for a key that is missing or of another type, and for all if TYPE is denied.
    pub fn types<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<Option<KeyType>>, NodeError> {
        Ok(self.router.run(Batch::for_each(keys, "TYPE"))?.into_iter().map(sizing::type_in).collect())
    }

    pub fn type_of(&mut self, key: &[u8]) -> Result<Option<KeyType>, NodeError> {
        Ok(self.types(&[key])?.pop().flatten())
    }

    /// `None` for a missing key.
    pub fn type_and_marks(&mut self, key: &[u8]) -> Result<Option<(Option<KeyType>, Marks)>, NodeError> {
        let mut batch = Batch::default();
        self.marks.push(&mut batch, "TYPE", key, &[]);
        let (kind, marks) = self.marks.take(&mut self.router.run(batch)?.into_iter())?;
        let kind = KeyType::named(&self.router.convert::<String>(kind)?);
        Ok(marks.map(|marks| (kind, marks)))
    }
}

/// Keys with their sizes.
type WithSizes<T> = Vec<(T, u64)>;

/// Takes keys off the front while they fit in `bytes`. Those that would fit in no batch come apart.
pub fn take_batch<T>(sized: &mut VecDeque<(T, u64)>, bytes: u64) -> (WithSizes<T>, WithSizes<T>) {
    let (mut small, mut large, mut room) = (Vec::new(), Vec::new(), bytes);
    while let Some(next) = sized.pop_front_if(|&mut (_, size)| size > bytes || size <= room) {
        if next.1 > bytes {
            large.push(next);
        } else {
            room = room.saturating_sub(next.1 + OVERHEAD_BYTES);
            small.push(next);
        }
    }
    (small, large)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_key_is_taken_once_and_no_batch_is_too_large(
            sizes in proptest::collection::vec(0..3000u64, 0..50), bytes in 1..2000u64,
        ) {
            let (mut sized, mut taken) = (VecDeque::from_iter(sizes.iter().copied().enumerate()), Vec::new());
            while !sized.is_empty() {
                let (small, large) = take_batch(&mut sized, bytes);
                prop_assert!( small.iter().map(|key| key.1).sum::<u64>() <= bytes);
                prop_assert!(large.iter().all(|key| key.1 > bytes) && small.len() + large.len() > 0);
                taken.extend(small.into_iter().chain(large));
            }
            taken.sort_unstable();
            prop_assert_eq!(taken, Vec::from_iter(sizes.into_iter().enumerate()));
        }
    }
}
