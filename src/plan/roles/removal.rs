//! The steps by which a node leaves.

use super::replicas::choose_masters;
use super::spread::Resync;
use crate::error::Result;
use crate::plan::slots::scale;
use crate::plan::{Holding, Move, Plan, Refusal, RemovalAction, Step};
use crate::topology::{Member, NodeId, Snapshot};

/// The moves that empty a node.
pub fn drain(snapshot: &Snapshot, master: NodeId) -> Result<Vec<Move>, Refusal> {
    scale::drain(&Holding::all(snapshot), master).ok_or(Refusal::OnlyMaster { master })
}

/// Plans a removal. `drain` are the moves that empty it first, if that was asked for.
pub fn plan(
    snapshot: &Snapshot,

    node: NodeId,
    drain: Option<Vec<Move>>,
    action: RemovalAction,
) -> Result<Plan, Refusal> {
    let orphans: Vec<NodeId> = snapshot.replicas_of(node).map(Member::id).collect();
    let has_slots = |master: &Member| {
        !master.slots().is_empty() || drain.iter().flatten().any(|step| step.target == master.id())
    };
    let masters = choose_masters(snapshot, &orphans, node, has_slots)
        .filter(|_| snapshot.members.iter().any(|member| member.id() != node))
        .ok_or(Refusal::NoOtherMaster)?;
    let resyncs: Vec<Resync> =
        orphans.into_iter().zip(masters).map(|(replica, to)| Resync { replica, from: node, to }).collect();
    let settling = (!resyncs.is_empty()).then(Step::settle);
    let redirecting = drain.as_ref().filter(|moves| !moves.is_empty()).map(|_| Step::AwaitRedirects { node });
    let draining = drain.map(|moves| [Step::move_slots(moves, Some(node)), Step::ConfirmRemovable { node }]);
    let leaving = [Step::Forget { node, resyncs }]
        .into_iter()
        .chain(redirecting)
        .chain([Step::Dismiss { node, action }]);
    Ok(Plan(draining.into_iter().flatten().chain(leaving).chain(settling).collect()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, snapshot};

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
        let plan = plan(&cluster, id('b'), Some(moves), RemovalAction::Reset).unwrap();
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
}
