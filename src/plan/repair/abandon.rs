//! Whether slots may be given away while nodes are unread.

use crate::topology::{Absent, Contact, NodeId, SlotSet, Snapshot, State};

/// The absent nodes that may hold keys of the slots that no member claims.
pub fn possible_key_holders(snapshot: &Snapshot) -> impl Iterator<Item = &Absent> {
    let holders = snapshot.absent_holders();
    let bound: Vec<SlotSet> = holders.iter().map(|&id| snapshot.slots_left_with(id)).collect();
    let has_unbound = !(&snapshot.uncovered() - &bound.iter().collect()).is_empty();
    let lacks_successor = holders.iter().any(|&id| !has_successor(snapshot, id));
    snapshot.absent.iter().filter(move |absent| {
        holders.contains(&absent.shard())
            || (lacks_successor && snapshot.has_lost_its_shard(absent))
            // A master may claim slots that no member binds to it.
            || (has_unbound && absent.entry.master.is_none())
    })
}

/// Whether a replica that we read has this absent master's keys.
fn has_successor(snapshot: &Snapshot, master: NodeId) -> bool {
    snapshot.replicas_of(master).any(|replica| snapshot.has_synced(replica) == Ok(true))
}

/// A possible key holder for which there is evidence of life.
pub fn living_key_holder(snapshot: &Snapshot) -> Option<NodeId> {
    possible_key_holders(snapshot).find(|absent| snapshot.state_of(absent).is_alive()).map(Absent::id)
}

/// A possible key holder whose port takes connections, where no replica that we read can stand in for it.
pub fn frozen_key_holder(snapshot: &Snapshot) -> Option<NodeId> {
    possible_key_holders(snapshot)
        .find(|absent| absent.contact == Contact::Silent && !has_successor(snapshot, absent.shard()))
        .map(Absent::id)
}

/// Whether giving up the absent masters' slots may be advised: every node that could have their keys
/// is held failed, and we saw that its process is gone. A former master may have them too.
pub fn is_advisable(snapshot: &Snapshot) -> bool {
    let former_masters = snapshot.absent.iter().filter(|absent| absent.entry.is_master());
    possible_key_holders(snapshot)
        .chain(former_masters)
        .all(|absent| snapshot.state_of(absent) == State::Failed && absent.has_left_its_address())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, snapshot, with_absent};

    /// Master C has failed, and its replica D cannot be read either.
    fn cluster(master: Contact, replica: Contact) -> Snapshot {
        let cluster = snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 0-9
             C h:3 master,fail - 9 1 3 disconnected 20-16383\nD h:4 slave,fail C 9 1 3 disconnected",
            "B h:2 myself,master - 0 0 2 connected 10-19",
        ]);
        with_absent(with_absent(cluster, "c", master), "d", replica)
    }

    #[test]
    fn a_replica_that_lives_protects_its_dead_masters_slots() {
        let loading = cluster(Contact::Closed, Contact::Loading { percent: None });
        assert_eq!((living_key_holder(&loading), is_advisable(&loading)), (Some(id('d')), false));
        assert_eq!(frozen_key_holder(&cluster(Contact::Closed, Contact::Silent)), Some(id('d')));
    }

    #[test]
    fn giving_up_is_advised_only_where_the_processes_are_gone() {
        assert!(is_advisable(&cluster(Contact::Closed, Contact::Replaced)));
        assert!(!is_advisable(&cluster(Contact::NoRoute, Contact::Closed)));
    }
}
