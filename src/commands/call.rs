//! `call`.

use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use redis::Value;

use super::Context;
use crate::cli::CallArgs;
use crate::cluster::command;
use crate::problem::Problem;
use crate::topology::{Member, NodeEntry};

pub fn run(context: &mut Context, args: &CallArgs) -> Result<()> {
    let words = words(context, args)?;
    let mut cluster = context.look(&args.entry)?;
    context.ui.calling(&words, context.connector.settings().login.as_ref().map(|login| &login.password));

    let is_chosen =
        |member: &&Member| if member.is_master() { !args.only_replicas } else { !args.only_masters };
    let chosen: Vec<_> = cluster.snapshot().members.iter().filter(is_chosen).map(Member::id).collect();
    let is_missed =
        |entry: &&NodeEntry| if entry.is_master() { !args.only_replicas } else { !args.only_masters };
    let mut failed: Vec<_> =
        cluster.snapshot().absent.iter().filter(is_missed).map(|entry| entry.id).collect();
    // In turn, as the originals do: a command that blocks or saves must not hit all nodes at once.
    for id in chosen {
        let node = cluster.node(id)?;
        if context.general.simulate {
            context.ui.would_call(node.address());
            continue;
        }
        let reply = node.send(&[command!(&words)]).and_then(|()| node.receive_value(node.timeouts().reply));
        context.ui.reply(node.address(), &reply);
        failed.extend(matches!(reply, Err(_) | Ok(Value::ServerError(_))).then_some(id));
    }
    if context.proceeds() && args.fail_on_error && !failed.is_empty() {
        failed.sort_unstable();
        let nodes: Vec<String> = failed.into_iter().map(|id| cluster.snapshot().label(id)).collect();
        let what = format!("The command failed on {}, or did not get there.", nodes.join(", "));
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
