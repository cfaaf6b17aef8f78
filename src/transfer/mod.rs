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

pub use scan::{key_total, stale_replicas};

type Key = Vec<u8>;
