//! The repairs of `rejoin` and `fix` that `apply` makes first: all that give up no key.

use super::survey::Survey;
use super::{Progress, lost_masters};
use crate::cluster::ClusterManager;
use crate::commands::{Context, fix, rejoin_guards};
use crate::error::{Code, Problem, Remedy, Result};
use crate::plan::repair::steps;
use crate::plan::{Meeting, Plan, Step, advice};
use crate::topology::{Certainty, Health, NodeId, Unlinked};
use crate::ui::reports::Unread;

/// One for each kind of repair, and some for what gossip changes meanwhile.
const ROUNDS: usize = 8;

pub fn make(context: &mut Context, survey: &mut Survey, progress: &mut Progress) -> Result<()> {
    let Survey { cluster, declared, .. } = survey;
    // First, since under a raised timeout a dead master is not even suspected.
    let usual = cluster.raised_timeouts();
    if !usual.is_empty() {
        progress.repair(context, cluster, &Plan::of(Step::PutBackNodeTimeouts { usual }))?;
    }
    let listed = if declared.is_unformed { &[][..] } else { &declared.listed };
    let misplaced = cluster.misplaced_nodes();
    meet(context, cluster, progress, listed, misplaced)?;
    if declared.is_unformed {
        return Ok(());
    }
    // Only now, since this can take seconds, in which a replica would copy its empty master.
    context.check_effects(|context| match cluster.silent_where_listed()? {
        silent if silent.is_empty() => Ok(()),
        silent => meet(context, cluster, progress, listed, silent),
    })?;
    context.check_effects(|context| {
        context.await_evidence(cluster, Certainty::Silence)?;
        let rescues = lost_masters::plan_rescues(cluster)?;
        progress.repair(context, cluster, &rescues)
    })?;
    context.check_effects(|context| {
        require_every_live_node(context, cluster, declared.prune)?;
        fix::require_one_cluster(cluster.snapshot(), &Health::of(cluster.snapshot()), context.allowed)
    })?;

    let mut refusal = None;
    let is_repaired = context.repeat(ROUNDS, |context| {
        cluster.await_gossip()?;
        let followers = Vec::from_iter(cluster.snapshot().followers());
        cluster.await_replicated_marks(&followers)?;
        let plan = next_repair(cluster)?;
        match progress.repair(context, cluster, &plan) {
            // That mostly means that gossip got there first, which the next look shows.
            Err(problem) if problem.code == Code::ServerError && plan.moves().next().is_none() => {
                refusal = Some(problem)
            }
            outcome => outcome?,
        }
        Ok(plan.is_empty())
    })?;
    if is_repaired { Ok(()) } else { Err(refusal.unwrap_or_else(|| advice::fix_first(cluster.snapshot()))) }
}

/// Promotes the replicas of masters that have lost keys, corrects the addresses of the `misplaced`, and brings back the `listed`
/// nodes that some others have forgotten.
fn meet(
    context: &mut Context,
    cluster: &mut ClusterManager,
    progress: &mut Progress,
    listed: &[NodeId],
    misplaced: Vec<NodeId>,
) -> Result<()> {
    let snapshot = cluster.snapshot();
    let members = || snapshot.members.iter().filter(|member| listed.contains(&member.id()));
    let is_forgotten = |&id: &NodeId| members().any(|viewer| viewer.view.get(id).is_none());
    let forgotten = Vec::from_iter(members().map(|member| member.id()).filter(is_forgotten));
    let links = cluster.links()?;
    let can_rescue = cluster.replicas_ahead(&links)?.values().any(Unlinked::can_replace_master);
    let must_meet = !misplaced.is_empty() || !forgotten.is_empty();
    if !must_meet && !can_rescue {
        return Ok(());
    }
    cluster.note_candidates();
    let mut steps =
        Vec::from_iter(rejoin_guards::protect_keys(cluster, context.allowed)?.into_iter().map(Step::from));
    steps.extend((!misplaced.is_empty()).then_some(Step::UpdateAddresses { nodes: misplaced }));
    steps.extend((!forgotten.is_empty()).then_some(Step::Meet(Meeting::Nodes { nodes: forgotten })));
    if !steps.is_empty() {
        progress.repair(context, cluster, &Plan(steps))?;
    }
    if must_meet { context.check_effects(|_| cluster.require_working_addresses()) } else { Ok(()) }
}

/// Refuses unless every node that is not read is dead, and has no slots.
pub fn require_every_live_node(
    context: &mut Context,
    cluster: &mut ClusterManager,
    prunes: bool,
) -> Result<()> {
    let is_certain = context.await_evidence(cluster, Certainty::Verdict)?;
    let snapshot = cluster.snapshot();
    let alive = snapshot.absent_alive().next().map(|absent| absent.id());
    if let Some(id) = snapshot.absent_holders().first().copied().or(alive) {
        context.ui.show(&Unread::of(cluster).without_advice());
        return Err(lost_masters::refusal(cluster, id)?);
    }
    advice::require_certainty(is_certain || !prunes, context.allowed)
}

fn next_repair(cluster: &mut ClusterManager) -> Result<Plan> {
    let (snapshot, health) = (cluster.snapshot(), Health::of(cluster.snapshot()));
    if !health.jobs.is_empty() {
        return Ok(Plan::of(Step::SettleJobs));
    }
    let ownership = steps::settle_ownership(snapshot);
    if !ownership.is_empty() {
        return Ok(ownership);
    }
    if !health.uncovered.is_empty() {
        let what =
            format!("{} slot(s) have no owner. Covering them can give up keys.", health.uncovered.len());
        return Err(Problem::new(Code::CheckFailed, what, Remedy::fix("That is yours to decide, with")));
    }
    if health.open.is_empty() {
        return Ok(if health.nodes_agree && snapshot.lags(&[]).is_empty() {
            Plan::default()
        } else {
            Plan::of(Step::settle())
        });
    }
    let repairs = fix::plan_repairs(cluster, &health.open)?;
    Ok(steps::repair_slots(cluster.snapshot(), &repairs))
}
