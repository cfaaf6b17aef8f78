//! Evens out replicas and moves them off their masters' hosts, with the fewest resyncs.

use std::collections::HashMap;

use pathfinding::prelude::{Matrix, bfs_reach, kuhn_munkres_min};
use serde::Serialize;

use crate::plan::{Follower, Plan, Step};
use crate::topology::{Closeness, Member, NodeId, Places, Snapshot};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Resync {
    pub replica: NodeId,
    pub from: NodeId,
    pub to: NodeId,
}

#[derive(Debug, Default)]
pub struct Spread {
    /// In order. Each leaves a synced replica behind, if the one before it has finished.
    pub steps: Vec<Resync>,
    /// Swaps between masters that have one replica each, while there is no spare to stand in.
    pub blocked: Vec<Resync>,
}

impl Spread {
    /// All of the resyncs. If any is blocked, each may leave a master without a replica.
    pub fn into_plan(self) -> Plan {
        let may_leave_gap = !self.blocked.is_empty();
        Plan(
            self.steps
                .into_iter()
                .chain(self.blocked)
                .map(|resync| Step::Resync { resync, may_leave_gap })
                .collect(),
        )
    }
}

/// Plans the resyncs for a cluster. Replicas that are not online are neither moved nor counted on.
pub fn of(snapshot: &Snapshot) -> Spread {
    let online = snapshot.members.iter().filter(|member| member.is_online());
    let mut followers: Vec<Follower> = online
        .filter_map(|member| Some(Follower { replica: member.id(), master: member.own().master? }))
        .collect();
    let mut masters: Vec<NodeId> = snapshot.owners().map(Member::id).collect();
    // Servers list nodes in random order, and a simulation should show what a run will do.
    followers.sort_by_key(|follower| follower.replica);
    masters.sort_unstable();
    plan(&masters, &followers, &snapshot.places)
}

/// Plans the resyncs. `masters` are those with slots. Replicas of any other master are free to move.
pub fn plan(masters: &[NodeId], followers: &[Follower], places: &Places) -> Spread {
    let destinations = assign(masters, followers, places);
    let wanted = followers.iter().zip(destinations).map(|(&Follower { replica, master }, to)| Resync {
        replica,
        from: master,
        to,
    });
    let wanted: Vec<Resync> = wanted.collect();
    let mut direct = Sequence::new(masters, followers);
    let blocked = direct.run(wanted.clone());
    let lender = direct.steps.first().map(|step| step.replica).or_else(|| direct.spare(followers));
    let Some(lender) = lender.filter(|_| !blocked.is_empty()) else {
        return Spread { steps: direct.steps, blocked };
    };
    // A spare stands in at one master of each ring, which frees that master's own replica to start it.
    let mut lending = Sequence::new(masters, followers);
    let mut rings = blocked;
    while let Some(ring) = rings.first() {
        lending.take(lender, ring.from);
        rings = lending.run(rings);
    }
    let blocked = lending.run(wanted);
    Spread { steps: lending.steps, blocked }
}

/// Chooses a master for each replica. Each master has a seat for every replica of an even deal, and one more.
/// In order of weight, an assignment is to fill the former, keep off hosts, keep out of zones, and move
/// nobody.
pub fn assign(masters: &[NodeId], followers: &[Follower], places: &Places) -> Vec<NodeId> {
    let Some(even) = followers.len().checked_div(masters.len()).filter(|_| !followers.is_empty()) else {
        return Vec::new();
    };
    let is_needed = |master: NodeId, seat| {
        seat < even || (seat == 0 && followers.iter().any(|follower| follower.master == master))
    };
    let seats: Vec<(NodeId, bool)> = masters
        .iter()
        .flat_map(|&master| (0..=even).map(move |seat| (master, seat)))
        .map(|(master, seat)| (master, is_needed(master, seat)))
        .collect();
    let rank = followers.len() as i128 + 1;
    let costs = Matrix::from_fn(followers.len(), seats.len(), |(row, column)| {
        let (Follower { replica, master: now }, (master, is_needed)) = (followers[row], seats[column]);
        let closeness = places.closeness(replica, master);
        let faults =
            [!is_needed, closeness == Closeness::SameHost, closeness == Closeness::SameZone, master != now];
        faults.into_iter().fold(0, |cost, fault| cost * rank + i128::from(fault))
    });
    kuhn_munkres_min(&costs).1.into_iter().map(|seat| seats[seat].0).collect()
}

struct Sequence {
    master_of: HashMap<NodeId, NodeId>,
    /// For masters with slots.
    counts: HashMap<NodeId, usize>,
    steps: Vec<Resync>,
}

impl Sequence {
    fn new(masters: &[NodeId], followers: &[Follower]) -> Self {
        let count = |master| followers.iter().filter(|follower| follower.master == master).count();
        Self {
            master_of: followers.iter().map(|follower| (follower.replica, follower.master)).collect(),
            counts: masters.iter().map(|&master| (master, count(master))).collect(),
            steps: Vec::new(),
        }
    }

    fn can_spare(&self, replica: NodeId) -> bool {
        self.counts.get(&self.master_of[&replica]).is_none_or(|&count| count > 1)
    }

    fn spare(&self, followers: &[Follower]) -> Option<NodeId> {
        followers.iter().map(|follower| follower.replica).find(|&replica| self.can_spare(replica))
    }

    fn take(&mut self, replica: NodeId, to: NodeId) {
        let from = self.master_of.insert(replica, to).unwrap_or(to);
        self.counts.entry(from).and_modify(|count| *count -= 1);
        self.counts.entry(to).and_modify(|count| *count += 1);
        self.steps.push(Resync { replica, from, to });
    }

    /// Takes every step that is or becomes safe, and returns the rest.
    fn run(&mut self, mut waiting: Vec<Resync>) -> Vec<Resync> {
        waiting.iter_mut().for_each(|step| step.from = self.master_of[&step.replica]);
        waiting.retain(|step| step.from != step.to);
        loop {
            // A ring goes first: it gives the spare back, while any other step may use it up.
            let onward =
                |&master: &NodeId| waiting.iter().filter(move |step| step.from == master).map(|step| step.to);
            let is_on_ring = |&position: &usize| {
                bfs_reach(waiting[position].to, onward).any(|master| master == waiting[position].from)
            };
            let safe = || (0..waiting.len()).filter(|&position| self.can_spare(waiting[position].replica));
            let Some(next) = safe().find(is_on_ring).or_else(|| safe().next()) else { return waiting };
            let step = waiting.remove(next);
            self.take(step.replica, step.to);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::topology::testing::{numbered_id, place};

    /// Masters on the given hosts, and replicas given as host and master.
    fn cluster(hosts: &[usize], replicas: &[(usize, usize)]) -> (Vec<NodeId>, Vec<Follower>, Places) {
        let all = hosts.iter().chain(replicas.iter().map(|(host, _)| host)).enumerate();
        let follower = |(number, &(_, master)): (usize, &(usize, usize))| Follower {
            replica: numbered_id(hosts.len() + number),
            master: numbered_id(master % hosts.len()),
        };
        (
            (0..hosts.len()).map(numbered_id).collect(),
            replicas.iter().enumerate().map(follower).collect(),
            Places(all.map(|(number, host)| (numbered_id(number), place(&host.to_string()))).collect()),
        )
    }

    #[test]
    fn a_ring_is_blocked_without_a_spare_and_turns_with_one() {
        let (masters, followers, places) = cluster(&[1, 2], &[(1, 0), (2, 1)]);
        let spread = plan(&masters, &followers, &places);
        assert_eq!((spread.steps.len(), spread.blocked.len()), (0, 2));
        let (masters, followers, places) = cluster(&[1, 2], &[(1, 0), (2, 1), (3, 0)]);
        let spread = plan(&masters, &followers, &places);
        assert_eq!((spread.steps.len(), spread.blocked.len()), (2, 0));
    }

    proptest! {
        #[test]
        fn the_result_is_the_best_of_all_and_no_master_is_left_bare_on_the_way(
            hosts in proptest::collection::vec(0usize..3, 2..5),
            replicas in proptest::collection::vec((0usize..3, 0usize..4), 0..6),
        ) {
            let (masters, start, places) = cluster(&hosts, &replicas);
            let count = |followers: &[Follower], master| followers.iter().filter(|follower| follower.master == master).count();
            let (spread, mut followers) = (plan(&masters, &start, &places), start.clone());
            for (number, step) in spread.steps.iter().chain(&spread.blocked).enumerate() {
                prop_assert!(number >= spread.steps.len() || count(&followers, step.from) > 1);
                let follower = followers.iter_mut().find(|follower| follower.replica == step.replica).unwrap();
                prop_assert_eq!(std::mem::replace(&mut follower.master, step.to), step.from);
            }
            prop_assert!(spread.blocked.is_empty() || masters.iter().all(|&master| count(&start, master) <= 1));
            let again = plan(&masters, &followers, &places);
            prop_assert!(again.steps.is_empty() && again.blocked.is_empty());

            let score = |result: &[Follower]| (
                masters.iter().any(|&master| count(&start, master) > 0 && count(result, master) == 0),
                masters.iter().map(|&master| count(result, master).pow(2)).sum::<usize>(),
                result.iter().filter(|follower| places.closeness(follower.replica, follower.master) == Closeness::SameHost).count(),
                result.iter().zip(&start).filter(|(now, then)| now.master != then.master).count(),
            );
            let best = (0..masters.len().pow(start.len() as u32)).map(|code| {
                let choose = |(digit, follower): (usize, &Follower)| Follower {
                    master: masters[code / masters.len().pow(digit as u32) % masters.len()],
                    ..*follower
                };
                score(&start.iter().enumerate().map(choose).collect::<Vec<_>>())
            });
            prop_assert_eq!(Some(score(&followers)), best.min());
        }
    }
}
