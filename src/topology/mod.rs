//! Values that describe a cluster. Nothing here does I/O.

mod absent;
mod activity;
mod address;
mod address_map;
mod agreement;
mod capabilities;
mod comparison;
mod copies;
mod health;
mod history;
mod job;
mod key;
mod node_id;
mod node_name;
mod place;
mod process;
mod rdb_format;
mod serialize;
pub mod settings;
mod slot;
mod slot_set;
mod snapshot;
mod stale;
mod view;
mod vitals;

#[cfg(test)]
pub mod testing;

pub use absent::{Absent, Certainty, Contact, State};
pub use activity::{Activity, HotKeys, Missing, Rates, SlotUsage, Usage};
pub use address::{Address, AddressError};
pub use address_map::{AddressMap, Mapping};
pub use agreement::{Lag, LagKind};
pub use capabilities::{Capabilities, Capability, LeastVersion, Product, first_rdb_readers};
pub use comparison::{Comparison, Difference, Duty, Topic};
pub use copies::{OldKeys, Overlap, Twins};
pub use health::Health;
pub use history::{History, Origin, Unlinked};
pub use job::{Job, JobApi, JobState};
pub use key::{KeyType, key_text};
pub use node_id::NodeId;
pub use node_name::{Lookup, NodeName};
pub use place::{Closeness, Place, Places, Zone};
pub use process::Process;
pub use rdb_format::RdbFormat;
pub use settings::Settings;
pub use slot::{SLOT_COUNT, Slot};
pub use slot_set::SlotSet;
pub use snapshot::{Member, Snapshot};
pub use stale::StaleEntry;
pub use view::{NodeEntry, View};
pub use vitals::{FullSyncs, Link, LinkState, MasterLogin, MinReplicas, Users, Vitals, Writes};
