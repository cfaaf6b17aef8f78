//! The RDB files to load, and which slots each speaks for.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Deserialize;

use super::folder;
use super::part::{Part, files_in, plain_name};
use crate::error::{OrAdvise, Remedy, Result};
use crate::topology::{NodeId, SlotSet};
use crate::transfer::manifest::FILE_NAME;

/// A thousand nodes with scattered slots take under 1 MiB.
const MOST_MANIFEST_BYTES: u64 = 8 << 20;
const NOT_A_BACKUP: &str =
    "Give a directory that backup wrote. Other RDB files, or a folder of them, load with import --from-file.";

#[derive(Default)]
pub struct Archive {
    pub parts: Vec<Part>,
    /// Slots whose master has no file.
    pub missing: SlotSet,
    /// Whether it is one backup, whose `nodes.json` says which file has the right copy of each key.
    pub has_owners: bool,
    /// Files of a folder that are not loaded.
    pub left_out: Vec<PathBuf>,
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
    /// Each path is a file, a folder, a backup, or `-` for standard input.
    pub fn of_paths(paths: &[PathBuf]) -> Result<Self> {
        let (mut all, mut seen) = (Self::default(), Vec::new());
        for path in paths {
            let one = |part| Self { parts: vec![part], ..Self::default() };
            let is_standard_input = path == Path::new("-");
            let more = match path {
                _ if is_standard_input && seen.contains(path) => continue,
                _ if is_standard_input => one(Part::of_standard_input()?),
                _ if find_manifest(path).is_some() => Self::of_backup(path)?,
                _ if path.is_dir() => folder::dumps_in(path).map(|(parts, left_out)| Self {
                    parts,
                    left_out,
                    ..Self::default()
                })?,
                _ => one(Part::open(path.clone(), SlotSet::all())?),
            };
            // A file that is named twice is loaded once.
            for part in more.parts {
                let name = part
                    .path
                    .canonicalize()
                    .ok()
                    .filter(|_| !is_standard_input)
                    .unwrap_or_else(|| part.path.clone());
                if !seen.contains(&name) {
                    seen.push(name);
                    all.parts.push(part);
                }
            }
            all.missing |= &more.missing;
            all.left_out.extend(more.left_out);
            all.has_owners = more.has_owners && paths.len() == 1;
        }
        Ok(all)
    }

    pub fn of_backup(directory: &Path) -> Result<Self> {
        let path = find_manifest(directory).unwrap_or_else(|| directory.join(FILE_NAME));
        let context = || format!("Cannot use '{}'", path.display());
        let next = || Remedy::options(NOT_A_BACKUP);
        path.metadata().with_context(context).or_advise(next())?;
        let manifest = Part::open(path.clone(), SlotSet::default())?;
        let mut nodes = listed_in(&manifest).with_context(context).or_advise(next())?;
        nodes.retain(|node| node.replicate.is_none());
        // Where two claim a slot, it was being handed over: the one that is not giving it away has the keys.
        nodes.sort_by_key(|node| std::cmp::Reverse((node.migrating.is_empty(), node.current_epoch)));
        let files = files_in(directory).with_context(context).or_advise(next())?;
        let (mut parts, mut unclaimed, mut missing) = (Vec::new(), SlotSet::all(), SlotSet::default());
        for node in nodes {
            let slots = &node.slots().with_context(context).or_advise(next())? & &unclaimed;
            unclaimed = &unclaimed - &slots;
            match node.find_file(&files) {
                Some(path) => parts.push(Part::open(path.clone(), slots)?),
                None => missing |= &slots,
            }
        }
        parts.sort_by_key(|part| part.slots.iter().next());
        let is_left_out =
            |path: &PathBuf| plain_name(path).contains(".rdb") && parts.iter().all(|part| part.path != *path);
        let mut left_out = Vec::from_iter(files.into_iter().filter(is_left_out));
        left_out.sort();
        Ok(Self { parts, missing: &missing | &unclaimed, has_owners: true, left_out })
    }
}

fn listed_in(manifest: &Part) -> anyhow::Result<Vec<Listed>> {
    Ok(serde_json::from_str(manifest.text(MOST_MANIFEST_BYTES)?.trim_start_matches('\u{feff}'))?)
}

/// The nodes that a directory's backup is of: by its `nodes.json`, or else by the names of its files.
pub fn node_ids_of_backup(directory: &Path) -> Vec<NodeId> {
    let manifest = find_manifest(directory).and_then(|path| Part::open(path, SlotSet::default()).ok());
    if let Some(nodes) = manifest.and_then(|manifest| listed_in(&manifest).ok()) {
        return nodes.iter().filter_map(|node| node.name.parse().ok()).collect();
    }
    let names = files_in(directory).into_iter().flatten().map(|path| plain_name(&path));
    names.filter_map(|name| name.strip_suffix(".rdb")?.rsplit('-').next()?.parse().ok()).collect()
}

/// Finds `nodes.json`, which `gzip *` compresses too.
fn find_manifest(directory: &Path) -> Option<PathBuf> {
    files_in(directory).ok()?.into_iter().filter(|path| plain_name(path) == FILE_NAME).min()
}

impl Listed {
    fn slots(&self) -> anyhow::Result<SlotSet> {
        let range = |range: &Vec<usize>| Vec::from_iter(range.iter().map(usize::to_string)).join("-");
        Vec::from_iter(self.slots.iter().map(range)).join(",").parse().map_err(anyhow::Error::msg)
    }

    /// This master's RDB file. A directory that is used again keeps files of nodes that have since gone or
    /// moved.
    fn find_file<'a>(&self, files: &'a [PathBuf]) -> Option<&'a PathBuf> {
        let ends_with = |path: &Path, end: String| plain_name(path).ends_with(&end);
        let candidates = files.iter().filter(|path| ends_with(path, format!("-{}.rdb", self.name)));
        candidates.max_by_key(|path| {
            (
                ends_with(path, format!("-{}-{}-{}.rdb", self.host, self.port, self.name)),
                path.metadata().and_then(|file| file.modified()).ok(),
            )
        })
    }
}
