//! Sends commands on keys to whichever node serves them: in a cluster, or on one standalone server.

mod batch;
mod dispatch;
mod shares;

use std::collections::BTreeSet;

use redis::{FromRedisValue, Value};

use self::shares::Shares;
use super::ClusterManager;
use crate::error::{Cause, NodeError};
use crate::net::{Connector, Retry, command};
use crate::node::{ClusterNode, Reply, RestartWatch};
use crate::topology::{Address, Capability, SLOT_COUNT, Slot, SlotSet};

pub use batch::Batch;

pub struct Router {
    connector: Connector,
    is_cluster: bool,
    database: u32,
    nodes: Vec<RoutedNode>,
    /// Positions in `nodes`, by slot.
    owners: Vec<Option<usize>>,
    is_no_touch: bool,
    shares: Option<Shares>,
}

struct RoutedNode {
    node: ClusterNode,
    restarts: RestartWatch,
}

impl Router {
    fn new(connector: &Connector, is_cluster: bool) -> Self {
        Self {
            connector: connector.clone(),
            is_cluster,
            database: 0,
            nodes: Vec::new(),
            owners: vec![None; SLOT_COUNT],
            is_no_touch: false,
            shares: None,
        }
    }

    pub fn standalone(connector: &Connector, address: &Address) -> Self {
        let mut router = Self::new(connector, false);
        router.owners = vec![Some(router.index_of(address)); SLOT_COUNT];
        router
    }

    pub fn of_cluster(cluster: &ClusterManager) -> Self {
        let mut router = Self::new(cluster.connector(), true);
        for master in cluster.snapshot().masters() {
            let index = router.index_of(&master.address);
            master.slots().iter().for_each(|slot| router.owners[slot.index()] = Some(index));
        }
        router
    }

    /// The same servers and database, on connections of its own.
    pub fn new_connections(&self) -> Self {
        let node = |known: &RoutedNode| RoutedNode {
            node: known.node.new_connection(),
            restarts: RestartWatch::default(),
        };
        Self {
            connector: self.connector.clone(),
            nodes: self.nodes.iter().map(node).collect(),
            owners: self.owners.clone(),
            shares: self.shares.clone(),
            ..*self
        }
    }

    /// Has our reads leave the keys' LRU and LFU data alone. False if a master does not allow that.
    pub fn leave_usage_alone(&mut self) -> Result<bool, NodeError> {
        let turn_on = |node: &mut ClusterNode| {
            Ok(node.has(Capability::NoTouch)?
                && node.optional::<Value>(command!("CLIENT", "NO-TOUCH", "ON"))?.is_some())
        };
        let answers = self.ask_masters(turn_on)?;
        self.is_no_touch = answers.contains(&true);
        self.nodes.iter_mut().for_each(|known| known.node.is_no_touch = self.is_no_touch);
        Ok(!answers.contains(&false))
    }

    /// Has this router, and those made from it, leave each server's clients their share of its time.
    pub fn yield_to_clients(&mut self, max_load: Option<f64>) {
        self.shares.get_or_insert_with(|| Shares::new(max_load));
    }

    /// Pauses for what another connection to one of its servers has taken of that server's time.
    pub fn give_way(&self, node: &mut ClusterNode) -> Result<(), NodeError> {
        self.shares.iter().try_for_each(|shares| shares.give_way(node))
    }

    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    pub fn is_cluster(&self) -> bool {
        self.is_cluster
    }

    pub fn database(&self) -> u32 {
        self.database
    }

    pub fn select(&mut self, database: u32) -> Result<(), NodeError> {
        self.database = database;
        self.masters().iter().try_for_each(|master| self.node(master).map(drop))
    }

    fn index_of(&mut self, address: &Address) -> usize {
        self.nodes.iter().position(|known| known.node.address() == address).unwrap_or_else(|| {
            let mut node = self.connector.node(address.clone());
            node.is_no_touch = self.is_no_touch;
            self.nodes.push(RoutedNode { node, restarts: RestartWatch::default() });
            self.nodes.len() - 1
        })
    }

    /// The connection to a node, in the selected database.
    pub fn node(&mut self, address: &Address) -> Result<&mut ClusterNode, NodeError> {
        let index = self.index_of(address);
        self.open(index)
    }

    /// A further connection to a node, in the selected database.
    pub fn new_connection_to(&self, address: &Address) -> ClusterNode {
        self.connector.node(address.clone()).in_database(self.database)
    }

    fn open(&mut self, index: usize) -> Result<&mut ClusterNode, NodeError> {
        let RoutedNode { node, restarts } = &mut self.nodes[index];
        self.shares.iter().try_for_each(|shares| shares.give_way(node))?;
        if restarts.run_id().is_none() {
            restarts.has_restarted(node)?;
        }
        node.select(self.database).map(|()| node)
    }

    fn serving(&self) -> BTreeSet<usize> {
        self.owners.chunk_by(PartialEq::eq).filter_map(|run| run[0]).collect()
    }

    /// The nodes that serve slots, as far as is known.
    pub fn masters(&self) -> Vec<Address> {
        self.serving().into_iter().map(|index| self.nodes[index].node.address().clone()).collect()
    }

    /// The processes of those masters that it has sent anything to.
    pub fn run_ids_of_masters(&self) -> impl Iterator<Item = &str> {
        self.serving().into_iter().filter_map(|index| self.nodes[index].restarts.run_id())
    }

    pub fn owner_of(&self, key: &[u8]) -> Option<&Address> {
        self.owners[Slot::of_key(key).index()].map(|index| self.nodes[index].node.address())
    }

    /// Whether the two have a server process in common, whatever they call it.
    pub fn overlaps(&mut self, other: &mut Router) -> Result<bool, NodeError> {
        self.select(self.database)?;
        other.select(other.database)?;
        let is_shared =
            |id: &str| !id.is_empty() && other.nodes.iter().any(|known| known.restarts.run_id() == Some(id));
        Ok(self.nodes.iter().filter_map(|known| known.restarts.run_id()).any(is_shared))
    }

    /// A node that has restarted or gone since the last call, and so may have lost writes.
    pub fn take_restart(&mut self) -> Option<Address> {
        let mut restarted = None;
        for RoutedNode { node, restarts } in &mut self.nodes {
            if restarts.has_restarted_or_gone(node) {
                restarted = Some(node.address().clone());
            }
        }
        restarted
    }

    /// Like [`Self::take_restart`], as a failure.
    pub fn require_no_restart(&mut self) -> Result<(), NodeError> {
        self.take_restart().map_or(Ok(()), |address| Err(NodeError { address, cause: Cause::Restarted }))
    }

    /// Repeats `step` through failures that pass, while `has_hope`. The owners are learnt again between
    /// two tries, since a dead master never answers, but its successor does.
    pub fn retry<T>(
        &mut self,
        has_hope: impl Fn(&Self) -> bool,
        mut step: impl FnMut(&mut Self) -> Result<T, NodeError>,
    ) -> Result<T, NodeError> {
        let mut retry = Retry::up_to(self.connector.settings().timeouts.wait);
        loop {
            match step(self) {
                Err(error) if error.is_transient() && has_hope(self) && retry.after(&error) => {
                    _ = self.refresh()
                }
                outcome => return outcome,
            }
        }
    }

    /// Asks each node that serves slots, as they are now.
    pub fn ask_masters<T>(
        &mut self,
        question: impl Fn(&mut ClusterNode) -> Result<T, NodeError>,
    ) -> Result<Vec<T>, NodeError> {
        let ask = |router: &mut Self| {
            router.refresh()?;
            router.masters().iter().map(|master| question(router.node(master)?)).collect()
        };
        self.retry(|_| true, ask)
    }

    /// Like [`Self::ask_masters`], with each one's address.
    pub fn ask_masters_by_address<T>(
        &mut self,
        question: impl Fn(&mut ClusterNode) -> Result<T, NodeError>,
    ) -> Result<Vec<(Address, T)>, NodeError> {
        self.ask_masters(|node| Ok((node.address().clone(), question(node)?)))
    }

    pub fn is_any_master(
        &mut self,
        question: impl Fn(&mut ClusterNode) -> Result<bool, NodeError>,
    ) -> Result<bool, NodeError> {
        Ok(self.ask_masters(question)?.contains(&true))
    }

    /// Learns the owners again from the first node that answers.
    pub fn refresh(&mut self) -> Result<(), NodeError> {
        let mut outcome = Ok(());
        let mut nodes = Vec::from_iter(0..if self.is_cluster { self.nodes.len() } else { 0 });
        // A former master may be frozen, and would cost a timeout each time.
        let serving = self.serving();
        nodes.sort_by_key(|index| !serving.contains(index));
        for index in nodes {
            outcome = self.nodes[index].node.view().map(|view| {
                for entry in view.nodes().filter(|entry| entry.is_master() && !entry.slots.is_empty()) {
                    let owner = if entry.id == view.own().id {
                        Some(index)
                    } else {
                        self.index_listed_as(entry.address.as_ref(), &entry.slots)
                    };
                    entry.slots.iter().for_each(|slot| self.owners[slot.index()] = owner);
                }
            });
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    fn index_listed_as(&mut self, address: Option<&Address>, slots: &SlotSet) -> Option<usize> {
        address.map(|address| self.index_of(address)).or_else(|| self.owners[slots.iter().next()?.index()])
    }

    pub fn convert<T: FromRedisValue>(&self, reply: Reply) -> Result<T, NodeError> {
        self.nodes[0].node.convert(reply)
    }
}
