//! All nodes together: [`ClusterManager`], their agreement, the lease, and the [`Router`] for keys.

mod addresses;
mod agreement;
mod arrivals;
mod big_keys;
mod census;
mod copies;
mod epochs;
mod evidence;
mod examination;
mod finding;
mod following;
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
mod restarts;
mod router;
mod traffic;

pub use agreement::Agreement;
pub use finding::Reading;
pub use joining::Joining;
pub use lease::Lease;
pub use loads::{Estimate, Measure};
pub use manager::ClusterManager;
pub use node_timeouts::NodeTimeouts;
pub use router::{Batch, Router};
