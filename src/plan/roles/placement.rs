//! Swaps a new cluster's replicas between masters until each shard is spread over hosts and zones.

use std::collections::HashMap;

use crate::topology::{Closeness, Place};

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
    SomeInTheirMastersZone,
}

/// Each is worse than any number of those below it.
const ON_MASTERS_HOST: u64 = 1 << 48;
const IN_MASTERS_ZONE: u64 = 1 << 32;
const ON_SIBLINGS_HOST: u64 = 1 << 16;
const IN_SIBLINGS_ZONE: u64 = 1;

struct Shards<'a> {
    places: &'a [Place],
    replicas: HashMap<usize, Vec<usize>>,
}

impl Shards<'_> {
    /// The cost of `replica` under `master`, if it takes the place of `leaving` there.
    fn cost(&self, replica: usize, master: usize, leaving: usize) -> u64 {
        let beside = |other: usize, host, zone| match self.places[replica].closeness(&self.places[other]) {
            Closeness::SameHost => host,
            Closeness::SameZone => zone,
            Closeness::Apart => 0,
        };
        let siblings = self.members(master).iter().filter(|&&sibling| sibling != leaving);
        let among_siblings: u64 =
            siblings.map(|&sibling| beside(sibling, ON_SIBLINGS_HOST, IN_SIBLINGS_ZONE)).sum();
        beside(master, ON_MASTERS_HOST, IN_MASTERS_ZONE) + among_siblings
    }

    fn present_cost(&self, placement: Placement) -> u64 {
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

/// Moves replicas away from their shards' other nodes, and says how far that went. `None` if no two nodes of
/// a shard shared a host or a zone to begin with.
pub fn separate(places: &[Place], masters: &[usize], placements: &mut [Placement]) -> Option<Separation> {
    let mut shards = Shards { places, replicas: HashMap::new() };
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
        Some(ON_MASTERS_HOST..) => Separation::SomeBesideTheirMaster,
        Some(IN_MASTERS_ZONE..) => Separation::SomeInTheirMastersZone,
        Some(ON_SIBLINGS_HOST..) => Separation::SomeBesideEachOther,
        _ => Separation::Perfect,
    })
}
