//! One server: [`ClusterNode`], with a file for each group of its commands.

mod activity;
mod announced;
mod client;
mod clock;
mod configuration;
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
mod origin;
mod process;
mod read_guard;
mod restart_watch;
mod rights;
mod route;
mod slot_states;
mod slot_stats;
mod streams;
mod time_share;
mod traffic;
mod vitals;
mod writes;

pub use crate::topology::{Libraries, SlotKeys};
pub use client::{ClusterNode, Reply, quickest_of_three};
pub use info::Info;

pub use key_sizes::{QUICK_SAMPLES, SAMPLES, cost_of_closer_look};
pub use listing::{KnownSizes, Lister, Listing, MOST_KEYS_OF_A_SLOT, SizedKey, size_in};
pub use loading::{through_loading, with_progress};
pub use time_share::{Side, TimeShare};
pub use traffic::TrafficReader;

pub use clock::now_in_milliseconds;
pub use memory_guard::{Evictions, MemoryGuard};
pub use memory_watch::LEAST_MARGIN;
pub use read_guard::ReadGuard;
pub use restart_watch::RestartWatch;
pub use route::{Delivery, Route};
pub use slot_states::SlotState;
