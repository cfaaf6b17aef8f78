//! When nodes that have lost each other may meet again.
//!
//! Once they hear of each other, nodes drop keys: a master those of slots that it has lost, and a replica all that its
//! master lacks.

use super::{Verdict, Violation};
use crate::plan::repair::rejoin::{forgotten, is_deposed, slots_given_away};
use crate::plan::{Meeting, Step};
use crate::topology::{NodeId, Snapshot, total};

/// Whether the step brings back a node that has a part in a shard. Nodes that are new have nothing to lose.
fn is_reunion(snapshot: &Snapshot, step: &Step) -> bool {
    let has_a_part = |id: &NodeId| snapshot.member(*id).is_some_and(|it| it.has_slots() || !it.is_master());
    match step {
        Step::UpdateAddresses { .. } => true,
        Step::Meet(Meeting::Nodes { nodes }) => nodes.iter().any(has_a_part),
        Step::Meet(Meeting::Rejoin) => forgotten(snapshot.members.iter()).iter().any(has_a_part),
        _ => false,
    }
}

pub fn nodes_keep_their_keys(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    if !is_reunion(snapshot, step) {
        return;
    }
    for master in snapshot.owners() {
        let slots = slots_given_away(snapshot, master);
        let keys = if slots.is_empty() { None } else { verdict.need(master.id(), master.keys_in(&slots)) };
        let keys = keys.as_ref().map(total).filter(|&keys| keys > 0);
        verdict.add(keys.map(|keys| Violation::SlotsGivenAway { master: master.id(), keys }));
    }
    for master in snapshot.absent_holders() {
        let unsynced =
            snapshot.electable_replicas(master).filter(|it| !it.link.is_ok_and(|link| link.has_synced));
        verdict.add(unsynced.map(|it| Violation::UnsyncedOrphan { replica: it.id() }));
    }
    for master in snapshot.owners() {
        if let Some(unread) = snapshot.absent.iter().find(|absent| absent.entry.master == Some(master.id())) {
            let is_empty = verdict.need(master.id(), master.keys()) == Some(0);
            verdict
                .add_if(is_empty, Violation::UnreadSuccessor { master: master.id(), replica: unread.id() });
        }
        let ahead = snapshot
            .replicas_of(master.id())
            .filter(|it| it.ahead().is_some() && !is_deposed(snapshot, master));
        verdict.add(ahead.map(|it| Violation::MasterLostWrites { replica: it.id() }));
    }
}
