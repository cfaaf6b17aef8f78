//! `set-timeout`.

use anyhow::Result;
use redis::Value;

use super::Context;
use crate::cli::SetTimeoutArgs;
use crate::error::{Cause, NodeError};
use crate::net::command;
use crate::node::ClusterNode;
use crate::topology::Absent;

const SETTING: &str = "cluster-node-timeout";
const LOWEST: u32 = 100;

pub fn run(context: &mut Context, args: &SetTimeoutArgs) -> Result<()> {
    if args.milliseconds < LOWEST {
        return Err(context.ui.timeout_too_low());
    }
    let mut cluster = context.look_to_change(&args.entry, "set-timeout")?;
    context.ui.setting_timeout();
    if context.general.simulate {
        for (id, old) in cluster.try_on(|_| true, |node, _| node.setting(SETTING))? {
            context.ui.timeout_would_change(&cluster.member(id)?.address, old, args.milliseconds);
        }
    }
    if !context.proceeds() {
        return Ok(());
    }

    let outcomes = cluster.on_each(|node, _| set(node, args.milliseconds));
    for (member, outcome) in cluster.snapshot().members.iter().zip(&outcomes) {
        match outcome {
            Ok(is_saved) => context.ui.timeout_set(&member.address, *is_saved),
            Err(error) => context.ui.timeout_not_set(&member.address.to_string(), &cause_of(error)),
        }
    }
    let absent = &cluster.snapshot().absent;
    for id in absent.iter().map(Absent::id) {
        let why = cluster
            .error_of(id)
            .map_or_else(|| format!("it {}", cluster.snapshot().state_words(id)), cause_of);
        context.ui.timeout_not_set(&cluster.snapshot().label(id), &why);
    }
    let taken = outcomes.iter().flatten().count();
    let first_error = outcomes.iter().find_map(|outcome| outcome.as_ref().err());
    context.ui.timeouts_set(taken, outcomes.len() - taken + absent.len(), first_error)
}

fn cause_of(error: &NodeError) -> String {
    error.refusal().map_or_else(|| format!("it {}", error.cause), str::to_owned)
}

/// Returns whether the value also reached the node's configuration file.
fn set(node: &mut ClusterNode, milliseconds: u32) -> Result<bool, NodeError> {
    node.run(command!("CONFIG", "SET", SETTING, milliseconds))?;
    if let Some(other) = node.setting::<u64>(SETTING)?.filter(|&now| now != u64::from(milliseconds)) {
        return Err(node.error(Cause::Malformed(format!("its timeout is {other} after being set"))));
    }
    Ok(node.optional::<Value>(command!("CONFIG", "REWRITE"))?.is_some())
}
