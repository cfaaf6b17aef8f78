//! All nodes together: [`ClusterManager`], their agreement, the lease, and the [`Router`] for keys.

mod addresses;
mod agreement;
mod arrivals;
mod big_keys;
mod evidence;
mod examination;
mod formats;
mod joining;
mod lease;
mod loads;
mod manager;
mod membership;
mod node_timeouts;
mod ownership;
mod places;
mod promotion;
mod readdressing;
mod reading;
mod replication;
mod router;

pub use agreement::Agreement;
pub use joining::Joining;
pub use lease::Lease;
pub use loads::{Estimate, Measure};
pub use manager::ClusterManager;
pub use node_timeouts::NodeTimeouts;
pub use router::{Batch, Router};
