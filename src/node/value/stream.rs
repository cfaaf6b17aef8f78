//! What a stream holds besides its entries.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use redis::{RedisWrite, ToRedisArgs};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u128);

impl StreamId {
    pub fn new(milliseconds: u64, sequence: u64) -> Self {
        Self(u128::from(milliseconds) << 64 | u128::from(sequence))
    }

    pub fn parts(self) -> (u64, u64) {
        ((self.0 >> 64) as u64, self.0 as u64)
    }

    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (milliseconds, sequence) = self.parts();
        write!(f, "{milliseconds}-{sequence}")
    }
}

impl ToRedisArgs for StreamId {
    fn write_redis_args<W: ?Sized + RedisWrite>(&self, out: &mut W) {
        out.write_arg_fmt(self);
    }
}

impl FromStr for StreamId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (milliseconds, sequence) = text.split_once('-').unwrap_or((text, ""));
        Ok(Self::new(milliseconds.parse()?, sequence.parse()?))
    }
}

#[derive(Debug, Clone, Default)]
pub struct StreamState {
    pub last_id: StreamId,
    /// How many entries were ever added, and the highest ID that was deleted. Servers before 7.0 have neither.
    pub counters: Option<(u64, StreamId)>,
    /// In the order of their names.
    pub groups: Vec<Group>,
    /// Servers before Redis 8.6 have none.
    pub idempotence: Option<Idempotence>,
}

/// How a stream recognises a message that its producer sends again (XADD IDMP).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Idempotence {
    pub seconds: u64,
    pub most_messages: u64,
    /// How many messages it would recognise now. No command lists them.
    pub messages: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Group {
    pub name: Vec<u8>,
    pub last_delivered: StreamId,
    pub entries_read: Option<u64>,
    pub consumers: BTreeSet<Vec<u8>>,
    /// In the order of their IDs.
    pub pending: Vec<PendingEntry>,
}

#[derive(Debug, Clone)]
pub struct PendingEntry {
    pub id: StreamId,
    /// Empty for an entry that XNACK has handed back.
    pub consumer: Vec<u8>,
    /// In milliseconds since 1970.
    pub delivered_at: i64,
    pub deliveries: u64,
}
