//! Compares a cluster's keys with a source's, allowing for writes that are still on their way.

mod compare;
mod sample;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;

use self::compare::Look;
use self::sample::sample;
use super::scan::{Scan, key_total};
use super::surroundings::{self, indexes, libraries, unlisted_indexes, unlisted_libraries};
use super::write::is_partial;
use super::{Changes, Key, KeyFilter, Limits};
use crate::cluster::Router;
use crate::error::Result;
use crate::net::Workers;

pub use self::compare::{Comparer, Difference};

/// A difference counts only if it is still there after this many more looks, this far apart. For a large key
/// that has not changed, one more is enough.
const RECHECKS: u32 = 4;
const RECHECK_AFTER: Duration = Duration::from_millis(400);
/// Beyond this, the scan waits for rechecks, which bounds memory.
const MOST_SUSPECTS: usize = 100_000;
const KEYS_PER_JOB: usize = 8192;

pub struct Options {
    pub filter: KeyFilter,
    pub sample: Option<u64>,
    pub ttl_tolerance: Duration,
}

/// The keys that were looked at on each side, and what was found.
#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct Tally {
    pub source: u64,
    pub cluster: u64,
    pub different: u64,
    pub sampled: bool,
    /// Keys of the source that no client can reach.
    #[serde(skip)]
    pub strays: u64,
    /// Whether the search indexes could not be listed, and were not compared.
    #[serde(skip)]
    pub has_unlisted_indexes: bool,
}

pub struct Mismatch {
    pub key: Key,
    pub difference: Difference,
    /// The source's value changed between our looks.
    pub is_changing: bool,
}

struct Suspect {
    key: Key,
    due: Instant,
    looks: u32,
    last_seen: Option<u64>,
    is_changing: bool,
}

impl Suspect {
    fn new(key: Key, due: Instant) -> Self {
        Self { key, due, looks: 0, last_seen: None, is_changing: false }
    }
}

impl AsRef<[u8]> for Suspect {
    fn as_ref(&self) -> &[u8] {
        &self.key
    }
}

type Looks = Result<Vec<(Suspect, Option<Look>)>>;

pub struct Verify<'a> {
    /// For the scans.
    sides: Comparer,
    workers: Workers<Vec<Suspect>, Looks>,
    limits: &'a Limits,
    options: &'a Options,
    report: &'a mut dyn FnMut(Option<Mismatch>, Tally),

    suspects: VecDeque<Suspect>,
    tally: Tally,
}

impl<'a> Verify<'a> {
    pub fn new(
        (source, target): (&Router, &Router),
        limits: &'a Arc<Limits>,
        options: &'a Options,
        report: &'a mut dyn FnMut(Option<Mismatch>, Tally),
    ) -> Result<Self> {
        let mut sides = Comparer::open(source, target, limits, options.ttl_tolerance)?;
        limits.watch(&mut sides.source.router)?;
        limits.watch(&mut sides.target.router)?;
        Ok(Self {
            workers: Workers::start(
                (0..limits.lanes()?).map(|_| sides.new_connections()),
                Comparer::compare,
            )?,
            sides,
            limits,
            options,
            report,

            suspects: VecDeque::new(),
            tally: Tally::default(),
        })
    }

    fn source(&mut self) -> &mut Router {
        &mut self.sides.source.router
    }

    fn target(&mut self) -> &mut Router {
        &mut self.sides.target.router
    }

    pub fn run(mut self) -> Result<Tally> {
        if !self.options.filter.picks_keys() {
            self.compare_surroundings()?;
        }
        let (filter, most) = (&self.options.filter, key_total(self.source())?.max(key_total(self.target())?));

        if let Some(count) = self.options.sample.filter(|&count| count < most) {
            self.tally.sampled = true;
            let (ours, theirs) =
                (sample(self.source(), count, filter)?, sample(self.target(), count, filter)?);
            ours.chunks(self.keys_per_job()).try_for_each(|keys| self.compare_values(keys.to_vec()))?;
            theirs.chunks(self.keys_per_job()).try_for_each(|keys| self.look_for_extras(keys.to_vec()))?;
        } else {
            let before = [Changes::read(self.source())?, Changes::read(self.target())?];
            self.tally.strays = self.scan(Self::source, Self::compare_values)?.strays;
            self.settle()?;
            // If the cluster has every key of the source and no more than that many, it has no other.
            if self.tally.different == 0
                && before.iter().all(|side| side.key_count() == Some(self.tally.source))
                && before == [Changes::read(self.source())?, Changes::read(self.target())?]
            {
                return Ok(Tally { cluster: self.tally.source, ..self.tally });
            }
            self.scan(Self::target, Self::look_for_extras)?;
        }
        self.settle().map(|()| self.tally)
    }

    fn keys_per_job(&self) -> usize {
        self.limits.most_keys().min(KEYS_PER_JOB)
    }

    /// Passes all keys of one side to `each`, a page at a time.
    fn scan(
        &mut self,
        side: fn(&mut Self) -> &mut Router,
        each: fn(&mut Self, Vec<Key>) -> Result<()>,
    ) -> Result<Scan> {
        let (filter, most) = (&self.options.filter, self.keys_per_job());
        let mut scan = Scan::new(side(self), filter)?;
        while let Some((_, keys)) = scan.next_page(side(self), most)? {
            each(self, keys)?;
        }
        scan.confirm_complete(side(self)).map(|()| scan)
    }

    /// Compares the function libraries and the search indexes.
    fn compare_surroundings(&mut self) -> Result<()> {
        let ours = libraries(self.source())?.ok_or_else(|| unlisted_libraries("source"))?;
        let theirs = libraries(self.target())?.ok_or_else(|| unlisted_libraries("cluster"))?;
        let listed = indexes(self.source())?.zip(indexes(self.target())?);
        self.limits.allowed.waive(listed.is_none().then(unlisted_indexes))?;
        self.tally.has_unlisted_indexes = listed.is_none();
        for (name, how) in surroundings::compare(&ours, &theirs) {
            self.tell(name, Difference::Library(how), false);
        }
        for (name, how) in listed.iter().flat_map(|(ours, theirs)| surroundings::compare(ours, theirs)) {
            self.tell(name, Difference::Index(how), false);
        }
        Ok(())
    }

    fn tell(&mut self, key: Key, difference: Difference, is_changing: bool) {
        self.tally.different += 1;
        (self.report)(Some(Mismatch { key, difference, is_changing }), self.tally);
    }

    /// Waits until every key so far has had its last look.
    fn settle(&mut self) -> Result<()> {
        while !self.suspects.is_empty() || !self.workers.is_idle() {
            self.recheck(0)?;
            self.workers.next_result().into_iter().try_for_each(|looks| self.take(looks))?;
        }
        Ok(())
    }

    fn compare_values(&mut self, keys: Vec<Key>) -> Result<()> {
        self.tally.source += keys.len() as u64;
        let now = Instant::now();
        self.examine(keys.into_iter().map(|key| Suspect::new(key, now)).collect())?;
        self.recheck(MOST_SUSPECTS)
    }

    fn look_for_extras(&mut self, keys: Vec<Key>) -> Result<()> {
        self.tally.cluster += keys.len() as u64;

        self.limits.admit(keys.len());
        let known: Vec<bool> = self.source().query_each(&keys, "EXISTS")?;
        let extras = keys.into_iter().zip(known).filter(|(key, is_known)| !is_known && !is_partial(key));
        self.suspects.extend(extras.map(|(key, _)| Suspect::new(key, Instant::now())));
        self.recheck(MOST_SUSPECTS)
    }

    /// Looks again at the suspects that are due, and waits for more while there are over `most`.
    fn recheck(&mut self, most: usize) -> Result<()> {
        while let Some(next) =
            self.suspects.front().filter(|next| next.due <= Instant::now() || self.suspects.len() > most)
        {
            std::thread::sleep(next.due.saturating_duration_since(Instant::now()));
            let (now, most_keys) = (Instant::now(), self.keys_per_job());
            let due = std::iter::from_fn(|| self.suspects.pop_front_if(|next| next.due <= now))
                .take(most_keys)
                .collect();
            self.examine(due)?;
        }
        (self.report)(None, self.tally);
        Ok(())
    }

    fn examine(&mut self, suspects: Vec<Suspect>) -> Result<()> {
        self.limits.admit(suspects.len());
        self.workers.submit(suspects).into_iter().try_for_each(|looks| self.take(looks))
    }

    fn take(&mut self, looks: Looks) -> Result<()> {
        let due = Instant::now() + RECHECK_AFTER;
        for (suspect, look) in looks? {
            let Some(Look { difference, seen, is_large }) = look else { continue };
            let is_changing = suspect.is_changing || suspect.last_seen.is_some_and(|last| last != seen);
            if suspect.looks < if is_large && !is_changing { 1 } else { RECHECKS } {
                let (looks, last_seen) = (suspect.looks + 1, Some(seen));
                self.suspects.push_back(Suspect { due, looks, last_seen, is_changing, ..suspect });
            } else {
                self.tell(suspect.key, difference, is_changing);
            }
        }
        Ok(())
    }
}
