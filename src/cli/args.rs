//! The options of every subcommand. Parsing, help, completions and the man page all come from [`definition`].

use std::path::PathBuf;

use clap::{Args, CommandFactory, Parser, Subcommand};

use super::connection::ConnectionArgs;
use crate::error::Guard;

const AFTER_HELP: &str = "\
ADDR is the host:port of any node of the cluster. NODE is a node's ID, a unique prefix of it, or its \
host:port.

redis-cli's spelling works too: redis-trib --cluster SUBCOMMAND ARGUMENTS --cluster-OPTION.";

/// Create, reshape, repair and back up Redis and Valkey clusters
#[derive(Parser)]
#[command(name = "redis-trib", version, after_help = AFTER_HELP, args_override_self = true, max_term_width = 100)]
pub struct Cli<C: Subcommand> {
    #[command(subcommand)]
    pub command: C,
    #[command(flatten)]
    pub general: GeneralArgs,
    #[command(flatten)]
    pub connection: ConnectionArgs,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "General options")]
pub struct GeneralArgs {
    /// Accept the plan without asking (for fix's coverage questions, see its --cover)
    #[arg(long, global = true)]
    pub yes: bool,
    /// Show the plan, test whether it would be refused, and change nothing
    #[arg(long, global = true)]
    pub simulate: bool,
    /// Like --simulate, but rebalance prints its estimates into a pipe too
    #[arg(long, global = true)]
    pub dry_run: bool,
    /// Print one JSON document and ask nothing (beside --cluster: --cluster-json)
    #[arg(long, global = true)]
    pub json: bool,
    /// Append the plan and each change to this file, as JSON lines, without passwords or values
    #[arg(long, value_name = "FILE", global = true)]
    pub log: Option<PathBuf>,
    /// Go ahead despite these guards; each refusal names its own
    #[arg(
        long,
        value_name = "GUARD,...",
        value_enum,
        value_delimiter = ',',
        ignore_case = true,
        global = true
    )]
    pub allow: Vec<Guard>,
    /// Go ahead despite all guards. Nothing overrides evidence that a node is alive
    #[arg(long, global = true)]
    pub force: bool,
    /// Print detail for each slot and node
    #[arg(long, global = true)]
    pub verbose: bool,
}

/// The whole command line, as clap describes it. `C` is the enum of the subcommands.
pub fn definition<C: Subcommand>() -> clap::Command {
    Cli::<C>::command()
}
