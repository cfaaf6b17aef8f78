//! Opens the source of an import or a verify.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::Args;

use super::Context;
use crate::cli::{Source, values};
use crate::cluster::{ClusterManager, Router};
use crate::error::{Cause, Code, NodeError, Original, Problem, Remedy, Result};
use crate::net::{Audience, Connector, Login, NameCheck, Secret, Settings, TlsOptions, Wire};
use crate::node::ClusterNode;
use crate::topology::{Address, Health};
use crate::transfer::surroundings;
use crate::ui::Announcement;

#[derive(Args)]
pub struct SourceArgs {
    /// The source is a cluster, of which --from names any node
    #[arg(long)]
    pub from_cluster: bool,
    /// The source's database [default: the URI's, or 0]
    #[arg(long, value_name = "N", value_parser = values::whole::<u32>)]
    pub from_db: Option<u32>,
    /// The cluster's database for those keys [default: 0]
    #[arg(long, value_name = "N", value_parser = values::whole::<u32>)]
    pub to_db: Option<u32>,
    /// The user to log in to the source as
    #[arg(long, value_name = "USER")]
    pub from_user: Option<String>,
    /// The source's password
    #[arg(long, value_name = "PASSWORD")]
    pub from_pass: Option<OsString>,
    /// Ask for the source's password
    #[arg(long)]
    pub from_askpass: bool,
    /// The name in the source's TLS certificate [default: its host]
    #[arg(long, value_name = "NAME")]
    pub from_sni: Option<String>,
}

/// The cluster's login, `--tls` and `--sni` never apply to a source.
pub fn connector(context: &mut Context, from: &Source, args: &SourceArgs) -> Result<Connector> {
    let password = match &args.from_pass {
        _ if args.from_askpass => {
            Some(context.ui.ask_password("Please input import source node password", &context.signals)?)
        }
        Some(password) => Some(Secret::new(password.as_bytes())),
        None => from.uri.password.clone(),
    };
    let user = args.from_user.clone().or_else(|| from.uri.user.clone());
    if user.is_some() && password.is_none() {
        context.ui.show(&Announcement::SourceUserIgnored);
    }
    let (wire, shared) = (Wire::with_tls(from.uri.is_tls), context.access.tls.clone());
    // One --cacert serves both sides, so its CA may certify other servers than the source.
    let names = if shared.names == NameCheck::None { NameCheck::OwnOrTyped } else { shared.names };
    Connector::new(Settings {
        login: password.map(|password| Login::new(user, password, Audience::WholeSide, wire)),
        tls: from.uri.is_tls.then(|| TlsOptions { server_name: args.from_sni.clone(), names, ..shared }),
        ..context.connector.settings().clone()
    })
}

/// Warns of function libraries that only the source has, for an import that loads none.
pub fn warn_of_libraries(context: &mut Context, source: &mut Router, target: &mut Router) -> Result<()> {
    match surroundings::lacking_libraries(source, target)? {
        Some(names) => names.iter().for_each(|name| context.ui.show(&Announcement::LacksLibrary(name))),
        None => context.ui.note("Could not tell whether the cluster has the source's function libraries: FUNCTION LIST is denied."),
    }
    Ok(())
}

impl SourceArgs {
    /// The source's database, if the operator has named one.
    pub fn named_database(&self, from: Option<&Source>) -> Option<u32> {
        self.from_db.or(from.and_then(|from| from.uri.database))
    }

    /// Says where the keys of a database are, unless that goes without saying. `verb` is what happens to them.
    pub fn show_destination(&self, context: &mut Context, database: u32, verb: &str) {
        if database != 0 && self.to_db.is_none() {
            let what = format!("The source's DB {database} is {verb} the cluster's DB 0.");
            context.ui.advise(what, &Remedy::options("--to-db chooses another."));
        }
    }
}

/// Opens the cluster in its chosen database.
pub fn open_target(cluster: &ClusterManager, args: &SourceArgs) -> Result<Router> {
    select(Router::of_cluster(cluster), args.to_db.unwrap_or(0), ("cluster", "--to-db"))
}

fn select(mut router: Router, database: u32, (side, option): (&str, &str)) -> Result<Router> {
    match router.select(database) {
        Err(error) if database != 0 && error.code() == Some("ERR") => {
            let what = format!("The {side} has no database {database}. {error}");
            Err(Problem::new(
                Code::InvalidRequest,
                what,
                Remedy::options(format!("Give another with {option}.")),
            ))
        }
        selected => Ok(selected.map(|()| router)?),
    }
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
    let mut node = connector.node(from.address.clone());
    let is_cluster = node.info("default").map_err(cannot_read)?.text("cluster_enabled") == Some("1");
    is_cluster.then(|| require_real_node(&mut node)).transpose()?;
    let router = match is_cluster {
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
    select(router, args.named_database(Some(from)).unwrap_or(0), ("source", "--from-db"))
}

/// Refuses a server that calls itself a cluster node and lists no nodes. It may hold only a part of the keys.
fn require_real_node(node: &mut ClusterNode) -> Result<()> {
    match node.view() {
        Err(error)
            if error.code() == Some("ERR")
                || matches!(error.cause, Cause::NotCluster | Cause::Malformed(_)) =>
        {
            let what = format!(
                "Source {} reports cluster_enabled:1, but does not list its nodes. It may be a proxy, or have CLUSTER disabled. {error}",
                node.address()
            );
            let next = "Give a node of the cluster behind it, with --from-cluster. Or export its RDB files, and load those with --from-file.";
            Err(Problem::new(Code::WrongServer, what, Remedy::options(next)))
        }
        _ => Ok(()),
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
        _ if error.has_other_name() => Remedy::options(
            "No password was sent. Use the host name that is in the source's certificate, or give that name with --from-sni NAME.",
        ),
        (Cause::MayExpectTls, _) => "Give a source that uses TLS as rediss://HOST:PORT.".into(),
        _ => usual,
    };
    let problem = Problem::new(code, error.to_string(), remedy);
    if error.has_other_name() { problem } else { problem.worded_as(Original::SourceFailed(error)) }
}
