//! Opens the source of an import or a verify.

use std::os::unix::ffi::OsStrExt;

use anyhow::Result;

use super::Context;
use crate::cli::{Source, SourceArgs};
use crate::cluster::{ClusterManager, Router};
use crate::error::Problem;
use crate::net::{Connector, Login, Secret, Settings};
use crate::node::{ClusterNode, Libraries};
use crate::topology::Health;

/// The cluster's login and `--tls` never apply to a source.
pub fn connector(context: &mut Context, from: &Source, args: &SourceArgs) -> Result<Connector> {
    let password = match &args.from_pass {
        _ if args.from_askpass => {
            Some(context.ui.ask_password("Please input import source node password", &context.signals)?)
        }
        Some(password) => Some(Secret::new(password.as_bytes())),
        None => from.uri.password.clone(),
    };
    let user = args.from_user.clone().or_else(|| from.uri.user.clone());
    if let (Some(user), None) = (&user, &password) {
        context.ui.source_user_ignored(user);
    }
    Ok(Connector::new(Settings {
        login: password.map(|password| Login { user, password }),
        tls: from.uri.is_tls.then(|| context.access.tls.clone()),
        ..context.connector.settings().clone()
    })?)
}

/// In its chosen database. A cluster is refused unless `may_be_cluster`.
pub fn open(
    context: &mut Context,
    connector: &Connector,
    (from, args): (&Source, &SourceArgs),
    may_be_cluster: bool,
) -> Result<Router> {
    let info = connector
        .node(from.address.clone())
        .info("default")
        .map_err(|error| context.ui.source_failure(&error))?;
    let mut router = match info.text("cluster_enabled") == Some("1") {
        true if !may_be_cluster => return Err(context.ui.source_is_cluster()),
        true => {
            let cluster = ClusterManager::load(connector, &from.address)?;
            let uncovered = Health::of(cluster.snapshot()).uncovered;
            if !uncovered.is_empty() {
                let snapshot = cluster.snapshot();
                let states: Vec<String> =
                    snapshot.absent_holders().into_iter().map(|id| snapshot.account_of(id)).collect();
                let what = format!(
                    "No master of the source that we can read serves slots {uncovered}, so their keys would be missed. {}",
                    states.join(" ")
                );
                return Err(Problem::new(what.trim_end(), "Run doctor on the source.").into());
            }
            Router::of_cluster(connector, cluster.snapshot())
        }
        false if args.from_cluster => {
            return Err(Problem::new(
                format!("Source {} is not a cluster node.", from.address),
                "Leave out --from-cluster.",
            )
            .into());
        }
        false => Router::standalone(connector, &from.address),
    };
    let database = args.from_db.or(from.uri.database).unwrap_or(0);
    match router.select(database) {
        Err(error) if database != 0 && error.code() == Some("ERR") => {
            let what = format!("The source has no database {database}. {error}");
            Err(Problem::new(what, "Give another with --from-db.").into())
        }
        selected => Ok(selected.map(|()| router)?),
    }
}

/// A replica without its master answers as if it were current.
pub fn warn_if_stale(context: &mut Context, source: &mut Router) -> Result<()> {
    for (address, replication) in source.ask_masters(|node| node.info("replication"))? {
        if replication.text("master_link_status") == Some("down") {
            context.ui.source_is_stale(&address);
        }
    }
    Ok(())
}

/// Functions are no keys, so neither an import nor a comparison would notice them.
pub fn warn_of_libraries(context: &mut Context, source: &mut Router, target: &mut Router) -> Result<()> {
    let read = |router: &mut Router| -> Result<Option<Vec<Libraries>>> {
        Ok(router.ask_masters(ClusterNode::readable_libraries)?.into_iter().map(|(_, all)| all).collect())
    };
    let wanted = read(source)?.map(|all| all.into_iter().flatten().collect::<Libraries>());
    if wanted.as_ref().is_some_and(Libraries::is_empty) {
        return Ok(());
    }
    match wanted.zip(read(target)?) {
        Some((mut lacking, loaded)) => {
            lacking.retain(|name, code| loaded.iter().any(|all| all.get(name) != Some(code)));
            context.ui.libraries_lacking(lacking.keys());
        }
        None => context.ui.libraries_unknown(),
    }
    Ok(())
}

/// Importing a cluster into itself would delete every key, and verifying it could not fail.
pub fn require_distinct(source: &mut Router, target: &mut Router) -> Result<()> {
    if source.overlaps(target)? {
        return Err(
            Problem::new("The source is the cluster itself.", "Give the other side with --from.").into()
        );
    }
    Ok(())
}

/// In an open slot, the transaction that guards a key's deletion would be redirected half-way.
pub fn require_closed_slots(source: &mut Router) -> Result<()> {
    for master in if source.is_cluster() { source.masters() } else { Vec::new() } {
        let open = source.node(&master)?.view()?.own().open_slots();
        if !open.is_empty() {
            let what =
                format!("Source {master} has slots {open} open, so keys cannot safely be taken off it.");
            return Err(Problem::new(what, "Run fix on the source, or add --copy.").into());
        }
    }
    Ok(())
}
