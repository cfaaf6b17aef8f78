//! Carries keys through this program.
//!
//! A key that is moved is deleted under a WATCH that began before it was read. If it changed
//! meanwhile, the deletion does not happen and the key is carried again.

use std::collections::{BTreeMap, VecDeque};

use redis::{Cmd, Value};

use super::KeyOutcome;
use crate::cluster::Batch;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::command;
use crate::node::ClusterNode;
use crate::plan::data::Existing;
use crate::topology::{Address, Slot};
use crate::transfer::Key;
use crate::transfer::copier::Copier;
use crate::transfer::large::LargeKey;
use crate::transfer::rdb::payload;
use crate::transfer::read::{Found, Read, Unread, take_batch};
use crate::transfer::value::Dump;
use crate::transfer::verify::Comparer;
use crate::transfer::write::{Write, Written};

/// One change spoils a whole transaction, and older servers take quadratic time over its WATCH.
const KEYS_PER_TRANSACTION: usize = 64;
/// A connection has one WATCH, so several run abreast.
const MOST_WATCHES: usize = 32;
/// What a connection takes on the source, with its buffers.
const CONNECTION_BYTES: u64 = 32 << 10;
const MOST_ATTEMPTS: usize = 20;
/// An attempt counts once more for each so many bytes, since it blocks the source for longer.
const BYTES_PER_ATTEMPT: usize = 256 << 10;

/// Whose a copy in the cluster would be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CopyOwner {
    Theirs,
    /// A MIGRATE that failed may have delivered it.
    InDoubt,
    Ours,
}

/// Keys of one server.
pub struct Load {
    holder: Address,
    keys: Vec<Key>,
    claim: CopyOwner,
    is_measured: bool,
}

impl Load {
    pub fn page(holder: Address, keys: Vec<Key>) -> Self {
        Self { holder, keys, claim: CopyOwner::Theirs, is_measured: false }
    }

    /// Keys that are known to fit in one batch, or one that must go whole.
    pub fn measured(holder: Address, keys: Vec<Key>, claim: CopyOwner) -> Self {
        Self { holder, keys, claim, is_measured: true }
    }
}

pub struct Carried {
    pub holder: Address,
    /// What was done, also if the rest then failed.
    pub results: Vec<(Key, KeyOutcome)>,
    /// Keys that must go in pieces.
    pub large: Vec<LargeKey>,
    /// Keys that changed too often to be moved. They are on the source alone.
    pub changing: Vec<Key>,
    /// Whether MIGRATE has failed on these keys already.
    pub follows_migrate: bool,
    pub outcome: Result<()>,
}

struct KeyInTransit {
    key: Key,
    claim: CopyOwner,
    attempts: usize,
}

impl AsRef<[u8]> for KeyInTransit {
    fn as_ref(&self) -> &[u8] {
        &self.key
    }
}

/// A key that the cluster now has, as it was read.
type Delivered = (KeyInTransit, Dump);

pub struct Relay {
    pub copier: Copier,
    existing: Existing,
    deletes: bool,
    watches: Vec<ClusterNode>,
}

impl Relay {
    pub fn new(copier: Copier, existing: Existing, deletes: bool) -> Self {
        Self { copier, existing, deletes, watches: Vec::new() }
    }

    pub fn new_connections(&self) -> Self {
        Self::new(self.copier.new_connections(), self.existing, self.deletes)
    }

    pub fn carry(&mut self, Load { holder, keys, claim, is_measured }: Load) -> Carried {
        let items = keys.into_iter().map(|key| KeyInTransit { key, claim, attempts: 0 }).collect();
        let mut carried = Carried {
            holder,
            results: Vec::new(),
            large: Vec::new(),
            changing: Vec::new(),
            follows_migrate: claim == CopyOwner::InDoubt,
            outcome: Ok(()),
        };
        carried.outcome = match (self.deletes, is_measured) {
            (true, _) => self.move_keys(items, is_measured, &mut carried),
            (false, true) => self.copy_keys(Unread::whole(items), &mut carried),
            (false, false) => self.copy_keys(Unread::of(items), &mut carried),
        };
        carried
    }

    fn copy_keys(&mut self, mut unread: Unread<KeyInTransit>, carried: &mut Carried) -> Result<()> {
        while let Some(reads) = self.copier.source.next_batch(&mut unread)? {
            let delivered = self.write(reads, carried)?;
            carried
                .results
                .extend(delivered.into_iter().flatten().map(|(item, _)| (item.key, KeyOutcome::Arrived)));
        }
        Ok(())
    }

    fn move_keys(
        &mut self,
        items: Vec<KeyInTransit>,
        is_measured: bool,
        carried: &mut Carried,
    ) -> Result<()> {
        let sizes = if is_measured { vec![0; items.len()] } else { self.copier.source.sizes(&items)? };
        let mut sized = VecDeque::from_iter(items.into_iter().zip(sizes));
        while !sized.is_empty() {
            let bytes = self.copier.source.limits.batch_bytes()?;
            let (small, large) = take_batch(&mut sized, bytes);
            carried.large.extend(large.into_iter().map(|(item, bytes)| LargeKey {
                key: item.key,
                bytes,
                refusal: None,
            }));
            let mut waiting = self.transactions_of(small.into_iter().map(|(item, _)| item));
            while !waiting.is_empty() {
                let count = ((bytes / CONNECTION_BYTES) as usize).clamp(1, MOST_WATCHES).min(waiting.len());
                let changed = self.move_round(waiting.drain(..count).collect(), carried)?;
                waiting.extend(changed.into_iter().map(|item| vec![item]));
            }
        }
        Ok(())
    }

    /// In a cluster, a transaction stays within one slot.
    fn transactions_of(&self, items: impl Iterator<Item = KeyInTransit>) -> VecDeque<Vec<KeyInTransit>> {
        let mut by_slot: BTreeMap<Option<Slot>, Vec<Vec<KeyInTransit>>> = BTreeMap::new();
        for item in items {
            let groups = by_slot
                .entry(self.copier.source.router.is_cluster().then(|| Slot::of_key(&item.key)))
                .or_default();
            match groups.last_mut().filter(|group| group.len() < KEYS_PER_TRANSACTION) {
                Some(group) => group.push(item),
                None => groups.push(vec![item]),
            }
        }
        by_slot.into_values().flatten().collect()
    }

    /// Moves the keys of some transactions. Returns those that changed first.
    fn move_round(
        &mut self,
        round: Vec<Vec<KeyInTransit>>,
        carried: &mut Carried,
    ) -> Result<Vec<KeyInTransit>> {
        let counts = Vec::from_iter(round.iter().map(Vec::len));
        let reads = self.read_watching(&carried.holder, round)?;
        let mut delivered = self.write(reads, carried)?.into_iter();
        let groups =
            counts.into_iter().map(|count| delivered.by_ref().take(count).flatten().collect()).collect();
        let mut changed = self.delete(groups, carried)?;
        // A key that fails is left on the source alone, as one that collides is.
        let changing = Vec::from_iter(
            changed.extract_if(.., |item| item.attempts >= MOST_ATTEMPTS).map(|item| item.key),
        );
        self.copier.target.router.query::<Value>(Batch::for_each(&changing, &["DEL"]))?;
        carried.changing.extend(changing);
        Ok(changed)
    }

    fn read_watching(
        &mut self,
        holder: &Address,
        round: Vec<Vec<KeyInTransit>>,
    ) -> Result<Vec<Read<KeyInTransit>>> {
        let source = &mut self.copier.source;
        self.watches.retain(|watch| watch.address() == holder);
        while self.watches.len() < round.len() {
            let mut watch = source.router.node(holder)?.new_connection();
            // Were MULTI denied, the deletion behind it would run unguarded.
            watch.query_all::<Value>(&[command!("MULTI"), command!("DISCARD")]).map_err(cannot_delete)?;
            self.watches.push(watch);
        }
        self.watches.iter_mut().for_each(|watch| source.router.give_way(watch));
        let mut counts = Vec::new();
        for (watch, group) in self.watches.iter_mut().zip(&round) {
            let mut batch = Batch::default();
            batch.push_words(b"", &[b"WATCH"], &Vec::from_iter(group.iter().map(AsRef::as_ref)));
            group.iter().for_each(|item| source.marks.push(&mut batch, "DUMP", &item.key, &[]));
            watch.send_packed(batch.as_bytes(), batch.len())?;
            counts.push(batch.len());
        }
        let mut reads = Vec::new();
        let watches = ClusterNode::receiving_in_turn(&mut self.watches);
        for ((group, count), watch) in round.into_iter().zip(counts).zip(watches) {
            watch.receive()?.map_err(cannot_delete)?;
            let mut replies = (1..count).map(|_| watch.receive()).collect::<Result<Vec<_>, _>>()?.into_iter();
            for item in group {
                reads.push(Read {
                    item,
                    found: source.take_dump(&mut replies)?.map_or(Found::Missing, Found::Whole),
                });
            }
        }
        Ok(reads)
    }

    /// Writes what was read. Gives, in the same order, the keys that have arrived, and notes what became of the others.
    fn write(
        &mut self,
        reads: Vec<Read<KeyInTransit>>,
        carried: &mut Carried,
    ) -> Result<Vec<Option<Delivered>>> {
        let (mut writes, mut items, mut outdated) = (Vec::new(), Vec::new(), Vec::new());
        for Read { item: KeyInTransit { key, claim, attempts }, found } in reads {
            items.push(matches!(found, Found::Whole(_)).then_some((claim, attempts)));
            let replace = claim == CopyOwner::Ours || self.existing == Existing::Replace;
            match found {
                Found::Whole(dump) => writes.push(Write { key, dump, replace }),
                Found::Large(bytes) => carried.large.push(LargeKey { key, bytes, refusal: None }),
                Found::Missing => outdated.extend((claim == CopyOwner::Ours).then_some(key)),
            }
        }
        let results = self.copier.target.write(&mut writes)?;
        let (mut written, mut delivered) = (writes.into_iter().zip(results), Vec::with_capacity(items.len()));
        for item in items {
            let Some(((claim, attempts), (Write { key, dump, .. }, result))) =
                item.and_then(|item| Some((item, written.next()?)))
            else {
                delivered.push(None);
                continue;
            };
            if result == Written::Stored
                || (result == Written::Busy && claim == CopyOwner::InDoubt && self.is_same(&key)?)
            {
                delivered.push(Some((KeyInTransit { key, claim: CopyOwner::Ours, attempts }, dump)));
                continue;
            }
            delivered.push(None);
            outdated.extend((claim == CopyOwner::Ours).then(|| key.clone()));
            match result {
                Written::Unreadable(why) => {
                    carried.large.push(LargeKey { key, bytes: dump.payload.len() as u64, refusal: Some(why) })
                }
                result => carried.results.push((key, KeyOutcome::of(result, self.existing))),
            }
        }
        self.copier.target.router.query::<Value>(Batch::for_each(outdated, &["DEL"]))?;
        Ok(delivered)
    }

    fn is_same(&mut self, key: &Key) -> Result<bool> {
        let Copier { source, target, .. } = &self.copier;
        let tolerance = source.router.connector().settings().timeouts.reply;
        let mut comparer = Comparer::open(&source.router, &target.router, &source.limits, tolerance)?;
        Ok(comparer.compare(vec![key])?.iter().all(|(_, look)| look.is_none()))
    }

    /// Deletes from the source what has arrived. Returns the keys that changed first.
    fn delete(&mut self, delivered: Vec<Vec<Delivered>>, carried: &mut Carried) -> Result<Vec<KeyInTransit>> {
        let transactions: Vec<Vec<Cmd>> = delivered.iter().map(|group| deletion(group)).collect();
        self.watches
            .iter_mut()
            .zip(&transactions)
            .try_for_each(|(watch, commands)| watch.send_in_session(commands))?;
        let (mut changed, mut amendments, mut failure) = (Vec::new(), Vec::new(), None);
        let watches = ClusterNode::receiving_in_turn(&mut self.watches);
        for ((commands, group), watch) in transactions.iter().zip(delivered).zip(watches) {
            let replies: Result<Vec<Value>, NodeError> = commands.iter().map(|_| watch.receive()?).collect();
            match replies.map(|mut replies| replies.pop()) {
                Ok(Some(Value::Array(executed))) => {
                    let streams = group.iter().filter(|(_, dump)| payload::is_stream(&dump.payload));
                    for ((item, dump), last) in streams.zip(executed) {
                        if let Value::BulkString(last) = last
                            && payload::body(&last) != payload::body(&dump.payload)
                        {
                            let dump = Dump { payload: last, marks: dump.marks };
                            amendments.push(Write { key: item.key.clone(), dump, replace: true });
                        }
                    }
                    carried
                        .results
                        .extend(group.into_iter().map(|(item, _)| (item.key, KeyOutcome::Arrived)));
                }
                Ok(_) => changed.extend(group.into_iter().map(|(item, dump)| KeyInTransit {
                    attempts: item.attempts + 1 + dump.payload.len() / BYTES_PER_ATTEMPT,
                    ..item
                })),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        self.copier.target.write(&mut amendments)?;
        failure.map_or(Ok(changed), |error| Err(cannot_delete(error)))
    }
}

/// The transaction that deletes delivered keys from the source. WATCH overlooks changes to a stream's groups,
/// so streams are dumped once more as they go.
fn deletion(group: &[Delivered]) -> Vec<Cmd> {
    let streams = group.iter().filter(|(_, dump)| payload::is_stream(&dump.payload));
    let keys: Vec<&Key> = group.iter().map(|(item, _)| &item.key).collect();
    let steps = streams
        .map(|(item, _)| command!("DUMP", &item.key))
        .chain((!keys.is_empty()).then(|| command!("DEL", &keys)));
    [command!("MULTI")].into_iter().chain(steps).chain([command!("EXEC")]).collect()
}

fn cannot_delete(error: NodeError) -> Problem {
    let next = "Moving needs WATCH, MULTI and DEL on a writable source whose slots stay put; --copy does not. The last \
                keys may be on both sides, so the next run needs --replace.";
    Problem::new(
        Code::ServerError,
        format!("Keys cannot be taken off the source. {error}"),
        Remedy::options(next),
    )
}
