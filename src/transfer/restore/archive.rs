//! The RDB files to load, and which slots each speaks for.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::error::{Code, Problem, Result};
use crate::topology::SlotSet;
use crate::transfer::manifest::FILE_NAME;
use crate::transfer::rdb::{Damage, RdbError, Record, Walker};

pub struct Archive {
    pub parts: Vec<Part>,
    /// Slots whose master has no file.
    pub missing: SlotSet,
}

pub struct Part {
    pub path: PathBuf,
    /// The slots in which this file's copy of a key is the one that clients were served.
    pub slots: SlotSet,
    /// Kept open, so that every pass reads the same file, even if a new backup takes its name.
    file: File,
    pub bytes: u64,
}

#[derive(Deserialize)]
struct Listed {
    name: String,
    host: String,
    port: u16,
    replicate: Option<String>,
    slots: Vec<Vec<usize>>,
    #[serde(default)]
    current_epoch: u64,
    #[serde(default)]
    migrating: BTreeMap<String, String>,
}

impl Archive {
    pub fn of_file(path: &Path) -> Result<Self> {
        Ok(Self { parts: vec![Part::open(path.to_owned(), SlotSet::all())?], missing: SlotSet::default() })
    }

    pub fn of_backup(directory: &Path) -> Result<Self> {
        let path = directory.join(FILE_NAME);
        let refuse = |why: String| {
            Problem::new(
                Code::File,
                format!("Cannot use '{}': {why}", path.display()),
                "Give a directory that backup wrote. A single RDB file loads with import --from-file.",
            )
        };
        let text = std::fs::read_to_string(&path).map_err(|error| refuse(error.to_string()))?;
        let mut nodes: Vec<Listed> = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| refuse(error.to_string()))?;
        nodes.retain(|node| node.replicate.is_none());
        // Where two claim a slot, it was being handed over: the one that is not giving it away has the keys.
        nodes.sort_by_key(|node| std::cmp::Reverse((node.migrating.is_empty(), node.current_epoch)));
        let files: Vec<PathBuf> = directory
            .read_dir()
            .map_err(|error| refuse(error.to_string()))?
            .flatten()
            .map(|entry| entry.path())
            .collect();
        let (mut parts, mut unclaimed, mut missing) = (Vec::new(), SlotSet::all(), SlotSet::default());
        for node in nodes {
            let ranges: Vec<String> = node
                .slots
                .iter()
                .map(|range| range.iter().map(usize::to_string).collect::<Vec<_>>().join("-"))
                .collect();
            let slots = &ranges.join(",").parse::<SlotSet>().map_err(refuse)? & &unclaimed;
            unclaimed = &unclaimed - &slots;
            match node.find_file(&files) {
                Some(path) => parts.push(Part::open(path.clone(), slots)?),
                None => missing |= &slots,
            }
        }
        parts.sort_by_key(|part| part.slots.iter().next());
        Ok(Self { parts, missing: &missing | &unclaimed })
    }
}

impl Listed {
    /// This master's RDB file. A directory that is used again keeps files of nodes that have since gone or
    /// moved.
    fn find_file<'a>(&self, files: &'a [PathBuf]) -> Option<&'a PathBuf> {
        let ends_with = |path: &Path, end: String| {
            path.file_name().is_some_and(|name| name.to_string_lossy().ends_with(&end))
        };
        let candidates = files.iter().filter(|path| ends_with(path, format!("-{}.rdb", self.name)));
        candidates.max_by_key(|path| {
            (
                ends_with(path, format!("-{}-{}-{}.rdb", self.host, self.port, self.name)),
                path.metadata().and_then(|file| file.modified()).ok(),
            )
        })
    }
}

impl Part {
    fn open(path: PathBuf, slots: SlotSet) -> Result<Self> {
        let refuse = |why: String| {
            Problem::new(
                Code::File,
                format!("Cannot read '{}': {why}", path.display()),
                "An RDB file is expected, unpacked.",
            )
        };
        // Opening a pipe could wait for ever, and it could be read only once.
        let about = path.metadata().map_err(|error| refuse(error.to_string()))?;
        if !about.is_file() {
            return Err(refuse("it is not a regular file".to_owned()));
        }
        let file = File::open(&path).map_err(|error| refuse(error.to_string()))?;
        Ok(Self { path, slots, file, bytes: about.len() })
    }

    /// Reads the file from its start. All of a part's readers share one position, so only the latest may be
    /// used.
    pub fn read(&self, wants_payloads: bool) -> Result<Reader<'_>> {
        std::io::Seek::rewind(&mut &self.file)?;
        let walker =
            Walker::new(&self.file, self.bytes, wants_payloads).map_err(|error| self.damaged(&error))?;
        Ok(Reader { part: self, walker })
    }

    pub fn walk(&self, wants_payloads: bool, mut each: impl FnMut(Record) -> Result<()>) -> Result<()> {
        let mut reader = self.read(wants_payloads)?;
        while let Some(record) = reader.next_record()? {
            each(record)?;
        }
        Ok(())
    }

    fn damaged(&self, error: &RdbError) -> Problem {
        let next = match error.damage {
            Damage::AppendOnly => "Load it into a server, and import from that.",
            Damage::NotRdb => "An RDB file is expected, unpacked.",
            Damage::TooNew(_) | Damage::UnknownType(_) => {
                "Load it into a server that reads it and import from that, or upgrade redis-trib."
            }
            _ => "Copy the file again, or use another backup.",
        };
        Problem::new(Code::File, format!("Cannot load '{}': {error}.", self.path.display()), next)
    }
}

pub struct Reader<'a> {
    pub part: &'a Part,
    walker: Walker<&'a File>,
}

impl Reader<'_> {
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        self.walker.next_record().map_err(|error| self.part.damaged(&error))
    }
}
