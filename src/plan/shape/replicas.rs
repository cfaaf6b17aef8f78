//! The steps that give every node that is no master a master to follow.

use super::Declaration;
use super::roles::Roles;
use crate::error::{Guard, Result};
use crate::plan::roles::spread::{self, Resync, Spread};
use crate::plan::{Follower, Refusal, Step};
use crate::topology::{Member, NodeId, Snapshot};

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
    pub fn plan(snapshot: &Snapshot, declared: &Declaration, roles: &Roles) -> Self {
        let mut masters = Vec::from_iter(roles.masters());
        masters.sort_unstable();
        let follower = |&replica: &NodeId| {
            let now = snapshot.member(replica).and_then(|it| it.own().master);
            let now = now.filter(|_| !declared.to_reset.contains(&replica)).unwrap_or(replica);
            let shard = roles.kept.iter().find(|shard| shard.owner == now);
            Follower { replica, master: shard.map_or(now, |shard| shard.master) }
        };
        let mut followers =
            Vec::from_iter(roles.staying.iter().filter(|id| !masters.contains(id)).map(follower));
        let (mut plan, places) = (Self::default(), &snapshot.places);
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
            let is_online = |node: &Member| node.is_master() || node.is_online();
            snapshot.members.iter().any(|node| {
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
    pub fn require_logins(&self, snapshot: &Snapshot) -> Result<(), Refusal> {
        let moved = self.strays.iter().chain(&self.spread.steps).map(|step| (step.replica, step.to));
        let mut pairs = self.empty.iter().map(|it| (it.replica, it.master)).chain(moved);
        let refused = pairs.find(|&(replica, master)| snapshot.refuses_login(master, replica));
        refused.map_or(Ok(()), |(replica, master)| Err(Refusal::NoLogin { replica, master }))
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
