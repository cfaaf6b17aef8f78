//! Notices that a server has restarted, and so may have lost writes.

use super::ClusterNode;
use crate::error::NodeError;

#[derive(Clone, Default)]
pub struct RestartWatch {
    /// The process that was last seen.
    run_id: Option<String>,
    interruptions: u64,
}

impl RestartWatch {
    /// Takes note of the process that answers now.
    pub fn of(node: &mut ClusterNode) -> Result<Self, NodeError> {
        let mut watch = Self::default();
        watch.has_restarted(node).map(|_| watch)
    }

    /// Whether another process answers than at the last call. The first call only takes note.
    /// It sends nothing while the connection lasts.
    pub fn has_restarted(&mut self, node: &mut ClusterNode) -> Result<bool, NodeError> {
        node.notice_hang_up();
        let now = node.identity()?.text("run_id").unwrap_or_default().to_owned();
        self.interruptions = node.interruptions();
        Ok(self.run_id.replace(now.clone()).is_some_and(|before| before != now))
    }

    /// Like [`Self::has_restarted`], where a node that has gone counts too, once.
    pub fn has_restarted_or_gone(&mut self, node: &mut ClusterNode) -> bool {
        if self.interruptions == node.interruptions() {
            return false;
        }
        let was_seen = self.run_id.is_some();
        let verdict = self.has_restarted(node).unwrap_or(true) || !was_seen;
        self.interruptions = node.interruptions();
        verdict
    }

    pub fn run_id(&self) -> Option<&str> {
        self.run_id.as_deref()
    }
}
