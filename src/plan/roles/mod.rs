//! Which node is a master, and which replica follows it.

pub mod failover;
pub mod layout;
mod placement;
pub mod replicas;
pub mod spread;
