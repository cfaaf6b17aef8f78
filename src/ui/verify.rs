//! The lines of `verify`.

use std::collections::BTreeMap;

use serde_json::json;

use super::{Ui, json, key_text};
use crate::topology::Address;
use crate::transfer::verify::{Difference, Mismatch, Tally};

/// A terminal gets this many, unless with --verbose. A pipe gets all.
const LISTED_ON_A_TERMINAL: u64 = 100;

fn describe(difference: &Difference) -> (&'static str, String) {
    let lifetime = |left: &Option<u64>| {
        left.map_or_else(|| "none".to_owned(), |left| format!("{:.1} s", left as f64 / 1000.0))
    };
    match difference {
        Difference::Missing => ("missing", "only on the source".to_owned()),
        Difference::Extra => ("extra", "only in the cluster".to_owned()),
        Difference::Type { source, cluster } => {
            ("type", format!("{source} on the source, {cluster} in the cluster"))
        }
        Difference::Value => ("value", "the values differ".to_owned()),
        Difference::Opaque { kind } => {
            ("opaque", format!("the dumps differ, and type {kind} cannot be compared by content"))
        }
        Difference::Lifetime { source, cluster } => {
            ("ttl", format!("{} on the source, {} in the cluster", lifetime(source), lifetime(cluster)))
        }
        Difference::FieldLifetimes => ("field-ttl", "the fields' lifetimes differ".to_owned()),
        Difference::Groups => ("groups", "the stream's groups or last ID differ".to_owned()),
    }
}

impl Ui {
    pub fn verifying(&mut self, source: &Address, entry: &Address) {
        self.record_more("differences", []);
        self.say(format!(">>> Comparing cluster {entry} with {source}"));
    }

    pub fn not_compared(&mut self, database: u32, databases: &BTreeMap<u32, u64>) {
        self.other_databases(databases, Some(database), "compared");
    }

    fn lists(&self, number: u64) -> bool {
        number <= LISTED_ON_A_TERMINAL || self.verbose || !self.stdout.is_terminal
    }

    pub fn compared(&mut self, mismatch: Option<&Mismatch>, tally: Tally) {
        self.keys_done(tally.source_keys + tally.cluster_keys);
        let Some(Mismatch { key, difference, is_changing }) = mismatch else { return };
        let (kind, detail) = describe(difference);
        self.record_some(
            "differences",
            [json!({ "key": json::bytes(key), "kind": kind, "detail": detail, "changing": is_changing })],
        );
        if self.lists(tally.differences) {
            self.say(format!(
                "{kind}: {} ({detail}{})",
                key_text(key),
                if *is_changing { "; still being written" } else { "" }
            ));
        }
    }

    pub fn verified(&mut self, tally: Tally) -> anyhow::Result<()> {
        self.hide_progress();
        let Tally { source_keys, cluster_keys, differences, is_sample } = tally;
        self.record("keys", json!({ "source": source_keys, "cluster": cluster_keys, "different": differences, "sampled": is_sample }));
        let scope = format!(
            "{}{source_keys} source and {cluster_keys} cluster keys",
            if is_sample { "a sample of " } else { "" }
        );
        if differences == 0 {
            self.say(format!("[OK] No difference in {scope}."));
            return Ok(());
        }
        let error = self.fail(format!("[ERR] {differences} difference(s) in {scope}."));
        if !self.lists(differences) {
            self.tip("--verbose lists them all.");
        }
        Err(error)
    }
}
