//! A value on its way: whole, or as a sequence of elements that owes nothing to its encoding.

mod stream;
mod summary;

pub use stream::{Group, Idempotence, PendingEntry, StreamId, StreamState};
pub use summary::{StreamDigest, Summary};

use redis::Value;

use crate::topology::KeyType;

/// A value is read and written in pages of at most about this many bytes and elements.
pub const PAGE_BYTES: usize = 256 << 10;
pub const PAGE_ELEMENTS: usize = 2048;

/// The RDB version and checksum that end a DUMP payload.
pub const DUMP_FOOTER: usize = 10;

/// A whole value as RESTORE takes it.
#[derive(Debug, Clone)]
pub struct Dump {
    pub payload: Vec<u8>,
    pub marks: Marks,
}

/// What a server keeps of a key besides its value.
#[derive(Debug, Clone, Copy, Default)]
pub struct Marks {
    /// In milliseconds since 1970, by the clock of the server that it was read from.
    pub expires_at: Option<i64>,
    pub usage: Option<Usage>,
}

/// What a server chooses keys to evict by.
#[derive(Debug, Clone, Copy)]
pub enum Usage {
    /// LRU.
    IdleSeconds(u64),
    /// LFU.
    Frequency(u8),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Element {
    /// A piece of a string, an item of a list, or a member of a set.
    Plain(Vec<u8>),
    Scored {
        member: Vec<u8>,
        score: f64,
    },
    /// `expires_at` is in milliseconds since 1970.
    Field {
        name: Vec<u8>,
        value: Vec<u8>,
        expires_at: Option<i64>,
    },
    /// A stream's entry. Its `words` are names and values in turn.
    Entry {
        id: StreamId,
        words: Vec<Vec<u8>>,
    },
}

impl Element {
    /// The elements of a value that is not a stream, from the words in which servers list them. `None` if they
    /// do not fit the type.
    pub fn from_words(kind: KeyType, words: Vec<Vec<u8>>) -> Option<Vec<Self>> {
        match kind {
            KeyType::Hash => {
                in_rows(words, |[name, value]| Some(Self::Field { name, value, expires_at: None }))
            }
            KeyType::SortedSet => {
                in_rows(words, |[member, score]| Some(Self::Scored { member, score: parse(&score)? }))
            }
            _ => Some(words.into_iter().map(Self::Plain).collect()),
        }
    }

    /// The elements in the reply to a command that reads a value or a part of it. `None` if they do not fit the type.
    pub fn from_reply(kind: KeyType, reply: Value) -> Option<Vec<Self>> {
        let words_in =
            |value: Value| value.into_sequence().ok()?.into_iter().map(bytes_in).collect::<Option<_>>();
        let entry_in = |value: Value| {
            let [id, words] = value.into_sequence().ok()?.try_into().ok()?;
            Some(Self::Entry { id: parse(&bytes_in(id)?)?, words: words_in(words)? })
        };
        match kind {
            KeyType::String => Some(vec![Self::Plain(bytes_in(reply)?)]),
            KeyType::Stream => reply.into_sequence().ok()?.into_iter().map(entry_in).collect(),
            _ => Self::from_words(kind, words_in(reply)?),
        }
    }

    pub fn byte_count(&self) -> usize {
        match self {
            Self::Plain(bytes) | Self::Scored { member: bytes, .. } => bytes.len(),
            Self::Field { name, value, .. } => name.len() + value.len(),
            Self::Entry { words, .. } => words.iter().map(Vec::len).sum(),
        }
    }

    /// When it expires, if it is a field with a TTL.
    pub fn expires_at(&self) -> Option<i64> {
        if let Self::Field { expires_at, .. } = self { *expires_at } else { None }
    }

    /// What it adds to the length of a value of that type.
    pub fn length_in(&self, kind: KeyType) -> u64 {
        if kind == KeyType::String { self.byte_count() as u64 } else { 1 }
    }
}

/// What is known of a value before its elements.
#[derive(Debug, Clone)]
pub struct Outline {
    pub kind: KeyType,
    pub stream: Option<StreamState>,
}

/// The RDB version of a DUMP payload.
pub fn version(payload: &[u8]) -> Option<u16> {
    payload.last_chunk::<DUMP_FOOTER>().map(|footer| u16::from_le_bytes([footer[0], footer[1]]))
}

/// A payload without its version and checksum.
pub fn body(payload: &[u8]) -> &[u8] {
    &payload[..payload.len().saturating_sub(DUMP_FOOTER)]
}

pub fn bytes_in(reply: Value) -> Option<Vec<u8>> {
    if let Value::BulkString(bytes) = reply { Some(bytes) } else { None }
}

/// Reads a number that a server has sent, or a file holds, as text.
pub fn parse<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    std::str::from_utf8(text).ok()?.parse().ok()
}

/// A score in the fewest digits that give the same number back.
pub fn score_text(score: f64) -> String {
    format!("{score:e}")
}

/// Makes one element of each `N` words. `None` if some are left over, or if `element` fails.
pub fn in_rows<const N: usize>(
    mut words: Vec<Vec<u8>>,
    element: impl Fn([Vec<u8>; N]) -> Option<Element>,
) -> Option<Vec<Element>> {
    let (rows, []) = words.as_chunks_mut::<N>() else { return None };
    rows.iter_mut().map(|row| element(row.each_mut().map(std::mem::take))).collect()
}
