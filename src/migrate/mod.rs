//! Moving slots: one scheduler over a key-by-key mover and an atomic one.

mod atomic;
mod event;
mod keys;
mod memory;
mod options;
mod pace;
mod pair;
mod phase;
mod preflight;
mod restart_check;
mod run;
mod scheduler;
mod survey;
mod task;

mod unfinished;
mod worker;

pub use atomic::settle_jobs;
pub use event::{Event, Notice};
pub use keys::gather;
pub use options::{Engine, MoveOptions};
pub use scheduler::move_slots;
pub use survey::{check_moves, pairs_moving_by_keys};

type Key = Vec<u8>;
