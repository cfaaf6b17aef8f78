//! Finds the nodes that come back, or join, while a command runs.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::ClusterManager;
use crate::error::NodeError;
use crate::net::in_parallel;
use crate::topology::{Contact, Member, NodeEntry, NodeId, Snapshot};

/// The least time between two tries at absent nodes.
const LEAST_PAUSE: Duration = Duration::from_secs(1);
/// A pause is this many times as long as the last try took, so nodes that time out cost little.
const PAUSE_PER_TRY: u32 = 10;

#[derive(Default)]
pub(super) struct Arrivals {
    /// Every node that a member has listed so far. One that we removed, or chose not to read, is not new.
    listed: HashSet<NodeId>,
    /// Nodes that we once read, or that their peers have missed too. A timeout on any other means
    /// that it is out of our reach.
    may_return: HashSet<NodeId>,
    next_try: Option<Instant>,
}

impl Arrivals {
    pub(super) fn note_member(&mut self, member: &Member) {
        self.listed.extend(member.view.nodes().map(|entry| entry.id));
        self.may_return.insert(member.id());
    }

    /// The new nodes that most members list. A single member may have been moved to another cluster.
    fn take_joined(&mut self, snapshot: &Snapshot) -> Vec<NodeEntry> {
        let is_known_to_most = |id| snapshot.entries_about(id).count() * 2 > snapshot.members.len();
        let listed = snapshot.members.iter().flat_map(|member| member.view.peers());
        listed
            .filter(|entry| {
                !self.listed.contains(&entry.id) && is_known_to_most(entry.id) && self.listed.insert(entry.id)
            })
            .cloned()
            .collect()
    }

    /// The absent nodes that their peers are in contact with, and that we have a chance to read.
    fn returned(&mut self, snapshot: &Snapshot) -> Vec<NodeEntry> {
        let mut returned = Vec::new();
        for absent in &snapshot.absent {
            let id = absent.id();
            if !snapshot.is_trusted(id) {
                self.may_return.insert(id);
                continue;
            }
            let has_a_chance = match absent.contact {
                Contact::RefusesLogin | Contact::RefusesTls => false,
                Contact::Silent | Contact::NoRoute => self.may_return.contains(&id),
                _ => true,
            };
            returned.extend(
                snapshot.entries_about(id).find(|entry| has_a_chance && entry.is_in_contact()).cloned(),
            );
        }
        returned
    }
}

impl ClusterManager {
    /// Makes members of the nodes that have joined, and of those that are back.
    pub(super) fn admit_arrivals(&mut self) -> Result<(), NodeError> {
        let (mut arrivals, started) = (std::mem::take(&mut self.arrivals), Instant::now());
        let (joined, mut returned) =
            (arrivals.take_joined(self.snapshot()), arrivals.returned(self.snapshot()));
        returned.retain(|_| started >= *arrivals.next_try.get_or_insert(started + LEAST_PAUSE));
        self.arrivals = arrivals;
        if joined.is_empty() && returned.is_empty() {
            return Ok(());
        }
        // A full read would wait for a node that is still loading.
        let is_ready = |entry: NodeEntry| {
            let state = self.connector().node(entry.address.clone()?).fail_if_loading();
            state.err().is_none_or(|error| error.is_denied()).then_some(entry)
        };
        let ready = in_parallel(returned, is_ready).into_iter().flatten();
        let outcome = self.read_listed(ready.chain(joined).collect());
        self.arrivals.next_try = Some(Instant::now() + LEAST_PAUSE.max(started.elapsed() * PAUSE_PER_TRY));
        outcome
    }
}

#[cfg(test)]
mod tests {
    use testbed::{Cluster, Flavour, Setup, eventually};

    use super::*;
    use crate::net::Connector;

    fn manager_of(cluster: &Cluster) -> ClusterManager {
        ClusterManager::load(&Connector::for_tests(), &cluster.entry().parse().unwrap()).unwrap()
    }

    fn await_member(manager: &mut ClusterManager, id: NodeId) {
        eventually("the manager finds the node", || manager.refresh().is_ok() && manager.member(id).is_ok());
    }

    #[test]
    fn a_node_that_returns_or_joins_becomes_a_member_and_a_removed_one_does_not() {
        let mut cluster = Cluster::standard();
        let (mut manager, id) = (manager_of(&cluster), cluster[2].id().parse().unwrap());
        cluster[2].kill();
        manager.refresh().unwrap();
        assert!(manager.snapshot().absent(id).is_some());
        cluster[2].start();
        await_member(&mut manager, id);

        manager.remove(id);
        let newcomer = Setup::default().start();
        cluster[0].run(&format!("cluster meet 127.0.0.1 {}", newcomer.port.number));
        await_member(&mut manager, newcomer.id().parse().unwrap());
        assert_eq!((manager.snapshot().members.len(), manager.snapshot().absent.len()), (3, 0));
    }

    #[test]
    #[ignore = "needs valkey-8.0, valkey-9.1"]
    fn an_upgrade_between_two_looks_shows_in_the_version() {
        let mut cluster = Cluster::thirds(&Setup::of(Flavour::named("valkey-8.0")), &[]);
        let (mut manager, id) = (manager_of(&cluster), cluster[2].id().parse().unwrap());
        assert_eq!(manager.node(id).unwrap().capabilities().unwrap().rdb_version(), Some(11));
        cluster[2].kill();
        cluster[2].setup.flavour = Flavour::named("valkey-9.1");
        cluster[2].start();
        await_member(&mut manager, id);
        assert_eq!(manager.node(id).unwrap().capabilities().unwrap().rdb_version(), Some(80));
    }
}
