//! Shows a backup, an import or a restore as it runs.

use indicatif::HumanBytes;
use serde::Serialize;

use crate::topology::Address;
use crate::transfer::import::KeyOutcome;
use crate::transfer::{backup, import, restore};
use crate::ui::json::Bytes;
use crate::ui::{Report, Ui};

/// Shows one event of a backup. `received` counts the bytes so far.
pub fn show_backup(ui: &mut Ui, event: &backup::Event, received: &mut u64) {
    match event {
        backup::Event::Started { node } => ui.heading(format!("Node {node} -> Saving RDB...")),
        backup::Event::Receiving { path, bytes } => {
            let amount =
                bytes.map_or_else(|| "bytes of bulk transfer".to_owned(), |bytes| format!("{bytes} bytes"));
            ui.complain(format!(
                "SYNC sent to {}, writing {amount} to '{}'",
                ui.words.master,
                path.display()
            ));
        }
        backup::Event::Received(bytes) => {
            *received += bytes;
            ui.update_progress(*received, |seconds| {
                format!("{}, {}/s", HumanBytes(*received), HumanBytes((*received as f64 / seconds) as u64))
            });
        }
        backup::Event::Finished { is_diskless: true, bytes } => {
            ui.complain(format!("Transfer finished with success after {bytes} bytes"))
        }
        backup::Event::Finished { .. } => ui.complain("Transfer finished with success."),
        backup::Event::Manifest { path } => {
            ui.line(format!("Saving cluster configuration to: {}", path.display()))
        }
    }
}

#[derive(Serialize)]
pub struct Imported {
    pub keys: import::Tally,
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

pub fn show_import(ui: &mut Ui, source: &str, event: &import::Event, tally: import::Tally) {
    let (keys, target, result) = match *event {
        import::Event::Relaying { why } => {
            return ui.note(format!("Relaying the keys through this program, since {why}."));
        }
        import::Event::Concluded { keys, target, result } => (keys, target, result),
    };
    ui.show(&Imported { keys: tally });
    let verdict = match result {
        KeyOutcome::Failed(error) => {
            ui.show(&Failures {
                failures: keys.iter().map(|key| FailedKey { key: Bytes(key), error }).collect(),
            });
            if ui.is_trib() { error.clone() } else { format!("Source {source} replied with error:\n{error}") }
        }
        KeyOutcome::Arrived if !ui.bar_replaces_lines() && !ui.is_json() => "OK".to_owned(),
        _ => return,
    };
    let ending = format!(" to {}: {verdict}\n", target.map(Address::to_string).unwrap_or_default());
    let lines: Vec<&[u8]> =
        keys.iter().flat_map(|key| [b"Migrating ", &key[..], ending.as_bytes()]).collect();
    ui.data(&lines.concat());
}

pub fn show_skipped(ui: &mut Ui, keys: u64) {
    ui.hide_progress();
    if keys > 0 {
        ui.note(format!("Skipped {keys} keys that the cluster already has."));
    }
}

#[derive(Serialize)]
pub struct Loaded {
    keys: LoadedKeys,
    libraries: usize,
}

#[derive(Serialize)]
struct LoadedKeys {
    restored: u64,
    skipped: u64,
    expired: u64,
    duplicates: u64,
}

impl From<restore::Tally> for Loaded {
    fn from(restore::Tally { restored, skipped, expired, duplicates, libraries }: restore::Tally) -> Self {
        Self { keys: LoadedKeys { restored, skipped, expired, duplicates }, libraries }
    }
}

impl Report for Loaded {
    fn write(&self, ui: &mut Ui) {
        ui.keys_done(self.keys.restored + self.keys.skipped);
    }
}

pub fn show_loaded(ui: &mut Ui, tally: restore::Tally) {
    ui.show(&Loaded::from(tally));
    show_skipped(ui, tally.skipped);
    if tally.duplicates > 0 {
        ui.note(format!(
            "{} keys were in two files; the copy of their slot's owner was kept.",
            tally.duplicates
        ));
    }
    ui.ok(format!("Loaded {} keys and {} function libraries.", tally.restored, tally.libraries));
}
