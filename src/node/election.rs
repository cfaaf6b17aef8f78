//! The node timeout, and what a node needs before and after an election.

use std::collections::HashSet;
use std::time::Duration;

use super::ClusterNode;
use crate::error::{Cause, NodeError};
use crate::net::{Wait, command};
use crate::topology::{Capability, NodeId};

/// A replica keeps the state of an election for four node timeouts, and at least this long.
const SHORTEST_ELECTION_DELAY: Duration = Duration::from_secs(4);

const NODE_TIMEOUT: &str = "cluster-node-timeout";

impl ClusterNode {
    pub const DEFAULT_NODE_TIMEOUT: Duration = Duration::from_secs(15);

    /// Its `cluster-node-timeout` in milliseconds, or `None` if it does not tell.
    pub fn configured_node_timeout(&mut self) -> Result<Option<u64>, NodeError> {
        self.setting(NODE_TIMEOUT)
    }

    /// Like [`Self::configured_node_timeout`], with the servers' default where it does not tell.
    pub fn node_timeout(&mut self) -> Result<Duration, NodeError> {
        // The bound keeps multiples of it from overflowing.
        let bounded = |milliseconds: u64| Duration::from_millis(milliseconds.min(u32::MAX.into()));
        Ok(self.configured_node_timeout()?.map_or(Self::DEFAULT_NODE_TIMEOUT, bounded))
    }

    /// Sets `cluster-node-timeout` until the node restarts.
    pub fn change_node_timeout(&mut self, milliseconds: u64) -> Result<(), NodeError> {
        self.run(command!("CONFIG", "SET", NODE_TIMEOUT, milliseconds))
    }

    /// Lowers the timeout once the pings that the node has sent are answered. An old ping that is still open
    /// would make it suspect that peer at once.
    pub fn lower_node_timeout(&mut self, milliseconds: u64) -> Result<(), NodeError> {
        let mut open: Option<HashSet<(NodeId, u64)>> = None;
        Wait::up_to(self.timeouts().wait).until(|_| {
            let view = self.retry(Self::view)?;
            let awaited =
                view.peers().filter(|peer| peer.ping_sent != 0 && peer.is_linked && !peer.is_suspected());
            let now = HashSet::from_iter(awaited.map(|peer| (peer.id, peer.ping_sent)));
            open = Some(open.take().map_or_else(|| now.clone(), |open| &open & &now));
            Ok::<_, NodeError>(open.iter().all(HashSet::is_empty))
        })?;
        self.retry(|node| node.change_node_timeout(milliseconds))
    }

    /// Sets `cluster-node-timeout`. The inner result is that of saving it to the node's configuration file.
    pub fn set_node_timeout(&mut self, milliseconds: u32) -> Result<Result<(), NodeError>, NodeError> {
        self.change_node_timeout(milliseconds.into())?;
        if let Some(other) = self.configured_node_timeout()?.filter(|&now| now != u64::from(milliseconds)) {
            return Err(self.error(Cause::Malformed(format!("its timeout is {other} after being set"))));
        }
        Ok(self.run(command!("CONFIG", "REWRITE")))
    }

    /// How long this replica must rest before it can stand for election. Asked sooner, it would count its
    /// last election's votes again, serve under their old epoch, and be deposed with the writes it took.
    pub fn election_delay(&mut self) -> Result<Duration, NodeError> {
        if !self.has(Capability::ReusesElectionVotes)? {
            return Ok(Duration::ZERO);
        }
        if self.has_stood_for_election()? == Some(false) {
            return Ok(Duration::ZERO);
        }
        // No server tells when that was. But if it won, its link to its present master is younger.
        let link = self.optional::<String>(command!("CLIENT", "LIST", "TYPE", "master"))?.unwrap_or_default();
        let age = link.split(' ').find_map(|field| field.strip_prefix("age=")?.parse().ok()).unwrap_or(0u64);
        let rest = (self.node_timeout()? * 4).max(SHORTEST_ELECTION_DELAY);
        // The age is a difference of whole seconds.
        Ok(rest.saturating_sub(Duration::from_secs(age.saturating_sub(1))))
    }

    /// Whether this replica's server would let a coordinated failover run out, because its master has sent it
    /// nothing yet.
    pub fn is_stuck_at_offset_zero(&mut self) -> Result<bool, NodeError> {
        if !self.has(Capability::NoFailoverAtOffsetZero)? {
            return Ok(false);
        }
        let own = self.info("replication")?;
        Ok(own.is_master_link_up() && own.get::<u64>("slave_repl_offset") == Some(0))
    }

    /// Lets a former master's clients go on. Early releases of Redis 6.2 keep a master paused for 10 s though
    /// it has handed over: its writers hang, and it applies nothing from its successor. Later ones have ended
    /// the pause by themselves.
    pub fn end_failover_pause(&mut self) -> Result<(), NodeError> {
        // While it takes itself for a master, it would accept the held writes, and then lose them.
        if self.has(Capability::LongFailoverPause)? && !self.view()?.own().is_master() {
            self.optional::<()>(command!("CLIENT", "UNPAUSE"))?;
        }
        Ok(())
    }
}
