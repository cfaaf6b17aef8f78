//! One server: [`ClusterNode`], with a file for each group of its commands.

mod announced;
mod client;
mod clock;
pub mod content;
mod each;
mod election;
mod formats;
mod functions;
mod info;
mod jobs;
mod key_counts;
mod key_sizes;
mod link;
mod listing;
mod loading;
mod logins;
mod membership;
mod memory_guard;
mod memory_watch;
mod read_guard;
mod restart_watch;
mod rights;
mod route;
mod slot_states;
mod slot_stats;
mod time_share;
mod traffic;
mod vitals;
mod writes;

pub use client::{ClusterNode, Reply, quickest_of_three};
pub use functions::Libraries;
pub use info::Info;
pub use key_counts::SlotKeys;
pub use key_sizes::{QUICK_SAMPLES, SAMPLES, cost_of_closer_look};
pub use listing::{KnownSizes, Lister, Listing, SizedKey, size_in};
pub use loading::{through_loading, with_progress};
pub use time_share::{Side, TimeShare};

pub use clock::now_in_milliseconds;
pub use memory_guard::{Evictions, MemoryGuard};
pub use memory_watch::LEAST_MARGIN;
pub use read_guard::ReadGuard;
pub use restart_watch::RestartWatch;
pub use route::{Delivery, Route};
pub use slot_states::SlotState;
