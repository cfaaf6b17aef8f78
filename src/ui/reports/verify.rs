//! What `verify` finds.

use serde::Serialize;

use crate::topology::key_text;
use crate::transfer::verify::{Difference, Mismatch, Tally};
use crate::ui::json::Bytes;
use crate::ui::{Report, Ui};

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
        Difference::Groups => ("groups", "the stream's groups, counters or last ID differ".to_owned()),
        Difference::Library(how) => ("library", format!("the function library {how}")),
        Difference::Index(how) => ("index", format!("the search index {how}")),
    }
}

fn is_listed(ui: &Ui, number: u64) -> bool {
    number <= LISTED_ON_A_TERMINAL || ui.verbose || !ui.stdout.is_terminal
}

#[derive(Default, Serialize)]
pub struct Differences<'a> {
    differences: Vec<DifferingKey<'a>>,
    /// How many have been found so far.
    #[serde(skip)]
    number: u64,
}

#[derive(Serialize)]
struct DifferingKey<'a> {
    key: Bytes<'a>,
    kind: &'static str,
    detail: String,
    changing: bool,
}

impl<'a> Differences<'a> {
    pub fn of(mismatch: &'a Mismatch, tally: Tally) -> Self {
        let (kind, detail) = describe(&mismatch.difference);
        Self {
            differences: vec![DifferingKey {
                key: Bytes(&mismatch.key),
                kind,
                detail,
                changing: mismatch.is_changing,
            }],
            number: tally.different,
        }
    }
}

impl Report for Differences<'_> {
    fn write(&self, ui: &mut Ui) {
        if is_listed(ui, self.number) {
            ui.lines(self.differences.iter().map(|DifferingKey { key, kind, detail, changing }| {
                format!(
                    "{kind}: {} ({detail}{})",
                    key_text(key.0),
                    if *changing { "; still being written" } else { "" }
                )
            }));
        }
    }
}

#[derive(Serialize)]
pub struct Compared {
    pub keys: Tally,
}

impl Compared {
    pub fn summary(&self) -> String {
        let Tally { source, cluster, different, sampled, .. } = self.keys;
        let found =
            if different == 0 { "No difference".to_owned() } else { format!("{different} difference(s)") };
        format!(
            "{found} in {}{source} source and {cluster} cluster keys.",
            if sampled { "a sample of " } else { "" }
        )
    }
}

impl Report for Compared {
    fn write(&self, ui: &mut Ui) {
        if self.keys.different == 0 {
            return ui.ok(self.summary());
        }
        ui.error(self.summary());
        if !is_listed(ui, self.keys.different) {
            ui.tip("--verbose lists them all.");
        }
    }
}
