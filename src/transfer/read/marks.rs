//! Reads a key's expiry time, and its LRU or LFU data, along with its value.

use redis::Value;

use crate::cluster::Batch;
use crate::error::NodeError;
use crate::node::Reply;
use crate::node::value::{Marks, Usage, parse};
use crate::topology::Slot;
use crate::transfer::clocks::Clock;

/// The ways to learn when a key expires, the best first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExpirySource {
    Pexpiretime,
    /// TIME beside each PTTL, so that no wait on the way adds to the lifetime.
    PttlAndTime,
    Pttl,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UsageKind {
    Idle,
    Frequency,
}

#[derive(Debug, Clone, Copy)]
pub struct MarkReader {
    pub expiry: ExpirySource,
    pub usage: Option<UsageKind>,
    pub clock: Clock,
}

impl MarkReader {
    /// Adds a command on a key, between those that read its marks. Usage comes first, since the command may count
    /// as a use.
    pub fn push(&self, batch: &mut Batch, name: &str, key: &[u8], rest: &[&[u8]]) {
        let slot = Slot::of_key(key);
        if let Some(usage) = self.usage {
            batch.push_in(
                slot,
                &[b"OBJECT", if usage == UsageKind::Idle { b"IDLETIME" } else { b"FREQ" }, key],
                &[],
            );
        }
        batch.push_in(slot, &[name.as_bytes(), key], rest);
        batch.push_in(
            slot,
            &[if self.expiry == ExpirySource::Pexpiretime { b"PEXPIRETIME" } else { b"PTTL" }, key],
            &[],
        );
        if self.expiry == ExpirySource::PttlAndTime {
            batch.push_in(slot, &[b"TIME"], &[]);
        }
    }

    /// Takes the replies to one [`Self::push`]. The marks are `None` if the key is missing after the command.
    pub fn take(
        &self,
        replies: &mut impl Iterator<Item = Reply>,
    ) -> Result<(Reply, Option<Marks>), NodeError> {
        let mut next = || replies.next().unwrap_or(Ok(Value::Nil));
        let usage = self.usage.and_then(|kind| match (kind, next()) {
            (UsageKind::Idle, Ok(Value::Int(seconds))) => seconds.try_into().ok().map(Usage::IdleSeconds),
            (UsageKind::Frequency, Ok(Value::Int(count))) => count.try_into().ok().map(Usage::Frequency),
            _ => None,
        });
        let (value, expiry) = (next(), next());
        let time = (self.expiry == ExpirySource::PttlAndTime).then(next);
        let expires_at = match expiry? {
            Value::Int(-1) => None,
            Value::Int(time @ 0..) if self.expiry == ExpirySource::Pexpiretime => Some(time),
            Value::Int(left @ 0..) => {
                Some(time.and_then(milliseconds_in).unwrap_or_else(|| self.clock.now()).saturating_add(left))
            }
            _ => return Ok((value, None)),
        };
        Ok((value, Some(Marks { expires_at, usage })))
    }
}

/// Reads the reply to TIME.
fn milliseconds_in(reply: Reply) -> Option<i64> {
    let Ok(Value::Array(parts)) = reply else { return None };
    let [Value::BulkString(seconds), Value::BulkString(microseconds)] = &parts[..] else { return None };
    Some(i64::from(parse::<u32>(seconds)?) * 1000 + i64::from(parse::<u32>(microseconds)?) / 1000)
}
