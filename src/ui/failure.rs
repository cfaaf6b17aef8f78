//! How a run that fails says so.

use super::Ui;
use crate::cli::Usage;
use crate::error::{Cause, Guard, NodeError, Problem};
use crate::migrate::{Conflict, Unfinished};
use crate::topology::{NodeId, NodeName, Snapshot};
use crate::transfer::restore::Taken;

const KEYS_NAMED: usize = 100;

/// A failure that has been printed already.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Reported(pub String);

impl Ui {
    /// Prints a refusal on stdout, where the originals do, and the next step on stderr.
    pub(super) fn refuse(&mut self, line: impl AsRef<str>, next: impl AsRef<str>) -> anyhow::Error {
        let error = self.fail(line);
        self.hint(next);
        error
    }

    /// Like [`Self::refuse`], for a guard that the operator may waive.
    pub(super) fn refuse_by(
        &mut self,
        guard: Guard,
        line: impl AsRef<str>,
        next: impl AsRef<str>,
    ) -> anyhow::Error {
        self.document.iter_mut().for_each(|document| document.guard = Some(guard.name()));
        let error = self.refuse(line, next);
        let (allow, force) = (self.flag("allow"), self.flag("force"));
        self.hint(format!(
            "To go ahead regardless, add {allow} {}; or add {force} to waive every guard.",
            guard.name()
        ));
        error
    }

    /// Prints a failure that needs no next step.
    pub(super) fn fail(&mut self, line: impl AsRef<str>) -> anyhow::Error {
        self.say(&line);
        Reported(line.as_ref().to_owned()).into()
    }

    /// Like [`Self::fail`], on the stream that [`Self::complain`] chooses.
    pub(super) fn fail_aside(&mut self, line: impl AsRef<str>) -> anyhow::Error {
        self.complain(&line);
        Reported(line.as_ref().to_owned()).into()
    }

    fn record_failure(&mut self, message: String) {
        self.document.iter_mut().for_each(|document| document.message = Some(message.clone()));
    }

    pub fn failure(&mut self, error: &anyhow::Error) {
        self.hide_progress();
        self.record_failure(format!("{error:#}"));
        if error.is::<Reported>() {
            return;
        }
        self.end_line();
        if let Some(error) = error.downcast_ref::<NodeError>() {
            self.node_failure(error);
        } else if let Some(problem) = error.downcast_ref::<Problem>() {
            let line = format!("[ERR] {}", problem.what);
            match problem.guard {
                Some(guard) => self.refuse_by(guard, line, &problem.next),
                None => self.refuse(line, &problem.next),
            };
        } else if let Some(conflict) = error.downcast_ref::<Conflict>() {
            self.conflict(conflict);
        } else if let Some(taken) = error.downcast_ref::<Taken>() {
            self.keys_are_taken(taken);
        } else if let Some(unfinished) = error.downcast_ref::<Unfinished>() {
            self.unfinished(unfinished);
        } else {
            self.say(format!("[ERR] {error:#}"));
        }
    }

    /// The originals' line for a node that cannot be connected to, or `false` for any other error.
    pub(super) fn cannot_connect(&mut self, error: &NodeError) -> bool {
        let why = match &error.cause {
            Cause::Unreachable(why) => why.clone(),
            Cause::Tls(why) => format!("SSL_connect failed: {why}"),
            Cause::Silent(waited) => format!("No answer within {waited:.1?}"),
            _ => return false,
        };
        if self.is_trib() {
            self.say(format!("[ERR] Sorry, can't connect to node {}", error.address));
        } else {
            self.aside(format!("Could not connect to {} at {}: {why}", self.words.product, error.address));
        }
        true
    }

    pub(super) fn node_failure(&mut self, error: &NodeError) {
        let address = &error.address;
        let next = error.next_step();
        match &error.cause {
            Cause::Unreachable(_) | Cause::Tls(_) if self.is_trib() => {
                self.cannot_connect(error);
                self.hint(format!("It {}. {next}", error.cause));
            }
            Cause::Unreachable(_) | Cause::Tls(_) => {
                self.cannot_connect(error);
                self.tip(next);
            }
            Cause::Refused(text) if error.code() == Some("NOAUTH") => {
                self.say(format!("[ERR] Node {address} {text}"));
                self.tip(next);
            }
            Cause::Login(text) if !self.is_trib() => {
                self.say(format!("Node {address} replied with error:\n{text}"));
                self.tip(next);
            }
            Cause::Refused(_) if error.code() == Some("BUSY") => {
                self.refuse(format!("[ERR] {error}"), self.how_to_end_script(&address.to_string()));
            }
            Cause::NotCluster => {
                self.say(format!("[ERR] {error}."));
                self.tip(next);
            }
            _ => drop(self.refuse(format!("[ERR] {error}"), next)),
        }
    }

    fn conflict(&mut self, conflict: &Conflict) {
        let Conflict { from, to, served, keys } = conflict;
        self.record_some("conflicting_keys", keys.iter().map(|key| super::json::bytes(key)));
        self.say(format!(
            "*** Found {} key(s) in both source node and target node having different values.",
            keys.len()
        ));
        self.say(format!("    Source node: {from}\n    Target node: {to}\n    Keys(s):"));
        self.say_all(keys.iter().take(KEYS_NAMED).map(|key| format!("    - {}", super::key_text(key))));
        if keys.len() > KEYS_NAMED {
            self.say(format!("    and {} more", keys.len() - KEYS_NAMED));
        }
        let fix = self.suggest("fix", &["--replace"]);
        self.hint(format!(
            "Clients are served the copies on {served}. Delete the wrong ones, or keep those with: {fix}"
        ));
    }

    pub fn ambiguous(&mut self, name: &NodeName, ids: &[NodeId], snapshot: &Snapshot) {
        let nodes = super::join(ids.iter().map(|&id| format!("{id} ({})", snapshot.label(id))), ", ");
        self.hint(format!("'{name}' fits {} nodes: {nodes}. Give more of the ID.", ids.len()));
    }

    /// On stderr, since the caller expects a server's reply on stdout. Always false.
    pub fn cannot_start(&mut self, problem: &Problem) -> bool {
        self.aside(format!("[ERR] {}", problem.what));
        self.hint(&problem.next);
        false
    }

    /// False if it is a failure.
    pub fn usage(&mut self, usage: &Usage) -> bool {
        let trib = self.is_trib();
        let (line, next) = match usage {
            Usage::Help(help) => {
                self.text(format!("{}\n", help.trim_end()).as_bytes());
                return true;
            }
            Usage::NoCommand { .. } if self.is_json() => ("No subcommand was given.".to_owned(), None),
            Usage::NoCommand { help } => (help.trim_end().to_owned(), None),
            Usage::UnknownCommand(name) => (
                if trib {
                    format!("Unknown redis-trib subcommand '{name}'")
                } else {
                    "Unknown --cluster subcommand".to_owned()
                },
                Some("'redis-trib help' lists the subcommands.".to_owned()),
            ),
            Usage::UnknownOption { option, command, why } if trib => (
                format!("Unknown option '{}' for command '{command}'", option.trim_start_matches('-')),
                Some(why.clone()),
            ),
            Usage::UnknownOption { option, why, .. } => {
                (format!("Unrecognized option or bad number of args for: '{option}'"), Some(why.clone()))
            }
            Usage::WrongArity { usage } => {
                let kind = if trib { "" } else { "--cluster " };
                (
                    format!("[ERR] Wrong number of arguments for specified {kind}sub command"),
                    Some(usage.clone()),
                )
            }
            Usage::MissingSource { command } if trib => {
                (format!("Option '--from' is required for subcommand '{command}'"), None)
            }
            Usage::MissingSource { command } => {
                (format!("[ERR] Option '--cluster-from' is required for subcommand '{command}'."), None)
            }
            Usage::BadAddress { error, command } => {
                let line = match command.as_str() {
                    _ if trib => format!("Invalid IP or Port (given as {}) - use IP:Port format", error.given),
                    "create" => format!("Invalid address format: {}", error.given),
                    _ => "[ERR] Invalid arguments: you need to pass either a valid address (ie. 120.0.0.1:7000) \
                          or space separated IP and port (ie. 120.0.0.1 7000)"
                        .to_owned(),
                };
                (line, Some(format!("In '{}', {error}.", error.given)))
            }
            Usage::Invalid(what) => (format!("[ERR] {what}"), None),
        };
        self.complain(&line);
        self.record_failure(line);
        if let Some(next) = next {
            self.hint(next);
        }
        false
    }
}
