//! The first pass: verifies the files, and finds what the cluster will have to take.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::mpsc::Sender;

use super::append_only::{LaterWrites, is_named_as_base, later_writes};
use super::archive::Archive;
use super::options::{Options, has_expired};
use super::part::{FILES_AT_ONCE, Part};
use crate::error::{Result, Taken};
use crate::net::{in_parallel, lock, with_messages};
use crate::topology::{Libraries, SLOT_COUNT, Slot};
use crate::transfer::Key;
use crate::transfer::fingerprints::Fingerprints;
use crate::transfer::rdb::{Entry, Record};

/// The least that a server spends on a key besides its name and value.
const KEY_OVERHEAD_BYTES: u64 = 40;
const KEYS_PER_REPORT: u64 = 1 << 15;

#[derive(Default)]
pub struct Survey {
    /// Those that are in several files count once, unless the files are one backup.
    pub keys: u64,
    pub expired: u64,
    /// Keys in each database that is not loaded.
    pub left_behind: BTreeMap<u32, u64>,
    pub libraries: Libraries,
    /// Modules with data that belongs to no key.
    pub modules_with_own_data: BTreeSet<String>,
    /// Whether KeyDB has given single members a TTL.
    pub has_member_ttls: bool,
    /// Files with bytes after their end, and how many.
    pub tails: Vec<(PathBuf, u64)>,
    /// Bases of append-only files, each with a file of later writes, or with `None` if we could not tell.
    pub stale_bases: Vec<(PathBuf, Option<PathBuf>)>,
    /// Keys that are in several files, where nothing says which copy is right.
    pub repeated: Taken,
    /// Keys that may be in several files, by database and name.
    pub(super) contested: Option<Fingerprints>,
    /// Positions of the files that hold keys of slots that are not theirs.
    pub(super) with_strays: BTreeSet<usize>,
    pub(super) databases: BTreeSet<u32>,
    /// For each RDB version that is needed, a key that needs it.
    pub(super) versions: BTreeMap<u16, Key>,
    /// For each module type, its smallest value's size and key.
    pub(super) modules: BTreeMap<String, (u64, Key)>,
    /// A low estimate, by slot.
    pub(super) bytes: Vec<u64>,
}

/// What the passes over all files share, to find keys that are in several.
#[derive(Default)]
struct Sightings {
    seen: Fingerprints,
    contested: Fingerprints,
    repeated: Taken,
}

impl Sightings {
    /// False if the key was seen before.
    fn add(&mut self, database: u32, key: &[u8]) -> bool {
        let is_new = self.seen.insert((database, key));
        if !is_new && self.contested.insert((database, key)) {
            self.repeated.add(key);
        }
        is_new
    }
}

impl Survey {
    pub fn of(archive: &Archive, options: &Options, progress: &mut dyn FnMut(u64)) -> Result<Self> {
        let mut keys = 0;
        let count = |more| {
            keys += more;
            progress(keys);
        };
        with_messages(|counted| Self::of_all(archive, options, counted), count)
    }

    fn empty() -> Self {
        Self { bytes: vec![0; SLOT_COUNT], ..Self::default() }
    }

    fn of_all(archive: &Archive, options: &Options, counted: &Sender<u64>) -> Result<Self> {
        let (mut survey, sightings) = (Self::empty(), Mutex::default());
        for parts in Vec::from_iter(archive.parts.iter().enumerate()).chunks(FILES_AT_ONCE) {
            for found in
                in_parallel(parts, |&part| Self::of_part(archive, part, options, &sightings, counted))
            {
                survey.absorb(found?);
            }
        }
        let Sightings { contested, repeated, .. } = std::mem::take(&mut *lock(&sightings));
        Ok(Self { contested: (contested.count() > 0).then_some(contested), repeated, ..survey })
    }

    fn of_part(
        archive: &Archive,
        (position, part): (usize, &Part),
        options: &Options,
        sightings: &Mutex<Sightings>,
        counted: &Sender<u64>,
    ) -> Result<Self> {
        let (mut survey, mut is_base) = (Self::empty(), is_named_as_base(&part.path));
        let may_repeat = !archive.has_owners && archive.parts.len() > 1;
        part.walk(false, |record| {
            match record {
                Record::Library(_) if !options.loads_functions => {}
                Record::Library(code) => _ = survey.libraries.entry(library_name(&code)).or_insert(code),
                Record::ModuleData { module } => drop(survey.modules_with_own_data.insert(module)),
                Record::MemberTtl => survey.has_member_ttls = true,
                Record::AppendOnlyBase => is_base = true,
                Record::Tail { bytes } => survey.tails.push((part.path.clone(), bytes)),
                Record::Key(entry) => match options.destination(&entry) {
                    None if options.database.is_none_or(|(chosen, _)| chosen == entry.database) => {}
                    None if has_expired(&entry) => {}
                    None => *survey.left_behind.entry(entry.database).or_default() += 1,
                    Some(_) if has_expired(&entry) => survey.expired += 1,
                    Some(database) => {
                        let slot = Slot::of_key(entry.name);
                        if !part.slots.contains(slot) {
                            survey.with_strays.insert(position);
                            if archive.has_owners {
                                lock(sightings).contested.insert((database, entry.name));
                            }
                        }
                        let is_new = !may_repeat || lock(sightings).add(database, entry.name);
                        survey.count(entry, database, slot, is_new);
                        if is_new && survey.keys.is_multiple_of(KEYS_PER_REPORT) {
                            counted.send(KEYS_PER_REPORT).ok();
                        }
                    }
                },
            }
            Ok(())
        })?;
        match is_base.then(|| later_writes(&part.path)) {
            None | Some(LaterWrites::None) => {}
            Some(LaterWrites::In(file)) => survey.stale_bases.push((part.path.clone(), Some(file))),
            Some(LaterWrites::Unknown) => survey.stale_bases.push((part.path.clone(), None)),
        }
        Ok(survey)
    }

    /// Where only one example is kept, that of the earlier file stays.
    fn absorb(&mut self, later: Self) {
        let Self {
            keys,
            expired,
            left_behind,
            libraries,
            modules_with_own_data,
            has_member_ttls,
            with_strays,
            databases,
            versions,
            modules,
            bytes,
            tails,
            stale_bases,
            repeated: _,
            contested: _,
        } = later;
        self.has_member_ttls |= has_member_ttls;
        self.tails.extend(tails);
        self.stale_bases.extend(stale_bases);
        self.keys += keys;
        self.expired += expired;
        left_behind
            .into_iter()
            .for_each(|(database, keys)| *self.left_behind.entry(database).or_default() += keys);
        libraries.into_iter().for_each(|(name, code)| _ = self.libraries.entry(name).or_insert(code));
        self.modules_with_own_data.extend(modules_with_own_data);
        self.with_strays.extend(with_strays);
        self.databases.extend(databases);
        versions.into_iter().for_each(|(version, key)| _ = self.versions.entry(version).or_insert(key));
        modules.into_iter().for_each(|(module, (bytes, key))| self.note_module(module, bytes, &key));
        self.bytes.iter_mut().zip(bytes).for_each(|(total, bytes)| *total += bytes);
    }

    fn count(&mut self, entry: Entry, database: u32, slot: Slot, is_new: bool) {
        if is_new {
            self.keys += 1;
            self.bytes[slot.index()] += entry.name.len() as u64 + entry.bytes + KEY_OVERHEAD_BYTES;
        }
        self.databases.insert(database);
        self.versions.entry(entry.version).or_insert_with(|| entry.name.to_vec());
        if let Some(module) = entry.module {
            self.note_module(module, entry.bytes, entry.name);
        }
    }

    fn note_module(&mut self, module: String, bytes: u64, key: &[u8]) {
        if self.modules.get(&module).is_none_or(|&(smallest, _)| bytes < smallest) {
            self.modules.insert(module, (bytes, key.to_vec()));
        }
    }
}

/// A library's name, from its first line: `#!ENGINE name=NAME`.
fn library_name(code: &[u8]) -> Vec<u8> {
    let first_line = code.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let words = shlex::bytes::split(first_line.strip_prefix(b"#!").unwrap_or_default()).unwrap_or_default();
    let name = words
        .iter()
        .find_map(|word| word.split_at_checked(5).filter(|(start, _)| start.eq_ignore_ascii_case(b"name=")));
    name.map_or(first_line, |(_, name)| name).to_vec()
}
