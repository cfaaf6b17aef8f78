//! Shows a backup, an import or a restore as it runs.

use indicatif::{HumanBytes, HumanDuration};
use serde::Serialize;

use super::follow::{self, FollowLines};
use crate::topology::{Address, key_text};
use crate::transfer::surroundings::{stale, strays};
use crate::transfer::{Event, FollowStatus, ImportTally, KeyOutcome, LoadTally, Remark};
use crate::ui::json::Bytes;
use crate::ui::reports::warn_of_evictions;
use crate::ui::{Report, Ui};

#[derive(Default)]
pub struct DataLines {
    /// The source of an import.
    pub source: String,
    backup_bytes: u64,
    following: FollowLines,
}

impl DataLines {
    pub fn show(&mut self, ui: &mut Ui, event: Event) {
        match event {
            Event::Remark(remark) => show_remark(ui, &remark),
            Event::Waived(what) => {
                ui.end_line();
                ui.warning(what)
            }
            Event::Evicted(evictions) => warn_of_evictions(ui, &evictions),
            Event::LibrariesImported(libraries) => ui.show(&LibrariesImported { libraries }),
            Event::NotLoaded { key, why } => show_failure(ui, &key, &why),

            Event::Saving(node) => ui.heading(format!("Node {node} -> Saving RDB...")),
            Event::Receiving { path, bytes } => {
                let amount = bytes.map_or("bytes of bulk transfer".to_owned(), |bytes| format!("{bytes} bytes"));
                let (master, path) = (ui.words.master, path.display());
                ui.complain(format!("SYNC sent to {master}, writing {amount} to '{path}'"));
            }
            Event::Received(bytes) => {
                self.backup_bytes += bytes;
                let total = self.backup_bytes;
                ui.update_progress(total, |seconds| {
                    format!("{}, {}/s", HumanBytes(total), HumanBytes((total as f64 / seconds) as u64))
                });
            }
            Event::Saved { is_diskless: true, bytes } => {
                ui.complain(format!("Transfer finished with success after {bytes} bytes"))
            }
            Event::Saved { .. } => ui.complain("Transfer finished with success."),
            Event::LeftFile { node, path } => ui.warning_aside(format!(
                "Node {node} has no persistence that we can see, and has written '{}' for this backup. A restart would load it, and bring deleted keys back. Delete that file. With repl-diskless-sync yes, none is written.",
                path.display()
            )),
            Event::SavingLayout(path) => ui.line(format!("Saving cluster configuration to: {}", path.display())),

            Event::Relaying(why) => ui.note(format!("Relaying the keys through this program, since {why}.")),
            Event::Concluded { keys, target, result, tally } => {
                ui.show(&Imported { keys: tally });
                show_keys(ui, &keys, (&self.source, target.as_ref()), &result);
            }
            Event::Imported(tally) => {
                ui.show(&Imported { keys: tally });
                show_skipped(ui, tally.skipped);
            }

            Event::Following(status) => self.following.progress(ui, status),
            Event::Rescanning(cause) => ui.note(format!("Scanning again, since {}.", follow::describe_rescan(cause))),
            Event::Current(FollowStatus { keys, failed: 0, .. }) => {
                ui.heading(format!("In sync with {keys} keys; following changes. Interrupt to finish."))
            }
            Event::Current(FollowStatus { keys, failed, .. }) => ui.heading(format!(
                "In sync with {keys} keys, but not with the {failed} that failed; following changes. Interrupt to finish."
            )),
            Event::Retrying(cause) => ui.note(format!("{cause}. Retrying, for up to --wait-timeout.")),
            Event::CopyFailed { key, why } => ui.warning(describe_failure(&key, &why)),
            Event::Unlinked(source) => {
                ui.warning(format!("{} Do not cut over until it is in sync again.", stale(&source).what))
            }
            Event::Stopping(status) if status.is_scanning => {
                ui.heading("Finishing the scan and the backlog. A second signal stops at once.")
            }
            Event::Stopping(_) => ui.heading("Draining the backlog"),
            Event::AwaitingQuiet(time) => ui.heading(format!(
                "Waiting {} s to be sure that nothing writes, since the source's writes came that far apart. A second signal stops at once.",
                time.as_secs()
            )),
            Event::Abandoned => ui.note("Following has ended, and the cluster may lack the source's changes."),
            Event::Followed(status) => {
                ui.hide_progress();
                follow::show_counts(ui, status, Some(status.is_still_written));
            }
            Event::Drained(FollowStatus { keys, copies, deletions, .. }) => ui.ok(format!(
                "The backlog is drained: {keys} keys, after {copies} copies and {deletions} deletions."
            )),

            Event::LacksModule(module) => ui.warning(format!(
                "The cluster cannot read values of the module type {module}, so their keys will fail. Load that module on every node, in the same version or a later one."
            )),
            Event::Loading(keys) => ui.show(&Loaded { keys, libraries: keys.libraries }),
            Event::Loaded { tally, by_owner } => show_loaded(ui, tally, by_owner),
        }
    }
}

#[derive(Serialize)]
struct Imported {
    keys: ImportTally,
}

impl Report for Imported {
    fn write(&self, ui: &mut Ui) {
        ui.keys_done(self.keys.imported + self.keys.skipped + self.keys.failed);
    }
}

#[derive(Serialize)]
struct Failures<'a> {
    failures: Vec<FailedKey<'a>>,
}

#[derive(Serialize)]
struct FailedKey<'a> {
    key: Bytes<'a>,
    error: &'a str,
}

impl Report for Failures<'_> {}

/// The reply that scripts know from the originals.
const COLLISION: &str = "ERR Target instance replied with error: BUSYKEY Target key name already exists.";

fn describe_failure(key: &[u8], why: &str) -> String {
    format!("Key {} cannot be loaded: {}.", key_text(key), why.trim_end_matches('.'))
}

/// Names a key that was not loaded.
fn show_failure(ui: &mut Ui, key: &[u8], why: &str) {
    ui.show(&Failures { failures: vec![FailedKey { key: Bytes(key), error: why }] });
    if !ui.is_json() {
        ui.warning(describe_failure(key, why));
    }
}

pub fn describe_left_out(replica: &str) -> String {
    format!("Replica {replica} has not confirmed the moved keys; going on without it.")
}

fn show_remark(ui: &mut Ui, remark: &Remark) {
    match remark {
        Remark::ClocksDiffer(lead) => ui.warning(format!(
            "The cluster's clock is {:.1} s {} the source's. Keys and hash fields keep the time that they have left.",
            lead.unsigned_abs() as f64 / 1000.0,
            if *lead > 0 { "ahead of" } else { "behind" }
        )),
        Remark::ReadsCountAsUses => ui.note(
            "The source counts each key that we read as used, since CLIENT NO-TOUCH (Redis 7.2) is missing or denied. A replica as the source would spare its master.",
        ),
        Remark::Strays(keys) => ui.warning(strays(*keys).what.clone()),
        Remark::ReplicaLeftOut(replica) => ui.note(describe_left_out(replica)),
        Remark::TakenWhole { key, stall, why } => ui.warning(format!(
            "Key {} goes in one piece, which blocks the source for about {:.1} s: {}.",
            key_text(key),
            stall.as_secs_f64(),
            why.trim_end_matches('.')
        )),
        Remark::BacksOff { key, bytes, every } => ui.warning(format!(
            "Key {} takes {} and keeps changing. To spare the servers, a copy is tried only about every {}, and at the end. Until one succeeds, the cluster lacks the key or has an older value.",
            key_text(key),
            HumanBytes(*bytes),
            HumanDuration(*every)
        )),
    }
}

#[derive(Serialize)]
struct LibrariesImported {
    libraries: usize,
}

impl Report for LibrariesImported {
    fn write(&self, ui: &mut Ui) {
        if self.libraries > 0 {
            ui.note(format!("Loaded {} function libraries.", self.libraries));
        }
    }
}

/// Shows what became of some keys, in the originals' lines.
fn show_keys(ui: &mut Ui, keys: &[Vec<u8>], (source, target): (&str, Option<&Address>), result: &KeyOutcome) {
    let verdict = match result {
        KeyOutcome::Collided | KeyOutcome::Failed(_) => {
            let error = if let KeyOutcome::Failed(why) = result { &format!("ERR {why}") } else { COLLISION };
            ui.show(&Failures {
                failures: keys.iter().map(|key| FailedKey { key: Bytes(key), error }).collect(),
            });
            if ui.is_trib() {
                error.to_owned()
            } else {
                format!("Source {source} replied with error:\n{error}")
            }
        }
        KeyOutcome::Arrived if !ui.bar_replaces_lines() && !ui.is_json() => "OK".to_owned(),
        _ => return,
    };
    let ending = format!(" to {}: {verdict}\n", target.map(Address::to_string).unwrap_or_default());
    let lines: Vec<&[u8]> =
        keys.iter().flat_map(|key| [b"Migrating ", &key[..], ending.as_bytes()]).collect();
    ui.data(&lines.concat());
}

fn show_skipped(ui: &mut Ui, keys: u64) {
    ui.hide_progress();
    if keys > 0 {
        ui.note(format!("Skipped {keys} keys that the cluster already has."));
    }
}

#[derive(Serialize)]
struct Loaded {
    keys: LoadTally,
    libraries: usize,
}

impl Report for Loaded {
    fn write(&self, ui: &mut Ui) {
        ui.keys_done(self.keys.restored + self.keys.skipped + self.keys.failed);
    }
}

fn show_loaded(ui: &mut Ui, tally: LoadTally, by_owner: bool) {
    ui.show(&Loaded { keys: tally, libraries: tally.libraries });
    show_skipped(ui, tally.skipped);
    if tally.duplicates > 0 && by_owner {
        ui.note(format!(
            "{} keys were in two files; the copy of their slot's owner was kept.",
            tally.duplicates
        ));
    }
    let summary = format!("Loaded {} keys and {} function libraries.", tally.restored, tally.libraries);
    if tally.failed == 0 { ui.ok(summary) } else { ui.note(summary) }
}
