//! Tests whether our user may run commands.

use redis::{Cmd, Value};

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;

impl ClusterNode {
    /// Whether the node has each of these commands, and lets our user run it. They are run, so they must only
    /// read. A key that is off limits or elsewhere says nothing against its command.
    pub fn offers<const N: usize>(&mut self, commands: &[Cmd; N]) -> Result<[bool; N], NodeError> {
        let replies = self.pipeline(commands)?;
        let is_withheld = |error: &NodeError| error.is_denied() && !error.is_off_limits();
        Ok(std::array::from_fn(|position| !replies[position].as_ref().is_err_and(is_withheld)))
    }

    /// Fails if one of the commands is denied or disabled. A server checks that when it queues a command
    /// in a transaction, which is then discarded. Where MULTI itself is denied, nothing is tested.
    pub fn require_rights(&mut self, commands: &[Cmd]) -> Result<(), NodeError> {
        // The node may have restarted while a question waited.
        self.notice_hang_up();
        if commands.is_empty() || self.optional::<Value>(command!("MULTI"))?.is_none() {
            return Ok(());
        }
        // On a new connection they would be outside the transaction, and run.
        self.probe(|node| node.send_in_session(commands))?;
        let replies = commands.iter().map(|_| self.receive()).collect::<Result<Vec<_>, _>>()?;
        if self.optional::<Value>(command!("DISCARD"))?.is_none() {
            self.disconnect();
        }
        replies.into_iter().filter_map(Result::err).find(NodeError::is_denied).map_or(Ok(()), Err)
    }
}
