//! Looks for second copies: of a node, and of keys that the cluster serves.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Duration;

use redis::{FromRedisValue, Value};

use super::ClusterManager;
use crate::error::{NodeError, Result, unless_refused};
use crate::net::{Wait, command, in_parallel};
use crate::node::ClusterNode;
use crate::topology::{Address, Capability, Member, NodeId, Overlap, Slot, SlotSet, Twins};

/// A node keeps one link from each peer, and two servers with one ID take that from each other every 100 ms.
const YOUNG_LINK_MILLISECONDS: u64 = 300;
const LONGEST_WATCH: Duration = Duration::from_millis(1500);

/// The addresses at which nodes were seen.
type Sightings = BTreeMap<NodeId, BTreeSet<Address>>;

/// What the search for two servers with one ID has done so far.
#[derive(Default)]
pub(super) struct TwinSearch {
    has_watched: bool,
    tried: HashSet<(NodeId, Address)>,
    found: Vec<Twins>,
}

impl ClusterManager {
    /// The node IDs with which two servers answer. Peers list such a node at whichever address pinged them last.
    pub fn find_twins(&mut self) -> Vec<Twins> {
        let mut sightings = Sightings::new();
        if !std::mem::replace(&mut self.twin_search.has_watched, true) {
            // Two, since a node does not notice a twin of its own.
            let watchers = Vec::from_iter(self.snapshot().members.iter().take(2).map(Member::id));
            let watched = self.try_on(
                |it| watchers.contains(&it.id()),
                |node, _| Ok(watch_young_links(node).unwrap_or_default()),
            );
            for (id, addresses) in watched.into_iter().flatten().flat_map(|(_, seen)| seen) {
                sightings.entry(id).or_default().extend(addresses);
            }
        }
        let listings = self.snapshot().members.iter().flat_map(|member| member.view.peers());
        for (id, address) in
            listings.filter(|it| !it.is_suspected()).filter_map(|it| Some((it.id, it.address.as_ref()?)))
        {
            let seen = sightings.entry(id).or_default();
            if !seen.contains(address) {
                seen.insert(address.clone());
            }
        }
        let doubtful = sightings.into_iter().filter(|(_, addresses)| addresses.len() > 1);
        self.look_for_twins_at(
            doubtful.flat_map(|(id, all)| all.into_iter().map(move |address| (id, address))).collect(),
        );
        self.twin_search.found.clone()
    }

    /// Notes those addresses at which another server than the member answers with its ID.
    pub fn look_for_twins_at(&mut self, mut places: Vec<(NodeId, Address)>) {
        places.retain(|place| self.twin_search.tried.insert(place.clone()));
        let run_id = |node: &mut ClusterNode| node.identity().ok()?.text("run_id").map(str::to_owned);
        let twins = in_parallel(places, |(id, address)| {
            let (mut member, mut other) =
                (self.new_connection(id).ok()?, self.connector().node(address.clone()));
            // The member is asked last, so that its own restart in between cannot look like two servers.
            let (before, is_same_id) = (run_id(&mut member)?, other.view().ok()?.own().id == id);
            let is_twin = is_same_id
                && run_id(&mut other)? != before
                && run_id(&mut member.new_connection())? == before;
            is_twin.then(|| Twins { id, addresses: [member.address().clone(), address] })
        });
        self.twin_search.found.extend(twins.into_iter().flatten());
    }

    /// Whether a node outside the cluster mostly holds keys that the cluster serves. False if we could not tell.
    pub fn serves_keys_of(&mut self, node: &mut ClusterNode) -> Result<bool, NodeError> {
        let sample =
            unless_refused(node.occupied_slots(&SlotSet::all()).and_then(|slots| node.sample_keys(&slots)))?;
        Ok(self.overlap_with(&sample.unwrap_or_default())?.is_a_copy())
    }

    pub(super) fn overlap_with(&mut self, keys: &[Vec<u8>]) -> Result<Overlap, NodeError> {
        let found = self.try_on(Member::is_master, |node, owner| {
            let own = keys.iter().filter(|key| owner.slots().contains(Slot::of_key(key)));
            let replies = node.ask_each(own.map(|key| ("EXISTS", key)), false)?;
            Ok(replies.iter().filter(|reply| matches!(reply, Ok(Value::Int(1)))).count())
        })?;
        Ok(Overlap { sampled: keys.len(), served: found.into_iter().map(|(_, keys)| keys).sum() })
    }
}

/// Watches where a node lists those of its peers whose links to it are new.
fn watch_young_links(node: &mut ClusterNode) -> Result<Sightings, NodeError> {
    let (mut sightings, mut wait) = (Sightings::new(), Wait::up_to(LONGEST_WATCH));
    let mut suspects = peers_with_young_links(node)?;

    while !suspects.is_empty() && sightings.values().all(|seen| seen.len() < 2) && wait.again_at_once() {
        let view = node.view()?;
        for (id, address) in suspects.iter().filter_map(|&id| Some((id, view.get(id)?.address.clone()?))) {
            sightings.entry(id).or_default().insert(address);
        }
        suspects = peers_with_young_links(node)?;
    }
    Ok(sightings)
}

fn peers_with_young_links(node: &mut ClusterNode) -> Result<Vec<NodeId>, NodeError> {
    if !node.has(Capability::ListsLinks)? {
        return Ok(Vec::new());
    }
    let links: Vec<HashMap<String, Value>> = node.query(command!("CLUSTER", "LINKS"))?;
    let now = node.info("server")?.get::<u64>("server_time_usec").unwrap_or(0) / 1000;
    let young_peer = |link: &HashMap<String, Value>| {
        let text = |name: &str| String::from_redis_value_ref(link.get(name)?).ok();
        let age = now.saturating_sub(text("create-time")?.parse().ok()?);
        text("node")
            .filter(|_| text("direction").as_deref() == Some("from") && age < YOUNG_LINK_MILLISECONDS)?
            .parse()
            .ok()
    };
    Ok(links.iter().filter_map(young_peer).collect())
}
