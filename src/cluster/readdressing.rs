//! Corrects the addresses that the nodes hold for each other, and for themselves.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use redis::{Cmd, Value};

use super::ClusterManager;
use super::addresses::meet;
use crate::error::{Code, NodeError, Problem, Result};
use crate::net::Wait;
use crate::topology::{Address, Member, NodeEntry, NodeId, Snapshot, StaleEntry};

const MEET_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// Each MEET opens a connection, so a node gets only so many at a time.
const MEETS_PER_NODE: usize = 48;
/// A node takes its own address from the first MEET that reaches it, if it ever does.
const OWN_ADDRESS_DELAY: Duration = Duration::from_secs(2);
/// A node pings some peer each second, so it is soon clear whether an address answers.
const FIRST_PINGS_DELAY: Duration = Duration::from_secs(10);
const PING_IS_LOST_AFTER: Duration = Duration::from_secs(3);

impl ClusterManager {
    /// The members that are listed, announced or dialled at an old address.
    pub fn misplaced_nodes(&mut self) -> Vec<NodeId> {
        let mut nodes =
            BTreeSet::from_iter(self.snapshot().stale_entries().iter().map(|stale| stale.subject));
        // With no peer to introduce it, a lone node's old address is left to rejoin.
        if self.snapshot().members.len() > 1 {
            nodes.extend(self.misannounced());
            nodes.extend(self.misdirected_replicas().unwrap_or_default());
        }
        nodes.into_iter().collect()
    }

    /// The members that are listed elsewhere than we reach them, and do not answer their peers there. Just after a
    /// restart, an old address that swallows packets looks the same as a good one behind NAT, so this waits for pings.
    pub fn silent_where_listed(&mut self) -> Result<Vec<NodeId>, NodeError> {
        let Ok(mut places) = self.places_as_reached() else { return Ok(Vec::new()) };
        let (before, mut pings) = (self.snapshot().clone(), HashMap::new());
        let mut wait = Wait::up_to(FIRST_PINGS_DELAY);
        loop {
            let now = self.snapshot();
            let entries = unconfirmed_entries(&before, now, &mut places);
            let is_ping_lost = |&entry: &StaleEntry| {
                let listing = now.member(entry.viewer).and_then(|viewer| viewer.view.get(entry.subject));
                let sent = listing.map_or(0, |listing| listing.ping_sent);
                sent != 0
                    && pings.entry((entry, sent)).or_insert_with(Instant::now).elapsed() > PING_IS_LOST_AFTER
            };
            if entries.iter().any(is_ping_lost) {
                return Ok(Vec::from_iter(BTreeSet::from_iter(entries.iter().map(|entry| entry.subject))));
            }
            if entries.is_empty() || !wait.again() {
                return Ok(Vec::new());
            }
            self.refresh()?;
        }
    }

    /// Fails if a node is still listed at an old address. A node that announces an address makes its peers use
    /// that one, whatever they were told.
    pub fn require_working_addresses(&mut self) -> Result<()> {
        let (timeouts, before) = (self.connector().settings().timeouts, self.snapshot().clone());
        let (mut wait, mut wait_for_ping) = (Wait::up_to(timeouts.connect), Wait::up_to(timeouts.wait));
        let mut unproven = self.announced_out_of_reach();
        loop {
            // A link shows as connected while it is being dialled, so only an answer proves such an address.
            let now = self.snapshot();
            unproven
                .retain(|&id| !now.members.iter().any(|peer| now.has_answered_since(&before, peer.id(), id)));
            let (subject, what, may_wait) = match (self.wrong_address(), unproven.first()) {
                (Some((subject, what)), _) => (subject, what, wait.again()),
                (None, Some(&id)) => {
                    wait = Wait::up_to(timeouts.connect);
                    let subject = self.snapshot().label(id);
                    let what = format!("Node {subject} answers no peer at the address that it announces.");
                    (subject, what, wait_for_ping.again())
                }
                (None, None) => return Ok(()),
            };
            if !may_wait {
                let next = format!(
                    "Correct the cluster-announce-ip and the announced ports of {subject}, then run this again."
                );
                return Err(Problem::new(Code::TimedOut, what, next));
            }
            self.refresh()?;
        }
    }

    /// The members that announce an IP at which we do not find them. Behind NAT, their peers still do.
    fn announced_out_of_reach(&mut self) -> Vec<NodeId> {
        let snapshot = self.snapshot().clone();
        let elsewhere = snapshot.insiders().filter(|_| snapshot.members.len() > 1).filter_map(|member| {
            let own = member.own().address.as_ref().filter(|own| own.host != member.address.host)?;
            self.node(member.id()).ok()?.announced_ip("cluster-announce-ip").map(|_| (member.id(), own))
        });
        let elsewhere = elsewhere.collect();
        self.not_found_at(elsewhere)
    }

    /// A node that is listed or announced at an address that does not lead to it, and a sentence that says so.
    fn wrong_address(&mut self) -> Option<(String, String)> {
        if let Some(stale) = self.snapshot().stale_entries().first() {
            let [viewer, subject] = [stale.viewer, stale.subject].map(|id| self.snapshot().label(id));
            let what = format!("Node {viewer} still lists {subject} at an address that does not lead to it.");
            return Some((subject, what));
        }
        // Its peers' entries can all look right for a moment, between one attempt to connect and the next.
        self.misannounced().into_iter().find_map(|id| {
            let ip = self.node(id).ok()?.announced_ip("cluster-announce-ip")?;
            let subject = self.snapshot().label(id);
            let what = format!("Node {subject} announces {ip}, which does not lead to it.");
            Some((subject, what))
        })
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

    /// Has each member meet those that it lists at another address, and repoints the replicas.
    /// Only members are met, at addresses where they have answered us or a peer.
    ///
    /// Each shard comes first. Masters that meet tell each other whom they have missed, and so flag
    /// live masters as failed, whose replicas then take over with whatever keys they have.
    pub fn update_addresses(&mut self) -> Result<()> {
        let (mut places, before) = (self.places_as_reached()?, self.snapshot().clone());
        let shard = |id| before.member(id).map(|member| member.own().master.unwrap_or(id));
        self.update_entries(&before, &mut places, |entry| shard(entry.viewer) == shard(entry.subject))?;
        self.repoint_replicas()?;
        if !unconfirmed_entries(&before, self.snapshot(), &mut places).is_empty() {
            self.await_first_syncs()?;
        }
        self.update_entries(&before, &mut places, |_| true)?;
        // A replaced master and its replicas have only now heard of the successor, perhaps before they had its address.
        self.repoint_replicas()?;
        self.update_own_addresses(&places)?;
        // A node dials a new address at its next tick, and only then stops suspecting that peer.
        let mut wait = Wait::up_to(self.connector().settings().timeouts.connect);
        while self.snapshot().lost_by_peers().next().is_some() && wait.again() {
            self.refresh()?;
        }
        // A node that we have not read may have taken over from one that we have.
        if self.snapshot().absent.is_empty() { self.correct_epochs() } else { Ok(()) }
    }

    /// A replica that learns its master's new address by gossip goes on dialling the old one.
    fn repoint_replicas(&mut self) -> Result<()> {
        for replica in self.misdirected_replicas()? {
            if let Some(master) = self.member(replica)?.own().master {
                self.node(replica)?.replicate(master)?;
            }
        }
        Ok(())
    }

    /// The chosen replicas that could be elected although they have not synced since they started.
    /// That takes a validity factor of 0, or one that we could not read.
    pub fn electable_unsynced_replicas(
        &mut self,
        is_chosen: impl Fn(&Member) -> bool,
    ) -> Result<Vec<NodeId>, NodeError> {
        let states = self.try_on(
            |member| !member.is_master() && !member.own().never_fails_over() && is_chosen(member),
            |node, _| {
                let factor = node.setting::<u64>("cluster-slave-validity-factor")?;
                Ok(factor.is_none_or(|factor| factor == 0) && !node.link(None)?.has_synced())
            },
        )?;
        Ok(states.into_iter().filter(|&(_, is_electable)| is_electable).map(|(id, _)| id).collect())
    }

    fn await_first_syncs(&mut self) -> Result<()> {
        let snapshot = self.snapshot().clone();
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        let has_master =
            |member: &Member| member.own().master.is_some_and(|id| snapshot.member(id).is_some());
        while let Some(&replica) = self.electable_unsynced_replicas(has_master)?.first() {
            if !wait.again() {
                let what = format!(
                    "Replica {} has yet to sync, and might take over with old keys.",
                    snapshot.label(replica)
                );
                let next = "Run this again once it has synced, or set cluster-replica-no-failover yes on it meanwhile.";
                return Err(Problem::new(Code::ReplicaNotReady, what, next));
            }
        }
        Ok(())
    }

    fn update_entries(
        &mut self,
        before: &Snapshot,
        places: &mut HashMap<NodeId, Address>,
        is_chosen: impl Fn(&StaleEntry) -> bool,
    ) -> Result<()> {
        let mut met: HashMap<StaleEntry, Instant> = HashMap::new();
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        loop {
            let mut stale = unconfirmed_entries(before, self.snapshot(), places);
            stale.retain(&is_chosen);
            let Some(&first) = stale.first() else { return Ok(()) };
            let is_due = |entry: &StaleEntry| met.get(entry).is_none_or(|at| at.elapsed() > MEET_AGAIN_AFTER);
            let sent = self.introduce(stale.into_iter().filter(is_due).collect(), places)?;
            met.extend(sent.into_iter().map(|entry| (entry, Instant::now())));
            if !wait.again() {
                let viewer = self.snapshot().label(first.viewer);
                let what = format!("Node {viewer} does not get through to {}.", places[&first.subject]);
                let next = "The nodes must reach each other's bus ports at the addresses that you gave. \
                            Through a tunnel or NAT, give the nodes' own addresses, and add --map. \
                            Then run rejoin again.";
                return Err(Problem::new(Code::TimedOut, what, next));
            }
            self.refresh()?;
        }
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

    /// Has each viewer MEET its subject. Returns the pairs for which a MEET was sent.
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
            |node, member| match node.query_all::<Value>(&meets[&member.id()]) {
                // It is tried again, and a MEET from the other side does as well.
                Err(error) if error.is_transient() => Ok(()),
                outcome => outcome.map(drop),
            },
        )?;
        Ok(sent)
    }

    /// A lone node that was pinged at an earlier address keeps that as its own, until a MEET reaches it.
    pub(super) fn correct_own_addresses(&mut self, joined: &[NodeId]) -> Result<()> {
        let snapshot = self.snapshot();
        let mut members = joined.iter().filter_map(|&id| snapshot.member(id));
        if members.all(|member| snapshot.own_address_in_doubt(member).is_none()) {
            return Ok(());
        }
        let places = self.places_as_reached()?;
        self.update_own_addresses(&places)?;
        self.settle()
    }

    /// Has a peer meet each node that is wrong about its own address. Behind NAT a node never learns the
    /// address that its peers use, so this does not insist.
    fn update_own_addresses(&mut self, places: &HashMap<NodeId, Address>) -> Result<()> {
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
        let has_old_bus_port =
            |entry: &NodeEntry| now.member(subject).is_some_and(|it| entry.has_other_bus_port_than(it.own()));
        let elsewhere = silent
            .iter()
            .filter(|(_, entry)| entry.address.as_ref() != places.get(&subject) || has_old_bus_port(entry));
        unconfirmed.extend(elsewhere.map(|&(viewer, _)| StaleEntry { viewer, subject }));
    }
    unconfirmed
}
