//! Which master a replica should follow.

use crate::topology::{Address, Member, NodeId, Snapshot};

/// For each address, the master with the fewest replicas, counting those chosen before it.
///
/// Masters with slots come first, since an empty one has nothing to protect; among equals, one on
/// another host. `None` if there is no master but `excluded`.
pub fn choose_masters(snapshot: &Snapshot, replicas: &[&Address], excluded: NodeId) -> Option<Vec<NodeId>> {
    let candidates = snapshot.masters().filter(|master| master.id() != excluded);
    let mut loads: Vec<(&Member, usize)> = candidates
        .map(|master| {
            (master, snapshot.replicas_of(master.id()).filter(|replica| replica.id() != excluded).count())
        })
        .collect();
    let choose = |replica: &&Address| {
        let rank = |(master, load): &&mut (&Member, usize)| {
            (master.slots().is_empty(), *load, master.address.host == replica.host)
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
        let replica: Address = "x:9".parse().unwrap();
        assert_eq!(choose_masters(&cluster, &[&replica; 3], id('d')), Some(vec![id('b'), id('a'), id('b')]));
    }
}
