//! All nodes together: [`ClusterManager`], their agreement, the lease, and the [`Router`] for keys.

mod addresses;
mod agreement;
mod arrivals;
mod big_keys;
mod census;
mod copies;

mod evidence;

mod finding;

mod formats;

mod lease;
mod links;
mod loads;
mod look;
mod manager;

mod node_timeouts;

mod places;

mod reading;
mod replica_watch;

mod router;
mod traffic;

pub use addresses::meet;
pub use agreement::{Agreement, Messenger};
pub use finding::Reading;
pub use lease::Lease;
pub use loads::{Estimate, Measure};
pub use manager::ClusterManager;
pub use node_timeouts::NodeTimeouts;
pub use replica_watch::{ReplicaWait, ReplicaWatch, Replicated};
pub use router::{Batch, Router};
