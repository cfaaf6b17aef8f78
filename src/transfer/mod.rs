//! Data in and out of a cluster.

pub mod backup;
pub mod import;
mod manifest;
mod sync;
