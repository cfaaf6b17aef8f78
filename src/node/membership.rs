//! The commands with which one node joins, follows and leaves.

use std::time::Duration;

use redis::Value;

use super::{ClusterNode, Info};
use crate::error::{Cause, Code, NodeError, Problem, Result};
use crate::net::{Wait, command};
use crate::plan::RemovalAction;
use crate::topology::{Capability, NodeId, SlotSet};

/// A drained node goes once it has redirected nobody for this long, or at the latest after the longer time.
/// Some client libraries refresh their slot map only once a second.
const WITHOUT_REDIRECTS: Duration = Duration::from_secs(2);
const LONGEST_REDIRECTING: Duration = Duration::from_secs(5);

impl ClusterNode {
    pub fn add_slots(&mut self, slots: &SlotSet) -> Result<(), NodeError> {
        if slots.is_empty() {
            return Ok(());
        }
        self.run(command!("CLUSTER", "ADDSLOTS", slots.iter().collect::<Vec<_>>()))
    }

    /// Sets its config epoch, if it accepts one. A node that was in a cluster before refuses; gossip then
    /// settles any collision.
    pub fn offer_epoch(&mut self, epoch: usize) -> Result<(), NodeError> {
        self.optional::<Value>(command!("CLUSTER", "SET-CONFIG-EPOCH", epoch)).map(drop)
    }

    pub fn replicate(&mut self, master: NodeId) -> Result<(), NodeError> {
        self.retry(|node| node.run(command!("CLUSTER", "REPLICATE", master)))
    }

    /// Waits while a master without slots is clearing away the keys of an atomic migration.
    pub fn let_keys_clear(&mut self) -> Result<(), NodeError> {
        let (timeouts, mut before) = (self.timeouts(), u64::MAX);
        let has_cleared = Wait::renewable(timeouts.connect, timeouts.long_wait).until(|wait| {
            let keys = self.info("keyspace")?.key_count();
            if keys < std::mem::replace(&mut before, keys) {
                wait.renew();
            }
            Ok(keys == 0 || !self.has(Capability::AtomicMigration)?)
        });
        has_cleared.map(drop)
    }

    /// Waits until clients have stopped coming to a node that serves no slot. Each that it redirects learns the new
    /// owner at once, where one that finds it gone waits for its own retry.
    pub fn redirect_last_clients(&mut self, is_forgotten: bool, gives_up: impl Fn() -> bool) {
        let longest = match is_forgotten && self.has(Capability::MeetsAgain).unwrap_or(false) {
            true => {
                self.node_timeout().map_or(Duration::ZERO, |timeout| LONGEST_REDIRECTING.min(timeout / 2))
            }
            false => LONGEST_REDIRECTING,
        };
        // Before Redis 6.2 there is no such count, and the wait is the shortest.
        let redirects = || {
            let errors = self.optional::<Info>(command!("INFO", "errorstats"));
            errors.map(|errors| (!gives_up()).then(|| errors.unwrap_or_default().errors_of("MOVED")))
        };
        // A node that does not answer redirects nobody.
        Wait::up_to(longest).until_unchanged(WITHOUT_REDIRECTS, redirects).ok();
    }

    /// Closes its clients' connections, so that they look for the cluster again. Its subscribers would otherwise stay
    /// connected, and hear nothing. False if our user may not.
    pub fn close_clients(&mut self) -> bool {
        self.query_all::<Value>(&["pubsub", "normal"].map(|kind| command!("CLIENT", "KILL", "TYPE", kind)))
            .is_ok()
    }

    pub fn leave_cluster(&mut self, action: RemovalAction) -> Result<()> {
        if action == RemovalAction::Shutdown {
            // A server that shuts down just hangs up; the PING rules out that it had done so before.
            self.retry(|node| node.run(command!("PING")))?;
            return match self.run(command!("SHUTDOWN")) {
                Ok(()) | Err(NodeError { cause: Cause::Dropped(_), .. }) => Ok(()),
                Err(error) => Err(error.into()),
            };
        }
        self.retry(|node| node.run(command!("CLUSTER", "RESET", "SOFT")))?;
        if self.view()?.peers().next().is_some() {
            let what = format!("Node {} knows other nodes again after its reset.", self.address());
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                "Something is meeting it; stop that, then run CLUSTER RESET SOFT on it.",
            ));
        }
        Ok(())
    }

    /// The highest epoch that it has heard of. It is above 0 if the node has been in a cluster since its last hard reset.
    pub fn current_epoch(&mut self) -> Result<Option<u64>, NodeError> {
        Ok(self.optional::<Info>(command!("CLUSTER", "INFO"))?.and_then(|it| it.get("cluster_current_epoch")))
    }

    /// Whether it may have been in a cluster. False only if it has surely never been in a cluster. A soft
    /// reset keeps both counters.
    pub fn may_have_been_in_a_cluster(&mut self) -> bool {
        let state = self.optional::<Info>(command!("CLUSTER", "INFO")).ok().flatten().unwrap_or_default();
        ["cluster_current_epoch", "cluster_stats_messages_received"]
            .iter()
            .any(|name| state.get(name) != Some(0u64))
    }
}
