//! The second pass: sends each value with RESTORE, reading one batch while the servers take the last ones.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::archive::{Part, Reader};
use super::{Archive, FILES_AT_ONCE, Options, Survey, has_expired, now_in_milliseconds};
use crate::cluster::{Batch, ClusterManager, Pending, Router};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::node::MemoryGuard;
use crate::plan::data::Existing;
use crate::signals::Signals;
use crate::topology::{Capability, Member, Slot};
use crate::transfer::fingerprints::Fingerprints;
use crate::transfer::rdb::{Entry, Record};

const BATCH_KEYS: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;
/// With several under way, a master that pauses does not leave the others idle.
const BATCHES_AT_ONCE: usize = 4;
const AGAIN: &str = "Some keys are loaded. Run it again with --replace or --skip-existing for the rest.";

#[derive(Debug, Default, Clone, Copy)]
pub struct Tally {
    pub restored: u64,
    pub skipped: u64,
    pub expired: u64,
    /// Copies that lost to the one in their slot owner's file.
    pub duplicates: u64,
    pub libraries: usize,
}

/// Connections of their own for one batch at a time.
struct Lane {
    router: Router,
    pending: Option<Pending>,
}

struct Loader<'a> {
    /// The one with the oldest batch is first.
    lanes: Vec<Lane>,
    memory: &'a mut MemoryGuard,
    options: &'a Options,
    signals: &'a Signals,
    progress: &'a mut dyn FnMut(Tally),
    has_absolute_lifetimes: bool,
    /// Which keys of a file this pass loads: those of its own slots, or the others.
    loads_strays: bool,
    /// Strays that were loaded with REPLACE, to count those that an owner's copy then replaces.
    strays: Option<Fingerprints>,
    batch: Batch,
    tally: Tally,
}

pub fn load(
    cluster: &mut ClusterManager,
    memory: &mut MemoryGuard,
    (archive, survey): (&Archive, &Survey),
    (options, signals): (&Options, &Signals),
    progress: &mut dyn FnMut(Tally),
) -> Result<Tally> {
    let _deferral = signals.defer();
    let absolute = cluster.try_on(Member::is_master, |node, _| node.has(Capability::AbsoluteTtl))?;
    let tally = Tally { libraries: load_libraries(cluster, survey, options.existing)?, ..Tally::default() };
    let replaces = options.existing == Existing::Replace;
    // A reading of memory would miss the batches that are still on their way.
    let lanes = if memory.room().is_some() { 1 } else { BATCHES_AT_ONCE };
    let lane = |_| Lane { router: Router::of_cluster(cluster), pending: None };
    let mut loader = Loader {
        lanes: (0..lanes).map(lane).collect(),
        memory,
        options,
        signals,
        progress,
        has_absolute_lifetimes: absolute.iter().all(|&(_, has_it)| has_it),
        loads_strays: false,
        strays: (replaces && !survey.with_strays.is_empty()).then(Fingerprints::default),
        batch: Batch::default(),
        tally,
    };
    // The owner's copy of a key wins: by coming last where keys are replaced, and first where not.
    for loads_strays in [replaces, !replaces] {
        loader.loads_strays = loads_strays;
        let parts = archive
            .parts
            .iter()
            .enumerate()
            .filter(|(position, _)| !loads_strays || survey.with_strays.contains(position));
        loader.load_parts(parts.map(|(_, part)| part))?;
    }
    let overwritten = if replaces { loader.tally.duplicates } else { 0 };
    Ok(Tally { restored: loader.tally.restored - overwritten, ..loader.tally })
}

fn load_libraries(cluster: &mut ClusterManager, survey: &Survey, existing: Existing) -> Result<usize> {
    let loaded = cluster.try_on(
        |member| member.is_master() && !survey.libraries.is_empty(),
        |node, _| {
            let present = node.libraries()?.unwrap_or_default();
            let wanted = survey
                .libraries
                .iter()
                .filter(|(name, _)| existing == Existing::Replace || !present.contains_key(*name));
            wanted.map(|(name, code)| node.load_library(code).map(|()| name)).collect::<Result<Vec<_>, _>>()
        },
    )?;
    Ok(BTreeSet::from_iter(loaded.into_iter().flat_map(|(_, names)| names)).len())
}

impl Loader<'_> {
    /// Loads some files. Files take turns: the keys of one mostly go to one master, and the others would
    /// stand idle.
    fn load_parts<'p>(&mut self, mut waiting: impl Iterator<Item = &'p Part>) -> Result<()> {
        let mut readers = VecDeque::new();
        loop {
            for part in waiting.by_ref().take(FILES_AT_ONCE - readers.len()) {
                readers.push_back(part.read(true)?);
            }
            let Some(mut reader) = readers.pop_front() else { return self.drain() };
            if self.take_turn(&mut reader)? {
                readers.push_back(reader);
            }
        }
    }

    /// Loads the next keys of one file. Returns whether the file has more.
    fn take_turn(&mut self, reader: &mut Reader) -> Result<bool> {
        let slots = &reader.part.slots;
        for _ in 0..BATCH_KEYS / FILES_AT_ONCE {
            match reader.next_record()? {
                Some(Record::Key(entry)) if slots.contains(Slot::of_key(entry.name)) != self.loads_strays => {
                    self.add(&entry)?
                }
                Some(_) => {}
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    fn add(&mut self, entry: &Entry) -> Result<()> {
        let Some(database) = self.options.destination(entry) else { return Ok(()) };
        if has_expired(entry) {
            self.tally.expired += 1;
            return Ok(());
        }
        if self.lanes.iter().any(|lane| lane.router.database() != database) {
            self.drain()?;
            self.lanes.iter_mut().try_for_each(|lane| lane.router.select(database))?;
        }
        let is_absolute = self.has_absolute_lifetimes && entry.expires_at.is_some();
        let lifetime = entry
            .expires_at
            .map_or(0, |time| if is_absolute { time } else { (time - now_in_milliseconds()).max(1) });
        let mut digits = itoa::Buffer::new();
        let mut words: [&[u8]; 4] =
            [digits.format(lifetime).as_bytes(), entry.payload, b"REPLACE", b"ABSTTL"];
        let replaces = self.options.existing == Existing::Replace;
        words[2..].rotate_left(usize::from(!replaces));
        self.batch.push(
            "RESTORE",
            entry.name,
            &words[..2 + usize::from(replaces) + usize::from(is_absolute)],
        );
        if let Some(strays) = &mut self.strays {
            self.tally.duplicates += u64::from(if self.loads_strays {
                !strays.insert(entry.name)
            } else {
                strays.contains(entry.name)
            });
        }
        if self.batch.len() < BATCH_KEYS && self.batch.byte_count() < BATCH_BYTES {
            Ok(())
        } else {
            self.send()
        }
    }

    fn send(&mut self) -> Result<()> {
        // Each lane holds on to its batch, so large values would add up.
        if self.batch.byte_count() > 2 * BATCH_BYTES { self.receive_all() } else { self.receive(0) }?;
        if self.signals.received() {
            self.receive_all()?;
            return Err(Problem::new(
                Code::Interrupted,
                "Stopped by a signal, between two batches.",
                Remedy::options(AGAIN),
            ));
        }
        if self.batch.len() > 0 {
            self.memory.require_room(0, Duration::ZERO)?;
        }
        let lane = &mut self.lanes[0];
        lane.pending = Some(lane.router.start(std::mem::take(&mut self.batch)));
        self.lanes.rotate_left(1);
        Ok(())
    }

    fn drain(&mut self) -> Result<()> {
        self.send().and_then(|()| self.receive_all())
    }

    fn receive_all(&mut self) -> Result<()> {
        (0..self.lanes.len()).try_for_each(|lane| self.receive(lane))
    }

    fn receive(&mut self, lane: usize) -> Result<()> {
        let Lane { router, pending } = &mut self.lanes[lane];
        let Some(pending) = pending.take() else { return Ok(()) };
        let failed = |error: NodeError| {
            Problem::new(Code::PartlyDone, error.to_string(), error.diagnose().1.then(Remedy::options(AGAIN)))
        };
        for reply in router.finish(pending).map_err(failed)? {
            match (reply, self.options.existing) {
                (Ok(_), _) => self.tally.restored += 1,
                (Err(error), Existing::Skip) if error.code() == Some("BUSYKEY") => self.tally.skipped += 1,
                (Err(error), _) if error.code() == Some("BUSYKEY") && self.loads_strays => {
                    self.tally.duplicates += 1
                }
                (Err(error), _) => return Err(failed(error)),
            }
        }
        (self.progress)(self.tally);
        Ok(())
    }
}
