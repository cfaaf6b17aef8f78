//! Data in and out of a cluster.

pub mod backup;
mod copy;
mod fingerprints;
pub mod follow;
pub mod import;
mod manifest;
pub mod pattern;
pub mod rdb;
mod relay;
pub mod restore;

mod scan;
mod sync;
pub mod verify;

pub use scan::key_total;

type Key = Vec<u8>;

/// What becomes of a key that the cluster already has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Replace,
    Skip,
}
