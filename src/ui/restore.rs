//! The lines of `restore` and `import --from-file`.

use indicatif::HumanBytes;
use serde_json::json;

use super::{Ui, json, key_text};
use crate::transfer::Existing;
use crate::transfer::restore::{Archive, Survey, Taken, Tally};

impl Ui {
    pub fn reading_files(&mut self, archive: &Archive) {
        self.record_more(
            "files",
            archive
                .parts
                .iter()
                .map(|part| json!({ "path": part.path.to_string_lossy(), "bytes": part.bytes })),
        );
        self.say(format!(">>> Checking {} file(s) of {}", archive.parts.len(), HumanBytes(archive.bytes())));
        self.keys_begin(None);
    }

    pub fn restore_plan(&mut self, archive: &Archive, survey: &Survey, existing: Existing) {
        self.hide_progress();
        self.record(
            "found",
            json!({ "keys": survey.keys, "expired": survey.expired, "libraries": survey.libraries.len() }),
        );
        let existing = match existing {
            Existing::Refuse => "The cluster has none of these keys.",
            Existing::Replace => "Those that the cluster has are overwritten.",
            Existing::Skip => "Those that the cluster has are skipped.",
        };
        self.say(format!(
            ">>> Plan: load {} keys and {} function libraries\n    {existing}",
            survey.keys,
            survey.libraries.len()
        ));
        if survey.expired > 0 {
            self.say(format!("*** {} more keys have expired, and are left out.", survey.expired));
        }
        if !archive.missing.is_empty() {
            self.say(format!("[WARNING] The backup has no file for slots {}.", archive.missing));
        }
        self.other_databases(&survey.left_behind, None, "imported");
        self.say_all(survey.modules_with_own_data.iter().map(|module| {
            format!("[WARNING] Module type {module} has data outside of keys, such as index definitions, which is not loaded.")
        }));
    }

    pub(super) fn keys_are_taken(&mut self, taken: &Taken) {
        self.record_some("conflicting_keys", taken.examples.iter().map(|key| json::bytes(key)));
        self.say(format!("[ERR] {taken}"));
        self.say_all(taken.examples.iter().map(|key| format!("    {}", key_text(key))));
        self.hint(format!(
            "Nothing was written. Add {} or {}.",
            self.flag("replace"),
            self.flag("skip-existing")
        ));
    }

    pub fn restoring(&mut self, tally: Tally) {
        let Tally { restored, skipped, expired, duplicates, libraries } = tally;
        self.keys_done(restored + skipped);
        self.record(
            "keys",
            json!({ "restored": restored, "skipped": skipped, "expired": expired, "duplicates": duplicates }),
        );
        self.record("libraries", json!(libraries));
    }

    pub fn restored(&mut self, tally: Tally) {
        self.restoring(tally);
        self.hide_progress();
        if tally.skipped > 0 {
            self.say(format!("*** Skipped {} keys that the cluster already has.", tally.skipped));
        }
        if tally.duplicates > 0 {
            self.say(format!(
                "*** {} keys were in two files; the copy of their slot's owner was kept.",
                tally.duplicates
            ));
        }
        self.say(format!("[OK] Loaded {} keys and {} function libraries.", tally.restored, tally.libraries));
    }
}
