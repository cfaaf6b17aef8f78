//! Compares the copies of a key on the two nodes of an open slot, whatever their encodings.

use redis::{Cmd, FromRedisValue, Value};

use super::ClusterNode;
use super::value::{Element, Outline, Summary, body};
use crate::error::NodeError;
use crate::net::command;
use crate::topology::KeyType;

#[derive(Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    Different,
    OnlyFirst,
    FirstMissing,
}

pub fn compare(
    first: &mut ClusterNode,
    second: &mut ClusterNode,
    key: &[u8],
) -> Result<Comparison, NodeError> {
    let Some(ours) = first.dump(key)? else { return Ok(Comparison::FirstMissing) };
    let Some(theirs) = second.dump(key)? else { return Ok(Comparison::OnlyFirst) };
    // Payloads of equal hashes and sets differ in order, and any may differ in encoding.
    let equal = body(&ours) == body(&theirs)
        || match first.content(key) {
            Err(error) if error.code() == Some("ASK") => return Ok(Comparison::FirstMissing),
            ours => ours?.zip(second.content(key)?).is_some_and(|(ours, theirs)| ours == theirs),
        };
    Ok(if equal { Comparison::Equal } else { Comparison::Different })
}

impl ClusterNode {
    /// Like [`Self::query`], also for a key whose slot the node is only importing.
    pub fn query_asking<T: FromRedisValue>(&mut self, command: Cmd) -> Result<T, NodeError> {
        let reply = self.pipeline(&[command!("ASKING"), command])?.pop().unwrap_or(Ok(Value::Nil));
        self.convert(reply)
    }

    /// The key's DUMP payload. `None` for a missing key, which a migrating node answers
    /// with a redirection.
    fn dump(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        match self.query_asking::<Option<Vec<u8>>>(command!("DUMP", key)) {
            Err(error) if error.code() == Some("ASK") => Ok(None),
            payload => payload,
        }
    }

    /// The key's type, and the [`Summary`] of its elements. `None` for a module's type, which only its payload
    /// describes.
    fn content(&mut self, key: &[u8]) -> Result<Option<(KeyType, u64)>, NodeError> {
        let Some(kind) = KeyType::named(&self.query_asking::<String>(command!("TYPE", key))?) else {
            return Ok(None);
        };
        let reply = self.query_asking(match kind {
            KeyType::String => command!("GET", key),
            KeyType::List => command!("LRANGE", key, 0, -1),
            KeyType::Set => command!("SMEMBERS", key),
            KeyType::Hash => command!("HGETALL", key),
            KeyType::SortedSet => command!("ZRANGE", key, 0, -1, "WITHSCORES"),
            KeyType::Stream => command!("XRANGE", key, "-", "+"),
        })?;
        let Some(elements) = Element::from_reply(kind, reply) else { return Ok(None) };
        let mut summary = Summary::new(&Outline { kind, stream: None });
        summary.add(&elements);
        Ok(Some((kind, summary.content())))
    }
}
