//! Finds the RDB files in a folder that has no `nodes.json`.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use walkdir::WalkDir;

use super::part::{Part, plain_name};
use crate::error::{OrAdvise, Result};
use crate::topology::SlotSet;

/// The RDB files in and below a folder, by name, and its other files. A file that is named like an RDB file counts
/// as one even if it does not start like one, so that damage is an error.
pub fn dumps_in(folder: &Path) -> Result<(Vec<Part>, Vec<PathBuf>)> {
    let (mut parts, mut others) = (Vec::new(), Vec::new());
    for entry in WalkDir::new(folder).follow_links(true).sort_by_file_name() {
        let entry = require_usable(
            folder,
            entry.map_err(|error| match error.path().zip(error.io_error()) {
                Some((path, cause)) => anyhow!("'{}': {cause}", path.display()),
                None => anyhow!("{error}"),
            }),
        )?;
        let (kind, path) = (entry.file_type(), entry.into_path());
        let name = plain_name(&path);
        // macOS adds a `._NAME` of its own to each file that it archives.
        let is_named_so = (name.ends_with(".rdb") || is_packed_otherwise(&name)) && !name.starts_with("._");
        match kind.is_file().then(|| Part::open(path.clone(), SlotSet::all())).transpose()? {
            Some(part) if is_named_so || part.starts_like_rdb() => parts.push(part),
            _ => others.extend((!kind.is_dir()).then_some(path)),
        }
    }
    if parts.is_empty() {
        return require_usable(folder, Err(anyhow!("it holds no RDB file")));
    }
    Ok((parts, others))
}

fn require_usable<T>(folder: &Path, outcome: anyhow::Result<T>) -> Result<T> {
    outcome
        .with_context(|| format!("Cannot use '{}'", folder.display()))
        .or_advise("Give a folder of RDB files, plain or compressed with gzip or zstd.")
}

fn is_packed_otherwise(name: &str) -> bool {
    name.rsplit_once(".rdb.")
        .is_some_and(|(_, ending)| ["xz", "bz2", "lz4", "zip", "tar", "tgz", "7z"].contains(&ending))
}
