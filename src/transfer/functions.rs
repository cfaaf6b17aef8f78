//! Brings function libraries into the cluster. Every master needs its own copy.

use std::collections::BTreeSet;

use crate::cluster::{ClusterManager, Router};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::command;
use crate::node::{ClusterNode, Libraries};
use crate::plan::data::Existing;

/// The libraries of all of a source's masters.
pub fn of_source(source: &mut Router) -> Result<Libraries, NodeError> {
    Ok(source.ask_masters(ClusterNode::libraries)?.into_iter().filter_map(|(_, all)| all).flatten().collect())
}

/// Tests that the cluster can take the libraries. `without` says how to do without them.
pub fn check(
    cluster: &mut ClusterManager,
    libraries: &Libraries,
    existing: Existing,
    without: &str,
) -> Result<()> {
    let read = |node: &mut ClusterNode, _: &_| {
        let loaded = node.libraries()?;
        loaded
            .iter()
            .try_for_each(|_| node.require_rights(&[command!("FUNCTION", "LOAD", "-")]))
            .map(|()| loaded)
    };
    for (id, loaded) in cluster.try_on(|member| member.is_master() && !libraries.is_empty(), read)? {
        let node = cluster.snapshot().label(id);
        let loaded = loaded.ok_or_else(|| {
            let what = format!("Node {node} has no functions, and there are some to load.");
            Problem::new(
                Code::Unsupported,
                what,
                Remedy::options(format!("They need Redis 7 or Valkey. {without}")),
            )
        })?;
        let differs =
            |&(name, code): &(&Vec<u8>, &Vec<u8>)| loaded.get(name).is_some_and(|other| other != code);
        if let Some((name, _)) = libraries.iter().find(differs).filter(|_| existing == Existing::Refuse) {
            let what =
                format!("Node {node} already has another function library named {}.", name.escape_ascii());
            return Err(Problem::new(
                Code::KeyConflict,
                what,
                Remedy::options("Add --replace or --skip-existing."),
            ));
        }
    }
    Ok(())
}

/// Gives the number of libraries that were loaded on any master.
pub fn load(cluster: &mut ClusterManager, libraries: &Libraries, existing: Existing) -> Result<usize> {
    let loaded = cluster.try_on(
        |member| member.is_master() && !libraries.is_empty(),
        |node, _| {
            let present = node.libraries()?.unwrap_or_default();
            let wanted = libraries
                .iter()
                .filter(|(name, _)| existing == Existing::Replace || !present.contains_key(*name));
            wanted.map(|(name, code)| node.load_library(code).map(|()| name)).collect::<Result<Vec<_>, _>>()
        },
    )?;
    Ok(BTreeSet::from_iter(loaded.into_iter().flat_map(|(_, names)| names)).len())
}
