//! What `fix` and `rejoin` do to a cluster that is unwell.

pub mod abandon;
pub mod coverage;
pub mod open_slots;
pub mod ownership;
pub mod rebuild;
pub mod rejoin;
pub mod rounds;
