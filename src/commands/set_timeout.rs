//! `set-timeout`.

use clap::Args;

use super::args::{Entry, examples};
use super::{Context, Flow, Manner};
use crate::cli::values;
use crate::error::{Code, Original, Problem};
use crate::plan::{Plan, Step};

const LOWEST: u32 = 100;

#[derive(Args)]
#[command(after_help = examples(&["set-timeout a:6379 15000"]))]
pub struct SetTimeoutArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The node timeout, at least 100
    #[arg(value_parser = values::whole::<u32>)]
    pub milliseconds: u32,
}

pub fn run(context: &mut Context, &SetTimeoutArgs { ref entry, milliseconds }: &SetTimeoutArgs) -> Flow {
    if milliseconds < LOWEST {
        let problem = Problem::new(
            Code::InvalidRequest,
            format!("A node timeout of {milliseconds} ms is too low."),
            format!("Give at least {LOWEST}."),
        );
        return Err(problem.worded_as(Original::TimeoutTooLow).into());
    }
    let cluster = &mut context.look_to_change(entry, "set-timeout")?;
    context.ui.heading("Reconfiguring node timeout in every cluster node...");
    let before = cluster.on_each(|node, member| (member.id(), node.configured_node_timeout().ok().flatten()));
    let plan = Plan::of(Step::SetNodeTimeout { milliseconds, before: before.into_iter().collect() });
    let outcome = context.apply(cluster, &plan, Manner::Run)?;
    Ok(context.require_saved(&outcome)?)
}
