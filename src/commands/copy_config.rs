//! `copy-config`.

use clap::Args;

use super::args::{Entry, examples};
use super::context::no_such_node;
use super::{Context, Flow, Manner};
use crate::cluster::ClusterManager;
use crate::error::{Code, Problem, Remedy, Result};
use crate::plan::roles::joining::JoinBlockers;
use crate::plan::{Plan, Step};
use crate::rules::Copied;
use crate::topology::{Address, Lookup, NodeId, NodeName};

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
    /// The node that gets it. By its address, it may be one that has yet to join
    #[arg(long, value_name = "NODE")]
    pub to: NodeName,
}

pub fn run(context: &mut Context, args: &CopyConfigArgs) -> Flow {
    let cluster = &mut context.look_to_change(&args.entry, "copy-config")?;
    let from = context.require_node(cluster, &args.from)?;
    let to = match args.to.address().filter(|_| cluster.look_up(&args.to) == Lookup::Unknown) {
        Some(address) => admit_newcomer(cluster, &address)?,
        None => context.require_node(cluster, &args.to)?,
    };
    cluster.member(to)?;
    let source = cluster.node(from)?;
    let users = args.what.contains(&Copied::Users).then(|| source.users()).transpose()?;
    let masterauth = args.what.contains(&Copied::Masterauth);
    if masterauth && source.master_login()?.is_empty() {
        let what = format!("Node {} has no masterauth to copy.", source.address());
        return Err(Problem::new(
            Code::InvalidRequest,
            what,
            Remedy::options("Name another node with --from."),
        )
        .into());
    }
    let step = Step::CopyConfig {
        from,
        to,
        users: users.map(|users| users.into_keys().collect()),
        masterauth,
        functions: args.what.contains(&Copied::Functions),
    };
    let outcome = context.apply(cluster, &Plan::of(step), Manner::Ask)?;
    Ok(context.require_saved(&outcome)?)
}

/// Counts an empty node among the members. A mistyped address must not give our logins to another cluster's node.
fn admit_newcomer(cluster: &mut ClusterManager, address: &Address) -> Result<NodeId> {
    let (mut node, member) = ClusterManager::read_new_node(cluster.connector(), address)?;
    let id = member.id();
    if cluster.member(id).is_err() {
        if !JoinBlockers::of(&member, node.key_total()?).is_empty() {
            return Err(no_such_node(format!("Node {address} is neither in this cluster nor empty.")));
        }
        cluster.add(node, member);
    }
    Ok(id)
}
