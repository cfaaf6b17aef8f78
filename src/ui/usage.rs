//! How a command line that runs nothing is answered.

use super::Ui;
use crate::cli::Usage;
use crate::error::{Code, Problem};

impl Ui {
    /// Reports a failure before any command has run. On stderr, since the caller expects a server's reply on
    /// stdout. Always false.
    pub fn cannot_start(&mut self, problem: &Problem) -> bool {
        self.record_failure(problem.code, &problem.what);
        self.aside(format!("[ERR] {}", problem.what));
        self.hint(self.remedy_text(&problem.remedy));
        false
    }

    /// Shows help, or what is wrong with the command line. False if it is a failure.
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
        self.record_failure(Code::Usage, line.trim_start_matches("[ERR] "));
        if let Some(next) = next {
            self.hint(next);
        }
        false
    }
}
