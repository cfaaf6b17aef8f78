//! Which master a replica should follow.

use crate::topology::{Member, NodeId, Snapshot};

/// For each replica, the master with the fewest replicas, counting those chosen before it.
///
/// Masters for which `has_slots` holds come first, since an empty one has nothing to protect; among
/// equals, one in another zone or on another host. `None` if there is no master but `excluded`.
pub fn choose_masters(
    snapshot: &Snapshot,

    replicas: &[NodeId],
    excluded: NodeId,
    has_slots: impl Fn(&Member) -> bool,
) -> Option<Vec<NodeId>> {
    let load = |master: &Member| {
        snapshot.replicas_of(master.id()).filter(|replica| replica.id() != excluded).count()
    };
    let candidates = snapshot.masters().filter(|master| master.id() != excluded);
    let mut loads: Vec<(&Member, usize)> = candidates.map(|master| (master, load(master))).collect();
    let choose = |&replica: &NodeId| {
        let rank = |(master, load): &&mut (&Member, usize)| {
            (!has_slots(master), *load, snapshot.places.closeness(master.id(), replica))
        };
        let (master, load) = loads.iter_mut().min_by_key(rank)?;
        *load += 1;
        Some(master.id())
    };
    replicas.iter().map(choose).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, snapshot};

    #[test]
    fn replicas_are_spread_over_masters_with_slots_and_kept_off_their_hosts() {
        let cluster = snapshot(&[
            "D x:4 myself,master - 0 0 1 connected",
            "E x:5 myself,master - 0 0 1 connected",
            "A x:1 myself,master - 0 0 1 connected 0",
            "B y:2 myself,master - 0 0 1 connected 1",
            "C z:3 myself,master - 0 0 1 connected 2",
            "F z:6 myself,slave C 0 0 1 connected",
        ]);
        let has_slots = |master: &Member| !master.slots().is_empty();
        let chosen = choose_masters(&cluster, &[id('d'); 3], id('d'), has_slots);
        assert_eq!(chosen, Some(vec![id('b'), id('a'), id('b')]));
    }
}
