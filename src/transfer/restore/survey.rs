//! The first pass: verifies the files, and finds what the cluster will have to take.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::{Archive, Options, has_expired};
use crate::cluster::functions::Libraries;
use crate::topology::{SLOT_COUNT, Slot};
use crate::transfer::Key;
use crate::transfer::rdb::{Entry, Record};

/// The least that a server spends on a key besides its name and value.
const KEY_OVERHEAD_BYTES: u64 = 40;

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
        let mut survey = Self { bytes: vec![0; SLOT_COUNT], ..Self::default() };
        for (position, part) in archive.parts.iter().enumerate() {
            part.walk(false, |record| {
                match record {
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
                            if survey.keys.is_multiple_of(4096) {
                                progress(survey.keys);
                            }
                        }
                    },
                }
                Ok(())
            })?;
        }
        Ok(survey)
    }

    fn count(&mut self, entry: Entry, database: u32, slot: Slot) {
        self.keys += 1;
        self.databases.insert(database);
        self.bytes[slot.index()] += entry.name.len() as u64 + entry.bytes + KEY_OVERHEAD_BYTES;
        self.versions.entry(entry.version).or_insert_with(|| entry.name.to_vec());
        if entry.bytes > self.largest.0 {
            self.largest = (entry.bytes, entry.name.to_vec());
        }
        if let Some(module) = entry
            .module
            .filter(|module| self.modules.get(module).is_none_or(|&(bytes, _)| entry.bytes < bytes))
        {
            self.modules.insert(module, (entry.bytes, entry.name.to_vec()));
        }
    }
}

/// From the first line, `#!ENGINE name=NAME`.
fn library_name(code: &[u8]) -> Vec<u8> {
    let first_line = code.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let words = shlex::bytes::split(first_line.strip_prefix(b"#!").unwrap_or_default()).unwrap_or_default();
    let name = words
        .iter()
        .find_map(|word| word.split_at_checked(5).filter(|(start, _)| start.eq_ignore_ascii_case(b"name=")));
    name.map_or(first_line, |(_, name)| name).to_vec()
}
