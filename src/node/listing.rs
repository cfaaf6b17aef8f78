//! Lists and sizes the keys of slots, which costs clients nothing but the node's time.

use std::collections::{BTreeMap, VecDeque};

use redis::ToRedisArgs;

use super::sizing::{self, Question};
use super::{ClusterNode, Reply};
use crate::error::{NodeError, unless_refused};
use crate::plan::slots::big_keys::{BigKey, LEAST_BIG_BYTES};
use crate::topology::{Slot, SlotKeys, SlotSet};

/// GETKEYSINSLOT cannot page, and blocks the node for some milliseconds with this many.
pub const MOST_KEYS_OF_A_SLOT: usize = 50_000;
/// What a server sizes in about a millisecond.
const KEYS_PER_TURN: u64 = 1024;
/// While no client needs the node, this many turns are under way, so that it never waits for us. A server reads
/// a long pipeline in pieces, and serves its other clients in between.
const TURNS_AT_ONCE: usize = 8;
/// Listing a slot costs as much as listing this many keys more.
const KEYS_PER_SLOT: u64 = 4;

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
    /// Called before each turn. It may pause, and tells whether the turns must go one at a time.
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
            let list = |slot| {
                let keys = counts.get(&slot).map_or(0, |&keys| keys).saturating_add(KEYS_PER_SLOT);
                (("CLUSTER", "GETKEYSINSLOT", slot, per_slot), keys)
            };
            let mut found = Vec::new();
            for (slot, reply) in slots.iter().zip(self.ask_in_turns(slots.iter().map(list), false)?) {
                let bytes = largest.get(&slot).copied().unwrap_or(0);
                let names: Vec<Vec<u8>> = self.node.convert(reply)?;
                found.push((slot, Vec::from_iter(names.into_iter().map(|name| (name, bytes)))));
            }
            let unknown = found.iter_mut().filter(|(slot, _)| !largest.contains_key(slot));
            self.size(unknown.flat_map(|(_, keys)| keys).collect(), &mut listing)?;
            found.retain(|(_, keys)| !keys.is_empty());
            listing.keys.extend(found.into_iter().map(|(slot, keys)| ((database, slot), keys)));
        }
        Ok(listing)
    }

    /// Gives the replies to commands, each of which comes with its cost as a number of keys.
    fn ask_in_turns(
        &mut self,
        commands: impl Iterator<Item = (impl ToRedisArgs, u64)>,
        asking: bool,
    ) -> Result<Vec<Reply>, NodeError> {
        let (mut commands, mut due, mut replies) = (commands.peekable(), VecDeque::new(), Vec::new());
        while commands.peek().is_some() {
            let at_once = if (self.give_way)(self.node) { 1 } else { TURNS_AT_ONCE };
            let mut room = KEYS_PER_TURN;
            let turn = std::iter::from_fn(|| {
                let (command, cost) = commands.next_if(|_| room > 0)?;
                room = room.saturating_sub(cost);
                Some(command)
            });
            due.push_back(self.node.send_each(turn, asking)?);
            let ahead = if commands.peek().is_some() { at_once - 1 } else { 0 };
            for count in due.drain(..due.len().saturating_sub(ahead)) {
                replies.extend(self.node.receive_each(count, asking)?);
            }
        }
        Ok(replies)
    }

    /// Fills in the sizes, and adds the keys that are big to the listing.
    fn size(&mut self, mut keys: Vec<&mut SizedKey>, listing: &mut Listing) -> Result<(), NodeError> {
        let (names, asking, mut can_size) =
            (Vec::from_iter(keys.iter().map(|key| &key.0[..])), self.asking, *self.can_size);
        let ask = &mut |questions: &[Question]| {
            self.ask_in_turns(
                questions.iter().map(|question| (question, question.cost().unwrap_or(1))),
                asking,
            )
        };
        let mut sizes = if can_size { sizing::by_memory(&names, ask)? } else { vec![None; names.len()] };
        can_size &= sizes.iter().all(Option::is_some);
        if !can_size {
            let (estimates, is_refused) = sizing::by_length(&names, ask)?;
            sizes.iter_mut().zip(estimates).for_each(|(size, estimate)| *size = estimate.or(*size));
            listing.has_unsized_keys |= is_refused;
        }
        *self.can_size = can_size;
        keys.iter_mut().zip(sizes).for_each(|(key, size)| key.1 = size.unwrap_or(0));
        let large = Vec::from_iter(keys.iter().map(|key| &**key).filter(|key| key.1 >= LEAST_BIG_BYTES));
        listing.big_keys.extend(self.node.big_keys_among(&large, asking)?);
        Ok(())
    }
}

impl ClusterNode {
    /// Those of the keys that are big for their type.
    pub fn big_keys_among(&mut self, keys: &[&SizedKey], asking: bool) -> Result<Vec<BigKey>, NodeError> {
        let replies = self.ask_each(keys.iter().map(|key| ("TYPE", &key.0)), asking)?;
        let big = |(&(name, bytes), reply): (&&SizedKey, _)| {
            let kind = unless_refused(self.convert::<String>(reply)).ok().flatten();
            BigKey::new(name, self.address(), *bytes, kind.as_deref())
        };
        Ok(keys.iter().zip(replies).filter_map(big).collect())
    }
}
