//! The second pass: sends each value with RESTORE, reading one batch while the servers take the last.

use std::collections::VecDeque;

use anyhow::Result;

use super::archive::{Part, Reader};
use super::{Archive, FILES_AT_ONCE, Options, Survey, has_expired, now_in_milliseconds};
use crate::cluster::{Batch, ClusterManager, NodeError, Pending, Router};
use crate::problem::Problem;
use crate::signals::Signals;
use crate::topology::{Member, Slot};
use crate::transfer::fingerprints::Fingerprints;
use crate::transfer::rdb::{Entry, Record};
use crate::transfer::{Existing, Room};

const BATCH_KEYS: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;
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

struct Loader<'a> {
    router: &'a mut Router,
    room: &'a mut Room,
    options: &'a Options,
    signals: &'a Signals,
    progress: &'a mut dyn FnMut(Tally),
    has_absolute_lifetimes: bool,
    /// Which keys of a file this pass loads: those of its own slots, or the others.
    loads_strays: bool,
    /// Strays that were loaded with REPLACE, to count those that an owner's copy then replaces.
    strays: Option<Fingerprints>,
    batch: Batch,
    pending: Option<Pending>,
    tally: Tally,
}

pub fn load(
    cluster: &mut ClusterManager,
    (router, room): (&mut Router, &mut Room),
    (archive, survey): (&Archive, &Survey),
    (options, signals): (&Options, &Signals),
    progress: &mut dyn FnMut(Tally),
) -> Result<Tally> {
    let _deferral = signals.defer();
    let versions = cluster.try_on(Member::is_master, |node, _| Ok(node.identity()?.major_version()))?;
    let tally = Tally { libraries: load_libraries(cluster, survey, options.existing)?, ..Tally::default() };
    let replaces = options.existing == Existing::Replace;
    let mut loader = Loader {
        router,
        room,
        options,
        signals,
        progress,
        has_absolute_lifetimes: versions.iter().all(|&(_, major)| major >= 5),
        loads_strays: false,
        strays: (replaces && !survey.with_strays.is_empty()).then(Fingerprints::default),
        batch: Batch::default(),
        pending: None,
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
    cluster.try_on(
        |member| member.is_master() && !survey.libraries.is_empty(),
        |node, _| {
            let loaded = node.libraries()?.unwrap_or_default();
            let mut wanted = survey
                .libraries
                .iter()
                .filter(|(name, _)| existing == Existing::Replace || !loaded.contains_key(*name));
            wanted.try_for_each(|(_, code)| node.load_library(code))
        },
    )?;
    Ok(survey.libraries.len())
}

impl Loader<'_> {
    /// Files take turns: the keys of one mostly go to one master, and the others would stand idle.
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

    /// Returns whether the file has more.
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
        if database != self.router.database() {
            self.drain()?;
            self.router.select(database)?;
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
        self.receive()?;
        if self.signals.received() {
            return Err(Problem::new("Stopped by a signal, between two batches.", AGAIN).into());
        }
        if self.batch.len() > 0 {
            self.room.require()?;
        }
        self.pending = Some(self.router.start(std::mem::take(&mut self.batch)));
        Ok(())
    }

    fn drain(&mut self) -> Result<()> {
        self.send().and_then(|()| self.receive())
    }

    fn receive(&mut self) -> Result<()> {
        let Some(pending) = self.pending.take() else { return Ok(()) };
        let failed =
            |error: NodeError| Problem::new(error.to_string(), format!("{} {AGAIN}", error.next_step()));
        for reply in self.router.finish(pending).map_err(failed)? {
            match (reply, self.options.existing) {
                (Ok(_), _) => self.tally.restored += 1,
                (Err(error), Existing::Skip) if error.code() == Some("BUSYKEY") => self.tally.skipped += 1,
                (Err(error), _) if error.code() == Some("BUSYKEY") && self.loads_strays => {
                    self.tally.duplicates += 1
                }
                (Err(error), _) => return Err(failed(error).into()),
            }
        }
        (self.progress)(self.tally);
        Ok(())
    }
}
