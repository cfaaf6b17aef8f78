//! The addresses by which nodes meet, and mending those that have gone stale.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use redis::{Cmd, Value};

use super::{ClusterManager, ClusterNode, NodeError, Wait, command};
use crate::problem::Problem;
use crate::topology::{Address, Member, NodeEntry, NodeId, Snapshot, StaleEntry};

const DEFAULT_BUS_OFFSET: u16 = 10000;
const MEET_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// Each MEET opens a connection, so a node gets only so many at a time.
const MEETS_PER_NODE: usize = 48;
/// A node takes its own address from the first MEET that reaches it, if it ever does.
const OWN_ADDRESS_DELAY: Duration = Duration::from_secs(2);

impl ClusterNode {
    fn announced_ip(&mut self, setting: &str) -> Option<String> {
        self.setting::<String>(setting).ok()?.filter(|ip| !ip.is_empty())
    }

    /// The address that the server itself sees us arrive at.
    fn local_address(&mut self) -> Option<Address> {
        let client: String = self.optional(command!("CLIENT", "INFO")).ok()??;
        client.split(' ').find_map(|field| field.strip_prefix("laddr="))?.parse().ok()
    }

    /// Valkey lists a node under its `cluster-announce-client-ipv4`, where its bus may not be reached.
    fn bus_host(&mut self, listed: &Address, has_bus: impl Fn(&str) -> bool) -> Option<String> {
        if !self.identity().ok()?.is_valkey() {
            return None;
        }
        let for_clients: Option<HashMap<String, Option<String>>> =
            self.optional(command!("CONFIG", "GET", "cluster-announce-client-ipv?")).ok()?;
        if for_clients.as_ref().is_some_and(|ips| ips.values().flatten().all(String::is_empty)) {
            return None;
        }
        let local = self.local_address().filter(|local| listed.is_loopback() || !local.is_loopback());
        let host = self.announced_ip("cluster-announce-ip").or(local.map(|local| local.host));
        let host = host.unwrap_or_else(|| self.address().host.clone());
        // Where CONFIG is denied, the ports tell.
        (for_clients.is_some() || (host != listed.host && !has_bus(&listed.host) && has_bus(&host)))
            .then_some(host)
    }
}

impl ClusterManager {
    pub(super) fn learn_bus_hosts(&mut self) {
        let (known, snapshot) = (self.bus_hosts.clone(), self.snapshot().clone());
        let connector = self.connector().clone();
        let found = self.try_on(
            |member| !known.contains_key(&member.id()),
            |node, member| {
                let port = member.own().bus_port.unwrap_or_default();
                let has_bus = |host: &str| connector.port_is_open(&Address { host: host.to_owned(), port });
                Ok(node.bus_host(snapshot.working_address(member), has_bus))
            },
        );
        self.bus_hosts.extend(found.into_iter().flatten());
    }

    /// The address by which other nodes meet `id`.
    fn endpoint(&self, id: NodeId) -> Result<Address> {
        let listed = self.snapshot().working_address(self.member(id)?).clone();
        Ok(Address { host: self.bus_hosts.get(&id).cloned().flatten().unwrap_or(listed.host), ..listed })
    }

    pub(super) fn bus_address(&self, id: NodeId) -> Option<Address> {
        let (address, member) = (self.endpoint(id).ok()?, self.member(id).ok()?);
        Some(Address {
            port: member.own().bus_port.or(address.port.checked_add(DEFAULT_BUS_OFFSET))?,
            ..address
        })
    }

    pub(super) fn meet_command(&self, id: NodeId) -> Result<Cmd> {
        Ok(meet(&self.by_ip(&self.endpoint(id)?)?, self.member(id)?))
    }

    /// MEET takes no host names. Of a name's addresses, it must be one that the node listens on.
    fn by_ip(&self, address: &Address) -> Result<Address, NodeError> {
        let found = self.connector().resolve(address)?;
        let all: Vec<Address> = found
            .iter()
            .map(|found| Address { host: found.ip().to_canonical().to_string(), ..*address })
            .collect();
        let open = all.iter().find(|candidate| all.len() == 1 || self.connector().port_is_open(candidate));
        Ok(open.or(all.first()).unwrap_or(address).clone())
    }

    /// Replicas without a link that dial their master at another address than they list it at.
    pub fn misdirected_replicas(&mut self) -> Result<Vec<NodeId>, NodeError> {
        let snapshot = self.snapshot().clone();
        let master_of =
            |member: &Member| snapshot.member(member.own().master?).filter(|master| master.is_master());
        let states = self.try_on(
            |member| master_of(member).is_some(),
            |node, member| {
                let state = node.info("replication")?;
                let listed = member.own().master.and_then(|id| member.view.get(id)?.address.as_ref());
                let is_elsewhere =
                    listed.zip(state.text("master_host")).is_some_and(|(listed, host)| listed.host != host);
                Ok(is_elsewhere && state.text("master_link_status") == Some("down"))
            },
        )?;
        Ok(states.into_iter().filter(|&(_, is_misdirected)| is_misdirected).map(|(id, _)| id).collect())
    }

    /// Has each member meet those that it lists at another address, then repoints the replicas.
    /// Only members are met, at addresses where they have answered us or a peer.
    pub fn mend_addresses(&mut self) -> Result<()> {
        let mut places = self.places_as_reached()?;
        let before = self.snapshot().clone();
        let mut met: HashMap<StaleEntry, Instant> = HashMap::new();
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        loop {
            let stale = unconfirmed_entries(&before, self.snapshot(), &mut places);
            let Some(&first) = stale.first() else { break };
            let is_due = |entry: &StaleEntry| met.get(entry).is_none_or(|at| at.elapsed() > MEET_AGAIN_AFTER);
            let sent = self.introduce(stale.into_iter().filter(is_due).collect(), &places)?;
            met.extend(sent.into_iter().map(|entry| (entry, Instant::now())));
            if !wait.again() {
                let viewer = self.snapshot().label(first.viewer);
                let what = format!("Node {viewer} does not get through to {}.", places[&first.subject]);
                let next = "The nodes must reach each other's bus ports at the addresses that you gave. \
                            Through a tunnel or NAT, give the nodes' own addresses, and add --map.";
                return Err(Problem::new(what, next).into());
            }
            self.refresh()?;
        }
        self.mend_own_addresses(&places)?;
        for replica in self.misdirected_replicas()? {
            let master = self.member(replica)?.own().master;
            master.map_or(Ok(()), |master| anyhow::Ok(self.node(replica)?.replicate(master)?))?;
        }
        Ok(())
    }

    /// Where each member of this cluster is now. Its own entry has its present port, but an old IP.
    fn places_as_reached(&mut self) -> Result<HashMap<NodeId, Address>> {
        self.learn_bus_hosts();
        let announced = self.try_on(|_| true, |node, _| Ok(node.announced_ip("cluster-announce-ip")))?;
        let announced: HashMap<_, _> = announced.into_iter().collect();
        let place = |member: &Member| {
            let id = member.id();
            let host = self.bus_hosts.get(&id).cloned().flatten().or(announced[&id].clone());
            let host = host.map_or_else(|| self.by_ip(&member.address).map(|address| address.host), Ok)?;
            Ok((id, Address { host, port: member.own().address.as_ref().unwrap_or(&member.address).port }))
        };
        self.snapshot().insiders().map(place).collect()
    }

    /// Returns those for which a MEET was sent.
    fn introduce(
        &mut self,
        pairs: Vec<StaleEntry>,
        places: &HashMap<NodeId, Address>,
    ) -> Result<Vec<StaleEntry>> {
        let (mut meets, mut sent) = (HashMap::<NodeId, Vec<Cmd>>::new(), Vec::new());
        for pair in pairs {
            let (place, queue) = (&places[&pair.subject], meets.entry(pair.viewer).or_default());
            // To a node on another machine, a loopback address is some other server.
            if queue.len() < MEETS_PER_NODE && (!place.is_loopback() || places[&pair.viewer].is_loopback()) {
                queue.push(meet(place, self.member(pair.subject)?));
                sent.push(pair);
            }
        }
        self.try_on(
            |member| meets.get(&member.id()).is_some_and(|queue| !queue.is_empty()),
            |node, member| node.persist(|node| node.query_all::<Value>(&meets[&member.id()])),
        )?;
        Ok(sent)
    }

    /// Behind NAT a node never learns the address that its peers use, so this does not insist.
    fn mend_own_addresses(&mut self, places: &HashMap<NodeId, Address>) -> Result<()> {
        let wrong = |snapshot: &Snapshot| -> Vec<StaleEntry> {
            let doubtful =
                snapshot.insiders().filter(|member| snapshot.own_address_in_doubt(member).is_some());
            let with_viewer = |subject: &Member| {
                let viewer = snapshot.insiders().find(|viewer| viewer.id() != subject.id())?;
                Some(StaleEntry { viewer: viewer.id(), subject: subject.id() })
            };
            let is_placed =
                |pair: &StaleEntry| [pair.viewer, pair.subject].iter().all(|id| places.contains_key(id));
            doubtful.filter_map(with_viewer).filter(is_placed).collect()
        };
        let mut places = places.clone();
        for member in self.snapshot().insiders() {
            let address = self.by_ip(&self.endpoint(member.id())?)?;
            places.entry(member.id()).and_modify(|place| *place = address);
        }
        self.introduce(wrong(self.snapshot()), &places)?;
        let mut wait = Wait::up_to(OWN_ADDRESS_DELAY);
        while !wrong(self.snapshot()).is_empty() && wait.again() {
            self.refresh()?;
        }
        Ok(())
    }
}

fn meet(address: &Address, subject: &Member) -> Cmd {
    let bus_port =
        subject.own().bus_port.filter(|&bus| address.port.checked_add(DEFAULT_BUS_OFFSET) != Some(bus));
    command!("CLUSTER", "MEET", &address.host, address.port, bus_port)
}

/// The entries that neither have their node's place, nor have had an answer since `before`. A link
/// proves nothing: it shows as connected while it waits on an address that swallows packets.
/// A listed address that has had an answer becomes the node's place.
fn unconfirmed_entries(
    before: &Snapshot,
    now: &Snapshot,
    places: &mut HashMap<NodeId, Address>,
) -> Vec<StaleEntry> {
    let ids: Vec<NodeId> = now.insiders().map(Member::id).filter(|id| places.contains_key(id)).collect();
    let mut unconfirmed = Vec::new();
    for &subject in &ids {
        let viewers = ids.iter().filter(|&&viewer| viewer != subject);
        let entries = viewers.filter_map(|&viewer| Some((viewer, now.member(viewer)?.view.get(subject)?)));
        let (answered, silent): (Vec<(NodeId, &NodeEntry)>, Vec<_>) =
            entries.partition(|&(viewer, _)| now.has_answered_since(before, viewer, subject));
        places.extend(answered.iter().find_map(|(_, entry)| Some((subject, entry.address.clone()?))));
        let elsewhere = silent.iter().filter(|(_, entry)| entry.address.as_ref() != places.get(&subject));
        unconfirmed.extend(elsewhere.map(|&(viewer, _)| StaleEntry { viewer, subject }));
    }
    unconfirmed
}
