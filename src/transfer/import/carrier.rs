//! Copies keys into the cluster, on one thread. This file relays them; `migrate` has the source send them.

use redis::Value;

use super::engine::Engine;
use super::options::Options;
use crate::error::Result;
use crate::node::value::Dump;
use crate::plan::data::Existing;
use crate::topology::Address;
use crate::transfer::copier::Copier;
use crate::transfer::large::LargeKey;
use crate::transfer::rdb::payload;
use crate::transfer::read::{Found, Read, Unread};
use crate::transfer::verify::Comparer;
use crate::transfer::write::{Write, Written};
use crate::transfer::{Key, KeyOutcome, Remark};

/// Who wrote the key, if it already exists in the cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CopyOwner {
    Theirs,
    /// A MIGRATE that failed may have delivered it.
    InDoubt,
    Ours,
}

impl KeyOutcome {
    pub(super) fn of(written: Written, existing: Existing) -> Self {
        match written {
            Written::Stored => Self::Arrived,
            Written::Busy if existing == Existing::Skip => Self::Skipped,
            Written::Busy => Self::Collided,
            Written::Refused(why) | Written::Unreadable(why) => Self::Failed(why),
        }
    }
}

pub struct Transit {
    pub key: Key,
    pub claim: CopyOwner,
    /// In a move: how often it has changed before it could be deleted, and the transaction that is to delete it.
    pub attempts: usize,
    pub transaction: usize,
}

impl Transit {
    pub fn of(key: Key) -> Self {
        Self { key, claim: CopyOwner::Theirs, attempts: 0, transaction: 0 }
    }
}

impl AsRef<[u8]> for Transit {
    fn as_ref(&self) -> &[u8] {
        &self.key
    }
}

/// A key that the cluster now has.
pub struct Delivered {
    pub item: Transit,
    pub bytes: u64,
    /// A stream as it was read.
    pub stream: Option<Dump>,
}

impl Delivered {
    pub fn new(item: Transit, bytes: u64, stream: Option<Dump>) -> Self {
        Self { item: Transit { claim: CopyOwner::Ours, ..item }, bytes, stream }
    }
}

impl AsRef<[u8]> for Delivered {
    fn as_ref(&self) -> &[u8] {
        &self.item.key
    }
}

/// What has become of some keys of one server.
pub struct Carried {
    pub holder: Address,
    /// Whether the keys are to go in one piece, whatever their size.
    pub goes_whole: bool,
    /// The keys that have just arrived, also if the rest then failed.
    pub delivered: Vec<Delivered>,
    /// The keys that are done with.
    pub results: Vec<(Key, KeyOutcome)>,
    /// Keys that must go in pieces.
    pub large: Vec<LargeKey>,
    pub remarks: Vec<Remark>,
}

impl Carried {
    pub fn new(holder: Address, goes_whole: bool) -> Self {
        Self {
            holder,
            goes_whole,
            delivered: Vec::new(),
            results: Vec::new(),
            large: Vec::new(),
            remarks: Vec::new(),
        }
    }

    pub fn conclude(&mut self, keys: impl IntoIterator<Item = Delivered>, outcome: &KeyOutcome) {
        self.results.extend(keys.into_iter().map(|delivered| (delivered.item.key, outcome.clone())));
    }
}

pub struct Carrier {
    pub copier: Copier,
    pub options: Options,
    pub engine: Engine,
    /// Masters that the source has been seen to reach.
    pub(super) reached: Vec<Address>,
}

impl Carrier {
    pub fn new(copier: Copier, options: &Options, engine: Engine) -> Self {
        Self { copier, options: options.clone(), engine, reached: Vec::new() }
    }

    pub(super) fn relay(&mut self, items: Vec<Transit>, carried: &mut Carried) -> Result<()> {
        let mut unread = if carried.goes_whole { Unread::whole(items) } else { Unread::of(items) };
        while let Some(reads) = self.copier.source.next_batch(&mut unread)? {
            self.write(reads, carried)?;
        }
        Ok(())
    }

    fn write(&mut self, reads: Vec<Read<Transit>>, carried: &mut Carried) -> Result<()> {
        let existing = self.options.existing;
        let (mut writes, mut items, mut outdated) = (Vec::new(), Vec::new(), Vec::new());
        for Read { mut item, found } in reads {
            let (key, is_ours) = (std::mem::take(&mut item.key), item.claim == CopyOwner::Ours);
            outdated.extend((is_ours && found.payload().is_none()).then(|| key.clone()));
            match found {
                Found::Whole(dump) => {
                    writes.push(Write { key, dump, replace: is_ours || existing == Existing::Replace });
                    items.push(item);
                }
                Found::Large { bytes, refusal } => carried.large.push(LargeKey { key, bytes, refusal }),
                Found::Missing => {}
            }
        }
        // Keys that a source has lost in a restart may now be in the cluster alone.
        if !outdated.is_empty() {
            self.copier.source.router.require_no_restart()?;
        }
        let results = self.copier.target.write(&mut writes)?;
        for ((item, Write { key, dump, .. }), result) in items.into_iter().zip(writes).zip(results) {
            let bytes = dump.payload.len() as u64;
            if result == Written::Stored
                || (result == Written::Busy && item.claim == CopyOwner::InDoubt && self.is_same(&key)?)
            {
                let stream = (!self.options.copy && payload::is_stream(&dump.payload)).then_some(dump);
                carried.delivered.push(Delivered::new(Transit { key, ..item }, bytes, stream));
                continue;
            }
            outdated.extend((item.claim == CopyOwner::Ours).then(|| key.clone()));
            match result {
                Written::Unreadable(why) => carried.large.push(LargeKey { key, bytes, refusal: Some(why) }),
                result => carried.results.push((key, KeyOutcome::of(result, existing))),
            }
        }
        self.take_back(&outdated)
    }

    /// Deletes copies that we have made. A key that fails to move is left on the source alone, as one that collides is.
    pub fn take_back<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<()> {
        Ok(self.copier.target.router.query_each::<Value>(keys, "DEL").map(drop)?)
    }

    fn is_same(&mut self, key: &Key) -> Result<bool> {
        let tolerance = self.copier.source.router.connector().settings().timeouts.reply;
        Ok(Comparer::of(&self.copier, tolerance)?.compare(vec![key])?.iter().all(|(_, look)| look.is_none()))
    }
}
