//! One file for each subcommand, with its arguments. Each looks at the cluster, has a planner make a
//! plan, gives that to [`Context::apply`], and checks the result.

mod add_node;
mod apply;
mod args;
mod backup;
mod call;
mod check;
mod context;
mod copy_config;
mod create;
mod del_node;
mod doctor;
mod failover;
mod fix;
mod hotspots;
mod import;
mod ok_to_stop;
mod rebalance;
mod rejoin;

mod reshard;
mod restore;
mod rolling_restart;
mod set_timeout;
mod source;
mod spread_replicas;
mod verify;

use clap::Subcommand;

use self::args::{Entry, examples};
use self::context::{Context, Flow, Manner, Stop};
use crate::cli::{self, Invocation};
use crate::error::{Result, name_of};
use crate::ui::Ui;

#[derive(Subcommand)]
pub enum Command {
    /// Make a cluster from empty nodes
    Create(create::CreateArgs),
    /// Make these nodes one healthy cluster of this shape, from whatever state they are in
    Apply(apply::ApplyArgs),
    /// Check that the nodes agree, no slot is open and all are covered
    Check(check::CheckArgs),
    /// Show each master's keys, slots and replicas
    #[command(after_help = examples(&["info a:6379"]))]
    Info(Entry),
    /// Close open slots, cover uncovered ones and settle disputed ones
    Fix(fix::FixArgs),
    /// Move slots to one master
    Reshard(reshard::ReshardArgs),
    /// Even out the masters' slots, keys, memory or traffic
    Rebalance(rebalance::RebalanceArgs),
    /// Join an empty node as a master or a replica
    AddNode(add_node::AddNodeArgs),
    /// Remove a node, alive or dead
    DelNode(del_node::DelNodeArgs),
    /// Promote replicas without losing a write: one, a host's or a zone's, or to spread the masters
    Failover(failover::FailoverArgs),
    /// Tell whether some nodes can be stopped now without losing a write or a slot's service
    OkToStop(ok_to_stop::OkToStopArgs),
    /// Restart or upgrade every node in turn, failing each master over first
    RollingRestart(rolling_restart::RollingRestartArgs),
    /// Even out the replicas, and move them off their masters' hosts and zones
    SpreadReplicas(spread_replicas::SpreadReplicasArgs),
    /// Find the risks that check does not look for, each with its remedy
    Doctor(doctor::DoctorArgs),
    /// Show where the load is: on which nodes, slots and keys
    Hotspots(hotspots::HotspotsArgs),
    /// Bring the nodes together again after their addresses have changed
    Rejoin(rejoin::RejoinArgs),
    /// Copy ACL users, masterauth or functions from one node to another, without showing them
    CopyConfig(copy_config::CopyConfigArgs),
    /// Set cluster-node-timeout on every node
    SetTimeout(set_timeout::SetTimeoutArgs),
    /// Run a command on every node
    Call(call::CallArgs),
    /// Move or copy keys into the cluster, from a server, a cluster or an RDB file
    Import(import::ImportArgs),
    /// Save every master's RDB file and the cluster's layout
    Backup(backup::BackupArgs),
    /// Load a backup into a cluster of any shape
    Restore(restore::RestoreArgs),
    /// Compare the cluster's keys with a source's
    Verify(verify::VerifyArgs),
    /// Print a completion script for a shell
    #[command(after_help = examples(&["completions bash > /etc/bash_completion.d/redis-trib"]))]
    Completions {
        /// The shell that will load the script
        shell: clap_complete::Shell,
    },
    /// Print the man page
    #[command(after_help = examples(&["man > /usr/local/share/man/man1/redis-trib.1"]))]
    Man,
    /// Print a redis-trib.rb that runs this program, with or without Ruby
    #[command(after_help = examples(&["shim > /usr/local/bin/redis-trib.rb"]))]
    Shim,
}

pub fn run(invocation: Invocation<Command>, ui: &mut Ui) -> Result<()> {
    let Invocation { name, command, general, access, conventions } = invocation;
    general.log.as_deref().map_or(Ok(()), crate::log::start)?;
    tracing::info!(
        event = "start",
        command = name,
        version = env!("CARGO_PKG_VERSION"),
        simulated = general.simulate
    );
    let flow = Context::new(ui, general, access, conventions)
        .map_err(Stop::from)
        .and_then(|mut context| dispatch(&mut context, command));
    let Err(Stop::Failed(problem)) = flow else {
        tracing::info!(event = "end", ok = true);
        return Ok(());
    };
    let message = problem.node_error().map_or_else(
        || problem.what.clone(),
        |error| format!("Node {}: {}", error.address, error.without_data()),
    );
    tracing::info!(event = "end", ok = false, code = name_of(&problem.code), error = message);
    Err(problem)
}

fn dispatch(context: &mut Context, command: Command) -> Flow {
    match command {
        Command::Create(args) => create::run(context, &args),
        Command::Apply(args) => apply::run(context, &args),
        Command::Check(args) => check::run(context, &args),
        Command::Info(entry) => check::info(context, &entry),
        Command::Fix(args) => fix::run(context, &args),
        Command::Reshard(args) => reshard::run(context, &args),
        Command::Rebalance(args) => rebalance::run(context, &args),
        Command::AddNode(args) => add_node::run(context, &args),
        Command::DelNode(args) => del_node::run(context, &args),
        Command::Failover(args) => failover::run(context, &args),
        Command::OkToStop(args) => ok_to_stop::run(context, &args),
        Command::RollingRestart(args) => rolling_restart::run(context, &args),
        Command::SpreadReplicas(args) => spread_replicas::run(context, &args),
        Command::Doctor(args) => doctor::run(context, &args),
        Command::Hotspots(args) => hotspots::run(context, &args),
        Command::Rejoin(args) => rejoin::run(context, &args),
        Command::CopyConfig(args) => copy_config::run(context, &args),
        Command::SetTimeout(args) => set_timeout::run(context, &args),
        Command::Call(args) => call::run(context, &args),
        Command::Import(args) => import::run(context, &args),
        Command::Backup(args) => backup::run(context, &args),
        Command::Restore(args) => restore::run(context, &args),
        Command::Verify(args) => verify::run(context, &args),
        Command::Completions { shell } => print(context, &cli::completions::<Command>(shell)),
        Command::Man => print(context, &cli::man_page::<Command>()?),
        Command::Shim => print(context, cli::SHIM.as_bytes()),
    }
}

fn print(context: &mut Context, file: &[u8]) -> Flow {
    context.ui.text(file);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definition_is_consistent_and_each_subcommand_has_examples_that_parse() {
        let definition = cli::definition::<Command>();
        definition.clone().debug_assert();
        for subcommand in definition.get_subcommands() {
            let (name, help) = (subcommand.get_name(), subcommand.get_after_help().unwrap().to_string());
            let examples: Vec<_> =
                help.lines().filter_map(|line| line.strip_prefix("  redis-trib ")).collect();
            assert!(!examples.is_empty(), "{name}");
            for example in examples {
                let words = shlex::split(example.split(" > ").next().unwrap())
                    .unwrap()
                    .into_iter()
                    .map(Into::into)
                    .collect();
                let (_, parsed) = cli::parse::<Command>(&cli::Program::new("redis-trib".as_ref()), words);
                assert_eq!(parsed.map(|invocation| invocation.name).ok().as_deref(), Some(name), "{example}");
            }
        }
    }
}
