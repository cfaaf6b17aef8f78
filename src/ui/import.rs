//! The lines of `import`.

use std::collections::BTreeMap;

use serde_json::json;

use super::{Reported, Ui, json};
use crate::error::{Cause, NodeError};
use crate::node::Evictions;
use crate::topology::Address;
use crate::transfer::import::{Event, Fate, Tally};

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
        let login = match error.code() {
            Some("NOPERM") => {
                "Grant that right on the source with ACL SETUSER, or log in as another user.".to_owned()
            }
            _ => format!(
                "Give the source's login with {} and {}.",
                self.flag("from-pass"),
                self.flag("from-user")
            ),
        };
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
        let error = self.fail("[ERR] The source node should not be a cluster node.");
        self.tip(format!("{} imports all of its cluster.", self.flag("from-cluster")));
        error
    }

    pub fn source_user_ignored(&mut self, user: &str) {
        self.aside(format!(
            "[WARNING] The source's user {user} is ignored without {}.",
            self.flag("from-pass")
        ));
    }

    pub fn source_is_stale(&mut self, source: &Address) {
        self.say(format!("[WARNING] Source {source} is a replica without a link to its master, and may lack the master's changes."));
    }

    pub fn libraries_lacking<'a>(&mut self, names: impl Iterator<Item = &'a Vec<u8>>) {
        self.say_all(names.map(|name| {
            format!("[WARNING] The cluster lacks the source's function library {}. Load it with call and FUNCTION LOAD.", name.escape_ascii())
        }));
    }

    /// Returns the number of keys in the chosen database.
    pub fn import_begins(&mut self, database: u32, databases: &BTreeMap<u32, u64>) -> u64 {
        let keys = databases.get(&database).copied().unwrap_or(0);
        self.record("source", json!({ "database": database, "keys": keys }));
        if !self.is_json() {
            self.say(format!("*** Importing {keys} keys from DB {database}"));
        }
        self.other_databases(databases, Some(database), "imported");
        keys
    }

    /// Warns of each database but the `chosen` one, whose keys are not `treated` so.
    pub(super) fn other_databases(
        &mut self,
        databases: &BTreeMap<u32, u64>,
        chosen: Option<u32>,
        treated: &str,
    ) {
        let others = databases.iter().filter(|&(&other, _)| Some(other) != chosen);
        self.say_all(others.map(|(other, keys)| {
            format!("[WARNING] The source's DB {other} holds {keys} keys, which are not {treated}.")
        }));
    }

    fn record_import(&mut self, Tally { imported, skipped, failed }: Tally) {
        self.record("keys", json!({ "imported": imported, "skipped": skipped, "failed": failed }));
    }

    pub fn import_event(&mut self, source: &Address, event: &Event, tally: Tally) {
        let (keys, target, fate) = match *event {
            Event::Relaying { why } => {
                return self.say(format!("*** Relaying the keys through this program, since {why}."));
            }
            Event::Concluded { keys, target, fate } => (keys, target, fate),
        };
        self.record_import(tally);
        self.keys_done(tally.imported + tally.skipped + tally.failed);
        let verdict = match fate {
            Fate::Failed(text) if self.is_json() => {
                return self.record_some(
                    "failures",
                    keys.iter().map(|key| json!({ "key": json::bytes(key), "error": text })),
                );
            }
            Fate::Failed(text) if self.is_trib() => text.clone(),
            Fate::Failed(text) => format!("Source {source} replied with error:\n{text}"),
            Fate::Arrived if !self.bar_replaces_lines() && !self.is_json() => "OK".to_owned(),
            _ => return,
        };
        let ending = format!(" to {}: {verdict}\n", target.map(Address::to_string).unwrap_or_default());
        let lines: Vec<&[u8]> =
            keys.iter().flat_map(|key| [b"Migrating ", &key[..], ending.as_bytes()]).collect();
        self.data(&lines.concat());
    }

    pub fn import_ends(&mut self, tally: Tally) -> anyhow::Result<()> {
        self.hide_progress();
        self.record_import(tally);
        if tally.skipped > 0 {
            self.say(format!("*** Skipped {} keys that the cluster already has.", tally.skipped));
        }
        if tally.failed == 0 {
            return Ok(());
        }
        let (replace, skip) = (self.flag("replace"), self.flag("skip-existing"));
        self.hint(format!("{} key(s) were not imported and are still on the source. For those that the cluster has, add {replace} or {skip}.", tally.failed));
        Err(Reported(format!("{} key(s) were not imported.", tally.failed)).into())
    }

    pub fn evictions(&mut self, evictions: &[Evictions]) {
        let nodes = evictions.iter().map(|each| format!("{} ({} keys)", each.node, each.keys));
        if !evictions.is_empty() {
            self.say(format!("[WARNING] Keys were evicted meanwhile on {}.", super::join(nodes, ", ")));
        }
    }

    pub fn libraries_unknown(&mut self) {
        self.say("*** Could not tell whether the cluster has the source's function libraries: FUNCTION LIST is denied.");
    }

    pub fn keys_remain(&mut self, keys: u64) {
        self.say(format!("[WARNING] The source holds {keys} keys again; something still writes to it."));
    }
}
