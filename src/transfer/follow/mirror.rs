//! Makes keys in the cluster what they are on the source, and remembers which it has imported.

use std::collections::HashSet;
use std::time::Duration;

use redis::Value;

use super::tombstones::Tombstones;
use crate::cluster::{Batch, Router};
use crate::error::{Cause, Code, NodeError, Problem, Remedy, Result};
use crate::node::MemoryGuard;
use crate::topology::key_text;
use crate::transfer::Key;
use crate::transfer::copy::{BatchSize, Dump, concerns_one_key};
use crate::transfer::fingerprints::Fingerprints;
use crate::transfer::rdb::payload;

/// Beyond this many, streams are found by a rescan instead of by name.
const MOST_STREAMS: usize = 50_000;

pub struct Mirror<'a> {
    pub source: &'a mut Router,
    pub target: &'a mut Router,
    memory: &'a mut MemoryGuard,
    pub batch_size: BatchSize,
    pub imported: Fingerprints,
    deleted: Tombstones,
    /// `None` once there are too many.
    pub streams: Option<HashSet<Key>>,
    pub copies: u64,
    pub deletions: u64,
}

impl<'a> Mirror<'a> {
    pub fn new(source: &'a mut Router, target: &'a mut Router, memory: &'a mut MemoryGuard) -> Self {
        Self {
            source,
            target,
            memory,
            batch_size: BatchSize::default(),
            imported: Fingerprints::default(),
            deleted: Tombstones::default(),
            streams: Some(HashSet::new()),
            copies: 0,
            deletions: 0,
        }
    }

    pub fn copy(&mut self, mut keys: &[Key]) -> Result<()> {
        while let Some(batch) = self.batch_size.next(&mut keys) {
            self.copy_batch(batch)?;
        }
        Ok(())
    }

    /// Of keys that the cluster has, deletes those that were imported and are gone from the source.
    pub fn prune(&mut self, mut keys: Vec<Key>) -> Result<()> {
        keys.iter().filter(|key| self.deleted.contains(key)).for_each(|key| _ = self.imported.insert(key));
        keys.retain(|key| self.imported.contains(key));
        let mut exists = self.source.query::<bool>(Batch::for_each(&keys, &["EXISTS"]))?.into_iter();
        keys.retain(|_| exists.next() == Some(false));
        self.copy(&keys)
    }

    fn copy_batch(&mut self, keys: &[Key]) -> Result<()> {
        self.memory.require_room(0, Duration::ZERO)?;
        let dumps = Dump::read_all(self.source, keys)?;
        // What was just read from a restarted source is not to be trusted yet.
        if let Some(address) = self.source.take_restart() {
            return Err(NodeError { address, cause: Cause::Restarted }.into());
        }
        self.batch_size.record(&dumps);
        let (mut batch, mut written) = (Batch::default(), Vec::new());
        for (key, dump) in keys.iter().zip(dumps) {
            self.note_kind(key, dump.as_ref());
            match dump {
                Some(mut dump) => {
                    dump.push_restore(&mut batch, key, true);
                    self.imported.insert(key);
                    written.push((key, true));
                }
                None if self.imported.contains(key) => {
                    batch.push("DEL", key, &[]);
                    written.push((key, false));
                }
                None => {}
            }
        }
        for ((key, is_copy), reply) in written.into_iter().zip(self.target.run(batch)?) {
            match reply {
                Ok(_) if is_copy => self.copies += 1,
                Ok(deleted) => {
                    self.imported.remove(key);
                    self.deleted.insert(key);
                    self.deletions += u64::from(deleted == Value::Int(1));
                }
                Err(error) if concerns_one_key(&error) => {
                    let what = format!("Key {} cannot be copied. {error}", key_text(key));
                    return Err(Problem::new(
                        Code::Unsupported,
                        what,
                        Remedy::options(
                            "Its type may be too new for the cluster, or need a module. --match can leave it out.",
                        ),
                    ));
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn note_kind(&mut self, key: &Key, dump: Option<&Dump>) {
        let Some(streams) = &mut self.streams else { return };
        if dump.is_some_and(|dump| payload::is_stream(&dump.payload)) {
            streams.insert(key.clone());
        } else if !streams.is_empty() {
            streams.remove(key);
        }
        self.streams.take_if(|streams| streams.len() > MOST_STREAMS);
    }
}
