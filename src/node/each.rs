//! Pipelines of many small commands that change nothing, each after ASKING where the node only imports its slot.

use redis::{Cmd, ToRedisArgs};

use super::{ClusterNode, Reply};
use crate::error::NodeError;
use crate::net::command;

impl ClusterNode {
    pub fn ask_each(
        &mut self,
        commands: impl Iterator<Item = impl ToRedisArgs>,
        asking: bool,
    ) -> Result<Vec<Reply>, NodeError> {
        let count = self.send_each(commands, asking)?;
        self.receive_each(count, asking)
    }

    /// Gives the number of commands, for [`Self::receive_each`].
    pub(super) fn send_each(
        &mut self,
        commands: impl Iterator<Item = impl ToRedisArgs>,
        asking: bool,
    ) -> Result<usize, NodeError> {
        // One buffer for all, since allocating each command would keep the server waiting.
        let (mut command, mut packed, mut count) = (Cmd::new(), Vec::new(), 0);
        for words in commands {
            if asking {
                command!("ASKING").write_packed_command(&mut packed);
            }
            command.clear();
            command.arg(words).write_packed_command(&mut packed);
            count += 1;
        }
        if count > 0 {
            self.send_packed(&packed, count * (1 + usize::from(asking)))?;
        }
        Ok(count)
    }

    pub(super) fn receive_each(&mut self, count: usize, asking: bool) -> Result<Vec<Reply>, NodeError> {
        let mut next = || {
            if asking {
                self.receive()?.ok();
            }
            self.receive()
        };
        (0..count).map(|_| next()).collect()
    }
}
