//! Command lines that run nothing: mistakes, and requests for help.

use std::error::Error;

use clap::error::{ContextKind, ContextValue, ErrorKind};

use crate::topology::AddressError;

#[derive(Debug)]
pub enum Usage {
    /// The only one that is no failure.
    Help(String),
    NoCommand {
        help: String,
    },
    UnknownCommand(String),
    /// Also an option that lacks its value.
    UnknownOption {
        option: String,
        command: String,
        why: String,
    },
    WrongArity {
        usage: String,
    },
    MissingSource {
        command: String,
    },
    BadAddress {
        error: AddressError,
        command: String,
    },
    Invalid(String),
}

impl Usage {
    pub(super) fn from_clap(error: &clap::Error, definition: clap::Command, command: &str) -> Self {
        let names_source = matches!(
            error.get(ContextKind::InvalidArg),
            Some(ContextValue::Strings(missing)) if missing.iter().all(|name| name.starts_with("--from "))
        );
        if let Some(error) = error.source().and_then(|source| source.downcast_ref::<AddressError>()) {
            return Self::BadAddress { error: error.clone(), command: command.to_owned() };
        }
        match error.kind() {
            ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => Self::Help(error.to_string()),
            ErrorKind::MissingRequiredArgument if names_source => {
                Self::MissingSource { command: command.to_owned() }
            }
            ErrorKind::MissingRequiredArgument | ErrorKind::UnknownArgument => {
                Self::WrongArity { usage: usage_of(definition, command) }
            }
            _ => {
                let text = error.to_string();
                let lines = text.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
                Self::Invalid(lines.map(str::trim).collect::<Vec<_>>().join(" "))
            }
        }
    }
}

fn usage_of(mut root: clap::Command, command: &str) -> String {
    root.build();
    root.find_subcommand_mut(command).map(|command| command.render_usage().to_string()).unwrap_or_default()
}
