//! The ways in which a server's atomic migration loses data and still reports success.

use std::collections::HashSet;

use redis::Value;

use crate::error::{Code, NodeError, Problem, Remedy};
use crate::migrate::pair::Pair;
use crate::net::command;
use crate::node::{ClusterNode, Reply};
use crate::topology::{Capability, JobApi, Libraries, SlotSet, Writes};

pub const FRAGILE_STREAMS: &str = "some slots may have streams with pending entries, which a job can drop";

/// What a job does not carry over. MSETEX never reaches the target, and on Redis a field that is made
/// persistent expires there by its old deadline.
fn dropped_commands(api: JobApi) -> &'static [&'static str] {
    match api {
        JobApi::Redis => &["msetex", "hpersist", "hgetex"],
        JobApi::Valkey => &["msetex"],
    }
}

fn dropped_calls(pair: &mut Pair, api: JobApi) -> Result<u64, NodeError> {
    Ok(pair.source.node.info("commandstats")?.calls_of(dropped_commands(api)))
}

fn names(api: JobApi) -> String {
    dropped_commands(api).join(" or ").to_uppercase()
}

fn reordering_writes(source: &mut ClusterNode) -> Result<u64, NodeError> {
    if !source.has(Capability::ThreadsReorderJobs)? {
        return Ok(0);
    }
    Ok(source.info("stats")?.get("io_threaded_writes_processed").unwrap_or(0))
}

/// Why these slots must not move by a job, if there is a reason.
pub fn obstacle(pair: &mut Pair, api: JobApi, slots: &SlotSet) -> Result<Option<String>, NodeError> {
    if dropped_calls(pair, api)? > 0 {
        return Ok(Some(format!("the source's clients use {}, whose writes a job can lose", names(api))));
    }
    let (source, target) = (&mut pair.source.node, &mut pair.target.node);
    let is_redis = api == JobApi::Redis;
    let own = target.view()?.own().clone();
    let writes = target.writes()?;
    let lacks_commands = if is_redis { lacks_commands(source, target)? } else { Some(false) };
    let has_rival_libraries = if is_redis { have_rival_libraries(source, target)? } else { Some(false) };
    let why = if source.has(Capability::ThreadsReorderJobs)?
        && source.setting::<u32>("io-threads")? != Some(1)
    {
        "the source is older than Valkey 9.1.2 and may use I/O threads, with which a job loses writes"
    } else if has_several_databases(source)? {
        "the source has several databases, and a job can put its clients' writes into the wrong one"
    } else if writes == Writes::Unknown {
        "we could not tell whether the target takes writes"
    } else if writes != Writes::Taken {
        "the target refuses writes"
    } else if is_redis && target.info("replication")?.text("min_slaves_good_slaves").is_some() {
        "the target has min-replicas-to-write, and would lose keys if a replica dropped out"
    } else if lacks_commands.is_none() {
        "without COMMAND LIST, we could not tell whether the target has all of the source's write commands"
    } else if lacks_commands == Some(true) {
        "the target lacks some of the source's write commands, and would lose what they carry"
    } else if has_rival_libraries.is_none() {
        "without FUNCTION LIST, we could not tell whether their function libraries clash"
    } else if has_rival_libraries == Some(true) {
        "the source's function libraries would replace, or clash with, the target's"
    } else if !target.count_hidden_keys(&own, slots)?.is_empty() {
        "the target holds stray keys in those slots, which it would delete"
    } else {
        return Ok(None);
    };
    Ok(Some(why.to_owned()))
}

fn has_several_databases(source: &mut ClusterNode) -> Result<bool, NodeError> {
    Ok(source.has(Capability::ClusterDatabases)?
        && (source.info("keyspace")?.databases().keys().any(|&database| database > 0)
            || source.setting::<u32>("cluster-databases")? > Some(1)))
}

/// Those of the slots that have a stream of which a job may drop pending entries: it keeps only those whose messages
/// are still there. Each of the slots must have keys. Where our user may not look, that is all of them.
pub fn slots_with_fragile_streams(pair: &mut Pair, slots: &SlotSet) -> Result<SlotSet, NodeError> {
    let source = &mut pair.source.node;
    source
        .streams_in(slots)?
        .map_or_else(|| Ok(slots.clone()), |streams| source.slots_with_trimmed_pending(&streams))
}

/// The user with which a Valkey source runs a job, and the ACL rules that it lacks on the target. `None` if it has
/// them all, or we could not tell: a job that is refused falls back to moving key by key.
pub fn missing_rights(pair: &mut Pair) -> Result<Option<(String, String)>, NodeError> {
    /// No pattern but `~*` is likely to take this key.
    const KEY: &str = "\u{7f}redis-trib";
    const NEEDS: [(&str, &[&str]); 9] = [
        ("+cluster|syncslots", &["CLUSTER", "SYNCSLOTS", "ACK"]),
        ("+select", &["SELECT", "0"]),
        ("+@write ~*", &["SET", KEY, ""]),
        ("+@write ~*", &["RPUSH", KEY, ""]),
        ("+@write ~*", &["SADD", KEY, ""]),
        ("+@write ~*", &["HMSET", KEY, "", ""]),
        ("+@write ~*", &["ZADD", KEY, "0", ""]),
        ("+@write ~*", &["PEXPIREAT", KEY, "0"]),
        ("+@write ~*", &["DEL", KEY]),
    ];
    let user = pair.source.node.setting::<String>("primaryuser")?.filter(|user| !user.is_empty());
    let user = user.unwrap_or_else(|| "default".to_owned());
    let replies =
        pair.target.node.pipeline(&NEEDS.map(|(_, words)| command!("ACL", "DRYRUN", &user, words)))?;
    let is_denied = |reply: &Reply| matches!(reply, Ok(Value::BulkString(_)));
    let mut rules = Vec::from_iter(
        NEEDS.iter().zip(&replies).filter(|(_, reply)| is_denied(reply)).map(|((rule, _), _)| *rule),
    );
    rules.dedup();
    Ok((!rules.is_empty()).then(|| (user, rules.join(" "))))
}

/// Whether the target lacks a write command of the source. `None` if we could not tell.
fn lacks_commands(source: &mut ClusterNode, target: &mut ClusterNode) -> Result<Option<bool>, NodeError> {
    let writes = |node: &mut ClusterNode| {
        node.optional::<HashSet<Vec<u8>>>(command!("COMMAND", "LIST", "FILTERBY", "ACLCAT", "write"))
    };
    Ok(writes(source)?.zip(writes(target)?).map(|(sent, known)| !sent.is_subset(&known)))
}

/// Whether each node has a function library that the other lacks. `None` if we could not tell.
fn have_rival_libraries(
    source: &mut ClusterNode,
    target: &mut ClusterNode,
) -> Result<Option<bool>, NodeError> {
    let has_own =
        |one: &Libraries, other: &Libraries| one.iter().any(|(name, code)| other.get(name) != Some(code));
    Ok(match (source.readable_libraries()?, target.readable_libraries()?) {
        (Some(sent), Some(held)) => Some(has_own(&sent, &held) && has_own(&held, &sent)),
        (Some(known), None) | (None, Some(known)) if known.is_empty() => Some(false),
        _ => None,
    })
}

/// Counters that must not rise while a job runs.
#[derive(Clone, Copy)]
pub struct LossCounters {
    api: JobApi,
    /// Imported writes that a Redis target refused. It only counts them.
    refused: u64,
    dropped: u64,
    /// `io-threads` can be raised while a job runs.
    reordering: u64,
}

impl LossCounters {
    pub fn count(pair: &mut Pair, api: JobApi) -> Result<Self, NodeError> {
        let refused = match api {
            JobApi::Redis => pair.target.node.info("stats")?.get("unexpected_error_replies").unwrap_or(0),
            JobApi::Valkey => 0,
        };
        let reordering = reordering_writes(&mut pair.source.node)?;
        Ok(Self { api, refused, dropped: dropped_calls(pair, api)?, reordering })
    }

    /// What has happened since these were counted, if anything.
    pub fn since(&self, pair: &mut Pair) -> Result<Option<String>, NodeError> {
        let now = Self::count(pair, self.api)?;
        Ok(if now.refused > self.refused {
            Some("the target refused imported writes".to_owned())
        } else if now.reordering > self.reordering {
            Some("the source began to use I/O threads".to_owned())
        } else {
            (now.dropped > self.dropped).then(|| format!("the source's clients used {}", names(self.api)))
        })
    }
}

/// The failure for a risky job that ended before it could be cancelled.
pub fn loss(pair: &Pair, slots: &SlotSet, risk: &str) -> Problem {
    let (source, target) = (pair.source.node.address(), pair.target.node.address());
    Problem::new(
        Code::KeysLost,
        format!(
            "While slots {slots} moved from {source} to {target}, {risk}. The job may have lost those writes."
        ),
        Remedy::options(
            "See the target's log, and check the keys of those slots. Move the rest with --engine keys.",
        ),
    )
}
