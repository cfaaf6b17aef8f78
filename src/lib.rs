//! Create, reshape, repair and back up Redis and Valkey clusters. See `docs/architecture.md`.
//!
//! The public interface is the command line. What is public here serves the tests and the benchmark, and may change
//! in any release.

mod cli;
mod cluster;
mod commands;
mod error;
mod execute;
mod explain;
mod log;
mod migrate;
mod net;
mod node;
mod plan;
mod rules;
mod signals;
#[cfg(test)]
mod simulator;
mod topology;
mod transfer;
mod ui;

/// The planners that the benchmark times.
pub mod planners {
    pub use crate::plan::repair::coverage;
    pub use crate::plan::roles::layout;
    pub use crate::plan::slots::{moves, rebalance, reshard};
    pub use crate::plan::{Arithmetic, Holding};
    pub use crate::topology::{Place, SlotSet};
}

use std::process::ExitCode;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Runs the program with this process's arguments.
pub fn run() -> ExitCode {
    let mut words = std::env::args_os();
    let program = cli::Program::new(&words.next().unwrap_or_default());
    let words: Vec<_> = words.collect();
    let handed_over = cli::hand_over::<commands::Command>(&program, &words);
    let (style, invocation) = cli::parse(&program, words);

    let mut ui = ui::Ui::new(style, program.name());
    let succeeded = match (handed_over, invocation) {
        (Err(problem), _) => ui.cannot_start(&problem),
        (Ok(()), Err(usage)) => ui.usage(&usage),
        (Ok(()), Ok(invocation)) => {
            allow_a_connection_per_node();
            commands::run(invocation, &mut ui).inspect_err(|error| ui.failure(error)).is_ok()
        }
    };
    if ui.finish(succeeded) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// The usual limit of 1024 files is too low for a large cluster, and enough for a small one.
fn allow_a_connection_per_node() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
}
