//! What a key holds, in a form that is equal for equal values whatever their encoding.

use redis::{Cmd, FromRedisValue, Value};

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;

/// The RDB version and checksum that end a DUMP payload.
pub const DUMP_FOOTER: usize = 10;

/// Where a key is read: on its owner, or on a node that is importing its slot.
pub struct KeyReader<'a> {
    pub node: &'a mut ClusterNode,
    pub asking: bool,
}

impl KeyReader<'_> {
    pub fn query<T: FromRedisValue>(&mut self, command: Cmd) -> Result<T, NodeError> {
        if !self.asking {
            return self.node.query(command);
        }
        let reply = self.node.pipeline(&[command!("ASKING"), command])?.pop().unwrap_or(Ok(Value::Nil));
        self.node.convert(reply)
    }

    /// The key's DUMP payload without its footer. `None` for a missing key, which a migrating node answers
    /// with a redirection.
    fn dump(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        match self.query::<Option<Vec<u8>>>(command!("DUMP", key)) {
            Err(error) if error.code() == Some("ASK") => Ok(None),
            payload => Ok(payload?.map(|mut payload| {
                payload.truncate(payload.len().saturating_sub(DUMP_FOOTER));
                payload
            })),
        }
    }

    /// The key's type and content. `None` for a module's type, which only its payload describes.
    fn content(&mut self, key: &[u8]) -> Result<Option<(String, Content)>, NodeError> {
        let kind: String = self.query(command!("TYPE", key))?;
        let Some((name, rest)) = read_command(&kind) else { return Ok(None) };
        let content = Content::of(&kind, self.query(command!(name, key, rest))?);
        Ok(Some((kind, content)))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    Different,
    OnlyFirst,
    FirstMissing,
}

pub fn compare(first: &mut KeyReader, second: &mut KeyReader, key: &[u8]) -> Result<Comparison, NodeError> {
    let Some(ours) = first.dump(key)? else { return Ok(Comparison::FirstMissing) };
    let Some(theirs) = second.dump(key)? else { return Ok(Comparison::OnlyFirst) };
    // Payloads of equal hashes and sets differ in order, and any may differ in encoding.
    let equal = ours == theirs
        || match first.content(key) {
            Err(error) if error.code() == Some("ASK") => return Ok(Comparison::FirstMissing),
            ours => ours?.zip(second.content(key)?).is_some_and(|(ours, theirs)| ours == theirs),
        };
    Ok(if equal { Comparison::Equal } else { Comparison::Different })
}

/// The command that reads the whole of a value of this TYPE, and its words after the key.
fn read_command(kind: &str) -> Option<(&'static str, &'static [&'static [u8]])> {
    Some(match kind {
        "string" => ("GET", &[]),
        "list" => ("LRANGE", &[b"0", b"-1"]),
        "set" => ("SMEMBERS", &[]),
        "hash" => ("HGETALL", &[]),
        "zset" => ("ZRANGE", &[b"0", b"-1", b"WITHSCORES"]),
        "stream" => ("XRANGE", &[b"-", b"+"]),
        _ => return None,
    })
}

#[derive(Debug, PartialEq, Eq)]
struct Content(Vec<Vec<Vec<u8>>>);

impl Content {
    /// Makes it from the reply to [`read_command`].
    fn of(kind: &str, reply: Value) -> Self {
        let elements = match reply {
            Value::Array(elements) => elements,
            value => vec![value],
        };
        let width = if matches!(kind, "hash" | "zset") { 2 } else { 1 };
        let mut rows: Vec<Vec<Vec<u8>>> =
            elements.chunks(width).map(|row| row.iter().flat_map(leaves).collect()).collect();
        if kind == "zset" {
            rows.iter_mut().filter_map(|row| row.last_mut()).for_each(normalise_score);
        }
        if matches!(kind, "set" | "hash") {
            rows.sort_unstable();
        }
        Self(rows)
    }
}

fn leaves(value: &Value) -> Vec<Vec<u8>> {
    match value {
        Value::Array(elements) => elements.iter().flat_map(leaves).collect(),
        Value::BulkString(bytes) => vec![bytes.clone()],
        other => vec![format!("{other:?}").into_bytes()],
    }
}

/// Replaces a score's digits by its value. Servers print one score with different numbers of digits.
fn normalise_score(text: &mut Vec<u8>) {
    if let Some(score) = std::str::from_utf8(text).ok().and_then(|text| text.parse::<f64>().ok()) {
        *text = (score + 0.0).to_be_bytes().to_vec();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn content(kind: &str, words: &str) -> Content {
        Content::of(kind, Value::Array(words.split(' ').map(|word| Value::BulkString(word.into())).collect()))
    }

    #[test]
    fn order_counts_only_where_the_type_has_one() {
        assert_eq!(content("hash", "a 1 b 2"), content("hash", "b 2 a 1"));
        assert_ne!(content("hash", "a 1 b 2"), content("hash", "a 2 b 1"));
        assert_eq!(content("set", "a b"), content("set", "b a"));
        assert_ne!(content("list", "a b"), content("list", "b a"));
    }

    #[test]
    fn scores_compare_as_numbers() {
        assert_eq!(content("zset", "a 0.10000000000000001"), content("zset", "a 0.1"));
        assert_ne!(content("zset", "a 0.1"), content("zset", "a 0.2"));
    }
}
