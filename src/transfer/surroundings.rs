//! What makes a copy differ from its source although every key has arrived: other databases, function libraries, search
//! indexes, and a source that is itself out of date.

use std::collections::{BTreeMap, BTreeSet};

use super::Key;
use crate::cluster::Router;
use crate::error::{Allowed, Code, Guard, NodeError, Problem, Remedy, Result};
use crate::node::ClusterNode;
use crate::topology::Address;

/// KeyDB's commands that give a member of a set or hash a TTL. Its DUMP leaves those out.
const MEMBER_TTL_COMMANDS: [&str; 3] = ["expiremember", "expirememberat", "pexpirememberat"];

/// The keys in each database but the selected one, summed over the masters.
pub fn other_databases(side: &mut Router) -> Result<BTreeMap<u32, u64>, NodeError> {
    let mut totals = BTreeMap::new();
    for keyspace in side.ask_masters(|node| node.info("keyspace"))? {
        for (database, keys) in keyspace.databases() {
            let total: &mut u64 = totals.entry(database).or_default();
            *total = total.saturating_add(keys);
        }
    }
    totals.retain(|&database, keys| database != side.database() && *keys > 0);
    Ok(totals)
}

/// Refuses to pass over the `others` of a side's databases, which hold keys. If that `is_meant`, it gives a warning for
/// each. `verb` is what does not happen to their keys.
pub fn require_one_database(
    side: &str,
    others: &BTreeMap<u32, u64>,
    is_meant: bool,
    verb: &str,
) -> Result<Vec<String>> {
    let line =
        |(database, keys)| format!("The {side}'s DB {database} holds {keys} keys, which are not {verb}.");
    let lines = Vec::from_iter(others.iter().map(line));
    if is_meant || lines.is_empty() {
        return Ok(lines);
    }
    let next = "One run takes one database. Name it: add --from-db 0 for the first. For each other, run this again with its number, and with --to-db if the cluster has several.";
    Err(Problem::new(Code::InvalidRequest, lines.join(" "), Remedy::options(next)))
}

/// Fails with the first refusal that is not waived, and warns of the others.
pub fn enforce(
    allowed: Allowed,
    refusals: impl IntoIterator<Item = Problem>,
    warn: impl FnMut(String),
) -> Result<()> {
    allowed.waive(refusals).map(|waived| waived.into_iter().for_each(warn))
}

/// What each master has, by name. `None` if one has some that our user may not list.
type Listed<T> = Result<Option<Vec<BTreeMap<Key, T>>>, NodeError>;

/// The function libraries, with their code.
pub fn libraries(side: &mut Router) -> Listed<Vec<u8>> {
    Ok(side.ask_masters(ClusterNode::readable_libraries)?.into_iter().collect())
}

pub fn unlisted_libraries(side: &str) -> Problem {
    let what = format!("The {side} has function libraries, and this user may not list them.");
    Problem::new(
        Code::CommandDenied,
        what,
        Remedy::options("Grant FUNCTION LIST there, or add --match '*' for the keys alone."),
    )
}

/// The search indexes, of which only the names are known.
pub fn indexes(side: &mut Router) -> Listed<()> {
    let read = |node: &mut ClusterNode| {
        let modules = node.modules()?.unwrap_or_default();
        Ok(match node.search_indexes(&modules)? {
            Some(names) => Some(names.into_iter().map(|name| (name.into_bytes(), ())).collect()),
            None => (node.info("search")?.get("search_number_of_indexes") == Some(0)).then(BTreeMap::new),
        })
    };
    Ok(side.ask_masters(read)?.into_iter().collect())
}

pub fn unlisted_indexes() -> Problem {
    let what = "Could not tell whether the cluster has the source's search indexes: FT._LIST is denied.";
    Problem::guarded(Guard::LeftBehind, what, "Grant it on both sides.")
}

/// The names for which some master of the cluster differs from the source, each with how.
pub fn compare<T: PartialEq>(
    source: &[BTreeMap<Key, T>],
    cluster: &[BTreeMap<Key, T>],
) -> Vec<(Key, &'static str)> {
    let wanted = BTreeMap::from_iter(source.iter().flatten());
    let names = BTreeSet::from_iter(source.iter().chain(cluster).flat_map(BTreeMap::keys));
    let how = |name: &Vec<u8>| match wanted.get(name) {
        None => Some(ONLY_IN_CLUSTER),
        Some(_) if cluster.iter().any(|master| !master.contains_key(name)) => {
            Some("is missing in the cluster")
        }
        Some(&wanted) => cluster.iter().any(|master| master.get(name) != Some(wanted)).then_some("differs"),
    };
    names.into_iter().filter_map(|name| Some((name.clone(), how(name)?))).collect()
}

const ONLY_IN_CLUSTER: &str = "is only in the cluster";

/// The names that some master of the cluster lacks, or has with other content. `None` if we could not tell.
fn lacking<T: PartialEq>(
    source: &mut Router,
    cluster: &mut Router,
    list: fn(&mut Router) -> Listed<T>,
) -> Result<Option<Vec<Key>>, NodeError> {
    let Some(ours) = list(source)? else { return Ok(None) };
    if ours.iter().all(BTreeMap::is_empty) {
        return Ok(Some(Vec::new()));
    }
    let Some(theirs) = list(cluster)? else { return Ok(None) };
    let differences = compare(&ours, &theirs).into_iter();
    Ok(Some(differences.filter(|&(_, how)| how != ONLY_IN_CLUSTER).map(|(name, _)| name).collect()))
}

/// The source's libraries that the cluster lacks. `None` if we could not tell.
pub fn lacking_libraries(source: &mut Router, cluster: &mut Router) -> Result<Option<Vec<Key>>, NodeError> {
    lacking(source, cluster, libraries)
}

/// A refusal for each thing of the source that no import can copy.
pub fn left_behind(source: &mut Router, cluster: &mut Router) -> Result<Vec<Problem>, NodeError> {
    let index = |name: &Vec<u8>| {
        let what = format!("The cluster lacks the source's search index {}.", String::from_utf8_lossy(name));
        Problem::guarded(Guard::LeftBehind, what, "Create it first, with FT.CREATE on every master.")
    };
    let mut found = match lacking(source, cluster, indexes)? {
        Some(names) => names.iter().map(index).collect(),
        None => vec![unlisted_indexes()],
    };
    if source.is_any_master(|node| Ok(node.info("commandstats")?.calls_of(&MEMBER_TTL_COMMANDS) > 0))? {
        found.push(member_ttls("The source has run EXPIREMEMBER"));
    }
    Ok(found)
}

pub fn member_ttls(sign: &str) -> Problem {
    let what = format!(
        "{sign}. KeyDB's TTLs of single members cannot be copied, so those members would never expire."
    );
    Problem::guarded(Guard::LeftBehind, what, "Have the application set them in another way.")
}

pub fn strays(keys: u64) -> Problem {
    let what = format!(
        "The source has {keys} stray keys, on nodes that do not serve their slots. They are left out."
    );
    Problem::guarded(Guard::LeftBehind, what, "Run doctor on the source, which says how to bring them home.")
}

/// A refusal for each server of the source that is a replica without a link. It answers as if it were current.
pub fn stale_replicas(source: &mut Router) -> Result<Vec<Problem>, NodeError> {
    let refusal = |node: &mut ClusterNode| {
        Ok(node.info("replication")?.is_master_link_down().then(|| stale(node.address())))
    };
    Ok(source.ask_masters(refusal)?.into_iter().flatten().collect())
}

pub fn stale(source: &Address) -> Problem {
    let what = format!(
        "Source {source} is a replica without a link to its master, and may lack the master's changes."
    );
    Problem::guarded(
        Guard::StaleSource,
        what,
        Remedy::options("Give the master with --from, or wait until this replica has synced."),
    )
}
