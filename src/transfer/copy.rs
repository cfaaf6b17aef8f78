//! Reading keys with DUMP and writing them with RESTORE.

use redis::Value;

use super::Key;
use super::rdb::payload;
use crate::cluster::{Batch, Pending, Router};
use crate::error::{Cause, NodeError};
use crate::node::Reply;

const BATCH_BYTES: usize = 2 << 20;
const FIRST_BATCH_KEYS: usize = 8;
const MOST_BATCH_KEYS: usize = 1024;

/// What to ask about each key, for [`Dump::from_replies`].
pub const READS: [&str; 2] = ["DUMP", "PTTL"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Dump {
    pub payload: Vec<u8>,
    /// Milliseconds left.
    pub lifetime: Option<u64>,
}

impl Dump {
    /// Joins the replies to [`READS`]. `None` for a key that is missing, or that expired between the two
    /// commands.
    pub fn from_replies(dump: Reply, lifetime: Reply) -> Result<Option<Self>, NodeError> {
        Ok(match (dump?, lifetime?) {
            (Value::BulkString(payload), Value::Int(left @ -1..)) => {
                Some(Self { payload, lifetime: left.try_into().ok() })
            }
            _ => None,
        })
    }

    pub fn read_all(router: &mut Router, keys: &[Key]) -> Result<Vec<Option<Self>>, NodeError> {
        let pending = Self::request(router, keys);
        Self::receive(router, pending)
    }

    pub fn request(router: &mut Router, keys: &[Key]) -> Pending {
        router.start(Batch::for_each(keys, &READS))
    }

    pub fn receive(router: &mut Router, pending: Pending) -> Result<Vec<Option<Self>>, NodeError> {
        let mut replies = router.finish(pending)?.into_iter();
        std::iter::from_fn(|| Some(Self::from_replies(replies.next()?, replies.next()?))).collect()
    }

    pub fn push_restore(&mut self, batch: &mut Batch, key: &[u8], replace: bool) {
        payload::restamp(&mut self.payload);
        // A lifetime of 0 would mean none.
        let lifetime = self.lifetime.map_or(0, |left| left.max(1));
        let mut digits = itoa::Buffer::new();
        let words: [&[u8]; 3] = [digits.format(lifetime).as_bytes(), &self.payload, b"REPLACE"];
        batch.push("RESTORE", key, &words[..2 + usize::from(replace)]);
    }
}

/// Whether RESTORE refused this one key, where it may take others.
pub fn concerns_one_key(error: &NodeError) -> bool {
    let Cause::Refused(text) = &error.cause else { return false };
    ["BUSYKEY", "CLUSTERDOWN Hash slot not served", "ERR DUMP payload", "ERR Bad data"]
        .iter()
        .any(|start| text.starts_with(start))
}

/// Sizes batches by the values seen so far, which bounds memory and each hold on the source.
pub struct BatchSize(usize);

impl Default for BatchSize {
    fn default() -> Self {
        Self(FIRST_BATCH_KEYS)
    }
}

impl BatchSize {
    pub fn keys(&self) -> usize {
        self.0
    }

    /// Takes the next batch off `keys`.
    pub fn next<'a>(&self, keys: &mut &'a [Key]) -> Option<&'a [Key]> {
        keys.split_off(..self.0.min(keys.len())).filter(|batch| !batch.is_empty())
    }

    pub fn record(&mut self, dumps: &[Option<Dump>]) {
        let bytes: usize = dumps.iter().flatten().map(|dump| dump.payload.len()).sum();
        let fitting = (BATCH_BYTES * dumps.len()).checked_div(bytes).unwrap_or(self.0);
        self.0 = fitting.min(self.0.max(dumps.len() * 2)).clamp(1, MOST_BATCH_KEYS);
    }
}
