//! One file for each subcommand: look, plan, ask, apply, verify.

mod add_node;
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
mod import;
mod rebalance;
mod rejoin;
mod rejoin_guards;
mod reshard;
mod restore;
mod set_timeout;
mod source;
mod spread_replicas;
mod verify;

use anyhow::Result;

use self::context::Context;
use crate::cli::{self, Command, Invocation};
use crate::ui::Ui;

pub fn run(invocation: Invocation, ui: &mut Ui) -> Result<()> {
    let Invocation { command, general, access, conventions } = invocation;
    let context = &mut Context::new(ui, general, access, conventions)?;
    match command {
        Command::Create(args) => create::run(context, &args),
        Command::Check(args) => check::run(context, &args),
        Command::Info(entry) => check::info(context, &entry),
        Command::Fix(args) => fix::run(context, &args),
        Command::Reshard(args) => reshard::run(context, &args),
        Command::Rebalance(args) => rebalance::run(context, &args),
        Command::AddNode(args) => add_node::run(context, &args),
        Command::DelNode(args) => del_node::run(context, &args),
        Command::Failover(args) => failover::run(context, &args),
        Command::SpreadReplicas(args) => spread_replicas::run(context, &args),
        Command::Doctor(args) => doctor::run(context, &args),
        Command::Rejoin(args) => rejoin::run(context, &args),
        Command::CopyConfig(args) => copy_config::run(context, &args),
        Command::SetTimeout(args) => set_timeout::run(context, &args),
        Command::Call(args) => call::run(context, &args),
        Command::Import(args) => import::run(context, &args),
        Command::Backup(args) => backup::run(context, &args),
        Command::Restore(args) => restore::run(context, &args),
        Command::Verify(args) => verify::run(context, &args),
        Command::Completions { shell } => print(context, &cli::completions(shell)),
        Command::Man => print(context, &cli::man_page()?),
        Command::Shim => print(context, cli::SHIM.as_bytes()),
    }
}

fn print(context: &mut Context, file: &[u8]) -> Result<()> {
    context.ui.text(file);
    Ok(())
}
