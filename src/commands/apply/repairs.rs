//! The repairs of `rejoin` and `fix` that `apply` makes first: all that give up no key.

use super::{ClusterManager, Survey};
use crate::commands::context::{Context, Job, Round};
use crate::commands::{Flow, Manner};
use crate::error::{Code, Problem, Remedy, Result};
use crate::execute::{require_working_addresses, silent_where_listed};
use crate::explain;
use crate::plan::repair::rounds::{Trouble, Wishes};
use crate::plan::repair::{rejoin, rounds};
use crate::plan::roles::failover;
use crate::plan::shape::Declaration;
use crate::plan::{Meeting, Plan, Refusal, Step};
use crate::topology::{Absent, Certainty, Health, Look, Snapshot};
use crate::ui::reports::{Changed, Unread};

/// Gives whether anything needed a repair.
pub fn make(context: &mut Context, Survey { cluster, declared, .. }: &mut Survey) -> Flow<bool> {
    let mut job = Repairing {
        cluster,
        declared,
        phase: Phase::Timeouts,
        has_met: false,
        is_accepted: false,
        rounds: 0,
    };
    context.converge(&mut job).map(|()| job.is_accepted)
}

/// In the order in which they come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Timeouts,
    Addresses,
    /// Only after the others, since finding these can take seconds, in which a replica would copy its empty master.
    SilentAddresses,
    ReplacedMasters,
    MissingNodes,
    Slots,
}

struct Repairing<'a> {
    cluster: &'a mut ClusterManager,
    declared: &'a Declaration,
    phase: Phase,
    /// Whether the last round has had nodes meet.
    has_met: bool,
    is_accepted: bool,
    rounds: usize,
}

impl Job for Repairing<'_> {
    fn cluster(&mut self) -> &mut ClusterManager {
        self.cluster
    }

    fn next(&mut self, context: &mut Context) -> Flow<Option<Round>> {
        if std::mem::take(&mut self.has_met) {
            context.after_acting(|_| require_working_addresses(self.cluster))?;
        }
        let mut snapshot = match self.phase {
            Phase::Timeouts | Phase::Addresses => {
                context.examine(self.cluster, &Look { tries_addresses: true, ..Look::default() })?
            }
            _ => self.cluster.snapshot().clone(),
        };
        let plan = loop {
            let (phase, plan) = (self.phase, self.plan(context, &mut snapshot)?);
            if !plan.is_empty() {
                break plan;
            }
            if phase == Phase::Slots || (self.declared.is_unformed && phase != Phase::Timeouts) {
                return Ok(None);
            }
        };
        // The first repair is asked about. Those that it uncovers are shown, as in `fix`.
        let manner = match plan.changes_anything() {
            true if std::mem::replace(&mut self.is_accepted, true) => Manner::Outlined,
            true => {
                context.ui.heading("The cluster needs repairs first");
                Manner::AskOutlined
            }
            false => Manner::Accepted,
        };
        Ok(Some(Round { snapshot, plan, manner }))
    }

    fn stage(&mut self, context: &mut Context, plan: Plan) -> Flow<Plan> {
        if plan.changes_anything() {
            context.ui.show(&Changed::is(true));
        }
        Ok(plan)
    }
}

impl Repairing<'_> {
    /// Plans the present phase, and goes on to the next. A phase that has waited looks again.
    fn plan(&mut self, context: &mut Context, snapshot: &mut Snapshot) -> Result<Plan> {
        let cluster = &mut *self.cluster;
        match self.phase {
            Phase::Timeouts => {
                self.phase = Phase::Addresses;
                Ok(rounds::put_back_timeouts(snapshot))
            }
            Phase::Addresses => {
                self.phase = Phase::SilentAddresses;
                Ok(self.meet(snapshot, rejoin::update_addresses(snapshot)))
            }
            _ if self.declared.is_unformed => Ok(Plan::default()),
            Phase::SilentAddresses => {
                self.phase = Phase::ReplacedMasters;
                let mut nodes = Vec::new();
                context.after_acting(|_| silent_where_listed(cluster).map(|silent| nodes = silent))?;
                if nodes.is_empty() {
                    return Ok(Plan::default());
                }
                *snapshot = context.examine(cluster, &Look::default())?;
                Ok(self.meet(snapshot, Some(Step::UpdateAddresses { nodes })))
            }
            Phase::ReplacedMasters => {
                self.phase = Phase::MissingNodes;
                if cluster.snapshot().absent.is_empty() {
                    return Ok(Plan::default());
                }
                context.after_acting(|context| context.gather_evidence(cluster, Certainty::Silence))?;
                *snapshot = context.examine(cluster, &Look::default())?;
                failover::of_replaced_masters(snapshot).map_err(Refusal::explained(snapshot))
            }
            Phase::MissingNodes => {
                self.phase = Phase::Slots;
                require_every_live_node(context, cluster).map(|()| Plan::default())
            }
            Phase::Slots => {
                cluster.allow_for_gossip()?;
                cluster.allow_for_replicated_marks(&Vec::from_iter(cluster.snapshot().followers()))?;
                *snapshot =
                    context.examine(cluster, &rounds::look(cluster.snapshot(), &Wishes::default()))?;
                self.rounds += 1;
                match next_repair(snapshot)? {
                    plan if !plan.is_empty() && self.rounds > rounds::MOST_ROUNDS => {
                        Err(explain::fix_first(snapshot))
                    }
                    plan => Ok(plan),
                }
            }
        }
    }

    /// Promotes the replicas of masters that have lost keys, corrects addresses, and brings back the listed nodes that
    /// some others have forgotten.
    fn meet(&mut self, snapshot: &Snapshot, addresses: Option<Step>) -> Plan {
        let Declaration { listed, is_unformed, allowed, .. } = self.declared;
        let nodes = rejoin::forgotten(
            snapshot.members.iter().filter(|member| !is_unformed && listed.contains(&member.id())),
        );
        let meeting = Vec::from_iter(
            addresses.into_iter().chain((!nodes.is_empty()).then_some(Step::Meet(Meeting::Nodes { nodes }))),
        );
        self.has_met = !meeting.is_empty();
        Plan([rejoin::rescue_steps(snapshot, *allowed), meeting].concat())
    }
}

fn next_repair(snapshot: &Snapshot) -> Result<Plan> {
    let wishes = &Wishes::default();
    match rounds::require_repairable(snapshot, wishes)
        .and_then(|()| rounds::next(snapshot, wishes))
        .map_err(Refusal::explained(snapshot))?
    {
        Some((Trouble::Uncovered(_), _)) => {
            let what = format!(
                "{} slot(s) have no owner. Covering them can give up keys.",
                snapshot.uncovered().len()
            );
            Err(Problem::new(Code::CheckFailed, what, Remedy::fix("That is yours to decide, with")))
        }
        Some((_, plan)) => Ok(plan),
        None if Health::of(snapshot).nodes_agree && snapshot.lags(&[]).is_empty() => Ok(Plan::default()),
        None => Ok(Plan::of(Step::settle())),
    }
}

/// Refuses unless every node that is not read is dead, and has no slots.
pub fn require_every_live_node(context: &mut Context, cluster: &mut ClusterManager) -> Result<()> {
    context.after_acting(|context| context.gather_evidence(cluster, Certainty::Verdict))?;
    if cluster.snapshot().absent.is_empty() {
        return Ok(());
    }
    let snapshot = &context.examine(cluster, &Look::default())?;
    let Some(node) =
        snapshot.absent_holders().first().copied().or(snapshot.absent_alive().next().map(Absent::id))
    else {
        return Ok(());
    };
    context.ui.show(&Unread::of(cluster).without_advice());
    let problem = explain::node_unread(snapshot, node, "The cluster is not reshaped without it.");
    let Ok(Some(replica)) = failover::successor_of_dead(snapshot, node) else { return Err(problem) };
    let consent = if snapshot.has_synced(replica) == Ok(true) {
        &["--allow", "dead-master"][..]
    } else {
        &["--takeover"]
    };
    let advice =
        "Only if it is gone for good, give up the writes that had not reached its replica, and promote that";
    Err(problem.then(Remedy::run(
        advice,
        "failover",
        &[&[replica.address.to_string().as_str()], consent].concat(),
    )))
}
