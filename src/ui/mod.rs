//! All printing and asking, in the words of the original that the run stands in for.

mod absent;
mod backup;
mod call;
mod check;
mod copy_config;
mod create;
mod doctor;
mod failure;
mod fix;
mod follow;
mod import;
mod json;
mod membership;
mod moves;
mod output;
mod plans;
mod progress;
mod prompt;
mod rejoin;
mod restore;
mod roles;
mod verify;

use std::io::{self, IsTerminal};

pub use check::Detail;
use failure::Reported;
pub use membership::{Belonging, RemovalBlocker};
pub use moves::MoveStyle;

use crate::cli::{Dialect, GeneralArgs, Style};
use crate::topology::Address;

pub struct Ui {
    dialect: Dialect,
    words: &'static Words,
    program: String,
    verbose: bool,
    /// For the commands that we suggest.
    entry: Option<Address>,
    connection_options: Vec<String>,
    /// Whether fix would be the wrong advice for a failed check, since nodes were not read.
    needs_doctor: bool,
    stdout: output::Stream,
    stderr: output::Stream,
    bar: Option<indicatif::ProgressBar>,
    /// Whether the last thing printed still awaits the end of its line.
    is_mid_line: bool,
    write_error: Option<io::Error>,
    /// With `--json`, it takes the place of all other output.
    document: Option<json::Document>,
}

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
            needs_doctor: false,
            stdout: output::Stream::new(io::stdout().is_terminal()),
            stderr: output::Stream::new(io::stderr().is_terminal()),
            bar: None,
            is_mid_line: false,
            write_error: None,
            document: json.then(|| json::Document::new(subcommand)),
        }
    }

    pub fn configure(&mut self, general: &GeneralArgs, connection_options: Vec<String>) {
        self.verbose = general.verbose;
        self.document.iter_mut().for_each(|document| document.is_simulated = general.simulate);
        self.connection_options = connection_options;
    }

    pub fn set_entry(&mut self, entry: &Address) {
        self.entry = Some(entry.clone());
    }

    fn is_trib(&self) -> bool {
        self.dialect == Dialect::Trib
    }

    /// An option in the user's spelling.
    fn flag(&self, name: &str) -> String {
        if self.is_trib() { format!("--{name}") } else { format!("--cluster-{name}") }
    }

    /// A command line for this cluster, ready to paste. `words` follow the address.
    fn suggest(&self, subcommand: &str, words: &[&str]) -> String {
        self.suggest_at(self.entry.as_ref(), subcommand, words)
    }

    fn suggest_at(&self, entry: Option<&Address>, subcommand: &str, words: &[&str]) -> String {
        let mut line = vec![self.program.clone()];
        line.extend((!self.is_trib()).then(|| "--cluster".to_owned()));
        line.push(subcommand.to_owned());
        line.extend((subcommand == "add-node").then(|| "NEW_ADDR".to_owned()));
        line.push(entry.map_or_else(|| "ADDR".to_owned(), Address::to_string));
        line.extend(
            words.iter().map(|word| {
                word.strip_prefix("--").map_or_else(|| (*word).to_owned(), |name| self.flag(name))
            }),
        );
        line.extend(self.connection_options.iter().cloned());
        let quote = |word: &String| match word
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.,:/=".contains(&byte))
        {
            true if !word.is_empty() => word.clone(),
            _ => shlex::try_quote(word).unwrap_or_default().into_owned(),
        };
        line.iter().map(quote).collect::<Vec<_>>().join(" ")
    }

    pub fn password_warning(&mut self) {
        self.aside("Warning: Using a password with '-a' or '-u' option on the command line interface may not be safe.");
    }

    pub fn simulated(&mut self) {
        self.say("*** Simulation: nothing was changed.");
    }
}

fn join<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// A key's name as text: as it is if it is printable, with escapes if not.
fn key_text(key: &[u8]) -> String {
    match std::str::from_utf8(key) {
        Ok(text) if !text.contains(char::is_control) => text.to_owned(),
        _ => key.escape_ascii().to_string(),
    }
}
