//! What commands show before and after their steps, each as text and as JSON.

mod big_keys;
mod call;
mod cluster;
mod coverage;
mod data;
mod doctor;
mod findings;
mod hotspots;
mod jobs;
mod layout;
mod masters;
mod membership;
mod plan;
mod repairs;
mod slots;
mod state;
mod strays;
mod verify;

pub use big_keys::BigKeys;

pub use call::Calling;
pub(super) use call::Replies;
pub use cluster::{Check, Coverage, KeyCounts, Listing, Marks};
pub use coverage::{AtStake, UncoveredGroup, UncoveredSlots};
pub use data::{BackupFiles, FilesToLoad, SourceKeys, warn_of_evictions, warn_of_tails};
pub use doctor::Picture;
pub use findings::{Findings, StopVerdict};
pub use hotspots::Hotspots;
pub use jobs::{Changed, Declared, Restarting};
pub use layout::NewCluster;
pub use masters::MasterCounts;
pub use membership::{Concerning, Found, NoPromotions, NoResyncs, StrangerFound, UnreadAddress};
pub(super) use plan::outline_of;
pub use plan::{Detail, PlanReport};
pub use repairs::{Readdressed, Repairs};
pub use slots::{Balances, Loads, NothingToMove, ReshardPlan};
pub(super) use slots::{heading, route};
pub use state::{ClusterState, Unread};
pub use strays::{MultipleOwners, StrayKeys};
pub use verify::{Compared, Differences};

/// A bar of so many cells, of which a part from 0 to 1 is filled. Any part above 0 shows.
fn bar(part: f64, cells: usize) -> String {
    format!("{:░<cells$}", "█".repeat(((part * cells as f64).ceil() as usize).min(cells)))
}
