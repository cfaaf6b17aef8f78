//! The lines of `import` and `backup`.

use std::collections::BTreeMap;
use std::path::Path;

use indicatif::HumanBytes;

use super::progress::keys_and_rate;
use super::{Reported, Ui};
use crate::cluster::{Cause, NodeError};
use crate::topology::Address;
use crate::transfer::{backup, import};

impl Ui {
    pub fn importing(&mut self, source: &Address, entry: &Address) {
        let entry = if self.is_trib() { String::new() } else { entry.to_string() };
        self.say(format!(">>> Importing data from {source} to cluster {entry}"));
    }

    pub fn connecting_to_source(&mut self) {
        if self.is_trib() {
            self.say(">>> Connecting to the source Redis instance");
        }
    }

    pub fn source_failure(&mut self, error: &NodeError) -> anyhow::Error {
        let login = format!(
            "Give the source's login with {} and {}.",
            self.flag("from-pass"),
            self.flag("from-user")
        );
        match &error.cause {
            Cause::Unreachable(why) if !self.is_trib() => self
                .aside(format!("Could not connect to {} at {}: {why}.", self.words.product, error.address)),
            Cause::Login(text) | Cause::Refused(text) => {
                return self.refuse(format!("Source {} replied with error:\n{text}", error.address), login);
            }
            Cause::MayExpectTls => {
                return self
                    .refuse(format!("[ERR] {error}"), "Give a source that uses TLS as rediss://HOST:PORT.");
            }
            _ => self.node_failure(error),
        }
        Reported(error.to_string()).into()
    }

    pub fn source_is_cluster(&mut self) -> anyhow::Error {
        self.fail("[ERR] The source node should not be a cluster node.")
    }

    pub fn import_begins(&mut self, database: u32, databases: &BTreeMap<u32, u64>) {
        let keys = databases.get(&database).copied().unwrap_or(0);
        self.say(format!("*** Importing {keys} keys from DB {database}"));
        let others = databases.iter().filter(|&(&other, _)| other != database);
        self.say_all(others.map(|(other, keys)| {
            format!("[WARNING] The source's DB {other} holds {keys} keys, which are not imported.")
        }));
        self.show_progress(Some(keys));
    }

    /// `done` counts the keys so far.
    pub fn imported(&mut self, source: &Address, outcome: &import::Outcome, done: u64) {
        self.update_progress(done, |seconds| keys_and_rate(done, seconds));
        let verdict = match &outcome.failure {
            None if self.bar_replaces_lines() => return,
            None => "OK".to_owned(),
            Some(text) if self.is_trib() => text.clone(),
            Some(text) => format!("Source {source} replied with error:\n{text}"),
        };
        let target = outcome.target.as_ref().map(Address::to_string).unwrap_or_default();
        let ending = format!(" to {target}: {verdict}\n");
        let lines: Vec<&[u8]> =
            outcome.keys.iter().flat_map(|key| [b"Migrating ", &key[..], ending.as_bytes()]).collect();
        self.data(&lines.concat());
    }

    pub fn import_failed(&mut self, keys: u64) -> anyhow::Error {
        self.hide_progress();
        self.hint(format!(
            "{keys} key(s) were not imported and are still on the source. {} overwrites the cluster's.",
            self.flag("replace")
        ));
        Reported(format!("{keys} key(s) were not imported.")).into()
    }

    pub fn keys_remain(&mut self, keys: u64) {
        self.say(format!("[WARNING] The source holds {keys} keys again; something still writes to it."));
    }

    pub fn backup_begins(&mut self) {
        self.show_progress(None);
    }

    /// `received` counts the bytes so far.
    pub fn backup_event(&mut self, event: &backup::Event, received: u64) {
        let master = self.words.master;
        match event {
            backup::Event::Started { node } => self.say(format!(">>> Node {node} -> Saving RDB...")),
            backup::Event::Receiving { path, bytes } => {
                let amount = bytes
                    .map_or_else(|| "bytes of bulk transfer".to_owned(), |bytes| format!("{bytes} bytes"));
                self.complain(format!("SYNC sent to {master}, writing {amount} to '{}'", path.display()));
            }
            backup::Event::Received(_) => {
                self.update_progress(received, |seconds| {
                    format!("{}, {}/s", HumanBytes(received), HumanBytes((received as f64 / seconds) as u64))
                });
            }
            backup::Event::Finished { is_diskless: true, bytes } => {
                self.complain(format!("Transfer finished with success after {bytes} bytes"))
            }
            backup::Event::Finished { .. } => self.complain("Transfer finished with success."),
            backup::Event::Manifest { path } => {
                self.say(format!("Saving cluster configuration to: {}", path.display()))
            }
        }
    }

    pub fn would_save(&mut self, node: &Address, path: &Path) {
        self.say(format!("{node} would be saved to '{}'", path.display()));
    }

    pub fn backup_has_findings(&mut self) {
        self.say("*** Cluster seems to have some problems, please be aware of it if you're going to restore this backup.");
    }

    pub fn backup_created(&mut self, directory: &Path) {
        self.say(format!("[OK] Backup created into: {}", directory.display()));
    }
}
