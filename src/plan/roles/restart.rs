//! The order of a rolling restart, and which nodes an earlier run has done.

use std::collections::HashMap;
use std::ffi::OsString;
use std::time::Duration;

use super::failover::{Mode, Promotion};
use crate::error::{Allowed, Code, Guard, Problem, Remedy, Result};
use crate::plan::diagnosis::{Examination, Finding, stopping};
use crate::plan::{Plan, Purpose, Step};
use crate::topology::{LeastVersion, Link, Member, NodeId, Process};

/// How each node is restarted, and what it must then be.
#[derive(Debug, Clone)]
pub struct Procedure {
    /// A line for the shell. It may hold a password.
    pub command: OsString,
    pub time_limit: Duration,
    pub version: Option<LeastVersion>,
}

pub struct Planner<'a> {
    pub case: &'a Examination,
    /// Each member's.
    pub processes: &'a HashMap<NodeId, Process>,
    pub procedure: &'a Procedure,
    /// In seconds since 1970.
    pub started_before: Option<i64>,
    pub allowed: Allowed,
}

impl Planner<'_> {
    /// Whether a node meets every condition that was given. Without any, no node is done.
    pub fn is_done(&self, id: NodeId) -> bool {
        let Some(process) = self.processes.get(&id) else { return false };
        let conditions = [
            self.procedure.version.as_ref().map(|least| process.release.is_at_least(least)),
            self.started_before.map(|time| process.started.is_some_and(|started| started >= time)),
        ];
        conditions.contains(&Some(true)) && !conditions.contains(&Some(false))
    }

    /// All replicas go first, since an old replica may not read a new master's data. Each master gets its role
    /// back before the next one's turn, so a run that stops leaves at most one shard with another master.
    pub fn plan(&self) -> Result<Plan> {
        let snapshot = &self.case.snapshot;
        let mut nodes = Vec::from_iter(&snapshot.members);
        nodes.sort_by_key(|node| (node.is_master(), self.is_online(node.id()), &node.address));
        let (owners, others): (Vec<&Member>, Vec<_>) =
            nodes.iter().partition(|node| !node.slots().is_empty());
        let (done, waiting): (Vec<&Member>, Vec<_>) =
            owners.into_iter().partition(|it| self.is_done(it.id()));

        let mut steps = Vec::new();
        for node in others {
            if !self.is_done(node.id()) {
                require_stoppable(self.case, node.id(), false, self.allowed)?;
                steps.push(self.restart(node.id(), false));
            } else if !node.is_master() && !self.is_online(node.id()) {
                steps.push(Step::AwaitSync { replica: node.id() });
            }
        }
        for master in done.into_iter().map(Member::id) {
            steps.extend(
                self.former_master(master).into_iter().flat_map(|former| self.hand_back(former, master)),
            );
        }
        for master in waiting {
            steps.extend(self.turn_of(master)?);
        }
        Ok(Plan(steps))
    }

    fn is_online(&self, replica: NodeId) -> bool {
        self.case.links.get(&replica).is_some_and(Link::is_online)
    }

    fn restart(&self, node: NodeId, is_alone: bool) -> Step {
        Step::Restart { node, is_alone, procedure: self.procedure.clone() }
    }

    fn turn_of(&self, master: &Member) -> Result<Vec<Step>> {
        let (case, id) = (self.case, master.id());
        let rank = |replica: &&Member| {
            let others = case.snapshot.owners().map(Member::id).filter(|&other| other != id);
            let is_unfit = self.lasting_objection(replica.id()).is_some();
            (
                is_unfit,
                replica.own().never_fails_over(),
                case.places.crowd(replica.id(), others),
                replica.id(),
            )
        };
        let Some(successor) = case.snapshot.replicas_of(id).min_by_key(rank).map(Member::id) else {
            self.require_may_go_alone(master)?;
            return Ok(vec![self.restart(id, true)]);
        };
        if let Some(Finding { what, remedy, .. }) = self.lasting_objection(successor) {
            self.allowed.require(Guard::UnfitReplica, what, remedy)?;
        }
        // The master will be where its successor is now.
        require_stoppable(case, successor, false, self.allowed)?;
        let promotion = Promotion { replica: successor, master: id, mode: Mode::Coordinated };
        let mut steps = vec![Step::Promote { promotion, purpose: Purpose::BeforeRestart }];
        // The former master is not awaited: it may be too old to sync with its successor.
        steps.extend(self.await_shard(id, &[id, successor]));
        steps.extend([Step::AwaitRedirects { node: id }, self.restart(id, false)]);
        steps.extend(self.hand_back(id, successor));
        Ok(steps)
    }

    /// What would stand against promoting a replica even after its restart.
    fn lasting_objection(&self, replica: NodeId) -> Option<Finding> {
        let is_lasting = |finding: &Finding| finding.kind != "older-replica" || self.is_done(replica);
        self.case.objections_to(replica).into_iter().find(is_lasting)
    }

    fn hand_back(&self, former: NodeId, successor: NodeId) -> Vec<Step> {
        let promotion = Promotion { replica: former, master: successor, mode: Mode::Coordinated };
        let step = Step::Promote { promotion, purpose: Purpose::HandBack };
        [step].into_iter().chain(self.await_shard(former, &[former])).collect()
    }

    /// Waits for each node of the shard that `node` is in, but for those `left_out`.
    fn await_shard(&self, node: NodeId, left_out: &[NodeId]) -> Vec<Step> {
        let snapshot = &self.case.snapshot;
        let master = snapshot.member(node).and_then(|node| node.own().master).unwrap_or(node);
        let mut shard = Vec::from_iter(snapshot.replicas_of(master).map(Member::id).chain([master]));
        shard.retain(|id| !left_out.contains(id));
        shard.sort_unstable();
        shard.into_iter().map(|replica| Step::AwaitSync { replica }).collect()
    }

    /// The node that a stopped run had replaced with `master`, which is done.
    ///
    /// Replicas go first, so the former master is the last of its shard to restart, or has yet to.
    /// A cluster that was upgraded long ago can look the same, so there must be a sign of a run that is unfinished.
    fn former_master(&self, master: NodeId) -> Option<NodeId> {
        let (snapshot, own) = (&self.case.snapshot, self.processes.get(&master)?);
        let is_unfinished =
            self.started_before.is_some() || snapshot.members.iter().any(|node| !self.is_done(node.id()));
        let turn =
            |id: NodeId| if self.is_done(id) { self.processes.get(&id)?.started } else { Some(i64::MAX) };
        let shard = Vec::from_iter(snapshot.replicas_of(master).map(Member::id).chain([master]));
        let last = shard.iter().map(|&id| turn(id)).collect::<Option<Vec<_>>>()?.into_iter().max();
        match Vec::from_iter(shard.into_iter().filter(|&id| turn(id) == last))[..] {
            [only] if only != master && own.has_stood_for_election && is_unfinished => Some(only),
            _ => None,
        }
    }

    fn require_may_go_alone(&self, master: &Member) -> Result<()> {
        let address = master.address.to_string();
        let add = |advice| Remedy::run(advice, "add-node", &["--slave", "--master-id", &address]);
        let what = format!(
            "Master {address} has no replica. Its slots would be down during its restart, and it would lose \
             the writes that are not in its files."
        );
        self.allowed.require(Guard::NoReplica, what, add("Add one on another host with"))?;
        let why = match self.case.vitals.get(&master.id()).and_then(|vitals| vitals.is_persistent) {
            Some(true) => return Ok(()),
            Some(false) => "has neither an append-only file nor save points",
            None => "has no append-only file, and does not tell its save points",
        };
        let what = format!("Master {address} has no replica, and {why}. A restart may lose all of its keys.");
        self.allowed.require(Guard::LastCopy, what, add("Turn its persistence on, or add a replica with"))
    }
}

/// Refuses a node that `ok-to-stop` would refuse. `is_alone` accepts that a master's slots are down meanwhile.
pub fn require_stoppable(case: &Examination, node: NodeId, is_alone: bool, allowed: Allowed) -> Result<()> {
    for Finding { kind, what, remedy, .. } in case.objections_to_stopping(&[node], None) {
        match kind {
            stopping::SERVES_SLOTS | stopping::LOSES_MAJORITY if is_alone => {}
            stopping::ONLY_COPY => allowed.require(Guard::LastCopy, what, remedy)?,
            // Replicas without a link are restarted first, so this is for the moment of each restart.
            stopping::STALE_SUCCESSOR => {}
            stopping::MIN_REPLICAS => allowed.require(Guard::MinReplicas, what, remedy)?,
            _ => {
                let what = format!("Node {} cannot be restarted now. {what}", case.snapshot.label(node));
                return Err(Problem::new(Code::NotOkToStop, what, remedy));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::testing::{Node, any_nodes, examination, promote};
    use crate::topology::{Capabilities, Product};

    const BEGUN: i64 = 100;

    fn process(version: &str, started: i64) -> Process {
        let release = Capabilities::new(Product::Redis, version);
        Process { release, run_id: String::new(), started: Some(started), has_stood_for_election: false }
    }

    fn plan(nodes: &[Node], processes: &HashMap<NodeId, Process>) -> Vec<Step> {
        let procedure =
            &Procedure { command: OsString::new(), time_limit: Duration::ZERO, version: "8".parse().ok() };
        let (case, allowed) = (&examination(nodes), Allowed::new(true, &[]));
        Planner { case, processes, procedure, started_before: Some(BEGUN), allowed }.plan().unwrap().0
    }

    proptest! {
        #[test]
        fn stopped_anywhere_and_run_again_it_restarts_each_node_once_and_keeps_the_roles(
            start in any_nodes(5), stop in 0usize..60,
        ) {
            let mut processes = HashMap::from_iter(start.iter().map(|node| (node.id, process("7.0.15", 0))));
            let (mut nodes, mut restarted) = (start.clone(), Vec::new());
            for most in [stop, usize::MAX] {
                for step in plan(&nodes, &processes).into_iter().take(most) {
                    match step {
                        Step::Restart { node, is_alone, .. } => {
                            let has_slots = nodes.iter().any(|it| it.id == node && !it.slots.is_empty());
                            let has_replica = nodes.iter().any(|it| it.master == Some(node));
                            prop_assert!(has_slots == is_alone && !(is_alone && has_replica));
                            restarted.push(node);
                            processes.insert(node, process("8.0.0", BEGUN + restarted.len() as i64));
                        }
                        Step::Promote { promotion, .. } => {
                            // No old node is left to follow a new one, but the master whose turn it is.
                            let mut followers = nodes.iter().filter(|it| it.master == Some(promotion.master));
                            prop_assert!(followers.all(|it| restarted.contains(&it.id)));
                            promote(&mut nodes, promotion);
                            processes.get_mut(&promotion.replica).unwrap().has_stood_for_election = true;
                        }
                        _ => {}
                    }
                }
            }
            prop_assert_eq!((&nodes, restarted.len()), (&start, start.len()));
            prop_assert!(start.iter().all(|node| restarted.contains(&node.id)) && plan(&nodes, &processes).is_empty());
        }
    }
}
