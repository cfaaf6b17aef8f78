//! The first pass: verifies the files, and finds what the cluster will have to take.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{self, Sender};
use std::thread;

use super::archive::Part;
use super::{Archive, FILES_AT_ONCE, Options, has_expired};
use crate::error::Result;
use crate::net::in_parallel;
use crate::node::Libraries;
use crate::topology::{SLOT_COUNT, Slot};
use crate::transfer::Key;
use crate::transfer::rdb::{Entry, Record};

/// The least that a server spends on a key besides its name and value.
const KEY_OVERHEAD_BYTES: u64 = 40;
const KEYS_PER_REPORT: u64 = 1 << 15;

#[derive(Default)]
pub struct Survey {
    pub keys: u64,
    pub expired: u64,
    /// Keys in each database that is not loaded.
    pub left_behind: BTreeMap<u32, u64>,
    pub libraries: Libraries,
    /// Modules with data that belongs to no key.
    pub modules_with_own_data: BTreeSet<String>,
    /// Positions of the files that hold keys of slots that are not theirs.
    pub(super) with_strays: BTreeSet<usize>,
    pub(super) databases: BTreeSet<u32>,
    /// For each RDB version that is needed, a key that needs it.
    pub(super) versions: BTreeMap<u16, Key>,
    /// For each module type, its smallest value's size and key.
    pub(super) modules: BTreeMap<String, (u64, Key)>,
    /// A low estimate, by slot.
    pub(super) bytes: Vec<u64>,
    pub(super) largest: (u64, Key),
}

impl Survey {
    pub fn of(archive: &Archive, options: &Options, progress: &mut dyn FnMut(u64)) -> Result<Self> {
        let (sender, counted) = mpsc::channel();
        thread::scope(|scope| {
            let reading = scope.spawn(move || Self::of_all(archive, options, &sender));
            let mut keys = 0;
            for more in counted {
                keys += more;
                progress(keys);
            }
            reading.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn empty() -> Self {
        Self { bytes: vec![0; SLOT_COUNT], ..Self::default() }
    }

    fn of_all(archive: &Archive, options: &Options, counted: &Sender<u64>) -> Result<Self> {
        let mut survey = Self::empty();
        for parts in Vec::from_iter(archive.parts.iter().enumerate()).chunks(FILES_AT_ONCE) {
            for found in in_parallel(parts, |&part| Self::of_part(part, options, counted)) {
                survey.absorb(found?);
            }
        }
        Ok(survey)
    }

    fn of_part((position, part): (usize, &Part), options: &Options, counted: &Sender<u64>) -> Result<Self> {
        let mut survey = Self::empty();
        part.walk(false, |record| {
            match record {
                // Whoever picks some keys does not expect the live functions to be rolled back.
                Record::Library(_) if options.pattern.is_some() => {}
                Record::Library(code) => _ = survey.libraries.entry(library_name(&code)).or_insert(code),
                Record::ModuleData { module } => drop(survey.modules_with_own_data.insert(module)),
                Record::Key(entry) => match options.destination(&entry) {
                    None if options.database.is_none_or(|chosen| chosen == entry.database) => {}
                    None => *survey.left_behind.entry(entry.database).or_default() += 1,
                    Some(_) if has_expired(&entry) => survey.expired += 1,
                    Some(database) => {
                        let slot = Slot::of_key(entry.name);
                        if !part.slots.contains(slot) {
                            survey.with_strays.insert(position);
                        }
                        survey.count(entry, database, slot);
                        if survey.keys.is_multiple_of(KEYS_PER_REPORT) {
                            counted.send(KEYS_PER_REPORT).ok();
                        }
                    }
                },
            }
            Ok(())
        })?;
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
            with_strays,
            databases,
            versions,
            modules,
            bytes,
            largest,
        } = later;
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
        if largest.0 > self.largest.0 {
            self.largest = largest;
        }
    }

    fn count(&mut self, entry: Entry, database: u32, slot: Slot) {
        self.keys += 1;
        self.databases.insert(database);
        self.bytes[slot.index()] += entry.name.len() as u64 + entry.bytes + KEY_OVERHEAD_BYTES;
        self.versions.entry(entry.version).or_insert_with(|| entry.name.to_vec());
        if entry.bytes > self.largest.0 {
            self.largest = (entry.bytes, entry.name.to_vec());
        }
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
