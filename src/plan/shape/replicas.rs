//! The steps that give every node that is no master a master to follow.

use super::Declaration;
use super::roles::Roles;
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::plan::diagnosis::Examination;
use crate::plan::roles::spread::{self, Resync, Spread};
use crate::plan::{Follower, Step};
use crate::topology::{Link, Member, NodeId};

#[derive(Default)]
pub struct Following {
    /// Replicas of nodes that will not be masters. They go first, since those nodes may become replicas.
    pub strays: Vec<Resync>,
    /// Masters without slots.
    pub empty: Vec<Follower>,
    /// What evens the replicas out, once those above have synced.
    pub spread: Spread,
    /// Whether nodes that are pruned at the end stand in for replicas that swap masters.
    pub counts_on_leavers: bool,
}

impl Following {
    pub fn plan(case: &Examination, declared: &Declaration, roles: &Roles) -> Self {
        let mut masters = Vec::from_iter(roles.masters());
        masters.sort_unstable();
        let follower = |&replica: &NodeId| {
            let now = case.snapshot.member(replica).and_then(|it| it.own().master);
            let now = now.filter(|_| !declared.to_reset.contains(&replica)).unwrap_or(replica);
            let shard = roles.kept.iter().find(|shard| shard.owner == now);
            Follower { replica, master: shard.map_or(now, |shard| shard.master) }
        };
        let mut followers =
            Vec::from_iter(roles.staying.iter().filter(|id| !masters.contains(id)).map(follower));
        let (mut plan, places) = (Self::default(), &case.places);
        for (to, follower) in spread::assign(&masters, &followers, places).into_iter().zip(&mut followers) {
            let Follower { replica, master: from } = *follower;
            if masters.contains(&from) {
                continue;
            }
            follower.master = to;
            match from == replica {
                true => plan.empty.push(*follower),
                false => plan.strays.push(Resync { replica, from, to }),
            }
        }
        plan.spread = spread::plan(&masters, &followers, places);
        let has_leaver = |step: &Resync| {
            let owner = roles.kept.iter().find(|shard| shard.master == step.from).map(|shard| shard.owner);
            let is_online =
                |node: &Member| node.is_master() || case.links.get(&node.id()).is_some_and(Link::is_online);
            case.snapshot.members.iter().any(|node| {
                Some(node.shard()) == owner && !roles.staying.contains(&node.id()) && is_online(node)
            })
        };
        // One stand-in starts a ring of swaps, since each swap gives the next master a second replica.
        let Spread { steps, blocked } = &mut plan.spread;
        while let Some(start) = blocked.iter().position(has_leaver) {
            plan.counts_on_leavers = true;
            let mut next = Some(start);
            while let Some(step) = next.map(|position| blocked.remove(position)) {
                steps.push(step);
                next = blocked.iter().position(|other| other.from == step.to);
            }
        }
        plan
    }

    /// Refuses a replica that could not log in to its master, and so would never sync.
    pub fn require_logins(&self, case: &Examination) -> Result<()> {
        let moved = self.strays.iter().chain(&self.spread.steps).map(|step| (step.replica, step.to));
        let is_refused = |(replica, master): &(NodeId, NodeId)| {
            case.vitals
                .get(replica)
                .zip(case.vitals.get(master))
                .is_some_and(|(own, it)| it.admits(own) == Some(false))
        };
        let refused = self.empty.iter().map(|it| (it.replica, it.master)).chain(moved).find(is_refused);
        refused.map_or(Ok(()), |(replica, master)| {
            let [replica, master] = [replica, master].map(|id| case.snapshot.label(id));
            let what =
                format!("Node {replica} has no masterauth that {master} accepts, so it could not replicate.");
            Err(Problem::new(
                Code::ReplicaNotReady,
                what,
                Remedy::from("Set masterauth on every node, and run this again."),
            ))
        })
    }

    pub fn steps(self, declared: &Declaration) -> Vec<Step> {
        let resync = |may_leave_gap| move |resync| Step::Resync { resync, may_leave_gap };
        let mut steps = Vec::from_iter(self.strays.into_iter().map(resync(false)));
        // A master that was drained may still be clearing its keys away.
        let used = self.empty.iter().filter(|it| !declared.joining.contains(&it.replica));
        steps.extend(used.map(|it| Step::ConfirmRemovable { node: it.replica }));
        let syncs = Vec::from_iter(self.empty.iter().map(|it| Step::AwaitSync { replica: it.replica }));
        steps.extend((!self.empty.is_empty()).then_some(Step::Replicate { followers: self.empty }));
        steps.extend(syncs.into_iter().chain(self.spread.steps.into_iter().map(resync(false))));
        if declared.allowed.has(Guard::ReplicaGap) {
            steps.extend(self.spread.blocked.into_iter().map(resync(true)));
        }
        steps
    }
}
