//! What a node says of itself beyond its view of the cluster.

use std::collections::{BTreeMap, BTreeSet};

use super::{RdbFormat, Settings, SlotSet};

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

/// Whether a master takes writes, or a replica would once it is promoted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Writes {
    Taken,
    /// MISCONF.
    CannotSave,
    /// NOREPLICAS.
    TooFewReplicas,
    #[default]
    Unknown,
}

/// How many replicas must be online for a node to take writes as a master.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum MinReplicas {
    Needs(u64),
    /// It has a `min-replicas-to-write`, and does not tell which.
    #[default]
    Unknown,
}

/// Each ACL user's rules, by name. They hold password hashes, and are never shown.
pub type Users = BTreeMap<String, Vec<String>>;

/// What a node would log in to its master with.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum MasterLogin {
    Missing,
    /// `masteruser`, and `masterauth` as an ACL rule: `#` and its hash.
    Given {
        user: Option<String>,
        rule: String,
    },
}

/// A master's counts since it started.
#[derive(Debug, Clone, Copy, Default)]
pub struct FullSyncs {
    pub begun: u64,
    /// Connections of any kind that it has closed for `client-output-buffer-limit`. `None` where it does not count them.
    pub buffer_overflows: Option<u64>,
}

/// Where a field is `None`, the node did not tell, unless its comment says otherwise.
#[derive(Debug, Clone, Default)]
pub struct Vitals {
    pub format: RdbFormat,
    pub node_timeout: Option<u64>,
    /// A time, in milliseconds by its clock, by which it had started and read its nodes.conf.
    pub started_by: Option<u64>,
    pub keys: u64,
    /// Memory without the server's own and its replication buffers.
    pub data_bytes: u64,
    /// Memory as it counts against `limit_bytes`.
    pub used_bytes: u64,
    /// `None` without a maxmemory.
    pub limit_bytes: Option<u64>,
    pub eviction_policy: String,
    pub writes: Writes,
    pub min_replicas: MinReplicas,
    pub is_serving: Option<bool>,
    pub is_persistent: Option<bool>,
    pub has_append_only_file: bool,
    pub users: Option<Users>,
    /// Whether a replica of it would have to log in.
    pub asks_for_login: bool,
    pub master_login: Option<MasterLogin>,
    /// `None` while a replica's link is up, and on a master.
    pub link_down_seconds: Option<u64>,
    /// Commands of its master that a replica could not apply.
    pub rejected_writes: u64,
    /// Whether our user may not list its atomic migrations.
    pub hides_jobs: bool,
    pub has_functions: bool,
    pub stray_keys: Option<u64>,
    /// Empty where the server hides which slots they are in.
    pub stray_slots: SlotSet,
    /// Each function library's code, by name.
    pub libraries: Option<BTreeMap<Vec<u8>, Vec<u8>>>,
    pub settings: Option<Settings>,
    /// Each module's version, by name.
    pub modules: Option<BTreeMap<String, u64>>,
    pub search_indexes: Option<BTreeSet<String>>,
    /// Scripts that EVALSHA would find. `None` before Redis 5.
    pub cached_scripts: Option<u64>,
    pub full_syncs: FullSyncs,
}

impl Vitals {
    pub fn has_lower_limit_than(&self, other: &Self) -> bool {
        self.limit_bytes.unwrap_or(u64::MAX) < other.limit_bytes.unwrap_or(u64::MAX)
    }

    pub fn is_over_its_limit(&self) -> bool {
        self.limit_bytes.is_some_and(|limit| limit < self.used_bytes)
    }

    /// Whether this node would let `follower` log in as its replica. `None` if we could not tell.
    pub fn admits(&self, follower: &Self) -> Option<bool> {
        let Some(MasterLogin::Given { user, rule }) = &follower.master_login else {
            return if self.asks_for_login {
                follower.master_login.as_ref().map(|_| false)
            } else {
                Some(true)
            };
        };
        let rules = self.users.as_ref()?.get(user.as_deref().unwrap_or("default"));
        let has = |word: &str| rules.is_some_and(|rules| rules.iter().any(|own| own == word));
        // A password without a user is an error to a server that needs none.
        Some(has("on") && (has(rule) || (user.is_some() && has("nopass"))))
    }
}
