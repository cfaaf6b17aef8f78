//! A new cluster's masters, slots and replicas. Nodes are named by position on the command line.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

use super::placement;
use crate::plan::Arithmetic;
use crate::topology::{Closeness, Member, Place, SLOT_COUNT, Slot, SlotSet, Snapshot};

pub use super::placement::{Placement, Separation};

#[derive(Debug)]
pub struct Layout {
    pub masters: Vec<(usize, SlotSet)>,
    pub replicas: Vec<Placement>,
    /// How many of `replicas` were asked for; the rest are leftover nodes.
    pub requested_replicas: usize,
    /// What swapping achieved, if the first assignment had nodes of one shard on one host.
    pub separation: Option<Separation>,
}

/// How nodes stand to a layout.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// Untouched, or as a create with this layout would leave them if it stopped.
    Unfinished,
    Complete,
    Foreign,
}

impl Layout {
    /// The members must be in the layout's order.
    pub fn progress(&self, snapshot: &Snapshot) -> Progress {
        let nodes = &snapshot.members;
        let ids: Vec<_> = nodes.iter().map(Member::id).collect();
        let all = |holds: &dyn Fn(usize, &Member) -> bool| {
            nodes.iter().enumerate().all(|(position, node)| holds(position, node))
        };
        let has_slots = |position, node: &Member| *node.slots() == self.slots_of(position);
        let has_role =
            |position, node: &Member| node.own().master == self.master_of(position).map(|master| ids[master]);

        if all(&|_, node| node.is_alone()) {
            let fits = all(&|position, node| node.slots().is_empty() || has_slots(position, node));
            let is_lone_master = nodes.len() == 1 && all(&has_slots);
            return if is_lone_master {
                Progress::Complete
            } else if fits {
                Progress::Unfinished
            } else {
                Progress::Foreign
            };
        }
        // Nodes meet only after all slots are assigned.
        let fits = all(&|position, node| {
            has_slots(position, node)
                && (node.is_master() || has_role(position, node))
                && node.view.peers().all(|peer| ids.contains(&peer.id))
        });
        match fits {
            false => Progress::Foreign,
            true if all(&has_role) && snapshot.lags(&ids).is_empty() => Progress::Complete,
            true => Progress::Unfinished,
        }
    }

    pub fn slots_of(&self, node: usize) -> SlotSet {
        self.masters.iter().filter(|(master, _)| *master == node).map(|(_, slots)| slots).collect()
    }

    pub fn master_of(&self, node: usize) -> Option<usize> {
        self.replicas.iter().find(|placement| placement.replica == node).map(|placement| placement.master)
    }
}

/// Lays out a new cluster. `None` if the nodes make no master, or more masters than there are slots.
pub fn plan(places: &[Place], replicas: usize, arithmetic: Arithmetic) -> Option<Layout> {
    let count = places.len() / replicas.saturating_add(1);
    if !(1..=SLOT_COUNT).contains(&count) {
        return None;
    }
    let mut masters = interleave(places);
    let mut spares = VecDeque::from(masters.split_off(count));
    spares.rotate_left(spares.len().min(1));

    let requested = masters.iter().flat_map(|master| std::iter::repeat_n(master, replicas));
    let mut placements = Vec::new();
    for &master in requested.chain(masters.iter().cycle()) {
        let closeness =
            |&position: &usize| -> Closeness { places[spares[position]].closeness(&places[master]) };
        let elsewhere = (0..spares.len()).min_by_key(closeness);
        let Some(replica) = spares.remove(elsewhere.unwrap_or(0)) else { break };
        placements.push(Placement { replica, master });
    }
    let separation = placement::separate(places, &masters, &mut placements);
    Some(Layout {
        masters: masters.into_iter().zip(split_slots(count, arithmetic)).collect(),
        replicas: placements,
        requested_replicas: count * replicas,
        separation,
    })
}

/// Deals one node from each zone in turn, and within a zone one from each host.
fn interleave(places: &[Place]) -> Vec<usize> {
    let by_host = take_turns((0..places.len()).collect(), |node| &places[node].host);
    take_turns(by_host, |node| &places[node].zone)
}

/// Orders nodes by taking one from each group in turn. Groups are in order of first appearance.
fn take_turns<G: Eq + Hash>(mut nodes: Vec<usize>, group_of: impl Fn(usize) -> G) -> Vec<usize> {
    let mut groups: HashMap<G, (usize, usize)> = HashMap::new();
    let mut ranks = HashMap::new();
    for &node in &nodes {
        let next_group = groups.len();
        let (turn, group) = groups.entry(group_of(node)).or_insert((0, next_group));
        ranks.insert(node, (*turn, *group));
        *turn += 1;
    }
    nodes.sort_by_key(|node| ranks[node]);
    nodes
}

fn split_slots(masters: usize, arithmetic: Arithmetic) -> Vec<SlotSet> {
    let share = arithmetic.narrow(SLOT_COUNT as f64 / masters as f64);
    let (mut sum, mut first) = (0.0, 0);
    let range = |masters_after: usize| {
        sum = arithmetic.narrow(sum + share);
        let latest = SLOT_COUNT - 1 - masters_after;
        let rounded = arithmetic.narrow(sum - 1.0).round() as usize;
        let last = if masters_after == 0 { latest } else { rounded.max(first).min(latest) };
        let slots = (first..=last).filter_map(Slot::new).collect();
        first = last + 1;
        slots
    };
    (0..masters).rev().map(range).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::testing::any_arithmetic;
    use crate::topology::testing::place;

    fn plan(hosts: &[&str], replicas: usize, arithmetic: Arithmetic) -> Option<Layout> {
        super::plan(&hosts.iter().copied().map(place).collect::<Vec<_>>(), replicas, arithmetic)
    }

    #[test]
    fn masters_and_shards_are_spread_over_zones() {
        let zoned = |(host, zone): (&str, &str)| Place { zone: Some(zone.to_owned()), ..place(host) };
        let places = [("a", "x"), ("b", "x"), ("c", "y"), ("d", "y"), ("e", "z"), ("f", "z")].map(zoned);
        let layout = super::plan(&places, 1, Arithmetic::C).unwrap();
        assert_eq!(layout.masters.iter().map(|(master, _)| *master).collect::<Vec<_>>(), [0, 2, 4]);
        assert!(pairs(&layout).iter().all(|&(replica, master)| places[replica].zone != places[master].zone));
    }

    fn pairs(layout: &Layout) -> Vec<(usize, usize)> {
        layout.replicas.iter().map(|placement| (placement.replica, placement.master)).collect()
    }

    #[test]
    fn five_masters_get_the_recorded_ranges() {
        let ranges: Vec<String> = split_slots(5, Arithmetic::C).iter().map(SlotSet::to_string).collect();
        assert_eq!(ranges, ["0-3276", "3277-6553", "6554-9829", "9830-13106", "13107-16383"]);
    }

    #[test]
    fn the_float_widths_first_differ_at_78_masters() {
        let differs =
            |&masters: &usize| split_slots(masters, Arithmetic::C) != split_slots(masters, Arithmetic::Ruby);
        assert_eq!((1..100).find(differs), Some(78));
    }

    #[test]
    fn nine_nodes_on_three_hosts_get_the_recorded_placement() {
        let layout = plan(&["a", "a", "a", "b", "b", "b", "c", "c", "c"], 1, Arithmetic::C).unwrap();
        assert_eq!(layout.masters.iter().map(|(master, _)| *master).collect::<Vec<_>>(), [0, 3, 6, 1]);
        assert_eq!(pairs(&layout), [(7, 0), (2, 3), (5, 6), (8, 1), (4, 0)]);
        assert_eq!(layout.separation, None);
    }

    #[test]
    fn one_host_keeps_the_first_assignment() {
        let layout = plan(&["a"; 7], 1, Arithmetic::C).unwrap();
        assert_eq!(pairs(&layout), [(4, 0), (5, 1), (6, 2), (3, 0)]);
        assert_eq!(layout.separation, Some(Separation::SomeBesideTheirMaster));
    }

    proptest! {
        #[test]
        fn every_slot_has_one_owner(masters in 1usize..3000, arithmetic in any_arithmetic()) {
            let ranges = split_slots(masters, arithmetic);
            prop_assert!(ranges.iter().all(|range| range.ranges().count() == 1));
            prop_assert_eq!(ranges.iter().map(SlotSet::len).sum::<usize>(), SLOT_COUNT);
            prop_assert_eq!(ranges.iter().collect::<SlotSet>(), SlotSet::all());
        }

        #[test]
        fn replicas_share_a_host_with_their_master_only_where_they_must(
            hosts in proptest::collection::vec(proptest::sample::select(&["a", "b", "c", "d"][..]), 4..30),
            replicas in 0usize..4,
        ) {
            let layout = plan(&hosts, replicas, Arithmetic::C).unwrap();
            let placed = pairs(&layout);
            let mut nodes: Vec<usize> = layout.masters.iter().map(|m| m.0).chain(placed.iter().map(|p| p.0)).collect();
            nodes.sort_unstable();
            prop_assert_eq!(nodes, (0..hosts.len()).collect::<Vec<_>>());
            for (master, _) in &layout.masters {
                prop_assert!(placed.iter().filter(|pair| pair.1 == *master).count() >= replicas);
            }
            // A host's replicas that outnumber the places on other hosts must stay beside a master.
            let forced: usize = ["a", "b", "c", "d"].iter().map(|host| {
                let here = placed.iter().filter(|pair| hosts[pair.0] == *host).count();
                here.saturating_sub(placed.iter().filter(|pair| hosts[pair.1] != *host).count())
            }).sum();
            prop_assert_eq!(placed.iter().filter(|pair| hosts[pair.0] == hosts[pair.1]).count(), forced);
        }
    }
}
