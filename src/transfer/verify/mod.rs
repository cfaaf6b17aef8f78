//! Compares a cluster's keys with a source's, allowing for writes that are still on their way.

pub mod compare;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use super::Key;
use super::copy::{BatchSize, Dump};
use super::pattern::Pattern;
use super::scan::{Scan, key_total};
use crate::cluster::{Batch, Router};
use crate::error::{NodeError, Result};
use crate::net::command;

pub use self::compare::Difference;

/// A difference counts only if it is still there after this many more looks, this far apart.
const RECHECKS: u32 = 4;
const RECHECK_AFTER: Duration = Duration::from_millis(400);
/// Beyond this, the scan waits for rechecks, which bounds memory.
const MOST_SUSPECTS: usize = 100_000;
const SAMPLES_PER_TURN: u64 = 1024;

pub struct Options {
    pub pattern: Option<Pattern>,
    pub sample: Option<u64>,
    pub ttl_tolerance: Duration,
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Tally {
    pub source_keys: u64,
    pub cluster_keys: u64,
    pub differences: u64,
    pub is_sample: bool,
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

pub struct Verify<'a> {
    source: &'a mut Router,
    target: &'a mut Router,
    options: &'a Options,
    report: &'a mut dyn FnMut(Option<Mismatch>, Tally),
    batch_size: BatchSize,
    suspects: VecDeque<Suspect>,
    hasher: RandomState,
    tally: Tally,
}

impl<'a> Verify<'a> {
    pub fn new(
        source: &'a mut Router,
        target: &'a mut Router,
        options: &'a Options,
        report: &'a mut dyn FnMut(Option<Mismatch>, Tally),
    ) -> Self {
        let (batch_size, hasher) = (BatchSize::default(), RandomState::new());
        Self {
            source,
            target,
            options,
            report,
            batch_size,
            suspects: VecDeque::new(),
            hasher,
            tally: Tally::default(),
        }
    }

    pub fn run(mut self) -> Result<Tally> {
        let (pattern, most) =
            (self.options.pattern.as_ref(), key_total(self.source)?.max(key_total(self.target)?));
        if let Some(count) = self.options.sample.filter(|&count| count < most) {
            self.tally.is_sample = true;
            let (ours, theirs) = (sample(self.source, count, pattern)?, sample(self.target, count, pattern)?);
            self.compare_values(&ours)?;
            self.look_for_extras(theirs)?;
        } else {
            let mut scan = Scan::new(self.source, pattern)?;
            while let Some((_, keys)) = scan.next_page(self.source)? {
                self.compare_values(&keys)?;
            }
            scan.confirm_complete(self.source)?;
            let mut scan = Scan::new(self.target, pattern)?;
            while let Some((_, keys)) = scan.next_page(self.target)? {
                self.look_for_extras(keys)?;
            }
            scan.confirm_complete(self.target)?;
        }
        self.recheck(0)?;
        Ok(self.tally)
    }

    fn compare_values(&mut self, mut keys: &[Key]) -> Result<(), NodeError> {
        while let Some(batch) = self.batch_size.next(&mut keys) {
            self.tally.source_keys += batch.len() as u64;
            self.examine(batch.iter().cloned().map(Suspect::new).collect())?;
            self.recheck(MOST_SUSPECTS)?;
        }
        Ok(())
    }

    fn look_for_extras(&mut self, keys: Vec<Key>) -> Result<(), NodeError> {
        self.tally.cluster_keys += keys.len() as u64;
        let known: Vec<bool> = self.source.query(Batch::for_each(&keys, &["EXISTS"]))?;
        let extras = keys.into_iter().zip(known).filter(|&(_, is_known)| !is_known);
        self.suspects.extend(extras.map(|(key, _)| Suspect::new(key)));
        self.recheck(MOST_SUSPECTS)
    }

    /// Looks again at the suspects that are due, and waits for more while there are over `most`.
    fn recheck(&mut self, most: usize) -> Result<(), NodeError> {
        while let Some(next) =
            self.suspects.front().filter(|next| next.due <= Instant::now() || self.suspects.len() > most)
        {
            std::thread::sleep(next.due.saturating_duration_since(Instant::now()));
            let now = Instant::now();
            let due = std::iter::from_fn(|| self.suspects.pop_front_if(|next| next.due <= now))
                .take(self.batch_size.keys())
                .collect();
            self.examine(due)?;
        }
        (self.report)(None, self.tally);
        Ok(())
    }

    fn examine(&mut self, suspects: Vec<Suspect>) -> Result<(), NodeError> {
        let keys: Vec<Key> = suspects.iter().map(|suspect| suspect.key.clone()).collect();
        let (dumps, differences) =
            compare::differences(self.source, self.target, &keys, self.options.ttl_tolerance)?;
        self.batch_size.record(&dumps);
        let due = Instant::now() + RECHECK_AFTER;
        for ((suspect, dump), difference) in suspects.into_iter().zip(dumps).zip(differences) {
            let Some(difference) = difference else { continue };
            let seen = Some(self.hasher.hash_one(dump.map(|Dump { payload, .. }| payload)));
            let is_changing =
                suspect.is_changing || (suspect.last_seen.is_some() && suspect.last_seen != seen);
            if suspect.looks < RECHECKS {
                self.suspects.push_back(Suspect {
                    due,
                    looks: suspect.looks + 1,
                    last_seen: seen,
                    is_changing,
                    ..suspect
                });
            } else {
                self.tally.differences += 1;
                (self.report)(Some(Mismatch { key: suspect.key, difference, is_changing }), self.tally);
            }
        }
        Ok(())
    }
}

impl Suspect {
    fn new(key: Key) -> Self {
        Self { key, due: Instant::now(), looks: 0, last_seen: None, is_changing: false }
    }
}

/// About `count` random keys, from each master in proportion to what it holds.
fn sample(router: &mut Router, count: u64, pattern: Option<&Pattern>) -> Result<Vec<Key>, NodeError> {
    if pattern.is_some() {
        return first_matches(router, count, pattern);
    }
    let (total, mut keys) = (key_total(router)?.max(1), BTreeSet::new());
    for master in router.masters() {
        let node = router.node(&master)?;
        let mut left = count.saturating_mul(node.query(command!("DBSIZE"))?).div_ceil(total).min(count);
        while left > 0 {
            let turn = left.min(SAMPLES_PER_TURN);
            keys.extend(
                node.query_all::<Option<Key>>(&vec![command!("RANDOMKEY"); turn as usize])?
                    .into_iter()
                    .flatten(),
            );
            left -= turn;
        }
    }
    Ok(keys.into_iter().collect())
}

/// The first keys that match, from each master. Random keys might all miss the pattern. SCAN's order is as
/// good as random.
fn first_matches(router: &mut Router, count: u64, pattern: Option<&Pattern>) -> Result<Vec<Key>, NodeError> {
    let quota = count.div_ceil(router.masters().len().max(1) as u64) as usize;
    let (mut scan, mut found) = (Scan::new(router, pattern)?, BTreeMap::<_, Vec<Key>>::new());
    while let Some((master, page)) = scan.next_page(router)? {
        let keys = found.entry(master.clone()).or_default();
        keys.extend(page.into_iter().take(quota - keys.len()));
        if keys.len() == quota {
            scan.skip_rest_of(&master);
        }
    }
    Ok(found.into_values().flatten().collect())
}
