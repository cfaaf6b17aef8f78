//! What a node says of itself beyond its view of the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::{Fact, Process, RdbFormat, Settings, Unknown, known};

/// A replica's connection to its master.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub state: LinkState,
    /// Whether it has had a link to any master since it started.
    pub has_synced: bool,
    /// How far into a master's writes it is. After a start, that is the offset of its RDB file.
    pub offset: u64,
    /// Where it dials its master, while it has no link.
    pub dialled: Option<IpAddr>,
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

impl Writes {
    pub fn known(self) -> Fact<Self> {
        if self == Self::Unknown { Err(Unknown::Denied("CONFIG GET")) } else { Ok(self) }
    }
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
#[derive(Debug, Clone, Copy)]
pub struct FullSyncs {
    pub begun: u64,
    /// Those of them that it has begun while we watched.
    pub begun_lately: u64,
    /// Connections of any kind that it has closed for `client-output-buffer-limit`.
    pub buffer_overflows: Fact<u64>,
}

/// Each function library's code, by name.
pub type Libraries = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Debug, Clone)]
pub struct Vitals {
    pub format: RdbFormat,
    pub process: Process,
    /// In milliseconds.
    pub node_timeout: Fact<u64>,
    /// Its `cluster-replica-validity-factor`.
    pub validity_factor: Fact<u64>,
    /// Whether it follows another master by itself once its shard has lost its last slot.
    pub changes_shards: Fact<bool>,
    /// A time, in milliseconds by its clock, by which it had started and read its nodes.conf.
    pub started_by: Fact<u64>,
    /// Whether any message has reached it on the cluster bus since it started.
    pub has_heard_a_peer: Fact<bool>,
    pub keys: u64,
    /// Memory without the server's own and its replication buffers.
    pub data_bytes: u64,
    /// Memory as it counts against `limit_bytes`.
    pub used_bytes: u64,
    /// `None` without a maxmemory.
    pub limit_bytes: Option<u64>,
    pub eviction_policy: String,
    pub writes: Writes,
    /// How many replicas must be online for it to take writes as a master.
    pub min_replicas: Fact<u64>,
    pub is_serving: Fact<bool>,
    pub is_persistent: Fact<bool>,
    pub has_append_only_file: bool,
    pub users: Fact<Users>,
    /// Whether a replica of it would have to log in.
    pub asks_for_login: bool,
    pub master_login: Fact<MasterLogin>,
    /// `None` while a replica's link is up, and on a master.
    pub link_down_seconds: Option<u64>,
    /// Commands of its master that a replica could not apply.
    pub rejected_writes: Fact<u64>,
    /// Unknown if it may run atomic migrations that our user may not list.
    pub lists_jobs: Fact<()>,
    pub has_functions: bool,
    pub libraries: Fact<Libraries>,
    pub settings: Fact<Settings>,
    /// Each module's version, by name.
    pub modules: Fact<BTreeMap<String, u64>>,
    pub search_indexes: Fact<BTreeSet<String>>,
    /// Scripts that EVALSHA would find.
    pub cached_scripts: Fact<u64>,
    pub full_syncs: Fact<FullSyncs>,
}

impl Vitals {
    pub fn has_lower_limit_than(&self, other: &Self) -> bool {
        self.limit_bytes.unwrap_or(u64::MAX) < other.limit_bytes.unwrap_or(u64::MAX)
    }

    pub fn evicts_any_key(&self) -> bool {
        self.eviction_policy.starts_with("allkeys")
    }

    pub fn is_over_its_limit(&self) -> bool {
        self.limit_bytes.is_some_and(|limit| limit < self.used_bytes)
    }

    /// Whether this node would let `follower` log in as its replica.
    pub fn admits(&self, follower: &Self) -> Fact<bool> {
        let Ok(MasterLogin::Given { user, rule }) = &follower.master_login else {
            return if self.asks_for_login { known(&follower.master_login).map(|_| false) } else { Ok(true) };
        };
        let rules = known(&self.users)?.get(user.as_deref().unwrap_or("default"));
        let has = |word: &str| rules.is_some_and(|rules| rules.iter().any(|own| own == word));
        // A password without a user is an error to a server that needs none.
        Ok(has("on") && (has(rule) || (user.is_some() && has("nopass"))))
    }
}
