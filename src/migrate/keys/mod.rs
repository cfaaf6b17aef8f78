//! The key-by-key mover, which uses SETSLOT and MIGRATE.

mod big_keys;
mod collision;
mod doubts;
mod empty_on_target;
mod failover;
mod gather;
mod handover;
mod progress;
mod pump;
mod window;

pub use gather::gather;
pub use window::move_by_keys;
