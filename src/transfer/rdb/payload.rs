//! The payloads of DUMP and RESTORE: a type, a value, an RDB version and a checksum.
//!
//! A server refuses a version above its own, whatever the value. So a payload is stamped with the
//! oldest version that has its type, and plain values go from any server to any other.

use crc_fast::checksum;

use super::input::CRC64;
use super::stream;
use crate::topology::Product;

pub use crate::node::value::{DUMP_FOOTER, body, version};

pub fn seal(payload: &mut Vec<u8>, version: u16) {
    payload.extend(version.to_le_bytes());
    payload.extend(checksum(CRC64, payload).to_le_bytes());
}

/// Lowers the version of a payload that DUMP gave, where its type is known.
pub fn restamp(payload: &mut Vec<u8>) {
    let (Some(&kind), Some(version)) = (body(payload).first(), version(payload)) else { return };
    let product = Product::of_rdb_version(version);
    if let Some(oldest) = product
        .oldest_rdb_version_with(kind)
        .filter(|&oldest| oldest < version && version <= product.newest_rdb_version())
    {
        payload.truncate(payload.len() - DUMP_FOOTER);
        seal(payload, oldest);
    }
}

pub fn is_stream(payload: &[u8]) -> bool {
    payload.first().is_some_and(|&kind| stream::generation(kind).is_some())
}

pub fn is_of_module(payload: &[u8]) -> bool {
    matches!(payload.first(), Some(6 | 7))
}
