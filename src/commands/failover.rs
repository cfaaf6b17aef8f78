//! `failover`.

use clap::{ArgGroup, Args};

use super::args::{Entry, ZoneArgs, examples};
use super::{Context, Flow, Manner, Stop};
use crate::cluster::ClusterManager;
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::plan::diagnosis::Examination;
use crate::plan::roles::balance;
use crate::plan::roles::failover::{Mode, Planner, Promotion, Refusal};
use crate::plan::roles::refusal::never_synced;
use crate::plan::{Plan, Purpose, Step, advice};
use crate::topology::{Certainty, Link, Member, NodeId, NodeName};
use crate::ui::reports::{MasterCounts, NoPromotions, Unread};

#[derive(Args)]
#[command(after_help = examples(&[
    "failover a:6379 b:6380",
    "failover a:6379 --host b",
    "failover a:6379 --zone-out east --zone a=east,b=east,c=west",
    "failover a:6379 --balance",
]))]
#[command(
    override_usage = "redis-trib failover [OPTIONS] <ADDR> <NODE|--host HOST|--zone-out NAME|--balance>"
)]
#[command(group = ArgGroup::new("which").required(true).args(["node", "host", "zone_out", "balance"]))]
pub struct FailoverArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A replica to promote, or a master to replace with its most current replica. If the master
    /// is down, add --allow dead-master, which loses the writes that had not reached the replica
    pub node: Option<NodeName>,
    /// Replace every master on this host with a replica on another
    #[arg(long)]
    pub host: Option<String>,
    /// Replace every master in this zone with a replica in another
    #[arg(long, value_name = "NAME")]
    pub zone_out: Option<String>,
    /// Spread the masters over the zones and hosts, with the fewest promotions
    #[arg(long)]
    pub balance: bool,
    /// Promote without an election if most masters are down. If they are only cut off, both sides take writes
    #[arg(long, conflicts_with = "balance")]
    pub takeover: bool,
    #[command(flatten)]
    pub placing: ZoneArgs,
}

pub fn run(context: &mut Context, args: &FailoverArgs) -> Flow {
    let cluster = &mut context.load_to_change(&args.entry, "failover")?;
    let is_certain = cluster.snapshot().absent_holders().is_empty()
        || context.await_evidence(cluster, Certainty::Silence)?;
    context.ui.show(&Unread::of(cluster));
    if args.balance {
        return balance(context, cluster, args);
    }
    let named = args.node.as_ref().map(|name| context.require_node(cluster, name)).transpose()?;
    let (leaving, place) = match (&args.host, &args.zone_out) {
        (Some(host), _) => (cluster.nodes_on(host)?, "on that host"),
        (_, Some(zone)) => (cluster.nodes_in_zone(zone, &args.placing.zones)?, "in that zone"),
        _ => (Vec::new(), ""),
    };
    cluster.note_candidates();
    let case = cluster.examine(&args.placing.zones)?;
    let snapshot = &case.snapshot;

    let allowed = match (args.takeover, context.allowed.has(Guard::DeadMaster)) {
        (true, _) => Mode::Takeover,
        (false, true) => Mode::Force,
        (false, false) => Mode::Coordinated,
    };
    let (unfit, may_be_unread) = (case.unfit_replicas(), context.allowed.has(Guard::UnreadNode));
    let planner = Planner { allowed, may_be_unread, ..case.failover_planner(&unfit) };
    let promotions = match named {
        Some(node) => planner.for_node(node).map(|promotion| vec![promotion]),
        None => planner.away_from(&leaving),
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
            context.ui.show(&NoPromotions::since(format!("no master with slots is {place}")));
            return Ok(());
        }
        planned => planned.map_err(|refusal| refusal.explain(snapshot))?,
    };
    advice::require_certainty(
        is_certain || promotions.iter().all(|step| step.mode == Mode::Coordinated),
        context.allowed,
    )?;
    match (promote(context, cluster, &case, &promotions), &promotions[..]) {
        // The operator asked for any successor of a dead master, and the cluster has elected one meanwhile.
        (Err(Stop::Failed(problem)), &[planned])
            if problem.code == Code::ClusterChanged
                && planned.mode != Mode::Coordinated
                && named != Some(planned.replica) =>
        {
            let rivals =
                snapshot.replicas_of(planned.master).map(Member::id).filter(|&id| id != planned.replica);
            let winner = cluster.await_rival(planned, &Vec::from_iter(rivals))?.ok_or(problem)?;
            context
                .ui
                .show(&NoPromotions::since(format!("{} has taken over meanwhile", snapshot.label(winner))));
        }
        (outcome, _) => outcome?,
    }
    Ok(require_no_master_among(cluster, &leaving, place)?)
}

fn promote(
    context: &mut Context,
    cluster: &mut ClusterManager,
    case: &Examination,
    all: &[Promotion],
) -> Flow {
    all.iter().for_each(|promotion| name_doubts(context, case, promotion));
    let steps = all.iter().map(|&promotion| Step::Promote { promotion, purpose: Purpose::Failover });
    context.apply(cluster, &Plan(steps.collect()), Manner::Ask).map(drop)
}

fn require_no_master_among(cluster: &ClusterManager, nodes: &[NodeId], place: &str) -> Result<()> {
    cluster.snapshot().owners().find(|owner| nodes.contains(&owner.id())).map_or(Ok(()), |owner| {
        let what = format!("Master {} is {place}.", owner.address);
        Err(Problem::new(Code::ClusterChanged, what, "Another failover came in between. Run this again."))
    })
}

fn balance(context: &mut Context, cluster: &mut ClusterManager, args: &FailoverArgs) -> Flow {
    if let Some(&master) = cluster.snapshot().absent_holders().first() {
        let consequence = "The masters are spread only once all can be read.";
        return Err(advice::node_unread(cluster.snapshot(), master, consequence).into());
    }
    context.require_health(cluster)?;
    let case = cluster.examine(&args.placing.zones)?;
    let allowed = context.allowed;
    let obstacle = |replica| case.obstacle_to_promotion(replica, allowed.has(Guard::UnfitReplica));
    let promotions = balance::of(&case.snapshot, &case.places, |replica| obstacle(replica).is_none());
    context.ui.show(&MasterCounts::new(&case.snapshot, &case.places, &promotions));
    if promotions.is_empty() {
        context.ui.show(&NoPromotions::since("no promotion would spread the masters better"));
    } else {
        promote(context, cluster, &case, &promotions)?;
    }

    let snapshot = cluster.snapshot();
    let wanted = balance::of(snapshot, &case.places, |_| true);
    if let Some(step) = wanted.first() {
        let Some(why) = wanted.iter().find_map(|step| obstacle(step.replica)) else {
            let what = format!("Master {} is not where it was planned.", snapshot.label(step.master));
            let next = "Another failover came in between. Run this again.";
            return Err(Problem::new(Code::ClusterChanged, what, next).into());
        };
        let what = format!("The masters are still uneven. {why}");
        return Err(
            Problem::new(Code::ReplicaNotReady, what, Remedy::doctor("Before you try again, run")).into()
        );
    }
    if balance::is_uneven(snapshot, &case.places) {
        context.ui.warning("Some places have more masters than others, and no replica could even that out.");
    }
    context.ui.ok("The masters are spread as well as their replicas allow.");
    Ok(())
}

fn name_doubts(context: &mut Context, case: &Examination, step: &Promotion) {
    let label = case.snapshot.label(step.replica);
    if !case.links.get(&step.replica).is_some_and(Link::has_synced) {
        context.ui.warning(never_synced(&label));
    }
    let doubts = case.doubts_about(step.replica, step.master);
    if step.mode == Mode::Coordinated && !doubts.is_empty() {
        context.ui.note(format!("For {label}, could not check {}.", doubts.join(", or ")));
    }
}
