//! Talking to servers.

mod agreement;
mod command;
mod connection;
pub mod content;
mod error;
pub mod functions;
mod info;
mod jobs;
pub mod key_counts;
pub mod key_sizes;
mod lease;
pub mod loads;
mod manager;
pub mod membership;
mod node;
pub mod ownership;
mod parallel;
mod places;
mod promotion;
mod replication;
mod resp;
mod route;
mod settings;
mod slot_states;
mod tls;
mod transport;
mod vitals;
mod wait;

pub use agreement::Agreement;
pub(crate) use command::command;
pub use error::{Cause, NodeError};
pub use info::Info;
pub use jobs::JobApi;
pub use lease::Lease;

pub use manager::ClusterManager;
pub use node::{ClusterNode, Connector, Reply};
pub use parallel::in_parallel;
pub use resp::error_text;
pub use route::{Delivery, Route};
pub use settings::{Family, Login, Secret, Settings, Timeouts, TlsOptions};
pub use slot_states::SlotState;
pub use wait::Wait;
