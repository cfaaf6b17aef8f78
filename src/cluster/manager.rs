//! All nodes of one cluster, and the latest snapshot of them.

use std::collections::HashMap;
use std::time::Duration;

use super::arrivals::Arrivals;
use super::big_keys::KeySearch;
use super::copies::TwinSearch;
use super::reading::read_member;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::{Connector, Timeouts, Wait, in_parallel};
use crate::node::ClusterNode;
use crate::topology::{Absent, Address, Contact, Lookup, Member, NodeEntry, NodeId, NodeName, Snapshot};

pub struct ClusterManager {
    connector: Connector,
    /// In the order of the snapshot's members.
    nodes: Vec<ClusterNode>,
    pub(super) snapshot: Snapshot,
    /// Why absent nodes could not be read. One that has no address, or that answered, has none.
    errors: HashMap<NodeId, NodeError>,
    /// For members that have been asked: the host of the cluster bus, if it is not the listed one.
    pub(super) bus_hosts: HashMap<NodeId, Option<String>>,
    pub(super) arrivals: Arrivals,
    pub(super) key_searches: HashMap<NodeId, KeySearch>,
    pub(super) twin_search: TwinSearch,
}

impl ClusterManager {
    pub fn empty(connector: &Connector) -> Self {
        Self {
            connector: connector.clone(),
            nodes: Vec::new(),
            snapshot: Snapshot::default(),
            errors: HashMap::new(),
            bus_hosts: HashMap::new(),
            arrivals: Arrivals::default(),

            key_searches: HashMap::new(),
            twin_search: TwinSearch::default(),
        }
    }

    pub fn add(&mut self, node: ClusterNode, member: Member) {
        self.arrivals.note_member(&member);
        self.keep(node, member);
    }

    fn keep(&mut self, node: ClusterNode, member: Member) {
        self.drop_absence(member.id());
        self.nodes.push(node);
        self.snapshot.members.push(member);
    }

    pub fn remove(&mut self, id: NodeId) -> Option<(ClusterNode, Member)> {
        self.drop_absence(id);
        let position = self.position(id)?;
        Some((self.nodes.remove(position), self.snapshot.members.remove(position)))
    }

    fn drop_absence(&mut self, id: NodeId) {
        self.errors.remove(&id);
        self.snapshot.absent.retain(|absent| absent.id() != id);
    }

    /// Records that a node could not be read. A node that was absent before keeps the time at which we first
    /// missed it.
    pub(super) fn mark_absent(&mut self, entry: NodeEntry, contact: Contact, error: Option<NodeError>) {
        let id = entry.id;
        self.bus_hosts.remove(&id);
        self.errors.remove(&id);
        self.errors.extend(error.map(|error| (id, error)));
        match self.snapshot.absent.iter_mut().find(|absent| absent.id() == id) {
            Some(absent) => *absent = Absent { entry, contact, ..*absent },
            None => self.snapshot.absent.push(Absent {
                was_failed: entry.is_failed(),
                entry,
                contact,
                first_pong: u64::MAX,
            }),
        }
    }

    /// Notes when the members last heard from each newly absent node. To be called once the members' views
    /// are as new as the absences.
    pub(super) fn note_first_pongs(&mut self) {
        for position in 0..self.snapshot.absent.len() {
            if self.snapshot.absent[position].first_pong == u64::MAX {
                self.snapshot.absent[position].first_pong =
                    self.snapshot.last_pong(self.snapshot.absent[position].id());
            }
        }
    }

    /// Reads the cluster again. A node that no longer answers becomes absent, and one that has come
    /// back or has joined becomes a member.
    pub fn refresh(&mut self) -> Result<(), NodeError> {
        self.reread_members()?;
        self.admit_arrivals()
    }

    /// The one way to wait for a cluster: asks `is_done` of the present snapshot, and then of new ones, until it says
    /// yes. It may help things along. False if the time runs out first.
    pub fn wait_until(
        &mut self,
        limit: Duration,
        mut is_done: impl FnMut(&mut Self, Duration) -> Result<bool>,
    ) -> Result<bool> {
        let mut is_fresh = true;
        Wait::up_to(limit).until(|wait| {
            if !std::mem::take(&mut is_fresh) {
                self.refresh()?;
            }
            is_done(self, wait.elapsed())
        })
    }

    /// Like [`Self::wait_until`], for a condition on the snapshot alone.
    pub fn wait_for(&mut self, limit: Duration, holds: impl Fn(&Snapshot) -> bool) -> Result<bool> {
        self.wait_until(limit, |cluster, _| Ok(holds(&cluster.snapshot)))
    }

    pub fn timeouts(&self) -> Timeouts {
        self.connector.settings().timeouts
    }

    pub fn reread_members(&mut self) -> Result<(), NodeError> {
        let outcomes = self.on_each(|node, member| read_member(node, Some(member.id())));
        if let Some(error) =
            outcomes.iter().find_map(|it| it.as_ref().err().filter(|error| error.is_out_of_files()))
        {
            return Err(error.clone());
        }
        let before =
            std::mem::take(&mut self.nodes).into_iter().zip(std::mem::take(&mut self.snapshot.members));
        let mut last_error = None;
        for ((node, old), outcome) in before.zip(outcomes) {
            match outcome {
                Ok(member) => self.keep(node, member),
                Err(error) => {
                    last_error = Some(error.clone());
                    self.mark_absent(old.own().clone(), error.contact(), Some(error));
                }
            }
        }
        self.note_first_pongs();
        match last_error.or_else(|| self.errors.values().next().cloned()) {
            Some(error) if self.nodes.is_empty() => Err(error),
            _ => Ok(()),
        }
    }

    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Why an absent node could not be read, if we dialled it and failed.
    pub fn error_of(&self, id: NodeId) -> Option<&NodeError> {
        self.errors.get(&id)
    }

    fn position(&self, id: NodeId) -> Option<usize> {
        self.snapshot.members.iter().position(|member| member.id() == id)
    }

    fn require(&self, id: NodeId) -> Result<usize> {
        self.position(id).ok_or_else(|| match self.error_of(id) {
            Some(error) => error.clone().into(),
            None => Problem::new(Code::NodeUnread, self.snapshot.describe_unread(id), Remedy::doctor("Run")),
        })
    }

    /// The node, or why it is absent.
    pub fn node(&mut self, id: NodeId) -> Result<&mut ClusterNode> {
        self.require(id).map(|position| &mut self.nodes[position])
    }

    pub fn member(&self, id: NodeId) -> Result<&Member> {
        self.require(id).map(|position| &self.snapshot.members[position])
    }

    /// The node on a connection of its own, for another thread.
    pub fn new_connection(&self, id: NodeId) -> Result<ClusterNode> {
        self.require(id).map(|position| self.nodes[position].new_connection())
    }

    /// Runs `work` on every member at once; the results are in node order.
    pub fn on_each<R: Send>(&mut self, work: impl Fn(&mut ClusterNode, &Member) -> R + Sync) -> Vec<R> {
        in_parallel(self.nodes.iter_mut().zip(&self.snapshot.members), |(node, member)| work(node, member))
    }

    /// Runs `work` on every chosen member at once, and gives the first failure if any fails.
    pub fn try_on<R: Send>(
        &mut self,
        chosen: impl Fn(&Member) -> bool,
        work: impl Fn(&mut ClusterNode, &Member) -> Result<R, NodeError> + Sync,
    ) -> Result<Vec<(NodeId, R)>, NodeError> {
        let nodes = self.nodes.iter_mut().zip(&self.snapshot.members).filter(|(_, member)| chosen(member));
        in_parallel(nodes, |(node, member)| Ok((member.id(), work(node, member)?))).into_iter().collect()
    }

    /// Each master's keys, in all databases.
    pub fn key_totals(&mut self) -> Result<Vec<(NodeId, u64)>, NodeError> {
        self.try_on(Member::is_master, |node, _| node.key_total())
    }

    /// Tries a host name's IP addresses too, since nodes are listed by IP.
    pub fn look_up(&self, name: &NodeName) -> Lookup {
        let by_ip = || {
            let candidates = self.connector.resolve(&name.address()?).ok()?;
            let addresses =
                candidates.iter().map(|found| Address { host: found.ip().to_string(), port: found.port() });
            addresses
                .map(|address| self.snapshot.look_up_address(&address))
                .find(|found| *found != Lookup::Unknown)
        };
        match name.look_up(&self.snapshot) {
            Lookup::Unknown => by_ip().unwrap_or(Lookup::Unknown),
            found => found,
        }
    }
}
