//! Keeps keys from being sent to a node that is too old to read them.
//!
//! A replica that cannot read a RESTORE drops it without a word, and still counts as in sync.

use super::ClusterManager;
use crate::error::Result;
use crate::topology::RdbFormat;

impl ClusterManager {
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
