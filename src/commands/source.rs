//! Opens the source of an import or a verify.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::Args;

use super::Context;
use crate::cli::{Source, values};
use crate::cluster::{ClusterManager, Router};
use crate::error::{Cause, Code, NodeError, Original, Problem, Remedy, Result};
use crate::net::{Connector, Login, Secret, Settings};
use crate::node::{ClusterNode, Libraries};
use crate::topology::{Address, Health};
use crate::ui::Announcement;

#[derive(Args)]
pub struct SourceArgs {
    /// The source is a cluster, of which --from names any node
    #[arg(long)]
    pub from_cluster: bool,
    /// The source's database [default: the URI's, or 0]
    #[arg(long, value_name = "N", value_parser = values::whole::<u32>)]
    pub from_db: Option<u32>,
    /// The user to log in to the source as
    #[arg(long, value_name = "USER")]
    pub from_user: Option<String>,
    /// The source's password
    #[arg(long, value_name = "PASSWORD")]
    pub from_pass: Option<OsString>,
    /// Ask for the source's password
    #[arg(long)]
    pub from_askpass: bool,
}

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
        context.ui.show(&Announcement::SourceUserIgnored(user));
    }
    Connector::new(Settings {
        login: password.map(|password| Login { user, password }),
        tls: from.uri.is_tls.then(|| context.access.tls.clone()),
        ..context.connector.settings().clone()
    })
}

/// Warns of function libraries that only the source has. Functions are no keys, so neither an import nor a
/// comparison would notice them.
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
            lacking.keys().for_each(|name| context.ui.show(&Announcement::LacksLibrary(name)));
}
None => context.ui.note("Could not tell whether the cluster has the source's function libraries: FUNCTION LIST is denied."),
    }
    Ok(())
}

/// Refuses a source that is the cluster itself. Importing a cluster into itself would delete every key, and
/// verifying it could not fail.
pub fn require_distinct(source: &mut Router, target: &mut Router) -> Result<()> {
    if source.overlaps(target)? {
        return Err(Problem::new(
            Code::InvalidRequest,
            "The source is the cluster itself.",
            Remedy::options("Give the other side with --from."),
        ));
    }
    Ok(())
}

/// Opens it in its chosen database. A cluster is refused unless `may_be_cluster`.
pub fn open(
    connector: &Connector,
    (from, args): (&Source, &SourceArgs),
    may_be_cluster: bool,
) -> Result<Router> {
    let info = connector.node(from.address.clone()).info("default").map_err(cannot_read)?;
    let mut router = match info.text("cluster_enabled") == Some("1") {
        true if !may_be_cluster => {
            let remedy = Remedy::options("--from-cluster imports all of its cluster.");
            return Err(Problem::new(
                Code::InvalidRequest,
                "The source node should not be a cluster node.",
                remedy,
            )
            .quiet_in_pipes());
        }
        true => open_cluster(connector, &from.address)?,
        false if args.from_cluster => {
            let what = format!("Source {} is not a cluster node.", from.address);
            return Err(Problem::new(
                Code::InvalidRequest,
                what,
                Remedy::options("Leave out --from-cluster."),
            ));
        }
        false => Router::standalone(connector, &from.address),
    };
    let database = args.from_db.or(from.uri.database).unwrap_or(0);
    match router.select(database) {
        Err(error) if database != 0 && error.code() == Some("ERR") => {
            let what = format!("The source has no database {database}. {error}");
            Err(Problem::new(Code::InvalidRequest, what, Remedy::options("Give another with --from-db.")))
        }
        selected => Ok(selected.map(|()| router)?),
    }
}

fn open_cluster(connector: &Connector, entry: &Address) -> Result<Router> {
    let cluster = ClusterManager::load(connector, entry)?;
    let (snapshot, uncovered) = (cluster.snapshot(), Health::of(cluster.snapshot()).uncovered);
    if uncovered.is_empty() {
        return Ok(Router::of_cluster(&cluster));
    }
    let states: Vec<String> =
        snapshot.absent_holders().into_iter().map(|id| snapshot.describe_unread(id)).collect();
    let what = format!(
        "No master of the source that we can read serves slots {uncovered}, so their keys would be missed. {}",
        states.join(" ")
    );
    Err(Problem::new(Code::NodeUnread, what.trim_end(), "Run doctor on the source."))
}

/// The failure to read a source. The source has options of its own for its login and TLS, so the usual
/// remedies would mislead.
fn cannot_read(error: NodeError) -> Problem {
    let (code, usual) = error.diagnose();
    let remedy = match (&error.cause, error.code()) {
        (_, Some("NOPERM")) => {
            "Grant that right on the source with ACL SETUSER, or log in as another user.".into()
        }
        (Cause::Login(_) | Cause::Refused(_), _) => {
            Remedy::options("Give the source's login with --from-pass and --from-user.")
        }
        (Cause::MayExpectTls, _) => "Give a source that uses TLS as rediss://HOST:PORT.".into(),
        _ => usual,
    };
    Problem::new(code, error.to_string(), remedy).worded_as(Original::SourceFailed(error))
}
