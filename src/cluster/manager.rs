//! All nodes of one cluster, and the latest snapshot of them.

use super::{Cause, ClusterNode, Connector, NodeError, Wait, command, in_parallel};
use crate::problem::Problem;
use crate::topology::{Address, Lookup, Member, NodeEntry, NodeId, NodeName, Snapshot};

/// Why a listed node is not among the members.
#[derive(Debug, Clone)]
pub struct Absence {
    pub id: NodeId,
    pub is_flagged_failed: bool,
    /// `None` if it has no address, or answers although the cluster holds it to have failed.
    pub error: Option<NodeError>,
}

pub struct ClusterManager {
    connector: Connector,
    /// In the order of the snapshot's members.
    nodes: Vec<ClusterNode>,
    snapshot: Snapshot,
    absences: Vec<Absence>,
}

impl ClusterManager {
    pub fn empty(connector: &Connector) -> Self {
        Self {
            connector: connector.clone(),
            nodes: Vec::new(),
            snapshot: Snapshot::default(),
            absences: Vec::new(),
        }
    }

    /// Reads the entry node, then all of its peers at once.
    pub fn load(connector: &Connector, entry: &Address) -> Result<Self, NodeError> {
        let mut cluster = Self::empty(connector);
        let mut node = connector.node(entry.clone());
        let member = read_member(&mut node, None)?;
        let peers: Vec<NodeEntry> = member.view.peers().cloned().collect();
        cluster.add(node, member);

        let outcomes = in_parallel(&peers, |peer| {
            let mut node = connector.node(peer.address.clone()?);
            Some(read_member(&mut node, Some(peer.id)).map(|member| (node, member)))
        });
        for (peer, outcome) in peers.into_iter().zip(outcomes) {
            match outcome {
                Some(Ok((node, member))) if !peer.is_failed() => cluster.add(node, member),
                outcome => cluster.mark_absent(peer, outcome.and_then(Result::err)),
            }
        }
        Ok(cluster)
    }

    /// Reads a node that is to join, without making it a member.
    pub fn meet(connector: &Connector, address: &Address) -> Result<(ClusterNode, Member), NodeError> {
        let mut node = connector.node(address.clone());
        read_member(&mut node, None).map(|member| (node, member))
    }

    pub fn add(&mut self, node: ClusterNode, member: Member) {
        self.nodes.push(node);
        self.snapshot.members.push(member);
    }

    pub fn remove(&mut self, id: NodeId) -> Option<(ClusterNode, Member)> {
        self.absences.retain(|absence| absence.id != id);
        self.snapshot.absent.retain(|entry| entry.id != id);
        let position = self.position(id)?;
        Some((self.nodes.remove(position), self.snapshot.members.remove(position)))
    }

    fn mark_absent(&mut self, entry: NodeEntry, error: Option<NodeError>) {
        self.absences.push(Absence { id: entry.id, is_flagged_failed: entry.is_failed(), error });
        self.snapshot.absent.push(entry);
    }

    /// Reads the members again. One that no longer answers becomes absent, and is not tried again.
    pub fn refresh(&mut self) -> Result<(), NodeError> {
        let outcomes = self.on_each(|node, member| read_member(node, Some(member.id())));
        let before =
            std::mem::take(&mut self.nodes).into_iter().zip(std::mem::take(&mut self.snapshot.members));
        for ((node, old), outcome) in before.zip(outcomes) {
            match outcome {
                Ok(member) => self.add(node, member),
                Err(error) => self.mark_absent(old.own().clone(), Some(error)),
            }
        }
        match self.absences.iter().rev().find_map(|absence| absence.error.as_ref()) {
            Some(error) if self.nodes.is_empty() => Err(error.clone()),
            _ => Ok(()),
        }
    }

    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub fn absences(&self) -> &[Absence] {
        &self.absences
    }

    fn position(&self, id: NodeId) -> Option<usize> {
        self.snapshot.members.iter().position(|member| member.id() == id)
    }

    fn require(&self, id: NodeId) -> anyhow::Result<usize> {
        self.position(id).ok_or_else(|| match self.absences.iter().find(|absence| absence.id == id) {
            Some(Absence { error: Some(error), .. }) => error.clone().into(),
            _ => Problem::new(
                format!("Node {} is down.", self.snapshot.label(id)),
                "Start it, then run check.",
            )
            .into(),
        })
    }

    /// The node, or why it is absent.
    pub fn node(&mut self, id: NodeId) -> anyhow::Result<&mut ClusterNode> {
        self.require(id).map(|position| &mut self.nodes[position])
    }

    pub fn member(&self, id: NodeId) -> anyhow::Result<&Member> {
        self.require(id).map(|position| &self.snapshot.members[position])
    }

    /// The node on a connection of its own, for another thread.
    pub fn twin(&self, id: NodeId) -> anyhow::Result<ClusterNode> {
        self.require(id).map(|position| self.nodes[position].twin())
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

impl ClusterNode {
    /// DBSIZE leaves out keys that an atomic migration has yet to hand over or to clear away.
    pub fn key_total(&mut self) -> Result<u64, NodeError> {
        self.select(0)?;
        let others = self.info("keyspace")?.databases().split_off(&1).into_values();
        Ok(others.fold(self.query(command!("DBSIZE"))?, u64::saturating_add))
    }
}

/// A replica answers LOADING for a moment at the end of each sync, and a connection may just have
/// been cut: neither makes the node absent.
fn read_member(node: &mut ClusterNode, expected: Option<NodeId>) -> Result<Member, NodeError> {
    let mut wait = Wait::up_to(node.timeouts().connect);
    let mut may_reconnect = true;
    loop {
        match try_read_member(node, expected) {
            Err(error) if error.code() == Some("LOADING") && wait.again() => {}
            Err(NodeError { cause: Cause::Dropped(_) | Cause::MayExpectTls, .. }) if may_reconnect => {
                may_reconnect = false
            }
            outcome => return outcome,
        }
    }
}

fn try_read_member(node: &mut ClusterNode, expected: Option<NodeId>) -> Result<Member, NodeError> {
    let mut member = Member::new(node.address().clone(), node.view()?);
    if expected.is_some_and(|id| id != member.id()) {
        return Err(node.error(Cause::Replaced(member.id())));
    }
    if member.is_master() {
        member.jobs = node.active_jobs()?;
    }
    Ok(member)
}
