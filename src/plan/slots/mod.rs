//! Which slots move, and where.

pub mod big_keys;
pub mod clients;
pub mod closing;
pub mod defrag;
pub mod load;
pub mod moves;
pub mod raised_timeout;
pub mod rebalance;
pub mod reshard;
pub mod scale;
pub mod traffic;
