//! `failover`.

use std::collections::HashSet;

use clap::Args;

use super::args::{Entry, examples};
use super::{Context, Flow, Manner};
use crate::cluster::ClusterManager;
use crate::error::{Guard, Problem, Result};
use crate::plan::diagnosis::Examination;
use crate::plan::roles::failover::{Mode, Planner, Promotion, Refusal};
use crate::plan::roles::refusal::never_synced;
use crate::plan::{Plan, Purpose, Step, advice};
use crate::topology::{Certainty, Link, NodeId, NodeName};
use crate::ui::reports::{NoPromotions, Unread};

#[derive(Args)]
#[command(after_help = examples(&["failover a:6379 b:6380", "failover a:6379 --host b"]))]
#[command(override_usage = "redis-trib failover [OPTIONS] <ADDR> <NODE|--host HOST>")]
pub struct FailoverArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A replica to promote, or a master to replace with its most current replica. If the master
    /// is down, add --allow dead-master, which loses the writes that had not reached the replica
    #[arg(required_unless_present = "host")]
    pub node: Option<NodeName>,
    /// Replace every master on this host with a replica on another
    #[arg(long, conflicts_with = "node")]
    pub host: Option<String>,
    /// Promote without an election if most masters are down. If they are only cut off, both sides take writes
    #[arg(long)]
    pub takeover: bool,
}

pub fn run(context: &mut Context, args: &FailoverArgs) -> Flow {
    let cluster = &mut context.load_to_change(&args.entry, "failover")?;
    let is_certain = cluster.snapshot().absent_holders().is_empty()
        || context.await_evidence(cluster, Certainty::Silence)?;
    context.ui.show(&Unread::of(cluster));
    let named = args.node.as_ref().map(|name| context.require_node(cluster, name)).transpose()?;
    let on_host = args.host.as_ref().map(|host| cluster.nodes_on(host)).transpose()?;
    let case = examine(cluster)?;
    let snapshot = &case.snapshot;

    let allowed = match (args.takeover, context.allowed.has(Guard::DeadMaster)) {
        (true, _) => Mode::Takeover,
        (false, true) => Mode::Force,
        (false, false) => Mode::Coordinated,
    };
    let replicas = snapshot.followers().map(|(replica, _)| replica);
    let unfit: HashSet<NodeId> =
        replicas.filter(|&replica| !case.objections_to(replica).is_empty()).collect();
    let may_be_unread = context.allowed.has(Guard::UnreadNode);
    let planner =
        Planner { snapshot, links: &case.links, places: &case.places, allowed, may_be_unread, unfit: &unfit };
    let promotions = match named {
        Some(node) => planner.for_node(node).map(|promotion| vec![promotion]),
        None => planner.away_from(&on_host.unwrap_or_default()),
    };
    let promotions = match promotions {
        // The cluster's own failover may have been quicker than the operator.
        Err(Refusal::NoSlots { master })
            if allowed != Mode::Coordinated && snapshot.absent(master).is_some() =>
        {
            context.ui.show(&NoPromotions::since(format!(
                "{} has no slots left to take over",
                snapshot.label(master)
            )));
            return Ok(());
        }
        Ok(promotions) if promotions.is_empty() => {
            context.ui.show(&NoPromotions::since("no master with slots is on that host"));
            return Ok(());
        }
        planned => planned.map_err(|refusal| refusal.explain(snapshot))?,
    };
    advice::require_certainty(
        is_certain || promotions.iter().all(|step| step.mode == Mode::Coordinated),
        context.allowed,
    )?;
    promotions.iter().try_for_each(|promotion| check_replica(context, &case, promotion))?;
    let steps =
        promotions.into_iter().map(|promotion| Step::Promote { promotion, purpose: Purpose::Failover });
    context.apply(cluster, &Plan(steps.collect()), Manner::Ask).map(drop)
}

fn examine(cluster: &mut ClusterManager) -> Result<Examination> {
    cluster.note_candidates();
    let (mut links, places) = (cluster.links_after_pending_syncs()?, cluster.places(&[])?);
    cluster.check_orphans(&mut links)?;
    let vitals = cluster.on_each(|node, member| Some((member.id(), node.shard_vitals().ok()?)));
    let vitals = vitals.into_iter().flatten().collect();
    Ok(Examination { snapshot: cluster.snapshot().clone(), links, places, vitals, ..Examination::default() })
}

/// Refuses a replica that would serve worse than its live master. Where that is waived, or the master
/// is down, it warns.
fn check_replica(context: &mut Context, case: &Examination, step: &Promotion) -> Result<()> {
    let label = case.snapshot.label(step.replica);
    if !case.links.get(&step.replica).is_some_and(Link::has_synced) {
        context.ui.warning(never_synced(&label));
    }
    if step.mode != Mode::Coordinated {
        return Ok(());
    }
    let doubts = case.doubts_about(step.replica, step.master);
    if !doubts.is_empty() {
        context.ui.note(format!("For {label}, could not check {}.", doubts.join(", or ")));
    }
    let mut objections = case.objections_to(step.replica).into_iter();
    let refusal = if context.allowed.has(Guard::UnfitReplica) { None } else { objections.next() };
    objections.for_each(|other| context.ui.warning(other.what));
    refusal.map_or(Ok(()), |finding| Err(Problem::guarded(Guard::UnfitReplica, finding.what, finding.remedy)))
}
