//! Swaps a new cluster's replicas between masters until each shard is spread over the hosts.

use std::collections::HashMap;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Placement {
    pub replica: usize,
    pub master: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Separation {
    Perfect,
    SomeBesideTheirMaster,
    SomeBesideEachOther,
}

/// One replica on its master's host is worse than any number on each other's.
const BESIDE_MASTER: usize = 1 << 24;

struct Shards<'a> {
    hosts: &'a [&'a str],
    replicas: HashMap<usize, Vec<usize>>,
}

impl Shards<'_> {
    /// The cost of `replica` under `master`, if it takes the place of `leaving` there.
    fn cost(&self, replica: usize, master: usize, leaving: usize) -> usize {
        let host = self.hosts[replica];
        if host == self.hosts[master] {
            return BESIDE_MASTER;
        }
        self.members(master)
            .iter()
            .filter(|&&sibling| sibling != leaving && self.hosts[sibling] == host)
            .count()
    }

    fn present_cost(&self, placement: Placement) -> usize {
        self.cost(placement.replica, placement.master, placement.replica)
    }

    fn members(&self, master: usize) -> &[usize] {
        self.replicas.get(&master).map_or(&[], Vec::as_slice)
    }

    fn replace(&mut self, place: &mut Placement, with: Placement) {
        self.replicas.entry(place.master).or_default().retain(|&replica| replica != place.replica);
        self.replicas.entry(with.master).or_default().push(with.replica);
        *place = with;
    }

    /// Makes one change that lowers the total cost, so repeating it comes to an end.
    fn improve(&mut self, masters: &[usize], placements: &mut [Placement], position: usize) -> bool {
        let ours = placements[position];
        let cost = self.present_cost(ours);
        if cost == 0 {
            return false;
        }
        let swap = placements.iter().position(|&theirs| {
            let swapped = self.cost(ours.replica, theirs.master, theirs.replica)
                + self.cost(theirs.replica, ours.master, ours.replica);
            theirs.master != ours.master && swapped < cost + self.present_cost(theirs)
        });
        if let Some(other) = swap {
            let theirs = placements[other];
            self.replace(&mut placements[position], Placement { replica: theirs.replica, ..ours });
            self.replace(&mut placements[other], Placement { replica: ours.replica, ..theirs });
            return true;
        }
        // A leftover replica may serve any master that has none.
        let better = masters.iter().find(|&&master| {
            self.members(master).len() < self.members(ours.master).len()
                && self.cost(ours.replica, master, ours.replica) < cost
        });
        better.map(|&master| self.replace(&mut placements[position], Placement { master, ..ours })).is_some()
    }
}

/// `None` if no two nodes of a shard shared a host to begin with.
pub fn separate(hosts: &[&str], masters: &[usize], placements: &mut [Placement]) -> Option<Separation> {
    let mut shards = Shards { hosts, replicas: HashMap::new() };
    for placement in &*placements {
        shards.replicas.entry(placement.master).or_default().push(placement.replica);
    }
    placements.iter().find(|&&placement| shards.present_cost(placement) > 0)?;

    let mut improved = true;
    while improved {
        improved = false;
        for position in 0..placements.len() {
            improved |= shards.improve(masters, placements, position);
        }
    }
    Some(match placements.iter().map(|&placement| shards.present_cost(placement)).max() {
        Some(BESIDE_MASTER) => Separation::SomeBesideTheirMaster,
        Some(1..) => Separation::SomeBesideEachOther,
        _ => Separation::Perfect,
    })
}
