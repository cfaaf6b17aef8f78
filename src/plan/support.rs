//! The steps that the servers need around a move or a failover, whichever command has planned it.

use std::borrow::Cow;

use super::{Plan, Step};
use crate::plan::roles::failover::Mode;
use crate::plan::slots::moves::emptied_masters;
use crate::topology::{Member, NodeId, Snapshot};

/// The step that must come before `step`, if any.
///
/// When nodes exchange addresses, Redis 7 credits the one that it dialled with the epoch of the one that answered, and
/// it never lowers an epoch. Slots then cannot be handed over, and the peers can refuse that master's failover.
pub fn step_before(snapshot: &Snapshot, step: &Step) -> Option<Step> {
    match step {
        Step::MoveSlots { moves, .. } if !moves.is_empty() => raise_epoch(snapshot),
        Step::Promote { promotion, .. } if promotion.mode == Mode::Coordinated => raise_epoch(snapshot),
        _ => None,
    }
}

/// Has a master take a new epoch, if a peer credits it with a higher one than it has. Where a slot's owner is in doubt,
/// there is no such step.
fn raise_epoch(snapshot: &Snapshot) -> Option<Step> {
    snapshot
        .overrated_master()
        .filter(|&master| snapshot.may_raise_epoch_of(master))
        .map(|node| Step::RaiseEpoch { node })
}

/// The step that must follow `step`, if any. It shows only once the nodes have met.
pub fn step_after(snapshot: &Snapshot, step: &Step) -> Option<Step> {
    // A node that we have not read may have taken over from one that we have.
    (matches!(step, Step::UpdateAddresses { .. }) && snapshot.absent.is_empty())
        .then(|| raise_epoch(snapshot))?
}

/// The plan with every change that it can be foreseen to send.
pub fn complete(snapshot: &Snapshot, Plan(steps): Plan) -> Plan {
    let (mut state, mut complete, mut modelled) = (Cow::Borrowed(snapshot), Vec::new(), 0);
    for mut step in steps {
        if matches!(step, Step::MoveSlots { .. }) || step_before(snapshot, &step).is_some() {
            if modelled < complete.len() {
                state = Cow::Owned(state.into_owned().after_all(&complete[modelled..]));
            }
            while let Some(before) = step_before(&state, &step) {
                state = Cow::Owned(state.into_owned().after(&before));
                complete.push(before);
            }
            modelled = complete.len();
        }
        let following = hold_emptied_shards(&state, &mut step);
        complete.push(step);
        complete.extend(following);
    }
    Plan(complete)
}

/// A master that loses its last slot follows the node that got it, and so do its replicas. Left to the servers, those
/// replicas could be elected there before they have its keys. So the move holds such shards back, and these steps follow.
fn hold_emptied_shards(snapshot: &Snapshot, step: &mut Step) -> Vec<Step> {
    let Step::MoveSlots { moves, leaving, holding } = step else { return Vec::new() };
    let emptied = emptied_masters(snapshot, moves)
        .filter(|it| Some(it.replica) != *leaving && snapshot.has_replica(it.replica));
    let would_follow = |node: &Member| node.vitals().is_ok_and(|vitals| vitals.changes_shards == Ok(true));
    let shard = |master: NodeId| snapshot.replicas_of(master).chain(snapshot.member(master));
    let emptied = Vec::from_iter(emptied);
    let masters = emptied.iter().map(|it| it.replica).chain(leaving.filter(|_| !moves.is_empty()));
    *holding = masters.flat_map(shard).filter(|node| would_follow(node)).map(Member::id).collect();
    let following = emptied.into_iter().filter(|it| shard(it.replica).all(would_follow));
    following
        .map(|it| Step::JoinShard { nodes: shard(it.replica).map(Member::id).collect(), master: it.master })
        .collect()
}

/// Whether a step has nothing left to do.
pub fn is_obsolete(snapshot: &Snapshot, step: &Step) -> bool {
    match step {
        // A master that still has keys cannot become a replica, and one that could not be held back has become one.
        Step::JoinShard { nodes, .. } => !nodes
            .iter()
            .filter_map(|&id| snapshot.member(id))
            .any(|it| it.is_master() && !it.has_slots() && it.keys() == Ok(0)),
        // The first reading may have missed a rise of its epoch, which a peer had just heard of.
        Step::RaiseEpoch { node } => !snapshot.is_overrated(*node) || !snapshot.may_raise_epoch_of(*node),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Move;
    use crate::topology::testing::{examined, id, snapshot};

    fn completed(cluster: &Snapshot, slots: &str) -> serde_json::Value {
        let plan =
            Plan::moving(vec![Move { source: id('a'), target: id('b'), slots: slots.parse().unwrap() }]);
        serde_json::to_value(complete(cluster, plan)).unwrap()
    }

    #[test]
    fn a_plan_shows_the_new_epoch_of_a_master_that_a_peer_overrates() {
        let cluster = examined(snapshot(&[
            "A a:1 myself,master - 0 0 1 connected 0-9\nB b:1 master - 0 0 2 connected 10-16383",
            "B b:1 myself,master - 0 0 2 connected 10-16383\nA a:1 master - 0 0 7 connected 0-9",
        ]));
        let plan = completed(&cluster, "0");
        assert_eq!([&plan[0]["step"], &plan[1]["step"]], ["raise-epoch", "move-slots"]);
        assert_eq!((&plan[0]["node"], plan[1].get("holding")), (&id('a').to_string().into(), None));
    }

    #[test]
    fn a_plan_shows_that_an_emptied_shard_is_held_back_and_then_joins_the_target() {
        let cluster = examined(snapshot(&[
            "A a:1 myself,master - 0 0 1 connected 0-9",
            "B b:1 myself,master - 0 0 2 connected 10-16383",
            "C c:1 myself,slave A 0 0 1 connected",
        ]));
        let (plan, shard) = (completed(&cluster, "0-9"), serde_json::json!([id('c'), id('a')]));
        assert_eq!((&plan[0]["holding"], &plan[1]["nodes"]), (&shard, &shard));
        assert_eq!(plan[1]["step"], "join-shard");
    }
}
