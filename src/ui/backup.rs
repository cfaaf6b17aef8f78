//! The lines of `backup`.

use std::path::Path;

use indicatif::HumanBytes;
use serde_json::json;

use super::{Ui, json};
use crate::topology::{Address, Snapshot};
use crate::transfer::backup::{self, Donor};

impl Ui {
    pub fn backup_part(&mut self, snapshot: &Snapshot, donor: &Donor, path: &Path, wants_replica: bool) {
        let (master, from) = (json::node(snapshot, donor.master), json::node(snapshot, donor.node));
        self.record_more(
            "files",
            [json!({ "path": path.to_string_lossy(), "master": master, "from": from })],
        );
        if wants_replica && donor.node == donor.master {
            self.say(format!(
                "*** {} has no replica in sync, and is saved itself.",
                snapshot.label(donor.master)
            ));
        }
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
