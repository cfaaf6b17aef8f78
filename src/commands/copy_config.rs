//! `copy-config`.

use clap::{Args, ValueEnum};

use super::args::{Entry, examples};
use super::{Context, Flow, Manner};
use crate::error::{Code, Problem, Remedy};
use crate::plan::{Plan, Step};
use crate::topology::NodeName;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Copied {
    /// Every ACL user of the source; the target keeps any others
    Users,
    /// masterauth and masteruser
    Masterauth,
}

#[derive(Args)]
#[command(after_help = examples(&["copy-config a:6379 users masterauth --from a:6379 --to b:6380"]))]
pub struct CopyConfigArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// What to copy
    #[arg(value_enum, required = true, ignore_case = true)]
    pub what: Vec<Copied>,
    /// The node that has it
    #[arg(long, value_name = "NODE")]
    pub from: NodeName,
    /// The node that gets it
    #[arg(long, value_name = "NODE")]
    pub to: NodeName,
}

pub fn run(context: &mut Context, args: &CopyConfigArgs) -> Flow {
    let cluster = &mut context.look_to_change(&args.entry, "copy-config")?;
    let (from, to) = (context.require_node(cluster, &args.from)?, context.require_node(cluster, &args.to)?);
    cluster.member(to)?;
    let source = cluster.node(from)?;
    let users = args.what.contains(&Copied::Users).then(|| source.users()).transpose()?;
    let masterauth = args.what.contains(&Copied::Masterauth);
    if masterauth && source.master_login()?.iter().all(|(_, value)| value.is_empty()) {
        let what = format!("Node {} has no masterauth to copy.", source.address());
        return Err(Problem::new(
            Code::InvalidRequest,
            what,
            Remedy::options("Name another node with --from."),
        )
        .into());
    }
    let step =
        Step::CopyConfig { from, to, users: users.map(|users| users.into_keys().collect()), masterauth };
    context.apply(cluster, &Plan::of(step), Manner::Ask).map(drop)
}
