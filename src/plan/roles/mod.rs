//! Which node is a master, and which replica follows it.

pub mod balance;
pub mod failover;
pub mod joining;
pub mod layout;
mod placement;

pub mod removal;
pub mod replicas;
pub mod restart;
pub mod spread;
