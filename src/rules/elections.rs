//! Any master may die during any step. These rules ask which replica would then be elected, and whether it has the keys.

use std::collections::BTreeSet;

use super::{Change, Remark, Verdict, Violation};
use crate::plan::Step;
use crate::plan::roles::failover::Mode;
use crate::plan::roles::spread::Resync;
use crate::topology::{Absent, Member, NodeId, Snapshot};

/// Whether a replica that we cannot read is out of the running: it was held failed before we began, or its process is
/// gone. After a start it cannot be elected until it has synced.
pub fn is_gone(snapshot: &Snapshot, replica: &Absent) -> bool {
    replica.was_failed || (replica.has_left_its_address() && !snapshot.state_of(replica).is_alive())
}

/// A master's replicas that we cannot read, and that are not kept out of elections.
pub fn unread_replicas(snapshot: &Snapshot, master: NodeId) -> impl Iterator<Item = &Absent> {
    snapshot.absent.iter().filter(move |it| it.entry.master == Some(master) && !it.entry.never_fails_over())
}

/// The node that a step stops, resets or takes away from its master.
fn leaver(step: &Step) -> Option<NodeId> {
    match *step {
        Step::Restart { node, .. }
        | Step::Reset { node }
        | Step::Prune { node }
        | Step::Forget { node, .. } => Some(node),
        Step::Resync { resync, .. } => Some(resync.replica),
        _ => None,
    }
}

/// Whether a replica may have keys that its master lacks: the master has lost writes, or is missing and was not replaced.
pub(super) fn may_be_only_copy(snapshot: &Snapshot, replica: &Member) -> bool {
    let is_missing =
        |master| snapshot.member(master).is_none() && !snapshot.slots_left_with(master).is_empty();
    replica.ahead().is_some() || replica.master().is_some_and(is_missing)
}

/// No step removes such a replica, or gives it a link again.
pub fn only_copy_stays(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    for member in snapshot.members.iter().filter(|member| may_be_only_copy(snapshot, member)) {
        let (replica, master, is_ahead) = (member.id(), member.shard(), member.ahead().is_some());
        let is_at_stake = match step {
            Step::Promote { promotion, .. } => {
                is_ahead && promotion.mode == Mode::Coordinated && promotion.master == master
            }
            Step::CopyConfig { to, masterauth, .. } => is_ahead && *masterauth && *to == replica,
            Step::AwaitSync { replica: awaited } => is_ahead && *awaited == replica,
            // Its keys of the moved slots would have no way back.
            Step::MoveSlots { moves, .. } => moves.iter().any(|it| [it.source, it.target].contains(&master)),
            _ => leaver(step) == Some(replica) || step.new_followers().iter().any(|it| it.replica == replica),
        };
        verdict.add_if(is_at_stake, Violation::OnlyCopy { replica });
    }
}

impl Snapshot {
    /// The masters that would go on serving without an online replica if these nodes left, and have one now.
    pub fn masters_left_alone(&self, leaving: &[NodeId]) -> Vec<NodeId> {
        let is_left = |master: &NodeId| {
            !leaving.contains(master) && matches!(self.online_replicas(*master, leaving), (0, 1..))
        };
        self.owners().map(Member::id).filter(is_left).collect()
    }

    /// How many of a master's online replicas stay, and how many leave.
    pub(super) fn online_replicas(&self, master: NodeId, leaving: &[NodeId]) -> (u64, u64) {
        let online = self.replicas_of(master).filter(|replica| replica.is_online());
        let leave = online.clone().filter(|replica| leaving.contains(&replica.id())).count();
        ((online.count() - leave) as u64, leave as u64)
    }

    /// For each of those masters, a replica that has old keys and could be elected.
    pub(super) fn stale_successors(&self, leaving: &[NodeId]) -> Vec<NodeId> {
        let stale = |master| self.elected_replica(master, leaving).filter(|it| it.is_offline());
        self.masters_left_alone(leaving).into_iter().filter_map(stale).map(Member::id).collect()
    }
}

/// No step leaves a master with a successor that lacks its keys.
pub fn successor_has_the_keys(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    let stale = leaver(step).into_iter().flat_map(|node| snapshot.stale_successors(&[node]));
    verdict.add(stale.map(|replica| Violation::StaleSuccessor { replica }));
    let with_keys =
        step.moves().iter().filter(|it| snapshot.vitals(it.source).map_or(true, |source| source.keys > 0));
    let of_import = snapshot.owners().map(Member::id).filter(|_| step.moves_keys_in());
    for master in BTreeSet::from_iter(with_keys.map(|it| it.target).chain(of_import)) {
        let behind =
            snapshot.replicas_of(master).filter(|it| it.is_offline() && !it.own().never_fails_over());
        verdict.add(behind.map(|it| Violation::ReplicaBehind { replica: it.id(), master }));
        let gone = unread_replicas(snapshot, master).filter(|replica| is_gone(snapshot, replica));
        verdict.remarks.extend(gone.map(|it| Remark::ReplicaDown { replica: it.id(), master }));
    }
}

/// A replica changes masters only if its own keeps one. Syncs take long, and the replica that was to stay may have
/// failed since the plan was made.
pub fn master_keeps_a_replica(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    let &Step::Resync { resync: Resync { replica, from, .. }, may_leave_gap } = step else { return };
    let is_as_planned = snapshot.member(replica).is_none_or(|it| it.master() == Some(from))
        && (snapshot.online_replicas(from, &[replica]).0 > 0 || snapshot.slots_of(from).is_empty());
    match may_leave_gap {
        true => verdict.violations.push(Violation::ReplicaGap),
        false => verdict.add_if(!is_as_planned, Violation::Overtaken(Change::Shard(from))),
    }
}
