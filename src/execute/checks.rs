//! Asks the rules before each step, and counts the nodes and their keys between the steps.

use std::collections::HashSet;

use super::{Event, Events, Executor};
use crate::cluster::ClusterManager;
use crate::error::{Code, Problem, Result};
use crate::net::Retry;
use crate::plan::diagnosis::Examination;
use crate::plan::roles::restart::require_stoppable;
use crate::plan::{Plan, Purpose, Step};
use crate::rules::{self, Census, Verdict, Violation};
use crate::topology::NodeId;

/// What a run remembers from one of its plans to the next.
#[derive(Default)]
pub struct Memory {
    pub(super) census: Census,
    /// The nodes that it has restarted, and found unchanged.
    pub(super) restarted: HashSet<NodeId>,
    /// The differences between nodes that the operator means.
    pub meant_changes: Vec<String>,
    told: HashSet<String>,
}

impl Memory {
    /// Notes the nodes as they are before any plan is made from them.
    pub fn begin(&mut self, cluster: &mut ClusterManager) {
        self.census = cluster.census();
    }
}

impl Executor<'_> {
    /// Refuses a plan of which any step would be refused.
    pub(super) fn check_plan(&mut self, plan: &Plan, events: Events) -> Result<()> {
        // The operator's own command is not ours to judge, and may be how a fault is mended.
        if matches!(plan.0[..], [Step::Call { .. }]) {
            return Ok(());
        }
        let case = self.examine_for(&plan.0)?;
        self.enforce(&case, rules::check_plan(&case, plan), events)
    }

    /// Looks again, and refuses the step if it is not safe now. `is_rolling` if the plan restarts nodes.
    pub(super) fn check_step(&mut self, step: &Step, is_rolling: bool, events: Events) -> Result<()> {
        self.cluster.require_lease()?;
        if !step.reshapes() {
            return Ok(());
        }
        self.cluster.refresh()?;
        self.count(events)?;
        if is_rolling {
            self.require_nobody_left()?;
        }
        let mut case = self.examine_for(std::slice::from_ref(step))?;
        if let Step::Promote { promotion, purpose: Purpose::HandBack } = step
            && self.memory.restarted.contains(&promotion.replica)
        {
            // It was the master with just these settings.
            case.meant_changes.push("*".to_owned());
        }
        self.enforce(&case, rules::check(&case, step), events)?;
        match *step {
            Step::Restart { node, is_alone, .. } => {
                require_stoppable(&case, node, is_alone, self.options.allowed)
            }
            _ => Ok(()),
        }
    }

    fn examine_for(&mut self, steps: &[Step]) -> Result<Examination> {
        let mut retry = Retry::up_to(self.cluster.connector().settings().timeouts.connect * 2);
        let mut case = loop {
            if !steps.iter().any(rules::needs_vitals) {
                break self.cluster.examine_ids();
            }
            match self.cluster.examine_for_rules() {
                // A node has gone since the last look, and the next look leaves it out.
                Err(problem) if problem.transient_cause().is_some_and(|cause| retry.after(cause)) => {
                    self.cluster.refresh()?
                }
                case => break case?,
            }
        };
        for step in steps {
            if let Step::GatherKeys { gather, .. } = step {
                let holder = gather.keys.source;
                let slots = steps
                    .iter()
                    .flat_map(Step::moves)
                    .filter(|it| it.source == holder)
                    .map(|it| &it.slots)
                    .collect();
                let slots = &slots - self.cluster.member(holder)?.slots();
                case.old_keys.extend(self.cluster.old_keys(holder, &slots)?.map(|keys| (holder, keys)));
            }
        }
        case.meant_changes.clone_from(&self.memory.meant_changes);
        Ok(case)
    }

    /// Refuses for the violations that are not waived, and tells all else once.
    pub(super) fn enforce(&mut self, case: &Examination, verdict: Verdict, events: Events) -> Result<()> {
        let is_waived = |it: &Violation| it.guard().is_some_and(|guard| self.options.allowed.has(guard));
        let (waived, violations): (Vec<_>, Vec<_>) = verdict.violations.into_iter().partition(is_waived);
        let (awaited, refused): (Vec<_>, Vec<_>) =
            violations.into_iter().partition(|it| matches!(it, Violation::ReplicaBehind { .. }));
        rules::refusal(case, &refused).map_or(Ok(()), Err)?;
        let sentences = |all: Vec<Violation>| {
            Vec::from_iter(all.iter().flat_map(|it| it.explain(case)).map(|(what, _)| what))
        };
        let mut is_news = |text: &String| self.memory.told.insert(text.clone());
        sentences(waived).iter().filter(|it| is_news(it)).for_each(|what| events(Event::Waived(what)));
        sentences(awaited).iter().filter(|it| is_news(it)).for_each(|what| events(Event::Awaited(what)));
        verdict
            .remarks
            .iter()
            .map(|it| it.explain(case))
            .filter(is_news)
            .for_each(|what| events(Event::Remark(&what)));
        Ok(())
    }

    /// Stops the run if a node has restarted, or a shard has lost its keys.
    pub(super) fn count(&mut self, events: Events) -> Result<()> {
        let now = self.cluster.census();
        let verdict = Verdict { violations: self.memory.census.violations(&now), ..Verdict::default() };
        self.enforce(&Examination::of(self.cluster.snapshot()), verdict, events)?;
        self.memory.census.update(now);
        Ok(())
    }

    /// Like [`Self::count`], where no step follows. A restart that has cost no keys is then only named.
    pub(super) fn count_at_the_end(&mut self, events: Events) -> Result<()> {
        let (case, now) = (Examination::of(self.cluster.snapshot()), self.cluster.census());
        let (restarts, losses): (Vec<_>, Vec<_>) = self
            .memory
            .census
            .violations(&now)
            .into_iter()
            .partition(|it| matches!(it, Violation::Restarted { .. }));
        rules::refusal(&case, &losses).map_or(Ok(()), Err)?;
        let sentences = restarts.iter().flat_map(|it| it.explain(&case)).map(|(what, _)| what);
        sentences
            .filter(|what| self.memory.told.insert(what.clone()))
            .for_each(|what| events(Event::Remark(&what)));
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
