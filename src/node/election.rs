//! What a node needs before and after an election.

use std::time::Duration;

use super::{ClusterNode, Info};
use crate::error::NodeError;
use crate::net::command;
use crate::topology::Capability;

/// A replica keeps the state of an election for four node timeouts, and at least this long.
const SHORTEST_ELECTION_DELAY: Duration = Duration::from_secs(4);

impl ClusterNode {
    /// How long this replica must rest before it can stand for election. Asked sooner, it would count its
    /// last election's votes again, serve under their old epoch, and be deposed with the writes it took.
    pub fn election_delay(&mut self) -> Result<Duration, NodeError> {
        if !self.has(Capability::ReusesElectionVotes)? {
            return Ok(Duration::ZERO);
        }
        let state = self.optional::<Info>(command!("CLUSTER", "INFO"))?;
        if state
            .is_some_and(|state| state.get::<u64>("cluster_stats_messages_auth-req_sent").unwrap_or(0) == 0)
        {
            return Ok(Duration::ZERO);
        }
        // No server tells when that was. But if it won, its link to its present master is younger.
        let link = self.optional::<String>(command!("CLIENT", "LIST", "TYPE", "master"))?.unwrap_or_default();
        let age = link.split(' ').find_map(|field| field.strip_prefix("age=")?.parse().ok()).unwrap_or(0u64);
        let rest = (self.node_timeout()? * 4).max(SHORTEST_ELECTION_DELAY);
        // The age is a difference of whole seconds.
        Ok(rest.saturating_sub(Duration::from_secs(age.saturating_sub(1))))
    }

    /// Early releases of Redis 6.2 keep a master paused for 10 s though it has handed over: its writers
    /// hang, and it applies nothing from its successor. Later ones have ended the pause by themselves.
    pub fn end_failover_pause(&mut self) -> Result<(), NodeError> {
        // While it takes itself for a master, it would accept the held writes, and then lose them.
        if self.has(Capability::LongFailoverPause)? && !self.view()?.own().is_master() {
            self.optional::<()>(command!("CLIENT", "UNPAUSE"))?;
        }
        Ok(())
    }
}
