//! The payloads of DUMP and RESTORE: a type, a value, an RDB version and a checksum.
//!
//! A server refuses a version above its own, whatever the value. So a payload is stamped with the
//! oldest version that has its type, and plain values go from any server to any other.

use crc_fast::{CrcAlgorithm, checksum};

use crate::node::content::DUMP_FOOTER;

pub const CRC64: CrcAlgorithm = CrcAlgorithm::Crc64Redis;

/// Redis 3.2's. No server that we support is older.
const OLDEST_VERSION: u16 = 7;
/// Valkey left Redis's numbers after 11.
const FIRST_VALKEY_VERSION: u16 = 80;
/// A type that no server has.
const NO_TYPE: u8 = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Redis,
    Valkey,
}

impl Family {
    pub fn newest_version(self) -> u16 {
        if self == Self::Redis { 15 } else { FIRST_VALKEY_VERSION }
    }

    /// `None` for a type that is unknown, or that only release candidates wrote.
    pub fn oldest_version_with(self, kind: u8) -> Option<u16> {
        Some(match (kind, self) {
            (0..=4 | 9..=14, _) => OLDEST_VERSION,
            (5 | 7, _) => 8,
            (15, _) => 9,
            (16..=19, _) => 10,
            (20 | 21, _) => 11,
            (22, Self::Valkey) => FIRST_VALKEY_VERSION,
            (24 | 25, Self::Redis) => 12,
            (26, Self::Redis) => 13,
            (27 | 28, Self::Redis) => 14,
            (30 | 32, Self::Redis) => 15,
            _ => return None,
        })
    }
}

/// The first server that reads a version.
pub fn first_reader(version: u16) -> &'static str {
    match version {
        ..=7 => "Redis 3.2",
        8 => "Redis 4",
        9 => "Redis 5",
        10 => "Redis 7.0",
        11 => "Redis 7.2 or Valkey",
        12 => "Redis 7.4",
        13 => "Redis 8.6",
        14 => "Redis 8.8",
        15..FIRST_VALKEY_VERSION => "Redis 8.10",
        _ => "Valkey 9",
    }
}

pub fn seal(payload: &mut Vec<u8>, version: u16) {
    payload.extend(version.to_le_bytes());
    payload.extend(checksum(CRC64, payload).to_le_bytes());
}

/// Lowers the version of a payload that DUMP gave, where its type is known.
pub fn restamp(payload: &mut Vec<u8>) {
    let Some((&[kind, ..], &[low, high, ..])) = payload.split_last_chunk::<DUMP_FOOTER>() else { return };
    let version = u16::from_le_bytes([low, high]);
    let family = if version >= FIRST_VALKEY_VERSION { Family::Valkey } else { Family::Redis };
    if let Some(oldest) = family
        .oldest_version_with(kind)
        .filter(|&oldest| oldest < version && version <= family.newest_version())
    {
        payload.truncate(payload.len() - DUMP_FOOTER);
        seal(payload, oldest);
    }
}

/// Without its version and checksum.
pub fn body(payload: &[u8]) -> &[u8] {
    &payload[..payload.len().saturating_sub(DUMP_FOOTER)]
}

pub fn is_stream(payload: &[u8]) -> bool {
    matches!(payload.first(), Some(15 | 19 | 21 | 26 | 27))
}

pub fn has_field_lifetimes(payload: &[u8]) -> bool {
    matches!(payload.first(), Some(22..=25))
}

/// Stores nothing: a server that reads this version objects to the type, any other to the version.
pub fn probe(version: u16) -> Vec<u8> {
    let mut payload = vec![NO_TYPE];
    seal(&mut payload, version);
    payload
}
