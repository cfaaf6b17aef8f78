//! `failover`.

use clap::{ArgGroup, Args};

use super::args::{Entry, ZoneArgs, examples};
use super::{Context, Flow, Manner, Stop};
use crate::cluster::ClusterManager;
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::execute::settle_shard;
use crate::plan::Refusal;
use crate::plan::roles::failover::{Mode, Planner, Promotion};
use crate::plan::roles::{balance, failover};
use crate::rules::Violation;
use crate::topology::{Certainty, Look, Member, NodeId, NodeName, Snapshot};
use crate::ui::reports::{MasterCounts, NoPromotions, Unread};
use crate::{explain, rules};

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
    if !cluster.snapshot().absent_holders().is_empty() {
        context.gather_evidence(cluster, Certainty::Silence)?;
    }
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
    let snapshot = &context.examine(cluster, &Look::at_roles(&args.placing.zones))?;
    if args.takeover {
        context.allow(Guard::DeadMaster);
    }
    let planner = Planner { snapshot, may_take_over: args.takeover };
    let promotions = match named {
        Some(node) => planner.for_node(node).map(|promotion| vec![promotion]),
        None => planner.away_from(&leaving),
    };
    let promotions = match promotions {
        // The cluster's own failover may have been quicker than the operator.
        Err(Refusal::NoSlots { master })
            if context.allowed.has(Guard::DeadMaster) && snapshot.absent(master).is_some() =>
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
        planned => planned.map_err(Refusal::explained(snapshot))?,
    };
    match (promote(context, cluster, snapshot, &promotions), &promotions[..]) {
        // The operator asked for any successor of a dead master, and the cluster has elected one meanwhile.
        (Err(Stop::Failed(problem)), &[planned])
            if problem.code == Code::ClusterChanged
                && planned.mode != Mode::Coordinated
                && named != Some(planned.replica) =>
        {
            cluster.refresh()?;
            let has_won = |rival: &NodeId| {
                *rival != planned.replica && cluster.member(*rival).is_ok_and(Member::has_slots)
            };
            let winner = snapshot.replicas_of(planned.master).map(Member::id).find(has_won).ok_or(problem)?;
            settle_shard(cluster, Promotion { replica: winner, ..planned })?;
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
    snapshot: &Snapshot,
    all: &[Promotion],
) -> Flow {
    for &Promotion { replica, master, mode } in all {
        let (label, doubts) = (snapshot.label(replica), snapshot.doubts_about(replica, master));
        if mode == Mode::Coordinated && !doubts.is_empty() {
            context.ui.note(format!("For {label}, could not check {}.", explain::unchecked(&doubts)));
        }
        if mode != Mode::Coordinated
            && snapshot.member(replica).is_none_or(|it| snapshot.has_synced(it) != Ok(true))
        {
            context.ui.warning(explain::never_synced(&label));
        }
    }
    context.apply(cluster, &failover::plan(snapshot, all), Manner::Ask).map(drop)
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
        return Err(explain::node_unread(cluster.snapshot(), master, consequence).into());
    }
    context.require_health(cluster)?;
    let snapshot = &context.examine(cluster, &Look::at_roles(&args.placing.zones))?;
    let (allowed, may_be_unfit) = (context.allowed, context.allowed.has(Guard::UnfitReplica));
    let promotions =
        balance::of(snapshot, |it| snapshot.is_ready_to_take_over(it) || (may_be_unfit && it.is_current()));
    context.ui.show(&MasterCounts::new(snapshot, &snapshot.places, &promotions));
    if promotions.is_empty() {
        context.ui.show(&NoPromotions::since("no promotion would spread the masters better"));
    } else {
        promote(context, cluster, snapshot, &promotions)?;
    }

    let now = &Snapshot { places: snapshot.places.clone(), ..cluster.snapshot().clone() };
    let wanted = balance::of(now, |_| true);
    if let Some(step) = wanted.first() {
        let verdict = rules::check_plan(snapshot, &failover::plan(snapshot, &wanted));
        let obstacle = verdict.refusals(allowed).find(|it| !matches!(it, Violation::Overtaken(_)));
        let Some(why) = obstacle.map(|it| explain::sentences(snapshot, it).join(" ")) else {
            let what = format!("Master {} is not where it was planned.", snapshot.label(step.master));
            let next = "Another failover came in between. Run this again.";
            return Err(Problem::new(Code::ClusterChanged, what, next).into());
        };
        let what = format!("The masters are still uneven. {why}");
        return Err(
            Problem::new(Code::ReplicaNotReady, what, Remedy::doctor("Before you try again, run")).into()
        );
    }
    if balance::is_uneven(now) {
        context.ui.warning("Some places have more masters than others, and no replica could even that out.");
    }
    context.ui.ok("The masters are spread as well as their replicas allow.");
    Ok(())
}
