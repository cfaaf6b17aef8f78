//! Notices a change to one key on the source, with WATCH on a connection of its own.

use std::time::{Duration, Instant};

use redis::{Cmd, Value};

use crate::error::NodeError;
use crate::net::command;
use crate::node::ClusterNode;

/// A server's `timeout` closes a connection that is idle for a second or more.
const PING_EVERY: Duration = Duration::from_millis(300);

pub struct Watch {
    node: ClusterNode,
    /// What runs if the key has not changed.
    transaction: Vec<Cmd>,
    pinged_at: Instant,
}

impl Watch {
    /// Fails with the server's refusal if it would not take WATCH, or `then` in a transaction.
    pub fn start(server: &ClusterNode, key: &[u8], then: Option<Cmd>) -> Result<Self, NodeError> {
        let mut node = server.new_connection();
        // Were MULTI denied, the command behind it would run.
        node.run(command!("MULTI"))?;
        node.probe(|node| node.send_in_session(then.as_slice()))?;
        then.iter().try_for_each(|_| node.receive()?.map(drop))?;
        node.query_all::<Value>(&[
            command!("DISCARD"),
            command!("MULTI"),
            command!("EXEC"),
            command!("WATCH", key),
        ])?;
        let transaction =
            [Some(command!("MULTI")), then, Some(command!("EXEC"))].into_iter().flatten().collect();
        Ok(Self { node, transaction, pinged_at: Instant::now() })
    }

    pub fn keep_alive(&mut self) -> Result<(), NodeError> {
        if self.pinged_at.elapsed() > PING_EVERY {
            self.pinged_at = Instant::now();
            self.node.pipeline_in_session(&[command!("PING")])?;
        }
        Ok(())
    }

    /// Runs the transaction. False if the key has changed, in which case nothing has run.
    pub fn commit(mut self) -> Result<bool, NodeError> {
        let replies =
            self.node.pipeline_in_session(&self.transaction)?.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(matches!(replies.last(), Some(Value::Array(_))))
    }
}
