//! `ok-to-stop`.

use std::collections::BTreeSet;

use clap::Args;

use super::args::{Entry, examples};
use super::{Context, Flow};
use crate::cluster::Lease;
use crate::error::{Code, Details, Problem, Remedy, RemedyPart, Result};
use crate::explain;
use crate::rules::findings;
use crate::topology::{Certainty, Look, NodeId, NodeName};
use crate::ui::reports::{StopVerdict, Unread};

#[derive(Args)]
#[command(after_help = examples(&["ok-to-stop a:6379 b:6380 c:6380", "ok-to-stop a:6379 --host b"]))]
#[command(override_usage = "redis-trib ok-to-stop [OPTIONS] <ADDR> <NODE...|--host HOST>")]
pub struct OkToStopArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The nodes that are to stop, all at once
    #[arg(value_name = "NODE", required_unless_present = "host")]
    pub nodes: Vec<NodeName>,
    /// Every node on this host; may be repeated
    #[arg(long, value_delimiter = ',')]
    pub host: Vec<String>,
}

pub fn run(context: &mut Context, args: &OkToStopArgs) -> Flow {
    let cluster = &mut context.load(&args.entry)?;
    cluster.read_unlisted(|_| true)?;
    context.gather_evidence(cluster, Certainty::Silence)?;
    context.ui.show(&Unread::of(cluster).without_advice());
    let named = args.nodes.iter().map(|name| context.require_node(cluster, name));
    let mut nodes: BTreeSet<NodeId> = named.collect::<Result<_>>()?;
    for host in &args.host {
        nodes.extend(cluster.nodes_on(host)?);
    }
    // No reason to say no: it may be the rolling restart whose command is asking.
    if Lease::holder(cluster)?.is_some() {
        context.ui.note("Another redis-trib run is changing this cluster, so this answer may not last.");
    }
    let (snapshot, nodes) = (&context.examine(cluster, &Look::at_roles(&[]))?, Vec::from_iter(nodes));
    let only_host = args.host.first().filter(|_| args.host.len() == 1 && args.nodes.is_empty());
    let findings = findings::of_stop(snapshot, &nodes, only_host.map(String::as_str));
    let (reasons, mut steps): (Vec<_>, Vec<_>) =
        findings.iter().map(|it| explain::finding(snapshot, it)).unzip();
    let mut seen = BTreeSet::new();
    steps.retain(|step| seen.insert((step.subcommand, step.words.clone())));
    let (reason, remedy) =
        (reasons.into_iter().next(), Remedy(steps.into_iter().map(RemedyPart::Run).collect()));
    context.ui.show(&StopVerdict::new(context.ui, snapshot, &nodes, &findings));
    reason.map_or(Ok(()), |what| {
        Err(Problem::new(Code::NotOkToStop, what, remedy).with(Details::Advised).into())
    })
}
