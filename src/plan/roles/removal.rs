//! The steps by which a node leaves, and the refusals that keep its keys safe.

use super::replicas::choose_masters;
use super::spread::Resync;
use crate::error::{Allowed, Code, Guard, Problem, Remedy, Result};
use crate::plan::slots::scale;
use crate::plan::{Holding, Move, Plan, RemovalAction, Step, advice};
use crate::topology::{Member, NodeId, Places, Snapshot};

/// The moves that empty a node. Fails if no other master could take its slots.
pub fn drain(snapshot: &Snapshot, node: NodeId) -> Result<Vec<Move>> {
    scale::drain(&Holding::all(snapshot), node).ok_or_else(|| {
        let what =
            format!("Node {} is the only master, so its slots have nowhere to go.", snapshot.label(node));
        Problem::new(Code::InvalidRequest, what, "Add another master first, or fail over to a replica.")
    })
}

/// Plans a removal. `drain` are the moves that empty it first, if that was asked for.
pub fn plan(
    snapshot: &Snapshot,
    places: &Places,
    node: NodeId,
    drain: Option<Vec<Move>>,
    action: RemovalAction,
) -> Result<Plan> {
    let orphans: Vec<NodeId> = snapshot.replicas_of(node).map(Member::id).collect();
    let has_slots = |master: &Member| {
        !master.slots().is_empty() || drain.iter().flatten().any(|step| step.target == master.id())
    };
    let masters = choose_masters(snapshot, places, &orphans, node, has_slots)
        .filter(|_| snapshot.members.iter().any(|member| member.id() != node))
        .ok_or_else(|| {
            Problem::new(
                Code::NodeUnread,
                "No other master of the cluster could be read.",
                Remedy::doctor("Run"),
            )
        })?;
    let resyncs: Vec<Resync> =
        orphans.into_iter().zip(masters).map(|(replica, to)| Resync { replica, from: node, to }).collect();
    let settling = (!resyncs.is_empty()).then(Step::settle);
    let redirecting = drain.as_ref().filter(|moves| !moves.is_empty()).map(|_| Step::AwaitRedirects { node });
    let draining =
        drain.map(|moves| [Step::MoveSlots { moves, leaving: Some(node) }, Step::ConfirmRemovable { node }]);
    let leaving = [Step::Forget { node, resyncs }]
        .into_iter()
        .chain(redirecting)
        .chain([Step::Dismiss { node, action }]);
    Ok(Plan(draining.into_iter().flatten().chain(leaving).chain(settling).collect()))
}

/// Refuses a node that has slots, is getting some, or holds keys. `keys` is what a master holds.
pub fn require_empty(snapshot: &Snapshot, id: NodeId, keys: u64) -> Result<()> {
    let label = snapshot.label(id);
    let is_awaited =
        || snapshot.masters().any(|master| master.own().migrating.values().any(|&target| target == id));
    let remedy = match snapshot.member(id) {
        None if snapshot.slots_left_with(id).is_empty() => return Ok(()),
        None => Remedy::doctor(format!(
            "It still owns slots, and {}. For the next step, run",
            snapshot.state_words(id)
        )),
        Some(node) if !node.is_master() => return Ok(()),
        Some(node) if !node.slots().is_empty() => {
            Remedy::run("Move its slots away and remove it with", "del-node", &[&label, "--drain"])
        }
        Some(node) if is_awaited() || !node.own().importing.is_empty() || !node.jobs.is_empty() => {
            Remedy::fix("Slots are being moved to it. Run")
        }
        Some(_) if keys == 0 => return Ok(()),
        Some(_) => Remedy::run(
            format!("It holds {keys} key(s) of slots that it does not own. Run"),
            "fix",
            &["--search-multiple-owners"],
        ),
    };
    Err(Problem::new(
        Code::NodeNotEmpty,
        format!("Node {label} is not empty! Reshard data away and try again."),
        remedy,
    ))
}

/// Refuses to remove a replica that may have the only copy. A removed replica loses its keys, which matters
/// when its master is missing and nobody took over.
pub fn protect_last_copy(snapshot: &Snapshot, id: NodeId, allowed: Allowed) -> Result<()> {
    let orphan = snapshot
        .orphans()
        .find(|&(replica, master)| replica.id() == id && !snapshot.slots_left_with(master).is_empty());
    let Some((replica, master)) = orphan else { return Ok(()) };
    let what = format!(
        "Node {} may hold the only copy of the keys of {}, which {}.",
        replica.address,
        snapshot.label(master),
        snapshot.state_words(master)
    );
    allowed.require(
        Guard::LastCopy,
        what,
        Remedy::doctor("Let the shard get a master first. For the next step, run"),
    )
}

/// Refuses while other nodes are unread. Beyond a partition, the node may have been promoted. And a
/// live node that is not told to forget it reminds the others after a minute.
pub fn require_other_nodes(snapshot: &Snapshot, id: NodeId, allowed: Allowed) -> Result<()> {
    if !snapshot.has_majority() {
        let what = format!(
            "We reach no majority of the masters. If this is a partition, {} may be needed on its other side.",
            snapshot.label(id)
        );
        allowed.require(
            Guard::NoMajority,
            what,
            Remedy::doctor("Repair the network, or run this near the other nodes"),
        )?;
    }
    snapshot.absent_alive().try_for_each(|unread| {
        let what = format!(
            "{} It would go on telling the others of the removed node.",
            snapshot.describe_unread(unread.id())
        );
        allowed.require(Guard::UnreadNode, what, advice::for_absent(snapshot, unread.id()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, places, snapshot};

    fn cluster() -> Snapshot {
        snapshot(&[
            "A a:1 myself,master - 0 0 1 connected 0-8191",
            "B b:1 myself,master - 0 0 2 connected 8192-16383",
            "C c:1 myself,slave B 0 0 2 connected",
            "D d:1 myself,master - 0 0 3 connected",
        ])
    }

    #[test]
    fn a_drained_master_is_checked_again_before_it_is_forgotten_and_its_replica_follows_a_master_with_slots()
    {
        let cluster = cluster();
        let moves = drain(&cluster, id('b')).unwrap();
        let plan = plan(&cluster, &places(&cluster), id('b'), Some(moves), RemovalAction::Reset).unwrap();
        let [
            Step::MoveSlots { moves, .. },
            Step::ConfirmRemovable { .. },
            Step::Forget { resyncs, .. },
            Step::AwaitRedirects { .. },
            Step::Dismiss { .. },
            Step::AwaitAgreement { .. },
        ] = &plan.0[..]
        else {
            panic!("{plan:?}")
        };
        assert_eq!(moves.iter().map(|step| step.slots.len()).sum::<usize>(), 8192);
        assert_eq!(resyncs[..], [Resync { replica: id('c'), from: id('b'), to: id('a') }]);
    }

    #[test]
    fn only_a_replica_or_a_master_without_slots_and_keys_is_empty() {
        let is_empty = |(node, keys)| require_empty(&cluster(), id(node), keys).is_ok();
        assert_eq!([('b', 0), ('c', 9), ('d', 0), ('d', 9)].map(is_empty), [false, true, true, false]);
    }
}
