//! Lists and sizes the keys of slots, which costs clients nothing but the node's time.

use std::collections::BTreeMap;

use redis::{Cmd, ToRedisArgs, Value};

use super::{ClusterNode, Reply, SlotKeys};
use crate::error::{NodeError, unless_refused};
use crate::net::command;
use crate::plan::slots::big_keys::{BigKey, LEAST_BIG_BYTES};
use crate::topology::{Slot, SlotSet};

/// GETKEYSINSLOT cannot page, and blocks the node for some milliseconds with this many.
const MOST_KEYS_OF_A_SLOT: usize = 50_000;
/// What a server sizes in about a millisecond.
const KEYS_PER_SHORT_TURN: usize = 1024;
/// A server reads a long pipeline in pieces, and serves its other clients in between.
const KEYS_PER_LONG_TURN: usize = 8192;

/// A smaller key is a string, is stored in one piece, or has no more elements than a server samples by default.
const LEAST_SAMPLED_BYTES: u64 = 400;
const SAMPLES: u64 = 5000;
const LEAST_ELEMENT_BYTES: u64 = 48;
/// A server looks at this many elements in the time of one small command.
const ELEMENTS_PER_COMMAND: u64 = 20;

/// For each type, the command that gives its length, and the bytes that a small element takes.
const LENGTHS: [(&str, &str, u64); 6] = [
    ("string", "STRLEN", 1),
    ("hash", "HLEN", 64),
    ("set", "SCARD", 64),
    ("zset", "ZCARD", 128),
    ("list", "LLEN", 16),
    ("stream", "XLEN", 32),
];

/// A key's name, and its size in bytes or 0 where that is unknown.
pub type SizedKey = (Vec<u8>, u64);

#[derive(Debug, Default)]
pub struct Listing {
    /// By database and slot. Slots without keys are left out.
    pub keys: BTreeMap<(u32, Slot), Vec<SizedKey>>,
    pub big_keys: Vec<BigKey>,
    /// Whether our user may ask neither for the size nor for the length of some key.
    pub has_unsized_keys: bool,
}

impl Listing {
    pub fn keys_of(&self, slot: Slot) -> impl Iterator<Item = &SizedKey> {
        let last = self.keys.keys().next_back().map_or(0, |&(database, _)| database);
        (0..=last).filter_map(move |database| self.keys.get(&(database, slot))).flatten()
    }
}

/// What an earlier listing has found, where it can be relied on.
#[derive(Debug, Clone, Default)]
pub struct KnownSizes {
    /// The size of the largest key of each slot that has only small ones.
    pub largest: BTreeMap<Slot, u64>,
    /// The node's count of writes that may grow a key, from before the listing. `None` if it did not tell.
    pub stores: Option<u64>,
}

/// Lists a node's keys in turns.
pub struct Lister<'a> {
    pub node: &'a mut ClusterNode,
    /// Whether the node only imports the slots, and so redirects commands that do not follow ASKING.
    pub asking: bool,
    /// Cleared once the node refuses MEMORY USAGE.
    pub can_size: &'a mut bool,
    /// Called before each turn. It may pause, and tells whether the turn must be short.
    pub give_way: &'a mut dyn FnMut(&mut ClusterNode) -> bool,
}

impl Lister<'_> {
    /// `counts` only size the turns. The keys of slots in `largest` are taken to be of that size.
    pub fn list(
        &mut self,
        slots: &SlotSet,
        counts: &SlotKeys,
        largest: &BTreeMap<Slot, u64>,
    ) -> Result<Listing, NodeError> {
        self.list_up_to(MOST_KEYS_OF_A_SLOT, slots, counts, largest)
    }

    /// Like [`Self::list`], with only the first few keys of each slot.
    pub fn sample(&mut self, slots: &SlotSet, per_slot: usize) -> Result<Listing, NodeError> {
        self.list_up_to(per_slot, slots, &SlotKeys::new(), &BTreeMap::new())
    }

    fn list_up_to(
        &mut self,
        per_slot: usize,
        slots: &SlotSet,
        counts: &SlotKeys,
        largest: &BTreeMap<Slot, u64>,
    ) -> Result<Listing, NodeError> {
        let mut listing = Listing::default();
        for database in self.node.info("keyspace")?.databases().into_keys() {
            self.node.select(database)?;
            let mut slots = slots.iter().peekable();
            while slots.peek().is_some() {
                let (mut room, mut turn) = (self.next_turn() as u64, Vec::new());
                while let Some(slot) = slots.next_if(|_| room > 0) {
                    room = room.saturating_sub(counts.get(&slot).map_or(0, |&keys| keys).saturating_add(4));
                    turn.push(slot);
                }
                let commands = turn.iter().map(|slot| command!("CLUSTER", "GETKEYSINSLOT", slot, per_slot));
                let names: Vec<Vec<Vec<u8>>> = self.node.query_all(&Vec::from_iter(commands))?;
                let sized = |(slot, names): (Slot, Vec<Vec<u8>>)| {
                    let bytes = largest.get(&slot).copied().unwrap_or(0);
                    (slot, Vec::from_iter(names.into_iter().map(|name| (name, bytes))))
                };
                let mut found = Vec::from_iter(turn.into_iter().zip(names).map(sized));
                let unknown = found.iter_mut().filter(|(slot, _)| !largest.contains_key(slot));
                self.size(unknown.flat_map(|(_, keys)| keys).collect(), &mut listing)?;
                found.retain(|(_, keys)| !keys.is_empty());
                listing.keys.extend(found.into_iter().map(|(slot, keys)| ((database, slot), keys)));
            }
        }
        Ok(listing)
    }

    fn next_turn(&mut self) -> usize {
        if (self.give_way)(self.node) { KEYS_PER_SHORT_TURN } else { KEYS_PER_LONG_TURN }
    }

    /// Fills in the sizes, and adds the keys that are big to the listing.
    fn size(&mut self, mut keys: Vec<&mut SizedKey>, listing: &mut Listing) -> Result<(), NodeError> {
        let mut left = &mut keys[..];
        while !left.is_empty() {
            // The last slot of a listing overfills its turn a little, which is not worth another round trip.
            let most = self.next_turn();
            let turn;
            (turn, left) = left.split_at_mut(if left.len() < 2 * most { left.len() } else { most });
            if *self.can_size {
                let replies =
                    self.node.ask_of_keys(turn.iter().map(|key| ("MEMORY", "USAGE", &key.0)), self.asking)?;
                for (key, reply) in turn.iter_mut().zip(replies) {
                    match size_in(reply)? {
                        Some(bytes) => key.1 = bytes,
                        None => *self.can_size = false,
                    }
                }
            }
            if !*self.can_size {
                listing.has_unsized_keys |= !self.size_by_length(turn)?;
            }
        }
        keys.retain(|key| key.1 >= LEAST_SAMPLED_BYTES);
        if *self.can_size {
            self.size_closely(&mut keys)?;
        }
        keys.retain(|key| key.1 >= LEAST_BIG_BYTES);
        listing
            .big_keys
            .extend(self.node.big_keys_among(&Vec::from_iter(keys.iter().map(|key| &**key)), self.asking)?);
        Ok(())
    }

    /// Sizes keys again, from more of their elements. By default a server looks at five, and so misses a few
    /// large values among many small ones.
    fn size_closely(&mut self, mut keys: &mut [&mut SizedKey]) -> Result<(), NodeError> {
        while !keys.is_empty() {
            let mut room = self.next_turn() as u64 * ELEMENTS_PER_COMMAND;
            let fits = |key: &&&mut SizedKey| {
                let left = room;
                room = room.saturating_sub(ELEMENTS_PER_COMMAND + (key.1 / LEAST_ELEMENT_BYTES).min(SAMPLES));
                left > 0
            };
            let (count, turn) = (keys.iter().take_while(fits).count(), std::mem::take(&mut keys));
            let (turn, rest) = turn.split_at_mut(count);
            let commands = turn.iter().map(|key| ("MEMORY", "USAGE", &key.0, "SAMPLES", SAMPLES));
            let replies = self.node.ask_of_keys(commands, self.asking)?;
            for (key, reply) in turn.iter_mut().zip(replies) {
                key.1 = size_in(reply)?.unwrap_or(key.1);
            }
            keys = rest;
        }
        Ok(())
    }

    /// Estimates the sizes from the lengths. False if the node refuses that too.
    fn size_by_length(&mut self, keys: &mut [&mut SizedKey]) -> Result<bool, NodeError> {
        let kinds = self.node.ask_of_keys(keys.iter().map(|key| ("TYPE", &key.0)), self.asking)?;
        let mut is_told = !kinds.iter().any(|kind| kind.as_ref().is_err_and(NodeError::is_denied));
        let measure = |kind: Reply| {
            let kind: String = self.node.convert(kind).ok()?;
            LENGTHS.iter().find(|(name, ..)| *name == kind)
        };
        let measured =
            Vec::from_iter(keys.iter_mut().zip(kinds).filter_map(|(key, kind)| Some((key, measure(kind)?))));
        let commands = measured.iter().map(|(key, (_, command, _))| (command, &key.0));
        let lengths = self.node.ask_of_keys(commands, self.asking)?;
        for ((key, (.., bytes)), length) in measured.into_iter().zip(lengths) {
            let length = size_in(length)?;
            is_told &= length.is_some();
            key.1 = length.unwrap_or(0).saturating_mul(*bytes);
        }
        Ok(is_told)
    }
}

/// The number in a reply to MEMORY USAGE or the like: 0 for a key that has gone, and `None` if the command is refused.
pub fn size_in(reply: Reply) -> Result<Option<u64>, NodeError> {
    match reply {
        Ok(Value::Int(bytes)) => Ok(Some(bytes.unsigned_abs())),
        Err(error) if error.is_denied() => Ok(None),
        Err(error) if error.is_transient() => Err(error),
        _ => Ok(Some(0)),
    }
}

impl ClusterNode {
    /// Those of the keys that are big for their type.
    pub fn big_keys_among(&mut self, keys: &[&SizedKey], asking: bool) -> Result<Vec<BigKey>, NodeError> {
        let replies = self.ask_of_keys(keys.iter().map(|key| ("TYPE", &key.0)), asking)?;
        let big = |(&(name, bytes), reply): (&&SizedKey, _)| {
            let kind = unless_refused(self.convert::<String>(reply)).ok().flatten();
            BigKey::new(name, self.address(), *bytes, kind.as_deref())
        };
        Ok(keys.iter().zip(replies).filter_map(big).collect())
    }

    /// Sends commands that change nothing, each after ASKING if `asking`, and gives their replies.
    pub fn ask_of_keys(
        &mut self,
        commands: impl Iterator<Item = impl ToRedisArgs>,
        asking: bool,
    ) -> Result<Vec<Reply>, NodeError> {
        // One buffer for all, since allocating each command would keep the server waiting.
        let (mut command, mut packed, mut count) = (Cmd::new(), Vec::new(), 0);
        for words in commands {
            if asking {
                command!("ASKING").write_packed_command(&mut packed);
            }
            command.clear();
            command.arg(words).write_packed_command(&mut packed);
            count += 1;
        }
        if count > 0 {
            self.send_packed(&packed, count * (1 + usize::from(asking)))?;
        }
        let mut next = || {
            if asking {
                self.receive()?.ok();
            }
            self.receive()
        };
        (0..count).map(|_| next()).collect()
    }
}
