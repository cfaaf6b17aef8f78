//! The RDB version that a node writes, and whether it reads that of another.

use super::{ClusterNode, value};
use crate::error::{NodeError, Result};
use crate::explain;
use crate::net::command;
use crate::topology::{Address, Capability, RdbFormat};

impl ClusterNode {
    pub fn rdb_format(&mut self) -> Result<RdbFormat, NodeError> {
        let server = self.capabilities()?;
        let version = match server.rdb_version() {
            // This is the one payload that a node gives without having a key.
            None => self
                .optional::<Vec<u8>>(command!("FUNCTION", "DUMP"))?
                .and_then(|payload| value::version(&payload)),
            known => known,
        };
        Ok(RdbFormat {
            release: server.to_string(),
            product: server.product(),
            version,
            is_relaxed: false,
            syncs_older_replicas: server.has(Capability::SyncsOlderReplicas),
        })
    }

    /// Like [`Self::rdb_format`], with the setting that only matters to a reader.
    pub fn format_as_reader(&mut self) -> Result<RdbFormat, NodeError> {
        let mut format = self.rdb_format()?;
        format.is_relaxed = self.has(Capability::RelaxedRdbCheck)?
            && self.setting::<String>("rdb-version-check")?.as_deref() == Some("relaxed");
        Ok(format)
    }

    /// Whether any module's value would end this server. Which types its modules have, it does not tell.
    pub fn exits_on_module_value(&mut self) -> Result<bool, NodeError> {
        Ok(self.has(Capability::ExitsOnUnknownModule)?
            && self.modules()?.is_some_and(|modules| modules.is_empty()))
    }

    /// Refuses if this node cannot read a format. `sender` is the node that writes in that format, if a node
    /// does.
    pub fn require_reads(&mut self, written: &RdbFormat, sender: Option<&Address>) -> Result<()> {
        if self.rdb_format()?.reads(written) == Some(true) {
            return Ok(());
        }
        let own = self.format_as_reader()?;
        if own.reads(written) == Some(true) {
            return Ok(());
        }
        Err(explain::keys_unreadable(
            &self.address().to_string(),
            &own,
            written,
            sender.map(Address::to_string).as_deref(),
        ))
    }
}
