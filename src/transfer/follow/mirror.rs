//! Makes keys in the cluster what they are on the source, and remembers which it has imported.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use super::groups::Groups;
use super::large_keys::{Done, LargeKeys};
use super::rests::Rests;
use super::tombstones::Tombstones;
use crate::error::{NodeError, Result};
use crate::plan::slots::big_keys::stall_of;
use crate::topology::KeyType;
use crate::transfer::Key;
use crate::transfer::copier::Copier;
use crate::transfer::event::{Event, Remark, Report};
use crate::transfer::fingerprints::Fingerprints;
use crate::transfer::large::LargeKey;
use crate::transfer::rdb::{decode, payload};
use crate::transfer::read::{Found, Read, Unread};
use crate::transfer::write::{Write, Written};

/// After a copy, a key rests for this many times as long as that took.
const REST_FACTOR: u32 = 10;
/// A smaller payload needs no rest.
const LEAST_RESTING_BYTES: usize = 32 << 10;
/// A key that is held back for this long is named.
const REST_WORTH_NAMING: Duration = Duration::from_millis(500);

pub struct Mirror<'a> {
    pub copier: Copier,
    pub groups: Groups,
    pub imported: Fingerprints,
    /// Keys whose last copy has failed, each with the reason.
    pub failed: BTreeMap<Key, String>,
    pub report: Report<'a>,
    pub copies: u64,
    pub deletions: u64,
    deleted: Tombstones,
    rests: Rests,
    large_keys: LargeKeys,
    /// Keys that are large in the cluster, each with what to say if it is held back.
    large: BTreeMap<Key, Option<Remark>>,
    named: HashSet<Key>,
}

impl<'a> Mirror<'a> {
    pub fn new(copier: Copier, report: Report<'a>) -> Result<Self> {
        Ok(Self {
            groups: Groups::new(&copier)?,
            large_keys: LargeKeys::start(copier.new_connections())?,
            report,
            copier,
            imported: Fingerprints::default(),
            failed: BTreeMap::new(),
            copies: 0,
            deletions: 0,
            deleted: Tombstones::default(),
            rests: Rests::default(),
            large: BTreeMap::new(),
            named: HashSet::new(),
        })
    }

    /// Copies or deletes keys that had not changed before `since`. Large ones, and those that rest, come later.
    pub fn copy(&mut self, mut keys: Vec<Key>, since: Instant) -> Result<()> {
        for key in Vec::from_iter(keys.extract_if(.., |key| self.rests.holds(key, since))) {
            let remark = self.large.get_mut(&key).and_then(Option::take);
            self.remark_once(&key, remark);
        }
        self.copier.source.limits.admit(keys.len());
        let mut unread = Unread::of(keys);
        while let Some(reads) = self.copier.source.next_batch(&mut unread)? {
            // What was just read from a restarted source is not to be trusted yet.
            self.copier.source.router.require_no_restart()?;
            self.apply(reads, since)?;
        }
        Ok(())
    }

    /// Of keys that the cluster has, deletes those that were imported and are gone from the source.
    pub fn prune(&mut self, mut keys: Vec<Key>) -> Result<()> {
        keys.iter().filter(|key| self.deleted.contains(key)).for_each(|key| _ = self.imported.insert(key));
        keys.retain(|key| self.imported.contains(key));
        let mut exists = self.copier.source.router.query_each::<bool>(&keys, "EXISTS")?.into_iter();
        keys.retain(|_| exists.next() == Some(false));
        self.copy(keys, Instant::now())
    }

    fn apply(&mut self, reads: Vec<Read<Key>>, since: Instant) -> Result<()> {
        let (mut writes, mut gone) = (Vec::new(), Vec::new());
        for Read { item: key, found } in reads {
            self.groups.note_kind(&key, found.payload().is_some_and(payload::is_stream));
            match found {
                Found::Whole(dump) => {
                    // Before the write, whose answer may be lost.
                    self.imported.insert(&key);
                    writes.push(Write { key, dump, replace: true });
                }
                Found::Large { bytes, refusal } => {
                    self.copy_later(LargeKey { key, bytes, refusal }, since)?
                }
                Found::Missing => {
                    self.failed.remove(&key);
                    gone.extend(self.imported.contains(&key).then_some(key));
                }
            }
        }
        self.delete(gone)?;
        for Write { key, .. } in &writes {
            // RESTORE would block its master while it frees the large value.
            if self.large.remove(key).is_some() {
                self.copier.target.unlink(key)?;
            }
        }
        let results = self.copier.target.write(&mut writes)?;
        for (Write { key, dump, .. }, written) in writes.into_iter().zip(results) {
            let bytes = dump.payload.len() as u64;
            if dump.payload.len() >= LEAST_RESTING_BYTES {
                let took = stall_of(bytes, decode::type_of(&dump.payload)).max(Duration::from_millis(5));
                self.rests.hold(&key, Some(Instant::now() + took * REST_FACTOR));
            }
            match written {
                Written::Stored | Written::Busy => self.note_copy(&key),
                Written::Refused(why) => self.note_failure(key, why),
                Written::Unreadable(why) => {
                    self.copy_later(LargeKey { key, bytes, refusal: Some(why) }, since)?
                }
            }
        }
        Ok(())
    }

    fn delete(&mut self, keys: Vec<Key>) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        // What the source has evicted may now be in the cluster alone.
        self.copier.source.limits.confirm_source_lost_nothing()?;
        for key in keys.iter().filter(|&key| self.large.remove(key).is_some()) {
            self.deletions += u64::from(self.copier.target.unlink(key)?);
        }
        let deleted: Vec<bool> = self.copier.target.router.query_each(&keys, "DEL")?;
        self.deletions += deleted.into_iter().map(u64::from).sum::<u64>();
        for key in &keys {
            self.imported.remove(key);
            self.deleted.insert(key);
        }
        Ok(())
    }

    fn copy_later(&mut self, large: LargeKey, since: Instant) -> Result<(), NodeError> {
        let kind = self.copier.source.type_of(&large.key)?;
        self.groups.note_kind(&large.key, kind == Some(KeyType::Stream));
        self.imported.insert(&large.key);
        // Were a later change copied meanwhile, the older value would overwrite it.
        self.rests.hold(&large.key, None);
        self.large_keys.push(large, since);
        Ok(())
    }

    fn remark_once(&mut self, key: &Key, remark: Option<Remark>) {
        if let Some(remark) = remark.filter(|_| self.named.insert(key.clone())) {
            (self.report)(Event::Remark(remark));
        }
    }

    fn note_copy(&mut self, key: &Key) {
        self.copies += 1;
        self.failed.remove(key);
    }

    fn note_failure(&mut self, key: Key, why: String) {
        if self.failed.insert(key.clone(), why.clone()).is_none() {
            (self.report)(Event::CopyFailed { key, why });
        }
    }

    /// Takes in the large keys that have been copied, and copies those whose rest is over. Once the follow is ending,
    /// no change from before the `cutoff` rests.
    pub fn catch_up(&mut self, cutoff: Option<Instant>) -> Result<()> {
        while let Some(Done { job, took, outcome }) = self.large_keys.poll(cutoff.is_some()) {
            let (LargeKey { key, bytes, .. }, every) = (job.large, took * REST_FACTOR);
            // After a failure of another kind, the wait for a node says nothing about the key.
            self.rests
                .hold(&key, Some(Instant::now() + if outcome.is_ok() { every } else { Duration::ZERO }));
            let backs_off = Remark::BacksOff { key: key.clone(), bytes, every };
            self.large.insert(key.clone(), (every >= REST_WORTH_NAMING).then_some(backs_off));
            let (written, remark) = outcome?;
            self.remark_once(&key, remark);
            match written {
                Some(Written::Stored | Written::Busy) => self.note_copy(&key),
                Some(Written::Refused(why) | Written::Unreadable(why)) => self.note_failure(key, why),
                None => self.copy(vec![key], job.since)?,
            }
        }
        let (keys, times): (Vec<_>, Vec<_>) = self.rests.take_due(Instant::now(), cutoff).into_iter().unzip();
        times.into_iter().min().map_or(Ok(()), |since| self.copy(keys, since))
    }

    /// Has the large keys that are on their way looked at again. A scan of the cluster would miss one that arrives after
    /// it, although the source has lost that key meanwhile.
    pub fn doubt_large_keys(&mut self) {
        self.large_keys.waiting().for_each(|(key, since)| _ = self.rests.holds(key, since));
    }

    /// The large keys that are yet to be copied, each with a time before which it had not changed.
    pub fn large_keys(&self) -> impl Iterator<Item = (&Key, Instant)> {
        self.large_keys.waiting()
    }

    /// Like [`Self::large_keys`], with the keys that rest.
    pub fn waiting(&self) -> impl Iterator<Item = (&Key, Instant)> {
        self.large_keys().chain(self.rests.waiting())
    }
}
