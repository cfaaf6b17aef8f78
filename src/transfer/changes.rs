//! Tells from the servers' counters whether one side has changed over a time, without listing its keys.

use crate::cluster::Router;
use crate::error::NodeError;
use crate::net::command;
use crate::node::ClusterNode;
use crate::topology::Address;

/// The fields of INFO of which one changes whenever a key comes or goes.
const COUNTERS: [&str; 5] =
    ["rdb_last_save_time", "rdb_changes_since_last_save", "run_id", "expired_keys", "evicted_keys"];

type Counters = [Option<String>; COUNTERS.len()];

/// Each master's [`COUNTERS`], and its number of keys. Two that are equal, and have a [`Self::key_count`], had no
/// change between them.
#[derive(PartialEq, Eq)]
pub struct Changes(Vec<(Address, (Counters, u64))>);

impl Changes {
    pub fn read(side: &mut Router) -> Result<Self, NodeError> {
        let read = |node: &mut ClusterNode| {
            let info = node.info("default")?;
            Ok((COUNTERS.map(|name| info.get(name)), node.query(command!("DBSIZE"))?))
        };
        side.ask_masters_by_address(read).map(Self)
    }

    /// `None` if a server does not show its changes.
    pub fn key_count(&self) -> Option<u64> {
        self.0.iter().try_fold(0u64, |sum, (_, (counters, keys))| {
            sum.checked_add(*keys).filter(|_| counters.iter().all(Option::is_some))
        })
    }

    /// Whether a master has counted a write meanwhile. A save starts its count anew.
    pub fn show_writes_since(&self, earlier: &Self) -> bool {
        let count =
            |changes: &Option<String>| changes.as_ref().and_then(|text| text.parse().ok()).unwrap_or(0u64);
        self.0.iter().any(|(address, ([saved, changes, ..], _))| {
            let before = earlier.0.iter().find(|(other, ([then, ..], _))| other == address && then == saved);
            count(changes) > before.map_or(0, |(_, ([_, changes, ..], _))| count(changes))
        })
    }
}
