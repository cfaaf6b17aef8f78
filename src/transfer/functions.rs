//! Brings function libraries into the cluster. Every master needs its own copy.

use std::collections::BTreeSet;

use super::surroundings;
use crate::cluster::{ClusterManager, Router};
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::command;
use crate::node::ClusterNode;
use crate::plan::data::Existing;
use crate::topology::Libraries;

/// The libraries of all of a source's masters.
pub fn of_source(source: &mut Router) -> Result<Libraries> {
    let all = surroundings::libraries(source)?.ok_or_else(|| surroundings::unlisted_libraries("source"))?;
    Ok(all.into_iter().flatten().collect())
}

/// Tests that the cluster can take the libraries.
pub fn check(cluster: &mut ClusterManager, libraries: &Libraries, existing: Existing) -> Result<()> {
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
                Remedy::options("They need Redis 7 or Valkey. --match '*' loads the keys alone."),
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
            let wanted = libraries.iter().filter(|(name, code)| {
                present.get(*name).is_none_or(|loaded| existing == Existing::Replace && loaded != *code)
            });
            wanted.map(|(name, code)| node.load_library(code).map(|()| name)).collect::<Result<Vec<_>, _>>()
        },
    )?;
    Ok(BTreeSet::from_iter(loaded.into_iter().flat_map(|(_, names)| names)).len())
}

/// Deletes libraries from every master that has them.
pub fn delete(cluster: &mut ClusterManager, names: &[Vec<u8>]) -> Result<()> {
    let delete = |node: &mut ClusterNode, _: &_| {
        let present = node.libraries()?.unwrap_or_default();
        let mut names = names.iter().filter(|name| present.contains_key(*name));
        names.try_for_each(|name| node.run(command!("FUNCTION", "DELETE", name)))
    };
    Ok(cluster.try_on(|member| member.is_master() && !names.is_empty(), delete).map(drop)?)
}
