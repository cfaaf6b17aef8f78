//! Asks the rules before each step, and counts the nodes and their keys between the steps.

use std::collections::HashSet;
use std::time::Instant;

use super::{Event, Events, Executor};
use crate::cluster::ClusterManager;
use crate::error::{Allowed, Code, Problem, Result};
use crate::explain;
use crate::plan::{Step, support};
use crate::rules::{self, Census, Verdict, Violation};
use crate::topology::{Look, Member, NodeId, Scope, Snapshot};

/// What a run remembers from one of its plans to the next.
#[derive(Default)]
pub struct Memory {
    pub(super) census: Census,
    /// The nodes that it has restarted, and found unchanged.
    pub(super) restarted: Vec<NodeId>,
    /// The differences between nodes that the operator means.
    pub meant_changes: Vec<String>,
    /// When the replicas to promote can stand for election.
    pub(super) rested_at: Option<Instant>,
    told: HashSet<String>,
}

impl Memory {
    /// Notes the nodes as they are before any plan is made from them.
    pub fn begin(&mut self, cluster: &mut ClusterManager) {
        self.census = cluster.census(|_| true);
    }

    /// Looks at the cluster, and adds what only this run knows of it.
    pub fn examine(&self, cluster: &mut ClusterManager, look: &Look) -> Result<Snapshot> {
        Ok(Snapshot {
            meant_changes: self.meant_changes.clone(),
            restarted: self.restarted.clone(),
            ..cluster.examine(look)?
        })
    }

    /// Refuses for the violations that are not waived, and tells all else once.
    pub fn enforce(
        &mut self,
        snapshot: &Snapshot,
        verdict: &Verdict,
        allowed: Allowed,
        events: Events,
    ) -> Result<()> {
        explain::violations(snapshot, verdict.refusals(allowed))?;
        for violation in verdict.violations.iter().filter(|it| !it.is_shown_in_plan()) {
            for what in explain::sentences(snapshot, violation)
                .into_iter()
                .filter(|what| self.told.insert(what.clone()))
            {
                events(if violation.is_waived(allowed) {
                    Event::Waived(&what)
                } else {
                    Event::Awaited(&what)
                });
            }
        }
        verdict.remarks.iter().for_each(|remark| self.tell(explain::remark(snapshot, remark), events));
        Ok(())
    }

    fn tell(&mut self, remark: String, events: Events) {
        if self.told.insert(remark.clone()) {
            events(Event::Remark(&remark));
        }
    }
}

impl Executor<'_> {
    /// Looks again, and refuses the step if it is not safe now. False if it has nothing left to do.
    pub(super) fn check_step(&mut self, step: &Step, events: Events) -> Result<bool> {
        if !rules::is_checked(step) {
            return Ok(true);
        }
        let has_gone =
            |cluster: &ClusterManager, id: &NodeId| step.is_rolling() && cluster.member(*id).is_err();
        if step.counts_on_absence() || self.first_members.iter().any(|id| has_gone(self.cluster, id)) {
            self.cluster.retry_absent()?;
        }
        let look = rules::look_for(std::slice::from_ref(step));
        let snapshot = self.memory.examine(self.cluster, &look)?;
        if step.reshapes() {
            self.count(&snapshot, if step.is_rolling() { &look.scope } else { &Scope::All }, events)?;
        }
        let gone = self
            .first_members
            .iter()
            .filter(|id| has_gone(self.cluster, id))
            .map(|&node| Violation::Gone { node });
        self.enforce(&snapshot, &gone.collect(), events)?;
        let is_due = !support::is_obsolete(&snapshot, step);
        if is_due {
            self.enforce(&snapshot, &rules::check(&snapshot, step), events)?;
        }
        Ok(is_due)
    }

    pub(super) fn enforce(&mut self, snapshot: &Snapshot, verdict: &Verdict, events: Events) -> Result<()> {
        self.memory.enforce(snapshot, verdict, self.options.allowed, events)
    }

    /// Stops the run if any node has restarted, or a shard in `scope` has lost its keys.
    pub(super) fn count(&mut self, snapshot: &Snapshot, scope: &Scope, events: Events) -> Result<()> {
        let counted = snapshot
            .members
            .iter()
            .filter(|it| snapshot.is_within(scope, it) || !self.memory.census.knows(it));
        let counted = HashSet::<_>::from_iter(counted.map(Member::id));
        let now = self.cluster.census(|member| counted.contains(&member.id()));
        self.enforce(snapshot, &Verdict::from_iter(self.memory.census.violations(&now)), events)?;
        self.memory.census.update(now);
        Ok(())
    }

    /// Like [`Self::count`], where no step follows. A restart that has cost no keys is then only named.
    pub(super) fn count_at_the_end(&mut self, events: Events) -> Result<()> {
        let (now, snapshot) = (self.cluster.census(|_| true), self.cluster.snapshot());
        let (restarts, losses): (Vec<_>, Vec<_>) = self
            .memory
            .census
            .violations(&now)
            .into_iter()
            .partition(|it| matches!(it, Violation::Restarted { .. }));
        explain::violations(snapshot, &losses)?;
        restarts
            .iter()
            .flat_map(|it| explain::sentences(snapshot, it))
            .for_each(|what| self.memory.tell(what, events));
        Ok(())
    }

    /// Looks for what is behind a failure, or is worse news: a lease that has lapsed, or keys that are gone.
    pub(super) fn explain_failure(&mut self, problem: Problem, events: Events) -> Problem {
        let is_lost = self.cluster.connector().lease_state().get().is_some_and(|lease| lease.is_lost());
        let cause = match problem.code {
            Code::KeysLost | Code::LeaseLost => Ok(()),
            _ if is_lost => self.cluster.require_lease(),
            _ if problem.guard.is_some() || self.signals.received() => Ok(()),
            // Roles may have changed. If no node can be read, the first problem says enough.
            _ => self.cluster.refresh().map_or(Ok(()), |()| self.count_at_the_end(events)),
        };
        let Err(mut cause) = cause else { return problem };
        cause.unfinished.clone_from(&problem.unfinished);
        if cause.code == Code::KeysLost {
            cause.what = format!("{}\n    {}", cause.what, problem.what);
        }
        cause
    }
}
