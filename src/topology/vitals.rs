//! What a node says of itself beyond its view of the cluster.

use std::collections::BTreeMap;

use super::SlotSet;

/// A replica's connection to its master.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub state: LinkState,
    /// How far into its master's writes it is, if it has ever synced.
    pub offset: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    Current,
    /// It did not reach, in the time allowed, where its master had been.
    Behind {
        bytes: u64,
    },
    Syncing,
    Down,
}

impl Link {
    pub fn has_synced(&self) -> bool {
        self.offset.is_some()
    }

    pub fn is_online(&self) -> bool {
        matches!(self.state, LinkState::Current | LinkState::Behind { .. })
    }
}

#[derive(Debug, Clone, Default)]
pub struct Vitals {
    pub version: String,
    pub node_timeout: Option<u64>,
    pub keys: u64,
    /// Memory without the server's own and its replication buffers.
    pub data_bytes: u64,
    /// Memory as it counts against `limit_bytes`.
    pub used_bytes: u64,
    pub limit_bytes: Option<u64>,
    pub stray_keys: u64,
    /// Empty where the server hides which slots they are in.
    pub stray_slots: SlotSet,
    /// A master's function libraries: each one's code, by name.
    pub libraries: Option<BTreeMap<Vec<u8>, Vec<u8>>>,
    /// A replica that has no password to give its master.
    pub lacks_master_login: bool,
}
