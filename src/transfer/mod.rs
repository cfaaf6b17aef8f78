//! Data in and out of a cluster.

pub mod backup;
mod changes;
mod clocks;
mod copier;
mod custody;
mod event;
mod filter;
mod fingerprints;
pub mod follow;
pub mod functions;
pub mod import;
mod large;
mod limits;
mod manifest;
mod pattern;
pub mod rdb;
mod read;
pub mod restore;
mod scan;
mod setback;
pub mod surroundings;
mod sync;
mod target_watch;
pub mod verify;
mod write;

pub use changes::Changes;
pub use event::{Event, FollowStatus, ImportTally, KeyOutcome, LoadTally, Remark, Report, Rescan};
pub use filter::KeyFilter;
pub use limits::{Limits, Pace};
pub use scan::key_total;

type Key = Vec<u8>;
