//! `apply`: repairs what it safely can, then takes the steps toward the declared shape, planning again as it goes.

mod lost_masters;
mod repairs;
mod survey;

use std::num::NonZeroUsize;

use clap::Args;

use self::survey::Survey;
use super::args::{MoveArgs, ZoneArgs, examples};
use super::{Context, Flow};
use crate::cli::values;
use crate::cluster::ClusterManager;
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::net::Wait;
use crate::plan::repair::ownership::surplus_claims;
use crate::plan::shape::{self, Shaping};
use crate::plan::{Plan, Step};
use crate::topology::{Address, Member};
use crate::ui::reports::{Changed, ClusterState, Declared};

/// Stages beyond one for each step of the first plan, for what failovers change meanwhile.
const SPARE_STAGES: usize = 8;

#[derive(Args)]
#[command(after_help = examples(&[
    "apply --replicas 1 a:6379 b:6379 c:6379 a:6380 b:6380 c:6380",
    "apply --replicas 1 --nodes 8 --prune --yes redis-headless:6379",
    "apply --prune --from a:6379 x:6379 y:6379 z:6379 x:6380 y:6380 z:6380",
]))]
pub struct ApplyArgs {
    /// Every node that the cluster is to have. A DNS name stands for all of its addresses
    #[arg(value_name = "ADDR", required = true)]
    pub addresses: Vec<Address>,
    /// Replicas for each master; the number of masters follows [default: as now, and 0 in a new cluster]
    #[arg(long, value_name = "N", value_parser = values::whole::<u16>)]
    pub replicas: Option<u16>,
    /// Drain and remove the nodes that are not listed
    #[arg(long)]
    pub prune: bool,
    /// Any node of the cluster, for a move to new nodes of which none is in it yet
    #[arg(long, value_name = "ADDR")]
    pub from: Option<Address>,
    /// Wait until the addresses lead to this many nodes, and refuse any other number
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroUsize>)]
    pub nodes: Option<NonZeroUsize>,
    #[command(flatten)]
    pub placing: ZoneArgs,
    #[command(flatten)]
    pub moving: MoveArgs,
}

/// What the operator has accepted, and whether anything has changed.
#[derive(Default)]
struct Progress {
    are_repairs_accepted: bool,
    has_changed: bool,
    /// Whether a repair has promoted a replica, which a simulation cannot plan on from.
    has_promoted: bool,
}

impl Progress {
    /// Shows a plan that changes something, and asks.
    fn propose(&mut self, context: &mut Context, cluster: &mut ClusterManager, plan: &Plan) -> Result<()> {
        context.propose(cluster, plan)?;
        self.has_changed = true;
        context.ui.show(&Changed::is(true));
        Ok(())
    }

    /// The first repair is asked about. Those that it uncovers are shown, as in `fix`.
    fn repair(&mut self, context: &mut Context, cluster: &mut ClusterManager, plan: &Plan) -> Result<()> {
        if plan.changes_anything() && !std::mem::replace(&mut self.are_repairs_accepted, true) {
            context.ui.heading("The cluster needs repairs first");
            self.propose(context, cluster, plan)?;
        } else if plan.changes_anything() {
            context.announce(cluster, plan)?;
        }
        self.has_promoted |= plan.0.iter().any(|step| matches!(step, Step::Promote { .. }));
        context.carry_on_by_keys(cluster, plan)
    }
}

pub fn run(context: &mut Context, args: &ApplyArgs) -> Flow {
    context.use_move_options(&args.moving)?;
    context.ui.show(&Changed::is(false));
    let addresses = survey::await_nodes(context, args)?;
    take_lease(context, args, &addresses)?;
    let (mut survey, mut progress) = (Survey::take(context, args, &addresses)?, Progress::default());
    context.ui.show(&ClusterState { cluster: survey.cluster.snapshot() });
    if args.prune && survey.cluster.snapshot().members.iter().all(|it| it.is_alone() && it.slots().is_empty())
    {
        let what = "--prune removes the nodes of a cluster that are not listed, but none of the listed nodes is in a cluster.";
        let next = "To move a cluster to these nodes, add --from ADDR with the address of any of its nodes. To make a new cluster, leave out --prune for this run.";
        context.allowed.require(Guard::NewCluster, what, Remedy::options(next))?;
    }
    repairs::make(context, &mut survey, &mut progress)?;
    if progress.has_promoted || !surplus_claims(survey.cluster.snapshot()).is_empty() {
        context.ui.note("The shape is planned from what these repairs leave.");
        context.end_of_plan()?;
    }

    let mut shaping = plan(&mut survey, args)?;
    let (snapshot, shape) = (survey.cluster.snapshot(), shaping.shape);
    let mut is_accepted = shaping.plan.changes_anything();
    let unlisted = survey.declared.unlisted(snapshot);
    context.ui.show(&Declared::new(snapshot, shape, &unlisted, args.prune, is_accepted));
    if is_accepted {
        progress.propose(context, &mut survey.cluster, &shaping.plan)?;
    }
    context.end_of_plan()?;

    let signals = context.signals.clone();
    let mut stages_left = shaping.plan.0.len() + SPARE_STAGES;
    while !shaping.plan.is_empty() {
        // A wait for a sync may have outlasted the shape.
        if shaping.plan.changes_anything() && !std::mem::replace(&mut is_accepted, true) {
            progress.propose(context, &mut survey.cluster, &shaping.plan)?;
        }
        let _deferral = signals.defer();
        match take_stage(context, &mut survey.cluster, shaping.plan) {
            // A failover, or the cluster's own replica migration, has overtaken a step before it changed anything.
            Err(problem) if problem.code == Code::ClusterChanged && problem.unfinished.is_none() => {
                context.ui.note(format!("{} Planning again.", problem.what))
            }
            outcome => outcome?,
        }
        let earlier = std::mem::replace(&mut survey, Survey::take(context, args, &addresses)?);
        survey.cluster.keep_searches_of(earlier.cluster);
        repairs::require_every_live_node(context, &mut survey.cluster, args.prune)?;
        survey.cluster.settle()?;
        context.require_health(&survey.cluster)?;
        // A number that was taken from the cluster must not change along with it.
        survey.declared.replicas = Some(shape.replicas);
        shaping = plan(&mut survey, args)?;
        stages_left -= 1;
        if !shaping.plan.is_empty() && (shaping.shape != shape || stages_left == 0) {
            let what = "The cluster keeps changing while it is reshaped.";
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::doctor("Before you try again, run"),
            )
            .into());
        }
    }
    Ok(conclude(context, &mut survey.cluster, &shaping, &progress)?)
}

/// Waits for another run: each pod of a chart may start this same command.
fn take_lease(context: &mut Context, args: &ApplyArgs, addresses: &[Address]) -> Result<()> {
    let (mut wait, mut has_waited) = (Wait::up_to(context.access.timeouts.wait), false);
    loop {
        let mut cluster = Survey::take(context, args, addresses)?.cluster;
        match context.take_lease(&mut cluster, "apply") {
            Err(problem) if problem.guard == Some(Guard::OtherRun) && wait.again() => {
                if !std::mem::replace(&mut has_waited, true) {
                    context.ui.note(format!("{} Waiting for it.", problem.what));
                }
            }
            outcome => return outcome,
        }
    }
}

/// Counts the newcomers among the members, and plans.
fn plan(survey: &mut Survey, args: &ApplyArgs) -> Result<Shaping> {
    let Survey { cluster, newcomers, declared } = survey;
    cluster.move_lease();
    newcomers.drain(..).for_each(|(node, member)| cluster.add(node, member));
    let case = cluster.examine_now(&args.placing.zones)?;
    shape::plan(&case, declared)
}

fn take_stage(context: &mut Context, cluster: &mut ClusterManager, plan: Plan) -> Result<()> {
    let mut stage = shape::first_stage(plan);
    // Only a move that starts now has all of its nodes in their roles.
    if let [Step::MoveSlots { moves, leaving: None }] = &mut stage.0[..]
        && !shape::moves_bookmark(moves)
    {
        context.avoid_big_keys(cluster, moves, |_| 0)?;
    }
    context.carry_on(cluster, &stage).map_err(|mut problem| {
        // Our own rerun does what these would, and the rest too.
        problem.unfinished.iter_mut().for_each(|unfinished| unfinished.rest.clear());
        if problem.code == Code::Interrupted {
            problem.remedy = Remedy::default();
        }
        problem.then("For the rest, run the same apply again.")
    })
}

fn conclude(
    context: &mut Context,
    cluster: &mut ClusterManager,
    shaping: &Shaping,
    progress: &Progress,
) -> Result<()> {
    cluster.await_service()?;
    cluster.await_cleared_suspicions()?;
    let (snapshot, shape) = (cluster.snapshot(), shaping.shape);
    context.ui.show(&ClusterState { cluster: snapshot });
    context.require_health(cluster)?;
    let count = |master: &Member| snapshot.replicas_of(master.id()).count();
    if let Some(master) = snapshot.owners().find(|master| count(master) < shape.replicas) {
        let what = format!(
            "Master {} has {} of {} replica(s), since {} node(s) are down.",
            master.address,
            count(master),
            shape.replicas,
            snapshot.absent.len()
        );
        let next = "Start them, or list new nodes in their place. With --prune, they are forgotten and the number of masters follows from the rest.";
        return Err(Problem::new(Code::ReplicaNotReady, what, Remedy::options(next)));
    }
    if shaping.blocked_swaps > 0 {
        let what = format!(
            "The cluster has this shape, but {} replica(s) are closer to their masters than they need to be, and there is no spare to stand in.",
            shaping.blocked_swaps
        );
        let next = "Add one more node and run this again. Without it, a swap leaves masters without a replica meanwhile.";
        return Err(Problem::guarded(Guard::ReplicaGap, what, next));
    }
    context.ui.ok(match progress.has_changed {
        true => "The cluster has this shape now, and serves all slots.",
        false => "The cluster has this shape, and serves all slots. Nothing was changed.",
    });
    Ok(())
}
