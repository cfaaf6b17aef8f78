//! Whether a key is the same on two sides: by payload where that is equal, else by content.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use redis::{FromRedisValue, Value};

use crate::cluster::{Batch, Router};
use crate::error::NodeError;
use crate::node::Reply;
use crate::node::content::{Content, read_command};
use crate::transfer::Key;
use crate::transfer::copy::Dump;
use crate::transfer::rdb::payload;

const FIELDS_PER_COMMAND: usize = 1000;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Difference {
    Missing,
    Extra,
    Type {
        source: String,
        cluster: String,
    },
    Value,
    /// The payloads differ, and there is no way to read the value itself.
    Opaque {
        kind: String,
    },
    Lifetime {
        source: Option<u64>,
        cluster: Option<u64>,
    },
    FieldLifetimes,
    Groups,
}

pub fn is_same(source: &mut Router, target: &mut Router, key: &Key) -> Result<bool, NodeError> {
    let (_, found) =
        differences(source, target, std::slice::from_ref(key), source.connector().settings().timeouts.reply)?;
    Ok(found.iter().all(Option::is_none))
}

/// The source's dumps, and each key's difference if it has one.
type Findings = (Vec<Option<Dump>>, Vec<Option<Difference>>);

pub fn differences(
    source: &mut Router,
    target: &mut Router,
    keys: &[Key],
    tolerance: Duration,
) -> Result<Findings, NodeError> {
    let started = Instant::now();
    let (ours, theirs) = (Dump::request(source, keys), Dump::request(target, keys));
    // Both are received before either failure counts, so that no reply is left for a later command.
    let (ours, theirs) = (Dump::receive(source, ours), Dump::receive(target, theirs));
    let (ours, theirs) = (ours?, theirs?);
    let slack = (tolerance + started.elapsed()).as_millis() as u64;
    let (mut found, mut unlike) = (Vec::new(), Vec::new());
    for (position, pair) in ours.iter().zip(&theirs).enumerate() {
        found.push(match pair {
            (None, None) => None,
            (Some(_), None) => Some(Difference::Missing),
            (None, Some(_)) => Some(Difference::Extra),
            (Some(ours), Some(theirs)) => {
                if payload::body(&ours.payload) != payload::body(&theirs.payload) {
                    unlike.push((
                        position,
                        [ours, theirs].iter().any(|dump| payload::has_field_lifetimes(&dump.payload)),
                    ));
                }
                let (source, cluster) = (ours.lifetime, theirs.lifetime);
                (!is_close(source, cluster, slack)).then_some(Difference::Lifetime { source, cluster })
            }
        });
    }
    let unlike_keys: Vec<&Key> = unlike.iter().map(|&(position, _)| &keys[position]).collect();
    let contents = read_contents(source, &unlike_keys)?.into_iter().zip(read_contents(target, &unlike_keys)?);
    for ((position, has_field_lifetimes), ((kind, ours), (other_kind, theirs))) in
        unlike.into_iter().zip(contents)
    {
        let key = &keys[position];
        let difference = match ours {
            _ if kind != other_kind => Some(Difference::Type { source: kind, cluster: other_kind }),
            None if kind == "vectorset" => {
                (!has_same_vectors(source, target, key)?).then_some(Difference::Value)
            }
            None => Some(Difference::Opaque { kind }),
            Some(ours) if Some(&ours) != theirs.as_ref() => Some(Difference::Value),
            Some(ours) if has_field_lifetimes => {
                let (ours, theirs) =
                    (field_expiries(source, key, &ours)?, field_expiries(target, key, &ours)?);
                (!ours.into_iter().zip(theirs).all(|(ours, theirs)| is_close(ours, theirs, slack)))
                    .then_some(Difference::FieldLifetimes)
            }
            Some(_) if kind == "stream" => {
                (stream_state(source, key)? != stream_state(target, key)?).then_some(Difference::Groups)
            }
            Some(_) => None,
        };
        found[position] = difference.or(found[position].take());
    }
    Ok((ours, found))
}

fn is_close(ours: Option<u64>, theirs: Option<u64>, slack: u64) -> bool {
    ours.zip(theirs).map_or(ours == theirs, |(ours, theirs)| ours.abs_diff(theirs) <= slack)
}

/// Each key's type, and its content if the type can be read.
fn read_contents(router: &mut Router, keys: &[&Key]) -> Result<Vec<(String, Option<Content>)>, NodeError> {
    let kinds: Vec<String> = router.query(Batch::for_each(keys, &["TYPE"]))?;
    let mut batch = Batch::default();
    for (key, kind) in keys.iter().zip(&kinds) {
        let (name, rest) = read_command(kind).unwrap_or(("EXISTS", &[]));
        batch.push(name, key, rest);
    }
    let content = |(kind, reply): (String, Reply)| {
        let content = unless_changed(reply)?
            .filter(|_| read_command(&kind).is_some())
            .map(|value| Content::of(&kind, value));
        Ok((kind, content))
    };
    kinds.into_iter().zip(router.run(batch)?).map(content).collect()
}

/// Converts a reply about a key. `None` if the key has changed its type or gone since the last command, which
/// a later look will show.
fn unless_changed(reply: Reply) -> Result<Option<Value>, NodeError> {
    match reply {
        Err(error) if matches!(error.code(), Some("WRONGTYPE" | "NOGROUP" | "ERR")) => Ok(None),
        reply => reply.map(Some),
    }
}

fn ask<T: FromRedisValue + Default>(
    router: &mut Router,
    key: &[u8],
    first: &[&[u8]],
    rest: &[&[u8]],
) -> Result<T, NodeError> {
    let mut batch = Batch::default();
    batch.push_words(key, first, rest);
    let value = router.run(batch)?.pop().map(unless_changed).transpose()?.flatten();
    Ok(value.and_then(|value| T::from_redis_value(value).ok()).unwrap_or_default())
}

/// When a hash's fields expire. A server without field TTLs has none.
fn field_expiries(router: &mut Router, key: &[u8], hash: &Content) -> Result<Vec<Option<u64>>, NodeError> {
    let mut expiries = Vec::new();
    for fields in hash.names().collect::<Vec<_>>().chunks(FIELDS_PER_COMMAND) {
        let count = fields.len().to_string();
        let mut times: Vec<i64> =
            ask(router, key, &[b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()], fields)?;
        times.resize(fields.len(), -1);
        expiries.extend(times.into_iter().map(|time| u64::try_from(time).ok()));
    }
    Ok(expiries)
}

/// Whether two vector sets are equal. A vector set's dump changes with each RESTORE. Its links are left out:
/// they only serve the search.
fn has_same_vectors(source: &mut Router, target: &mut Router, key: &[u8]) -> Result<bool, NodeError> {
    let count: usize = ask(source, key, &[b"VCARD", key], &[])?;
    if count != ask::<usize>(target, key, &[b"VCARD", key], &[])? {
        return Ok(false);
    }
    let names: Vec<Vec<u8>> = ask(source, key, &[b"VRANDMEMBER", key, count.to_string().as_bytes()], &[])?;
    for names in names.chunks(FIELDS_PER_COMMAND) {
        let read = |router: &mut Router| {
            let mut batch = Batch::default();
            for name in names {
                batch.push("VEMB", key, &[name, b"RAW"]);
                batch.push("VGETATTR", key, &[name]);
            }
            router.run(batch)?.into_iter().map(unless_changed).collect::<Result<Vec<_>, _>>()
        };
        if read(source)? != read(target)? {
            return Ok(false);
        }
    }
    Ok(names.len() == count)
}

/// A group's position, its consumers, and each pending entry's ID, consumer and number of deliveries.
type Group = (Option<Value>, Vec<Option<Value>>, Vec<(String, Vec<u8>, u64)>);
type Groups = BTreeMap<Vec<u8>, Group>;
type Fields = HashMap<String, Value>;

/// A stream's last ID and its groups, without the idle times, which no two servers share.
fn stream_state(router: &mut Router, key: &[u8]) -> Result<(Option<Value>, Groups), NodeError> {
    let mut groups = BTreeMap::new();
    for mut group in ask::<Vec<Fields>>(router, key, &[b"XINFO", b"GROUPS", key], &[])? {
        let name: Vec<u8> =
            group.remove("name").and_then(|name| Vec::from_redis_value(name).ok()).unwrap_or_default();
        let consumers: Vec<Fields> = ask(router, key, &[b"XINFO", b"CONSUMERS", key, &name], &[])?;
        let consumers = consumers.into_iter().map(|mut consumer| consumer.remove("name")).collect();
        let count = group
            .remove("pending")
            .and_then(|count| usize::from_redis_value(count).ok())
            .unwrap_or(0)
            .to_string();
        let pending: Vec<(String, Vec<u8>, i64, u64)> =
            ask(router, key, &[b"XPENDING", key, &name, b"-", b"+", count.as_bytes()], &[])?;
        let pending =
            pending.into_iter().map(|(id, consumer, _, deliveries)| (id, consumer, deliveries)).collect();
        groups.insert(name, (group.remove("last-delivered-id"), consumers, pending));
    }
    Ok((ask::<Fields>(router, key, &[b"XINFO", b"STREAM", key], &[])?.remove("last-generated-id"), groups))
}
