//! What `backup`, `restore` and `import` have found to work on.

use std::path::Path;

use indicatif::HumanBytes;
use serde::Serialize;

use crate::node::Evictions;
use crate::plan::data::BackupFile;
use crate::topology::Snapshot;
use crate::transfer::restore::{Archive, Survey};
use crate::ui::{NodeRef, Report, Ui};

const FILES_NAMED: usize = 10;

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
    #[serde(skip)]
    left_out: Vec<String>,
}

#[derive(Serialize)]
struct LoadedFile {
    path: String,
    bytes: u64,
}

impl FilesToLoad {
    pub fn of(archive: &Archive) -> Self {
        Self {
            left_out: archive.left_out.iter().map(|path| format!("'{}'", path.display())).collect(),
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
        if let Some(named) = self.left_out.chunks(FILES_NAMED).next() {
            let more = if named.len() < self.left_out.len() { ", ..." } else { "" };
            ui.note(format!(
                "{} other file(s) are left out: {}{more}",
                self.left_out.len(),
                named.join(", ")
            ));
        }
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

/// Warns of evictions that were accepted beforehand.
pub fn warn_of_evictions(ui: &mut Ui, evictions: &[Evictions]) {
    let nodes = Vec::from_iter(evictions.iter().map(|each| format!("{} ({} keys)", each.node, each.keys)));
    if !nodes.is_empty() {
        ui.warning(format!("Keys were evicted meanwhile on {}.", nodes.join(", ")));
    }
}

/// Warns of the bytes that follow the end of some files.
pub fn warn_of_tails(ui: &mut Ui, survey: &Survey) {
    for (path, bytes) in &survey.tails {
        let path = path.display();
        ui.warning(format!(
            "'{path}' has {bytes} bytes after the end of its RDB data, which are not loaded."
        ));
    }
}
