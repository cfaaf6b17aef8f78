//! Writes remedies, with each command ready to paste.

use super::Ui;
use crate::error::{Remedy, RemedyPart, Suggestion};
use crate::topology::Address;

impl Ui {
    /// A note, and what to do about it.
    pub fn advise(&mut self, what: impl AsRef<str>, remedy: &Remedy) {
        self.note(format!("{} {}", what.as_ref(), self.remedy_text(remedy)).trim_start());
    }

    /// Like [`Self::advise`], with the command on a line of its own. `what` may be empty after a note.
    pub(super) fn advise_below(&mut self, what: &str, remedy: &Remedy) {
        if self.is_json() {
            return self.advise(what, remedy);
        }
        self.lines((!what.is_empty()).then(|| format!("*** {what}")));
        self.line(format!("    {}", self.remedy_text(remedy).replacen(": ", ":\n      ", 1)));
    }

    /// Text in which each `--option` is in the user's spelling.
    pub(super) fn spelled(&self, text: &str) -> String {
        let spell = |word: &str| match word.strip_prefix("--") {
            Some(name) if !self.is_trib() => format!("--cluster-{name}"),
            _ => word.to_owned(),
        };
        super::join(text.split(' ').map(spell), " ")
    }

    /// Writes a remedy out. A command ends its line, so that it can be copied whole.
    pub(super) fn remedy_text(&self, remedy: &Remedy) -> String {
        let part = |part: &RemedyPart| match part {
            RemedyPart::Text(text) => format!("{text} "),
            RemedyPart::Options(text) => format!("{} ", self.spelled(text)),
            RemedyPart::Run(command) => format!("{}: {}\n", command.advice, self.command_line(command)),
        };
        remedy.0.iter().map(part).collect::<String>().trim_end().to_owned()
    }

    pub(super) fn command_line(&self, command: &Suggestion) -> String {
        let mut line = vec![self.program.clone()];
        line.extend((!self.is_trib()).then(|| "--cluster".to_owned()));
        line.push(command.subcommand.to_owned());
        line.extend((command.subcommand == "add-node").then(|| "NEW_ADDR".to_owned()));
        line.push(
            command
                .entry
                .as_ref()
                .or(self.entry.as_ref())
                .map_or_else(|| "ADDR".to_owned(), Address::to_string),
        );
        line.extend(command.words.iter().map(|word| self.spelled(word)));
        line.extend(self.connection_options.iter().cloned());
        let quote = |word: &String| match word
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.,:/=".contains(&byte))
        {
            true if !word.is_empty() => word.clone(),
            _ => shlex::try_quote(word).unwrap_or_default().into_owned(),
        };
        super::join(line.iter().map(quote), " ")
    }
}
