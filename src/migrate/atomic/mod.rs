//! The atomic mover, which has the servers run migration jobs of their own.

pub mod hazards;
mod mover;
mod settle;

pub use mover::move_atomically;
pub use settle::settle_jobs;
