//! Nodes joining, following and leaving.

use redis::Value;

use super::{Cause, ClusterManager, ClusterNode, NodeError, Wait, command};
use crate::problem::Problem;
use crate::topology::{Member, NodeId, SlotSet};

/// What keeps a node from joining a cluster as a new one.
#[derive(Debug, Clone)]
pub struct Baggage {
    pub peers: usize,
    pub slots: SlotSet,
    pub keys: u64,
    pub is_replica: bool,
}

impl Baggage {
    pub fn of(node: &mut ClusterNode, member: &Member) -> Result<Self, NodeError> {
        Ok(Self {
            peers: member.view.peers().count(),
            slots: member.slots().clone(),
            keys: node.info("keyspace")?.key_count(),
            is_replica: !member.is_master(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.peers == 0 && self.slots.is_empty() && self.keys == 0
    }
}

/// What becomes of a removed node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Farewell {
    Shutdown,
    Reset,
}

impl ClusterNode {
    pub fn add_slots(&mut self, slots: &SlotSet) -> Result<(), NodeError> {
        if slots.is_empty() {
            return Ok(());
        }
        self.run(command!("CLUSTER", "ADDSLOTS", slots.iter().collect::<Vec<_>>()))
    }

    /// A node that was in a cluster before refuses; gossip then settles any collision.
    pub fn offer_epoch(&mut self, epoch: usize) -> Result<(), NodeError> {
        self.optional::<Value>(command!("CLUSTER", "SET-CONFIG-EPOCH", epoch)).map(drop)
    }

    pub fn replicate(&mut self, master: NodeId) -> Result<(), NodeError> {
        self.persist(|node| node.run(command!("CLUSTER", "REPLICATE", master)))
    }

    /// Repeats a step that is safe to repeat, through failures that pass.
    pub fn persist<T>(
        &mut self,
        mut step: impl FnMut(&mut Self) -> Result<T, NodeError>,
    ) -> Result<T, NodeError> {
        let mut wait = Wait::up_to(self.timeouts().wait);
        loop {
            match step(self) {
                Err(error) if error.is_passing() && wait.again() => {}
                outcome => return outcome,
            }
        }
    }

    pub fn take_leave(&mut self, farewell: Farewell) -> anyhow::Result<()> {
        if farewell == Farewell::Shutdown {
            // A server that shuts down just hangs up; the PING rules out that it had done so before.
            self.persist(|node| node.run(command!("PING")))?;
            return match self.run(command!("SHUTDOWN")) {
                Ok(()) | Err(NodeError { cause: Cause::Dropped(_), .. }) => Ok(()),
                Err(error) => Err(error.into()),
            };
        }
        self.persist(|node| node.run(command!("CLUSTER", "RESET", "SOFT")))?;
        if self.view()?.peers().next().is_some() {
            let what = format!("Node {} knows other nodes again after its reset.", self.address());
            return Err(Problem::new(
                what,
                "Something is meeting it; stop that, then run CLUSTER RESET SOFT on it.",
            )
            .into());
        }
        Ok(())
    }
}

impl ClusterManager {
    /// Has every member forget `id`, and confirms that none lists it.
    pub fn forget(&mut self, id: NodeId) -> anyhow::Result<()> {
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        let lists_it = |member: &Member| member.view.get(id).is_some();
        loop {
            self.try_on(lists_it, |node, _| {
                match node.persist(|node| node.run(command!("CLUSTER", "FORGET", id))) {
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
                return Err(Problem::new(what, "Stop the removed node, then run del-node again.").into());
            }
        }
    }
}
