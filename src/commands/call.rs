//! `call`.

use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use redis::Value;

use super::Context;
use crate::cli::CallArgs;
use crate::cluster::ClusterManager;
use crate::error::{NodeError, Problem};
use crate::net::{Wait, command};
use crate::node::ClusterNode;
use crate::topology::{Address, Contact, NodeEntry, NodeId};

pub fn run(context: &mut Context, args: &CallArgs) -> Result<()> {
    let words = words(context, args)?;
    let mut failed = Vec::new();
    let (mut cluster, is_entry_called) = match context.look(&args.entry) {
        Err(error) if is_for_occupied_entry(context, args, &error) => {
            let address = context.access.map.announced(&args.entry.address);
            begin(context, &words);
            failed.extend(call(context, &mut context.connector.node(address), &words));
            if args.only.len() == 1 || context.general.simulate {
                return conclude(context, args, failed);
            }
            (look_when_free(context, args)?, true)
        }
        cluster => (cluster.inspect(|_| begin(context, &words))?, false),
    };

    let named =
        args.only.iter().map(|name| context.require_node(&cluster, name)).collect::<Result<Vec<_>>>()?;
    let is_chosen = |entry: &&NodeEntry| {
        (named.is_empty() || named.contains(&entry.id))
            && if entry.is_master() { !args.only_replicas } else { !args.only_masters }
    };
    let snapshot = cluster.snapshot().clone();
    let members = snapshot.members.iter().skip(usize::from(is_entry_called)).map(|member| member.own());
    // In turn, as the originals do: a command that blocks or saves must not hit all nodes at once.
    for entry in members.filter(is_chosen) {
        failed.extend(call(context, cluster.node(entry.id)?, &words));
    }
    let mut missed: Vec<NodeId> = Vec::new();
    for absent in snapshot.absent.iter().filter(|absent| is_chosen(&&absent.entry)) {
        // These take some commands, above all the one that frees them.
        let takes_calls = matches!(absent.contact, Contact::Busy | Contact::Loading { .. })
            || (absent.contact == Contact::Answered && !named.is_empty());
        let dialled =
            cluster.error_of(absent.id()).map(|error| &error.address).or(absent.entry.address.as_ref());
        match dialled.filter(|_| takes_calls) {
            Some(address) => {
                failed.extend(call(context, &mut context.connector.node(address.clone()), &words))
            }
            None => missed.push(absent.id()),
        }
    }
    if let Some(&id) = missed.first().filter(|_| !named.is_empty()) {
        return Err(context.ui.refuse_for_state(&snapshot, id, "It was not called."));
    }
    failed.extend(missed.into_iter().map(|id| snapshot.label(id)));
    conclude(context, args, failed)
}

/// Whether the entry node is too busy to list the others, and is itself to be called whatever its role.
fn is_for_occupied_entry(context: &Context, args: &CallArgs, error: &anyhow::Error) -> bool {
    let entry = [args.entry.address.clone(), context.access.map.announced(&args.entry.address)];
    let is_entry = |address: Address| entry.contains(&address);
    matches!(error.downcast_ref().and_then(NodeError::code), Some("BUSY" | "LOADING"))
        && !(args.only_masters || args.only_replicas)
        && (args.only.is_empty() || args.only.iter().any(|name| name.address().is_some_and(is_entry)))
}

/// A script ends a moment after it was told to.
fn look_when_free(context: &mut Context, args: &CallArgs) -> Result<ClusterManager> {
    let mut wait = Wait::up_to(context.access.timeouts.connect);
    loop {
        match context.look(&args.entry) {
            Err(_) if wait.again() => {}
            Err(error) => {
                let what = format!("The other nodes were not called, since we could not list them. {error}");
                return Err(Problem::new(what, "Give another node's address.").into());
            }
            cluster => return cluster,
        }
    }
}

fn begin(context: &mut Context, words: &[Vec<u8>]) {
    context.ui.calling(words, context.connector.settings().login.as_ref().map(|login| &login.password));
}

/// Gives the node's name if the command failed there.
fn call(context: &mut Context, node: &mut ClusterNode, words: &[Vec<u8>]) -> Option<String> {
    if context.general.simulate {
        context.ui.would_call(node.address());
        return None;
    }
    let reply = node.send(&[command!(words)]).and_then(|()| node.receive_value(node.timeouts().reply));
    context.ui.reply(node.address(), &reply);
    matches!(reply, Err(_) | Ok(Value::ServerError(_))).then(|| node.address().to_string())
}

fn conclude(context: &mut Context, args: &CallArgs, mut failed: Vec<String>) -> Result<()> {
    if context.proceeds() && args.fail_on_error && !failed.is_empty() {
        failed.sort_unstable();
        let what = format!("The command failed on {}, or did not get there.", failed.join(", "));
        return Err(Problem::new(what, "The other nodes have carried it out.").into());
    }
    Ok(())
}

fn words(context: &mut Context, args: &CallArgs) -> Result<Vec<Vec<u8>>> {
    let mut words: Vec<Vec<u8>> = args.words.iter().map(|word| word.as_bytes().to_vec()).collect();
    if let Some(tag) = &args.tag_from_input {
        let missing = || {
            Problem::new(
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
