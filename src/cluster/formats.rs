//! Keeps keys from being sent to a node that is too old to read them.
//!
//! A replica that cannot read a RESTORE drops it without a word, and still counts as in sync.

use anyhow::Result;

use super::content::DUMP_FOOTER;
use super::{ClusterManager, ClusterNode, NodeError, command};
use crate::guard::Guard;
use crate::problem::Problem;
use crate::topology::{Address, NodeId, RdbFormat};

impl ClusterNode {
    pub fn rdb_format(&mut self) -> Result<RdbFormat, NodeError> {
        let server = self.identity()?;
        let (release, is_valkey) = (server.release(), server.is_valkey());
        let syncs_older_replicas = is_valkey && server.version_numbers() >= [9, 1, 0];
        let version = match RdbFormat::version_of(is_valkey, server.version_numbers()) {
            // This is the one payload that a node gives without having a key.
            None => self.optional::<Vec<u8>>(command!("FUNCTION", "DUMP"))?.and_then(|payload| {
                payload.last_chunk::<DUMP_FOOTER>().map(|footer| u16::from_le_bytes([footer[0], footer[1]]))
            }),
            known => known,
        };
        Ok(RdbFormat { release, is_valkey, version, is_relaxed: false, syncs_older_replicas })
    }

    /// Like [`Self::rdb_format`], with the setting that only matters to a reader.
    pub fn format_as_reader(&mut self) -> Result<RdbFormat, NodeError> {
        let mut format = self.rdb_format()?;
        format.is_relaxed =
            format.is_valkey && self.setting::<String>("rdb-version-check")?.as_deref() == Some("relaxed");
        Ok(format)
    }

    /// `sender` is the node that writes in that format, if a node does.
    pub fn require_reads(&mut self, written: &RdbFormat, sender: Option<&Address>) -> Result<()> {
        if self.rdb_format()?.reads(written) == Some(true) {
            return Ok(());
        }
        let own = self.format_as_reader()?;
        let verdict = match own.reads(written) {
            Some(true) => return Ok(()),
            Some(false) => "cannot read",
            None => "we could not tell whether it can read",
        };
        let keys = match sender {
            Some(sender) => format!("the keys that {} on {sender} sends", written.release),
            None => format!("the encoding of {}", written.release),
        };
        let what = format!("Node {} runs {}, and {verdict} {keys}.", self.address(), own.release);
        Err(Problem::guarded(Guard::Version, what, "Upgrade it first, or choose another node.").into())
    }
}

impl ClusterManager {
    /// For replicas, each with the master that it is to follow.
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
            if !(written.syncs_older_replicas && replica.identity()?.is_valkey()) {
                replica.require_reads(&written, Some(&sender))?;
            }
        }
        Ok(())
    }

    /// For keys that go to all masters. A master that cannot read the format gets none in it.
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
