//! Tells whether one side has had the same keys for a time, without listing them.

use crate::cluster::Router;
use crate::error::NodeError;
use crate::net::command;
use crate::node::{ClusterNode, Info};
use crate::topology::Address;

/// The fields of INFO of which one changes whenever a key comes or goes.
const COUNTERS: [&str; 5] =
    ["run_id", "rdb_changes_since_last_save", "rdb_last_save_time", "expired_keys", "evicted_keys"];

/// Two that are equal had no change between them.
#[derive(PartialEq, Eq)]
pub struct KeySet(Vec<(Address, Option<MasterKeys>)>);

#[derive(PartialEq, Eq)]
struct MasterKeys {
    count: u64,
    counters: Vec<String>,
}

impl KeySet {
    pub fn read(router: &mut Router) -> Result<Self, NodeError> {
        let read = |node: &mut ClusterNode| {
            let (info, count): (Info, u64) = (node.info("default")?, node.query(command!("DBSIZE"))?);
            let counters: Option<_> =
                COUNTERS.iter().map(|name| info.text(name).map(str::to_owned)).collect();
            Ok(counters.map(|counters| MasterKeys { count, counters }))
        };
        router.ask_masters(read).map(Self)
    }

    /// `None` if a server does not show its changes.
    pub fn count(&self) -> Option<u64> {
        self.0.iter().try_fold(0u64, |sum, (_, keys)| sum.checked_add(keys.as_ref()?.count))
    }
}
