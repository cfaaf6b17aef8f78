//! The order of a rolling restart, and which nodes an earlier run has done.

use std::ffi::OsString;
use std::time::Duration;

use super::failover::{Mode, Promotion};
use crate::error::Result;
use crate::plan::{Plan, Purpose, Refusal, Step};
use crate::topology::{Fact, LeastVersion, Member, NodeId, Process, Snapshot};

/// How each node is restarted, and what it must then be.
#[derive(Debug, Clone)]
pub struct Procedure {
    /// A line for the shell. It may hold a password.
    pub command: OsString,
    pub time_limit: Duration,
    pub version: Option<LeastVersion>,
}

pub struct Planner<'a> {
    pub snapshot: &'a Snapshot,
    pub procedure: &'a Procedure,
    /// In seconds since 1970.
    pub started_before: Option<i64>,
}

impl Planner<'_> {
    fn process(&self, id: NodeId) -> Fact<&Process> {
        Ok(&self.snapshot.vitals(id)?.process)
    }

    /// Whether a node meets every condition that was given. Without any, no node is done.
    pub fn is_done(&self, id: NodeId) -> bool {
        let Ok(process) = self.process(id) else { return false };
        let conditions = [
            self.procedure.version.as_ref().map(|least| process.release.is_at_least(least)),
            self.started_before.map(|time| process.started.is_some_and(|started| started >= time)),
        ];
        conditions.contains(&Some(true)) && !conditions.contains(&Some(false))
    }

    /// All replicas go first, since an old replica may not read a new master's data. Each master gets its role
    /// back before the next one's turn, so a run that stops leaves at most one shard with another master.
    pub fn plan(&self) -> Result<Plan, Refusal> {
        let mut nodes = Vec::from_iter(&self.snapshot.members);
        nodes
            .iter()
            .try_for_each(|node| self.process(node.id()).map(drop).map_err(Refusal::unknown(node)))?;
        nodes.sort_by_key(|node| (node.is_master(), node.is_online(), &node.address));
        let (owners, others): (Vec<&Member>, Vec<_>) = nodes.iter().partition(|node| node.has_slots());
        let (done, waiting): (Vec<_>, Vec<_>) =
            owners.into_iter().map(Member::id).partition(|&id| self.is_done(id));

        let mut steps = Vec::new();
        for node in others {
            if !self.is_done(node.id()) {
                steps.push(self.restart(node.id(), false));
            } else if !node.is_master() && !node.is_online() {
                steps.push(Step::AwaitSync { replica: node.id() });
            }
        }
        // Successors are chosen from the replicas as their restarts leave them.
        let restarted = self.snapshot.clone().after_all(&steps);
        for master in done {
            steps.extend(
                self.former_master(master).into_iter().flat_map(|former| self.hand_back(former, master)),
            );
        }
        steps.extend(waiting.into_iter().flat_map(|master| self.turn_of(master, &restarted)));
        Ok(Plan(steps))
    }

    fn restart(&self, node: NodeId, is_alone: bool) -> Step {
        Step::Restart { node, is_alone, procedure: self.procedure.clone() }
    }

    fn promote(&self, replica: NodeId, master: NodeId, purpose: Purpose) -> Step {
        Step::promote(self.snapshot, Promotion { replica, master, mode: Mode::Coordinated }, purpose)
    }

    fn turn_of(&self, master: NodeId, restarted: &Snapshot) -> Vec<Step> {
        let others = Vec::from_iter(restarted.owners().map(Member::id).filter(|&other| other != master));
        let Some(successor) = restarted.best_replica(master, |_| true, &others).map(Member::id) else {
            return vec![self.restart(master, true)];
        };
        let mut steps = vec![self.promote(successor, master, Purpose::BeforeRestart)];
        // The former master is not awaited: it may be too old to sync with its successor.
        steps.extend(self.await_shard(master, &[master, successor]));
        steps.extend([Step::AwaitRedirects { node: master }, self.restart(master, false)]);
        steps.extend(self.hand_back(master, successor));
        steps
    }

    fn hand_back(&self, former: NodeId, successor: NodeId) -> Vec<Step> {
        [self.promote(former, successor, Purpose::HandBack)]
            .into_iter()
            .chain(self.await_shard(former, &[former]))
            .collect()
    }

    /// Waits for each node of the shard that `node` is in, but for those `left_out`.
    fn await_shard(&self, node: NodeId, left_out: &[NodeId]) -> Vec<Step> {
        let mut shard = self.snapshot.shard_ids(self.snapshot.shard_of(node));
        shard.retain(|id| !left_out.contains(id));
        shard.sort_unstable();
        shard.into_iter().map(|replica| Step::AwaitSync { replica }).collect()
    }

    /// The node that a stopped run had replaced with `master`, which is done.
    ///
    /// Replicas go first, so the former master is the last of its shard to restart, or has yet to.
    /// A cluster that was upgraded long ago can look the same, so there must be a sign of a run that is unfinished.
    fn former_master(&self, master: NodeId) -> Option<NodeId> {
        let (snapshot, own) = (self.snapshot, self.process(master).ok()?);
        let is_unfinished =
            self.started_before.is_some() || snapshot.members.iter().any(|node| !self.is_done(node.id()));
        let turn =
            |id: NodeId| if self.is_done(id) { self.process(id).ok()?.started } else { Some(i64::MAX) };
        let shard = snapshot.shard_ids(master);
        let last = shard.iter().map(|&id| turn(id)).collect::<Option<Vec<_>>>()?.into_iter().max();
        match Vec::from_iter(shard.into_iter().filter(|&id| turn(id) == last))[..] {
            [only] if only != master && own.has_stood_for_election && is_unfinished => Some(only),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use std::collections::HashMap;

    use super::*;
    use crate::plan::testing::{Node, any_nodes, examination, promote};
    use crate::topology::testing::process;

    const BEGUN: i64 = 100;

    fn plan(nodes: &[Node], processes: &HashMap<NodeId, Process>) -> Vec<Step> {
        let procedure =
            &Procedure { command: OsString::new(), time_limit: Duration::ZERO, version: "8".parse().ok() };
        let mut snapshot = examination(nodes);
        for member in &mut snapshot.members {
            let process = processes[&member.id()].clone();
            member.vitals.as_mut().unwrap().process = process;
        }
        Planner { snapshot: &snapshot, procedure, started_before: Some(BEGUN) }.plan().unwrap().0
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
