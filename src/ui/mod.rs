//! All printing and asking, as text in the words of the original that the run stands in for, or as JSON.
//!
//! A command shows [`Report`]s, and a [`Narrator`] shows the executor's events.

mod failure;
mod json;
mod narrator;
mod originals;
mod output;
mod progress;
mod prompt;
pub mod reports;
mod suggest;
mod terminal_question;
mod usage;

use std::io::{self, IsTerminal};

use serde::Serialize;

use crate::cli::{Dialect, GeneralArgs, Style};
use crate::topology::Address;

pub use json::NodeRef;
pub use narrator::{MoveStyle, Narrator};
pub use originals::Announcement;
pub use prompt::{Question, Wanted};

/// Something to show. Its serialized fields join the `result` of a JSON document, where a list adds to
/// any earlier one of its name.
pub trait Report: Serialize {
    /// Writes it for a person or a script. Its notes and warnings reach a JSON document too.
    fn write(&self, _: &mut Ui) {}
}

pub struct Ui {
    dialect: Dialect,
    words: &'static Words,
    program: String,
    verbose: bool,
    /// The address and the options for the commands that we suggest.
    entry: Option<Address>,
    connection_options: Vec<String>,
    stdout: output::Stream,
    stderr: output::Stream,
    bar: Option<indicatif::ProgressBar>,
    /// The slots and the keys that all steps so far have moved.
    moved: (usize, u64),
    /// Whether the last thing printed still awaits the end of its line.
    is_mid_line: bool,
    write_error: Option<io::Error>,
    /// With `--json`, it takes the place of all other output.
    document: Option<json::Document>,
}

/// The words in which the dialects differ.
struct Words {
    master: &'static str,
    masters: &'static str,
    replica: &'static str,
    replicas: &'static str,
    product: &'static str,
}

const REDIS: Words =
    Words { master: "master", masters: "masters", replica: "slave", replicas: "slaves", product: "Redis" };
const VALKEY: Words = Words {
    master: "primary",
    masters: "primaries",
    replica: "replica",
    replicas: "replicas",
    product: "Valkey",
};

impl Ui {
    pub fn new(Style { dialect, subcommand, json }: Style, program: &str) -> Self {
        Self {
            dialect,
            words: if dialect == Dialect::ValkeyCli { &VALKEY } else { &REDIS },
            program: program.to_owned(),
            verbose: false,
            entry: None,
            connection_options: Vec::new(),
            stdout: output::Stream::new(io::stdout().is_terminal()),
            stderr: output::Stream::new(io::stderr().is_terminal()),
            bar: None,
            moved: (0, 0),
            is_mid_line: false,
            write_error: None,
            document: json.then(|| json::Document::new(subcommand)),
        }
    }

    pub fn configure(&mut self, general: &GeneralArgs, connection_options: Vec<String>) {
        self.verbose = general.verbose;
        self.document.iter_mut().for_each(|document| document.simulated = general.simulate);
        self.connection_options = connection_options;
    }

    /// Sets the address for the commands that we suggest.
    pub fn set_entry(&mut self, entry: &Address) {
        self.entry = Some(entry.clone());
    }

    pub fn entry(&self) -> Option<&Address> {
        self.entry.as_ref()
    }

    pub fn show(&mut self, report: &impl Report) {
        self.document.iter_mut().for_each(|document| document.add(report));
        report.write(self);
    }

    /// Whether a line more than the originals print does no harm, since no script compares the text.
    pub fn may_say_more(&self) -> bool {
        self.stdout.is_terminal || self.is_json()
    }

    fn is_json(&self) -> bool {
        self.document.is_some()
    }

    fn is_trib(&self) -> bool {
        self.dialect == Dialect::Trib
    }
}

fn join<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}
