//! Nodes joining, following and leaving.

use super::ClusterManager;
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::{Wait, command};
use crate::node::ClusterNode;
use crate::topology::{Capability, Member, NodeId};

impl ClusterManager {
    /// The keys of a master without slots. After an atomic migration a source clears its keys away in the
    /// background, so this waits while their number falls.
    pub fn keys_left_on(&mut self, id: NodeId) -> Result<u64> {
        if !self.member(id).is_ok_and(|member| member.is_master() && member.slots().is_empty()) {
            return Ok(0);
        }
        let node = self.node(id)?;
        let mut keys = node.info("keyspace")?.key_count();
        let mut wait = Wait::up_to(node.timeouts().connect);
        while keys > 0 && node.has(Capability::AtomicMigration)? && wait.again() {
            let before = std::mem::replace(&mut keys, node.info("keyspace")?.key_count());
            if keys < before {
                wait = Wait::up_to(node.timeouts().connect);
            }
        }
        Ok(keys)
    }

    /// Makes a node an empty master that no member knows. It is no member afterwards.
    ///
    /// It gets a new ID: the old one is banned for a minute, and a soft reset would leave it in its former shard.
    /// The others forget it first, since they could not tell later which node the old ID had been.
    pub fn reset(&mut self, id: NodeId) -> Result<()> {
        let mut node = self.new_connection(id)?;
        self.remove(id);
        self.forget(id)?;
        Ok(node.retry(|node| node.run(command!("CLUSTER", "RESET", "HARD")))?)
    }

    /// Like [`Self::reset`], for a node that a second run would not be told of. Gives a connection to it.
    ///
    /// The reset comes first, so a run that is killed in between leaves a dead ID, which the next run finds. A node
    /// that was only forgotten would go on replicating unseen, and Valkey would meet the others again. A soft reset
    /// will not do: a replica may then answer as a second master of its shard.
    pub fn prune(&mut self, id: NodeId) -> Result<ClusterNode> {
        let mut node = self.new_connection(id)?;
        node.retry(|node| node.run(command!("CLUSTER", "RESET", "HARD")))?;
        self.remove(id);
        self.forget(id).map(|()| node)
    }

    /// Has every member forget `id`, and confirms that none lists it.
    pub fn forget(&mut self, id: NodeId) -> Result<()> {
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        let lists_it = |member: &Member| member.view.get(id).is_some();
        loop {
            self.try_on(lists_it, |node, _| {
                match node.retry(|node| node.run(command!("CLUSTER", "FORGET", id))) {
                    // Newer servers pass the request on by gossip, which may get there first.
                    Err(error) if error.refusal().is_some_and(|text| text.contains("Unknown node")) => Ok(()),
                    outcome => outcome,
                }
            })?;
            self.refresh()?;
            let Some(member) = self.snapshot().members.iter().find(|member| lists_it(member)) else {
                return Ok(());
            };
            if !wait.again() {
                let what = format!("Node {} keeps learning of {id} again.", member.address);
                return Err(Problem::new(
                    Code::TimedOut,
                    what,
                    Remedy::run("Stop the removed node, then run", "del-node", &[id.as_str()]),
                ));
            }
        }
    }
}
