//! Opens the source of an import or a verify.

use std::os::unix::ffi::OsStrExt;

use anyhow::Result;

use super::Context;
use crate::cli::{Source, SourceArgs};
use crate::cluster::{ClusterManager, Connector, Login, Router, Secret, Settings};
use crate::problem::Problem;
use crate::topology::Health;

/// The cluster's login and `--tls` never apply to a source.
pub fn connector(context: &mut Context, from: &Source, args: &SourceArgs) -> Result<Connector> {
    let password = match &args.from_pass {
        _ if args.from_askpass => Some(context.ui.ask_password("Please input import source node password")?),
        Some(password) => Some(Secret::new(password.as_bytes())),
        None => from.uri.password.clone(),
    };
    Ok(Connector::new(Settings {
        login: password.map(|password| Login {
            user: args.from_user.clone().or_else(|| from.uri.user.clone()),
            password,
        }),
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
                let what = format!(
                    "No master of the source serves slots {uncovered}, so their keys would be missed."
                );
                return Err(Problem::new(what, "Run check on the source.").into());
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
    router.select(args.from_db.or(from.uri.database).unwrap_or(0))?;
    Ok(router)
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
