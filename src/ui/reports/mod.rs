//! What commands show before and after their steps, each as text and as JSON.

mod big_keys;
mod call;
mod cluster;
mod coverage;
mod data;
mod doctor;
mod layout;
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
pub use data::{BackupFiles, Evicted, FilesToLoad, NotLoaded, OtherDatabases, SourceKeys};
pub use doctor::{Findings, Picture};
pub use layout::NewCluster;
pub use membership::{Concerning, Found, NoPromotions, NoResyncs, StrangerFound, UnreadAddress};
pub use plan::{Detail, PlanReport};
pub use repairs::{Readdressed, Repairs};
pub use slots::{Balances, Loads, NothingToMove, ReshardPlan};
pub(super) use slots::{heading, route};
pub use state::{ClusterState, Unread};
pub use strays::{MultipleOwners, StrayKeys};
pub use verify::{Compared, Differences};
