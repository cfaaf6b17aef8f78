//! `apply`: repairs what it safely can, then takes the steps toward the declared shape, planning again as it goes.

mod repairs;
mod survey;

use std::num::NonZeroUsize;

use clap::Args;

use self::survey::Survey;
use super::args::{MoveArgs, ZoneArgs, examples};
use super::{Context, Flow};
use crate::cli::values;
use crate::cluster::{Agreement, ClusterManager};
use crate::commands::Manner;
use crate::commands::context::{Job, Round};
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::net::Wait;
use crate::plan::shape::{self, Shape, Shaping};
use crate::plan::{Plan, Refusal, Step};
use crate::rules;
use crate::topology::{Address, Look, Member};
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

pub fn run(context: &mut Context, args: &ApplyArgs) -> Flow {
    context.use_move_options(&args.moving)?;
    context.ui.show(&Changed::is(false));
    let addresses = survey::find_nodes(context, args)?;
    take_lease(context, args, &addresses)?;
    let mut survey = Survey::take(context, args, &addresses)?;
    context.ui.show(&ClusterState { cluster: survey.cluster.snapshot() });
    context.enforce(
        survey.cluster.snapshot(),
        &rules::check_declaration(survey.cluster.snapshot(), &survey.declared),
    )?;
    let has_changed = context.by_keys(|context| repairs::make(context, &mut survey))?;

    let mut job = Reshaping { args, addresses, survey, shaping: None, stages_left: 0, is_accepted: false };

    context.converge(&mut job)?;

    context.end_of_plan()?;
    Ok(job.conclude(context, has_changed)?)
}

/// Asks once for the whole shape, and takes it a stage at a time.
struct Reshaping<'a> {
    args: &'a ApplyArgs,
    addresses: Vec<Address>,
    survey: Survey,
    /// The latest shape that was planned, and how many swaps of replicas it leaves undone.
    shaping: Option<(Shape, usize)>,
    stages_left: usize,
    is_accepted: bool,
}

impl Job for Reshaping<'_> {
    fn cluster(&mut self) -> &mut ClusterManager {
        &mut self.survey.cluster
    }

    fn next(&mut self, context: &mut Context) -> Flow<Option<Round>> {
        let earlier = self.shaping.map(|(shape, _)| shape);
        if let Some(shape) = earlier {
            self.survey_again(context, shape)?;
        }
        let Survey { cluster, newcomers, declared } = &mut self.survey;
        cluster.move_lease();
        newcomers.drain(..).for_each(|(node, member)| cluster.add(node, member));
        let snapshot = context
            .examine(cluster, &Look { awaits_syncs: false, ..Look::at_roles(&self.args.placing.zones) })?;
        let shaping = shape::plan(&snapshot, declared).map_err(Refusal::explained(&snapshot))?;
        context.enforce(&snapshot, &rules::check_shape(&snapshot, &shaping))?;
        let Shaping { shape, plan, blocked_swaps, .. } = shaping;
        self.shaping = Some((shape, blocked_swaps));

        match earlier {
            None => {
                let unlisted = declared.unlisted(&snapshot);
                context.ui.show(&Declared::new(
                    &snapshot,
                    shape,
                    &unlisted,
                    self.args.prune,
                    plan.changes_anything(),
                ));
                self.stages_left = plan.0.len() + SPARE_STAGES;
            }
            Some(earlier) if !plan.is_empty() && (shape != earlier || self.stages_left == 0) => {
                let what = "The cluster keeps changing while it is reshaped.";
                return Err(Problem::new(
                    Code::ClusterChanged,
                    what,
                    Remedy::doctor("Before you try again, run"),
                )
                .into());
            }
            Some(_) => self.stages_left = self.stages_left.saturating_sub(1),
        }
        // A wait for a sync needs no consent, and may have outlasted the shape.
        let asks = plan.changes_anything() && !std::mem::replace(&mut self.is_accepted, true);
        let manner = if asks { Manner::AskOutlined } else { Manner::Accepted };
        Ok((!plan.is_empty()).then_some(Round { snapshot, plan, manner }))
    }

    fn stage(&mut self, context: &mut Context, plan: Plan) -> Flow<Plan> {
        if plan.changes_anything() {
            context.ui.show(&Changed::is(true));
        }
        context.end_of_plan()?;

        let mut stage = shape::first_stage(plan);
        // Only a move that starts now has all of its nodes in their roles.
        if let [Step::MoveSlots { moves, leaving: None, .. }] = &mut stage.0[..]
            && !shape::moves_bookmark(moves)
        {
            context.avoid_big_keys(self.cluster(), moves, |_| 0)?;
        }
        Ok(stage)
    }

    fn recover(&mut self, context: &mut Context, _: &Plan, mut problem: Problem) -> Result<()> {
        // A failover, or the cluster's own replica migration, has overtaken a step before it changed anything.
        if problem.code == Code::ClusterChanged && problem.unfinished.is_none() {
            context.ui.note(format!("{} Planning again.", problem.what));
            return Ok(());
        }
        // Our own rerun does what these would, and the rest too.
        problem.unfinished.iter_mut().for_each(|unfinished| unfinished.rest.clear());
        if problem.code == Code::Interrupted {
            problem.remedy = Remedy::default();
        }
        Err(problem.then("For the rest, run the same apply again."))
    }
}

impl Reshaping<'_> {
    /// A reset has changed a node's ID, so the listed nodes are read from the start.
    fn survey_again(&mut self, context: &mut Context, shape: Shape) -> Result<()> {
        let earlier = std::mem::replace(&mut self.survey, Survey::take(context, self.args, &self.addresses)?);
        let Survey { cluster, declared, .. } = &mut self.survey;
        cluster.keep_searches_of(earlier.cluster);
        repairs::require_every_live_node(context, cluster)?;
        cluster.settle(&Agreement::ROLES)?;
        // A number that was taken from the cluster must not change along with it.
        declared.replicas = Some(shape.replicas);
        context.require_health(cluster)
    }

    fn conclude(mut self, context: &mut Context, has_repaired: bool) -> Result<()> {
        let (cluster, Some((shape, blocked_swaps))) = (&mut self.survey.cluster, self.shaping) else {
            return Ok(());
        };
        cluster.settle_fully()?;
        let snapshot = cluster.snapshot();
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
        if blocked_swaps > 0 {
            let what = format!(
                "The cluster has this shape, but {blocked_swaps} replica(s) are closer to their masters than they need to be, and there is no spare to stand in."
            );
            let next = "Add one more node and run this again. Without it, a swap leaves masters without a replica meanwhile.";
            return Err(Problem::guarded(Guard::ReplicaGap, what, next));
        }
        context.ui.ok(match has_repaired || self.is_accepted {
            true => "The cluster has this shape now, and serves all slots.",
            false => "The cluster has this shape, and serves all slots. Nothing was changed.",
        });
        Ok(())
    }
}

/// Waits for another run: each pod of a chart may start this same command.
fn take_lease(context: &mut Context, args: &ApplyArgs, addresses: &[Address]) -> Result<()> {
    let (mut outcome, mut has_waited) = (Ok(()), false);
    Wait::up_to(context.access.timeouts.wait).until(|_| {
        let mut cluster = Survey::take(context, args, addresses)?.cluster;
        outcome = context.take_lease(&mut cluster, "apply");
        let rival = outcome.as_ref().err().filter(|problem| problem.guard == Some(Guard::OtherRun));
        if let Some(problem) = rival.filter(|_| !std::mem::replace(&mut has_waited, true)) {
            context.ui.note(format!("{} Waiting for it.", problem.what));
        }
        Ok::<_, Problem>(rival.is_none())
    })?;
    outcome
}
