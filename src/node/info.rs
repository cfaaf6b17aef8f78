//! The `name:value` lines of INFO and CLUSTER INFO.

use std::collections::BTreeMap;
use std::str::FromStr;

use redis::{FromRedisValue, ParsingError, Value};

use crate::topology::{Capabilities, Fact, History, Product, Unknown};

#[derive(Debug, Clone, Default)]
pub struct Info(BTreeMap<String, String>);

pub struct CommandStat<'a> {
    /// A subcommand is named like `config|get`.
    pub name: &'a str,
    pub calls: u64,
    /// Those that were redirected or refused, and never ran.
    pub rejected: u64,
    pub microseconds: u64,
}

/// One count of a list such as `calls=3,usec=20`, or 0.
fn count_in(counts: &str, name: &str) -> u64 {
    counts.split(',').find_map(|count| count.strip_prefix(name)?.strip_prefix('=')?.parse().ok()).unwrap_or(0)
}

impl FromRedisValue for Info {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        Ok(Self::parse(&String::from_utf8_lossy(&Vec::<u8>::from_redis_value(value)?)))
    }
}

impl Info {
    fn parse(text: &str) -> Self {
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn get<T: FromStr>(&self, name: &str) -> Option<T> {
        self.text(name)?.parse().ok()
    }

    /// Whether it lists a port without TLS, as servers do from 7.2. From the server section.
    pub fn lists_plain_port(&self) -> bool {
        self.0.iter().any(|(name, value)| name.starts_with("listener") && value.starts_with("name=tcp,"))
    }

    /// Keys in each database that has any.
    pub fn databases(&self) -> BTreeMap<u32, u64> {
        let database = |(name, value): (&String, &String)| {
            let keys = value.strip_prefix("keys=")?.split(',').next()?.parse().ok()?;
            Some((name.strip_prefix("db")?.parse().ok()?, keys))
        };
        self.0.iter().filter_map(database).collect()
    }

    /// Keys without a time to live, in all databases.
    pub fn lasting_key_count(&self) -> u64 {
        let databases = self.0.iter().filter(|(name, _)| name.starts_with("db"));
        let lasting =
            databases.map(|(_, counts)| count_in(counts, "keys").saturating_sub(count_in(counts, "expires")));
        lasting.fold(0, u64::saturating_add)
    }

    /// From the replication section.
    pub fn history(&self) -> History {
        let offset = self.get("slave_repl_offset").max(self.get("master_repl_offset")).unwrap_or(0);
        // The second offset is that of the first byte which the former history does not share.
        let shared = self.get::<u64>("second_repl_offset").map(|next| next.saturating_sub(1));
        let id = |name| self.text(name).map(str::to_owned);
        History { id: id("master_replid"), offset, former: id("master_replid2").zip(shared) }
    }

    pub fn key_count(&self) -> u64 {
        self.databases().values().fold(0, |sum, &keys| sum.saturating_add(keys))
    }

    /// From the commandstats section.
    pub fn command_stats(&self) -> impl Iterator<Item = CommandStat<'_>> {
        self.0.iter().filter_map(|(name, counts)| {
            Some(CommandStat {
                name: name.strip_prefix("cmdstat_")?,
                calls: count_in(counts, "calls"),
                rejected: count_in(counts, "rejected_calls"),
                microseconds: count_in(counts, "usec"),
            })
        })
    }

    /// How often these commands have run, with their subcommands. From the commandstats section.
    pub fn calls_of(&self, commands: &[&str]) -> u64 {
        let is_wanted =
            |stat: &CommandStat| stat.name.split('|').next().is_some_and(|name| commands.contains(&name));
        self.command_stats().filter(is_wanted).fold(0, |sum, stat| sum.wrapping_add(stat.calls))
    }

    /// How often a database was emptied. From the commandstats section.
    pub fn flushes(&self) -> u64 {
        self.calls_of(&["flushall", "flushdb"])
    }

    /// How many error replies had this code. From the errorstats section.
    pub fn errors_of(&self, code: &str) -> u64 {
        self.text(&format!("errorstat_{code}")).map_or(0, |counts| count_in(counts, "count"))
    }

    /// Whether a replica calls its link to its master up, from the replication section.
    pub fn is_master_link_up(&self) -> bool {
        self.text("master_link_status") == Some("up")
    }

    /// False for a master, which has no such link.
    pub fn is_master_link_down(&self) -> bool {
        self.text("master_link_status") == Some("down")
    }

    /// From CLUSTER INFO, which leaves out a count of 0.
    pub fn has_asked_for_votes(&self) -> bool {
        self.get::<u64>("cluster_stats_messages_auth-req_sent") > Some(0)
    }

    /// A field that not every release has.
    pub fn fact<T: FromStr>(&self, name: &str) -> Fact<T> {
        self.get(name).ok_or(Unknown::NotReported)
    }

    /// From the persistence section.
    pub fn has_append_only_file(&self) -> bool {
        self.text("aof_enabled") == Some("1")
    }

    /// How many replicas have confirmed this offset, and have done so within the last second or two.
    pub fn replicas_at(&self, offset: u64) -> usize {
        let online =
            self.0.iter().filter(|(name, value)| name.starts_with("slave") && value.contains("state=online"));
        online
            .filter(|(_, fields)| count_in(fields, "offset") >= offset && count_in(fields, "lag") <= 1)
            .count()
    }

    pub fn online_replicas(&self) -> usize {
        self.0
            .iter()
            .filter(|(name, value)| name.starts_with("slave") && value.contains("state=online"))
            .count()
    }

    pub fn has_syncing_replicas(&self) -> bool {
        let is_syncing = |state: &String| state.contains("state=") && !state.contains("state=online");
        self.0.iter().any(|(name, value)| name.starts_with("slave") && is_syncing(value))
    }

    /// What the keys take, without the server's own memory and its replication buffers. From the memory
    /// section.
    pub fn data_bytes(&self) -> u64 {
        let overhead = ["used_memory_startup", "mem_replication_backlog", "mem_clients_slaves"];
        overhead.iter().fold(self.get("used_memory").unwrap_or(0), |left: u64, name| {
            left.saturating_sub(self.get(name).unwrap_or(0))
        })
    }

    /// What counts against maxmemory, and maxmemory if there is one. From the memory section.
    pub fn memory_use(&self) -> (u64, Option<u64>) {
        let field = |name| self.get::<u64>(name).unwrap_or(0);
        (
            field("used_memory").saturating_sub(field("mem_not_counted_for_evict")),
            self.get("maxmemory").filter(|&limit| limit > 0),
        )
    }

    /// The release, from the server section. Valkey's `redis_version` is frozen at 7.2.4.
    pub fn capabilities(&self) -> Capabilities {
        match self.text("valkey_version") {
            Some(version) => Capabilities::new(Product::Valkey, version),
            None => Capabilities::new(Product::Redis, self.text("redis_version").unwrap_or("unknown")),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn databases_and_versions_are_read() {
        let info = Info::parse(
            "# x\r\nredis_version:7.2.4\r\nvalkey_version:9.1.2\r\ndb0:keys=3,expires=0\r\ndb12:keys=4,expires=1\r\n",
        );
        assert_eq!(info.databases(), BTreeMap::from([(0, 3), (12, 4)]));
        assert_eq!((info.key_count(), info.capabilities().to_string()), (7, "Valkey 9.1.2".to_owned()));
        assert_eq!(Info::default().capabilities().to_string(), "Redis unknown");
    }

    proptest! {
        #[test]
        fn any_counts_add_up_without_overflow(first: u64, second: u64, noise: String) {
            let info = Info::parse(&format!("#{noise}\ndb0:keys={first}\ndb1:keys={second},x"));
            prop_assert_eq!(info.key_count(), first.saturating_add(second));
        }
    }
}
