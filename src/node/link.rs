//! A replica's link to its master.

use std::time::Duration;

use super::{ClusterNode, Info};
use crate::error::NodeError;
use crate::net::{Wait, command};
use crate::topology::{Link, LinkState};

/// A master pauses its writers for 5 s in a failover, and the replica must catch up well within that.
const CATCH_UP: Duration = Duration::from_secs(1);

impl ClusterNode {
    /// This replica's link. `master` is its master's INFO replication, read before this call, if that is up.
    pub fn link(&mut self, master: Option<&Info>) -> Result<Link, NodeError> {
        let own: Info = self.query_within(command!("INFO", "replication"), self.timeouts().connect)?;
        let number = |info: &Info, name| info.get::<u64>(name);
        let is_up = own.is_master_link_up();
        // One that has not had a link since it started reports -1, or the time since 1970.
        let has_synced =
            is_up || number(&own, "master_link_down_since_seconds").is_some_and(|down| down < 1 << 30);
        let offset = own.history().offset;
        // One that its master turns away also claims to be syncing, for a moment in each try.
        let is_syncing = own.text("master_sync_in_progress") == Some("1")
            && (own.text("master_sync_left_bytes") != Some("-1")
                || master.is_some_and(Info::has_syncing_replicas));
        let state = match master {
            Some(master) if is_up && own.text("master_replid") == master.text("master_replid") => {
                match number(master, "master_repl_offset").unwrap_or(0).saturating_sub(offset) {
                    0 => LinkState::Current,
                    bytes => LinkState::Behind { bytes },
                }
            }
            _ if is_syncing => LinkState::Syncing,
            _ => LinkState::Down,
        };
        Ok(Link { state, has_synced, offset, dialled: own.get("master_host").filter(|_| !is_up) })
    }

    /// Like [`Self::link`], once the replica has had a moment to catch up.
    pub fn settled_link(&mut self, master: Option<&Info>) -> Result<Link, NodeError> {
        let mut wait = Wait::up_to(CATCH_UP);
        loop {
            let link = self.link(master)?;
            if master.is_none() || link.state == LinkState::Current || !wait.again() {
                return Ok(link);
            }
        }
    }
}
