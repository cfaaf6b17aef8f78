//! A node's settings, and the short lists of those that may differ.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::{Fact, Unknown};

/// The `cluster-replica-validity-factor` that stands in for 0 until a replica has synced. Like 0, it lets a replica
/// be elected after days without a link. Unlike 0, it bars one that has never had a link.
pub const FACTOR_UNTIL_SYNCED: u64 = 1_000_003;
pub const REPLICA_MIGRATION: &str = "cluster-allow-replica-migration";
pub const VALIDITY_FACTOR: &str = "cluster-slave-validity-factor";

/// Settings that are compared in another form: as logins, from INFO, or as the node's role.
const COMPARED_ELSEWHERE: [&str; 9] = [
    "requirepass",
    "masterauth",
    "masteruser",
    "primaryauth",
    "primaryuser",
    "maxmemory",
    "maxmemory-policy",
    "replicaof",
    "slaveof",
];

/// Parts of the names of settings that say where a node is. They may also change in a restart.
const ADDRESSES: [&str; 6] =
    ["announce-", "bind", "cluster-port", "rdma-port", "pidfile", "availability-zone"];

/// Parts of the names of settings that each node has for itself: paths, threads, logs and its part in elections.
const PER_NODE: [&str; 22] = [
    "dbfilename",
    "dirname",
    "appendfilename",
    "-file",
    "-dir",
    "aclfile",
    "unixsocket",
    "logfile",
    "loglevel",
    "syslog",
    "log-format",
    "log-timestamp",
    "daemonize",
    "supervised",
    "proc-title",
    "cpulist",
    "io-threads",
    "oom-score",
    "-priority",
    "no-failover",
    "-announced",
    "allow-replica-migration",
];

/// Parts of old names, each with what has replaced it. A server lists such a setting under both names.
const ALIASES: [(&str, &str); 4] =
    [("slave", "replica"), ("ziplist", "listpack"), ("_", "-"), ("lua-time-limit", "busy-reply-threshold")];

/// What CONFIG GET lists, with each setting once.
#[derive(Debug, Clone, Default)]
pub struct Settings(BTreeMap<String, String>);

impl FromIterator<(String, String)> for Settings {
    fn from_iter<T: IntoIterator<Item = (String, String)>>(listed: T) -> Self {
        let listed = BTreeMap::from_iter(listed);
        let is_alias = |name: &str| {
            ALIASES
                .iter()
                .any(|(old, new)| name.contains(old) && listed.contains_key(&name.replace(old, new)))
        };
        let kept =
            listed.iter().filter(|(name, _)| !is_alias(name) && !COMPARED_ELSEWHERE.contains(&name.as_str()));
        let usual = |(name, value): (&String, &String)| {
            let stands_for_zero =
                name.ends_with("validity-factor") && value.parse() == Ok(FACTOR_UNTIL_SYNCED);
            (name.clone(), if stands_for_zero { "0".to_owned() } else { value.clone() })
        };
        Self(kept.map(usual).collect())
    }
}

impl Settings {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// A setting by its old name, which the newer releases list under a new one.
    pub fn value<T: FromStr>(&self, name: &str) -> Fact<T> {
        let value = self.get(name).or_else(|| self.get(&name.replace("slave", "replica")));
        value.and_then(|value| value.parse().ok()).ok_or(Unknown::NotReported)
    }

    /// Each setting that both have with different values: its name, our value and the other's.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (&'a str, &'a str, &'a str)> {
        let both =
            self.0.iter().filter_map(|(name, own)| Some((name.as_str(), own.as_str(), other.get(name)?)));
        both.filter(|(_, own, other)| own != other)
    }
}

pub fn is_address(name: &str) -> bool {
    ["port", "tls-port"].contains(&name) || ADDRESSES.iter().any(|part| name.contains(part))
}

pub fn is_per_node(name: &str) -> bool {
    name == "dir" || PER_NODE.iter().any(|part| name.contains(part))
}

/// Whether a setting's value must never be shown. Modules add settings of their own, so this goes by the name.
pub fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["pass", "secret", "token", "seed", "credential"].iter().any(|part| name.contains(part))
        || ["auth", "key"].iter().any(|end| name.ends_with(end))
}

/// Whether a replica with this validity factor may be elected although it has had no link since it started. One that
/// we could not read may be 0.
pub fn stands_before_first_sync(factor: Option<u64>) -> bool {
    factor.is_none_or(|factor| factor == 0)
}
