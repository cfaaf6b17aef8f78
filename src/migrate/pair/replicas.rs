//! Waits for the target's replicas to have the keys that were moved.

use std::time::Duration;

use super::{Pair, Side};
use crate::error::NodeError;
use crate::migrate::event::Report;
use crate::migrate::{Event, Notice};
use crate::net::Wait;
use crate::node::{ClusterNode, Info};
use crate::topology::LinkState;

/// The keys have already left the source, so waiting longer would only keep the slots open.
const LONGEST_REPLICA_WAIT: Duration = Duration::from_secs(10);

impl Pair {
    /// Waits until the target's replicas have all that it has now. WAIT would not do: it counts only our own
    /// connection's writes, and the keys came by another.
    pub fn await_replicas(&mut self, report: Report) -> Result<(), NodeError> {
        let Side { node, replicas, .. } = &mut self.target;
        if replicas.is_empty() {
            return Ok(());
        }
        let master = node.info("replication")?;
        let mut wait = Wait::up_to(node.timeouts().wait.min(LONGEST_REPLICA_WAIT));
        for replica in replicas.iter_mut().filter(|replica| !replica.is_given_up) {
            if !catches_up(&mut replica.node, &master, &mut wait) {
                replica.is_given_up = true;
                report(Event::Notice(Notice::ReplicaBehind { replica: replica.node.address().clone() }));
            }
        }
        Ok(())
    }
}

/// Whether a replica reaches its master's offset in time. A replica that is not online with this master is
/// not waited for.
fn catches_up(replica: &mut ClusterNode, master: &Info, wait: &mut Wait) -> bool {
    loop {
        match replica.link(Some(master)).map(|link| matches!(link.state, LinkState::Behind { .. })) {
            Ok(true) if wait.again() => {}
            Ok(is_behind) => return !is_behind,
            Err(error) => return error.code() == Some("LOADING"),
        }
    }
}
