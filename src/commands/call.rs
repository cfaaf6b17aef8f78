//! `call`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::Args;

use super::args::{Entry, examples};
use super::{Context, Flow, Manner};
use crate::cluster::ClusterManager;
use crate::error::{Code, NodeError, Problem, Result};
use crate::explain;
use crate::net::{Login, Retry, hide_passwords_in_command};
use crate::plan::{Plan, Step};
use crate::topology::{Address, Contact, NodeEntry, NodeName};
use crate::ui::reports::Calling;

#[derive(Args)]
#[command(after_help = examples(&["call a:6379 config set maxmemory 4gb --fail-on-error", "call a:6379 --only-masters dbsize"]))]
pub struct CallArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The command and its arguments. Put -- before any that look like our options
    #[arg(value_name = "WORD", required = true)]
    pub words: Vec<OsString>,
    /// Leave out the replicas
    #[arg(long, alias = "only-primaries")]
    pub only_masters: bool,
    /// Leave out the masters
    #[arg(long, alias = "only-slaves")]
    pub only_replicas: bool,
    /// Call these nodes alone, separated by commas
    #[arg(long, value_name = "NODES", value_delimiter = ',')]
    pub only: Vec<NodeName>,
    /// Exit 1 if any node answers with an error or cannot be reached
    #[arg(long)]
    pub fail_on_error: bool,
    /// Read the last argument from standard input
    #[arg(short = 'x')]
    pub last_from_input: bool,
    /// Read the argument that is written as TAG from standard input
    #[arg(short = 'X', value_name = "TAG")]
    pub tag_from_input: Option<OsString>,
}

pub fn run(context: &mut Context, args: &CallArgs) -> Flow {
    let words = words(context, args)?;
    let calling = Calling::new(hide_passwords_in_command(
        &words,
        context.connector.settings().login.as_ref().map(Login::password),
    ));
    let plan = |nodes| Plan::of(Step::Call { nodes, words: words.clone() });
    let mut failed = Vec::new();
    let (mut cluster, is_entry_called) = match context.look(&args.entry) {
        Err(problem) if is_for_occupied_entry(context, args, &problem) => {
            context.ui.show(&calling);
            let (mut unread, entry) = (
                ClusterManager::empty(&context.connector),
                context.access.map.announced(&args.entry.address),
            );
            failed.extend(
                context
                    .apply(&mut unread, &plan(vec![entry]), Manner::Run)?
                    .failed_calls
                    .iter()
                    .map(Address::to_string),
            );
            if args.only.len() == 1 {
                return conclude(args, failed);
            }
            (look_when_free(context, args)?, true)
        }
        cluster => (cluster.inspect(|_| context.ui.show(&calling))?, false),
    };
    let named =
        args.only.iter().map(|name| context.require_node(&cluster, name)).collect::<Result<Vec<_>>>()?;
    let is_chosen = |entry: &NodeEntry| {
        (named.is_empty() || named.contains(&entry.id))
            && if entry.is_master() { !args.only_replicas } else { !args.only_masters }
    };
    let snapshot = cluster.snapshot().clone();
    let members =
        snapshot.members.iter().skip(usize::from(is_entry_called)).filter(|member| is_chosen(member.own()));
    let (mut nodes, mut missed) = (Vec::from_iter(members.map(|member| member.address.clone())), Vec::new());
    for absent in snapshot.absent.iter().filter(|absent| is_chosen(&absent.entry)) {
        // These take some commands, above all the one that frees them.
        let takes_calls = matches!(absent.contact, Contact::Busy | Contact::Loading { .. })
            || (absent.contact == Contact::Answered && !named.is_empty());
        let dialled =
            cluster.error_of(absent.id()).map(|error| &error.address).or(absent.entry.address.as_ref());
        match dialled.filter(|_| takes_calls) {
            Some(address) => nodes.push(address.clone()),
            None => missed.push(absent.id()),
        }
    }
    failed.extend(
        context
            .apply_part(&mut cluster, &plan(nodes), Manner::Run)?
            .failed_calls
            .iter()
            .map(Address::to_string),
    );
    if let Some(&id) = missed.first().filter(|_| !named.is_empty()) {
        return Err(explain::node_unread(&snapshot, id, "It was not called.").into());
    }
    context.end_of_plan()?;
    failed.extend(missed.into_iter().map(|id| snapshot.label(id)));
    conclude(args, failed)
}

/// Whether the entry node is too busy to list the others, and is itself to be called whatever its role.
fn is_for_occupied_entry(context: &Context, args: &CallArgs, problem: &Problem) -> bool {
    let entry = [args.entry.address.clone(), context.access.map.announced(&args.entry.address)];
    let is_entry = |address: Address| entry.contains(&address);
    matches!(problem.node_error().and_then(NodeError::code), Some("BUSY" | "LOADING"))
        && !(args.only_masters || args.only_replicas)
        && (args.only.is_empty() || args.only.iter().any(|name| name.address().is_some_and(is_entry)))
}

/// Reads the cluster, allowing a moment for a script that was just told to end.
fn look_when_free(context: &mut Context, args: &CallArgs) -> Result<ClusterManager> {
    let mut retry = Retry::up_to(context.access.timeouts.connect);
    loop {
        match context.look(&args.entry) {
            Err(problem) if problem.node_error().is_some_and(|error| retry.after(error)) => {}
            Err(problem) => {
                let what = format!(
                    "The other nodes were not called, since we could not list them. {}",
                    problem.what
                );
                return Err(Problem::new(Code::PartlyDone, what, "Give another node's address."));
            }
            cluster => return cluster,
        }
    }
}

fn conclude(args: &CallArgs, mut failed: Vec<String>) -> Flow {
    if args.fail_on_error && !failed.is_empty() {
        failed.sort_unstable();
        let what = format!("The command failed on {}, or did not get there.", failed.join(", "));
        return Err(Problem::new(Code::PartlyDone, what, "The other nodes have carried it out.").into());
    }
    Ok(())
}

fn words(context: &mut Context, args: &CallArgs) -> Result<Vec<Vec<u8>>> {
    let mut words: Vec<Vec<u8>> = args.words.iter().map(|word| word.as_bytes().to_vec()).collect();
    if let Some(tag) = &args.tag_from_input {
        let missing = || {
            Problem::new(
                Code::Usage,
                "The tag given with -X is not among the command's words.",
                "Write it where the input belongs.",
            )
        };
        *words.iter_mut().find(|word| *word == tag.as_bytes()).ok_or_else(missing)? =
            context.ui.read_input()?;
    } else if args.last_from_input {
        words.push(context.ui.read_input()?);
    }
    Ok(words)
}
