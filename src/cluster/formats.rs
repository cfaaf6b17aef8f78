//! Keeps keys from being sent to a node that is too old to read them.
//!
//! A replica that cannot read a RESTORE drops it without a word, and still counts as in sync.

use super::ClusterManager;
use crate::error::Result;
use crate::topology::{NodeId, RdbFormat};

impl ClusterManager {
    /// Refuses a replica that is too old to sync. Each pair is a replica and the master that it is to follow.
    pub fn require_can_follow(&mut self, pairs: impl IntoIterator<Item = (NodeId, NodeId)>) -> Result<()> {
        let pairs: Vec<_> = pairs.into_iter().collect();
        if !pairs.is_empty() {
            // Each node keeps its answer, so this reads them all in one round trip.
            self.on_each(|node, _| node.identity().is_ok());
        }
        for (replica, master) in pairs {
            let master = self.node(master)?;
            let (written, sender) = (master.rdb_format()?, master.address().clone());
            let replica = self.node(replica)?;
            if !written.adapts_sync_to(&replica.rdb_format()?) {
                replica.require_reads(&written, Some(&sender))?;
            }
        }
        Ok(())
    }

    /// Refuses if a replica cannot read keys in this format, which go to all masters. A master that cannot
    /// read the format gets none in it.
    pub fn require_replicas_read(&mut self, written: &RdbFormat) -> Result<()> {
        for (replica, master) in Vec::from_iter(self.snapshot().followers()) {
            let Ok(master) = self.node(master) else { continue };
            let own = master.format_as_reader()?;
            let passed_on = if own.reads(written) == Some(false) { &own } else { written };
            self.node(replica)?.require_reads(passed_on, None)?;
        }
        Ok(())
    }
}
