//! Which slots move, and where.

pub mod closing;
pub mod defrag;
pub mod load;
pub mod moves;
pub mod rebalance;
pub mod reshard;
pub mod scale;
