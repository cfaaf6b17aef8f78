//! Spreads the masters over zones and hosts, with the fewest promotions.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use pathfinding::prelude::{Matrix, kuhn_munkres_min};

use super::failover::{Mode, Promotion};
use crate::topology::{Member, NodeId, Place, Places, Snapshot};

/// A shard's master, followed by the replicas that could take over from it.
type Candidates = Vec<NodeId>;

/// Plans the promotions. Only replicas for which `is_ready` holds are promoted.
pub fn of(snapshot: &Snapshot, is_ready: impl Fn(&Member) -> bool) -> Vec<Promotion> {
    let candidates = |master: &Member| {
        let replicas = snapshot.replicas_of(master.id()).filter(|it| is_ready(it)).map(Member::id);
        [master.id()].into_iter().chain(BTreeSet::from_iter(replicas)).collect()
    };
    // Servers list nodes in random order, and a simulation should show what a run will do.
    let mut shards: Vec<Candidates> = snapshot.owners().map(candidates).collect();
    shards.sort_unstable();
    plan(&shards, &snapshot.places)
}

/// Whether some host, or some zone, has two masters more than another that has a node.
pub fn is_uneven(snapshot: &Snapshot) -> bool {
    let masters = Vec::from_iter(snapshot.owners().map(Member::id));
    has_gap(snapshot.members.iter().map(Member::id), &masters, &snapshot.places)
}

fn has_gap(nodes: impl Iterator<Item = NodeId> + Clone, masters: &[NodeId], places: &Places) -> bool {
    let domains: [fn(&Place) -> &str; 2] = [Place::zone_or_host, |place| &place.host];
    domains.into_iter().any(|domain_of| {
        let mut counts: HashMap<&str, usize> =
            nodes.clone().map(|id| (domain_of(places.of(id)), 0)).collect();
        masters.iter().for_each(|&id| *counts.entry(domain_of(places.of(id))).or_default() += 1);
        counts.values().max().zip(counts.values().min()).is_some_and(|(most, least)| most - least > 1)
    })
}

/// Room for one more master in a host or a zone, which has `taken` before it.
struct Seat<'a> {
    place: &'a Place,
    taken: i128,
}

/// In order of weight: the least sum of squares of the zones' masters, the same for the hosts, and the fewest
/// promotions.
///
/// That is one assignment. Each shard takes a seat of a host, and each host seat takes a seat of its zone,
/// or else itself and so stays empty. A seat costs what one more master adds to its square.
fn plan(shards: &[Candidates], places: &Places) -> Vec<Promotion> {
    let masters = Vec::from_iter(shards.iter().map(|shard| shard[0]));
    if !has_gap(shards.iter().flatten().copied(), &masters, places) {
        return Vec::new();
    }
    let seats = |domain_of: fn(&Place) -> (&str, &str)| {
        let mut counts = BTreeMap::new();
        let seat = |&node: &NodeId| {
            let count = counts.entry(domain_of(places.of(node))).or_insert(0);
            Seat { place: places.of(node), taken: std::mem::replace(count, *count + 1) }
        };
        Vec::from_iter(shards.iter().flatten().map(seat))
    };
    let hosts = seats(|place| (place.zone_or_host(), &place.host));
    let zones = seats(|place| (place.zone_or_host(), ""));
    let rank = (hosts.len() as i128 + 1).pow(2);
    let candidate_for =
        |shard: usize, seat: &Seat| shards[shard].iter().copied().find(|&node| places.of(node) == seat.place);
    let cost =
        |row: usize, column: usize| match (row.checked_sub(shards.len()), column.checked_sub(hosts.len())) {
            (None, None) => candidate_for(row, &hosts[column]).map(|node| i128::from(node != masters[row])),
            (None, Some(_)) => None,
            (Some(host), None) => (host == column).then_some(0),
            (Some(host), Some(zone)) => {
                let (host, zone) = (&hosts[host], &zones[zone]);
                (host.place.zone_or_host() == zone.place.zone_or_host())
                    .then(|| ((2 * zone.taken + 1) * rank + 2 * host.taken + 1) * rank)
            }
        };
    let costs = Matrix::from_fn(shards.len() + hosts.len(), hosts.len() + zones.len(), |(row, column)| {
        cost(row, column).unwrap_or(rank.pow(4))
    });
    let promotion = |(shard, seat): (usize, usize)| {
        let (master, replica) = (masters[shard], candidate_for(shard, hosts.get(seat)?)?);
        (replica != master).then_some(Promotion { replica, master, mode: Mode::Coordinated })
    };
    kuhn_munkres_min(&costs).1.into_iter().take(shards.len()).enumerate().filter_map(promotion).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::topology::testing::numbered_id;

    proptest! {
        #[test]
        fn the_result_is_the_best_of_all_and_a_second_run_promotes_nobody(
            hosts in vec(vec(0usize..5, 1..4), 1..7),
            zones in vec(proptest::option::weighted(0.7, 0usize..3), 5),
        ) {
            let mut places = Places::default();
            let mut node = |&host: &usize| {
                let id = numbered_id(places.0.len());
                places.0.insert(id, Place { host: format!("h{host}"), zone: zones[host].map(|zone| zone.to_string()) });
                id
            };
            let mut shards: Vec<Candidates> = hosts.iter().map(|shard| shard.iter().map(&mut node).collect()).collect();
            let start = Vec::from_iter(shards.iter().map(|shard| shard[0]));
            let score = |masters: &[NodeId]| {
                let pairs = |is_shared: &dyn Fn(&Place, &Place) -> bool| {
                    masters.iter().flat_map(|&a| masters.iter().map(move |&b| (a, b))).filter(|&(a, b)| is_shared(places.of(a), places.of(b))).count()
                };
                (
                    pairs(&|a, b| a.zone_or_host() == b.zone_or_host()),
                    pairs(&|a, b| a.host == b.host),
                    masters.iter().filter(|master| !start.contains(master)).count(),
                )
            };
            let choices = shards.iter().fold(vec![Vec::new()], |choices: Vec<Vec<NodeId>>, shard| {
                choices.iter().flat_map(|so_far| shard.iter().map(move |&node| [&so_far[..], &[node]].concat())).collect()
            });

            for Promotion { replica, master, .. } in plan(&shards, &places) {
                let shard = shards.iter_mut().find(|shard| shard[0] == master).unwrap();
                let position = shard.iter().position(|&node| node == replica).unwrap();
                shard.swap(0, position);
            }
            let masters = Vec::from_iter(shards.iter().map(|shard| shard[0]));
            prop_assert_eq!(Some(score(&masters)), choices.iter().map(|choice| score(choice)).min());
            prop_assert_eq!(plan(&shards, &places), []);
        }
    }
}
