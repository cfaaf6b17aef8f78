//! What `backup`, `restore` and `import` have found to work on.

use std::collections::BTreeMap;
use std::path::Path;

use indicatif::HumanBytes;
use serde::Serialize;

use crate::plan::data::BackupFile;
use crate::topology::Snapshot;
use crate::transfer::restore::Archive;
use crate::ui::{NodeRef, Report, Ui};

#[derive(Serialize)]
pub struct BackupFiles {
    files: Vec<SavedFile>,
    #[serde(skip)]
    wants_replicas: bool,
}

#[derive(Serialize)]
struct SavedFile {
    path: String,
    master: NodeRef,
    from: NodeRef,
}

impl BackupFiles {
    pub fn new(snapshot: &Snapshot, directory: &Path, files: &[BackupFile], wants_replicas: bool) -> Self {
        let file = |file: &BackupFile| SavedFile {
            path: directory.join(&file.name).display().to_string(),
            master: NodeRef::of(snapshot, file.master),
            from: NodeRef::of(snapshot, file.from),
        };
        Self { files: files.iter().map(file).collect(), wants_replicas }
    }
}

impl Report for BackupFiles {
    fn write(&self, ui: &mut Ui) {
        for file in self.files.iter().filter(|file| self.wants_replicas && file.from.id == file.master.id) {
            ui.note(format!("{} has no replica in sync, and is saved itself.", file.master));
        }
    }
}

#[derive(Serialize)]
pub struct FilesToLoad {
    files: Vec<LoadedFile>,
}

#[derive(Serialize)]
struct LoadedFile {
    path: String,
    bytes: u64,
}

impl FilesToLoad {
    pub fn of(archive: &Archive) -> Self {
        Self {
            files: archive
                .parts
                .iter()
                .map(|part| LoadedFile { path: part.path.display().to_string(), bytes: part.bytes })
                .collect(),
        }
    }
}

impl Report for FilesToLoad {
    fn write(&self, ui: &mut Ui) {
        ui.heading(format!(
            "Checking {} file(s) of {}",
            self.files.len(),
            HumanBytes(self.files.iter().map(|file| file.bytes).sum())
        ));
    }
}

/// The database that is imported.
#[derive(Serialize)]
pub struct SourceKeys {
    source: Database,
}

#[derive(Serialize)]
struct Database {
    database: u32,
    keys: u64,
}

impl SourceKeys {
    pub fn new(database: u32, keys: u64) -> Self {
        Self { source: Database { database, keys } }
    }
}

impl Report for SourceKeys {
    fn write(&self, ui: &mut Ui) {
        ui.line(format!("*** Importing {} keys from DB {}", self.source.keys, self.source.database));
    }
}

/// Warns of the keys in each database that is left out.
#[derive(Serialize)]
pub struct OtherDatabases<'a> {
    #[serde(skip)]
    pub keys: &'a BTreeMap<u32, u64>,
    /// What does not happen to them, such as `imported`.
    #[serde(skip)]
    pub are_not: &'a str,
}

impl Report for OtherDatabases<'_> {
    fn write(&self, ui: &mut Ui) {
        for (database, keys) in self.keys {
            ui.warning(format!(
                "The source's DB {database} holds {keys} keys, which are not {}.",
                self.are_not
            ));
        }
    }
}
