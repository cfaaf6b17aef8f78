//! The commands without which a step fails, so that a missing right refuses a plan before its first change.
//! Moves and loads test their own.

use std::collections::BTreeSet;

use super::Executor;
use crate::error::Result;
use crate::net::command;
use crate::plan::{Meeting, Plan, RemovalAction, Step};
use crate::topology::Member;

/// No command takes this as its argument, so none could do anything even if it were run.
const INVALID: &str = "-";

/// The commands that `step` must run on `member`, each with all but the last of the words that it needs.
fn needed(step: &Step, member: &Member) -> Vec<&'static str> {
    let id = member.id();
    let only_if = |applies: bool, command| Vec::from_iter(applies.then_some(command));
    let following = |applies: bool| {
        if applies { vec!["CLUSTER RESET", "CLUSTER MEET -", "CLUSTER REPLICATE"] } else { Vec::new() }
    };
    match step {
        Step::AssignSlots { owners } => only_if(owners.contains_key(&id), "CLUSTER ADDSLOTS"),
        Step::Cover { owners, promoted, .. } => {
            only_if(owners.contains_key(&id) && !promoted.contains(&id), "CLUSTER ADDSLOTS")
        }
        Step::LoadFunctions { node, libraries } => {
            only_if(*node == id && !libraries.is_empty(), "FUNCTION LOAD")
        }
        Step::Meet(Meeting::NewCluster { nodes, .. }) => {
            only_if(nodes.iter().skip(1).any(|&node| node == id), "CLUSTER MEET -")
        }
        Step::Meet(Meeting::NewMaster { node } | Meeting::NewReplica { node }) => {
            only_if(*node == id, "CLUSTER MEET -")
        }
        Step::Meet(Meeting::Nodes { nodes }) => only_if(nodes.contains(&id), "CLUSTER MEET -"),
        Step::Reset { node } | Step::Prune { node } => {
            vec![if *node == id { "CLUSTER RESET" } else { "CLUSTER FORGET" }]
        }
        Step::Replicate { followers } => {
            only_if(followers.iter().any(|it| it.replica == id), "CLUSTER REPLICATE")
        }
        Step::Resync { resync, .. } => following(resync.replica == id),
        Step::Promote { promotion, .. } => only_if(promotion.replica == id, "CLUSTER FAILOVER"),
        Step::Forget { node, resyncs } => {
            [only_if(*node != id, "CLUSTER FORGET"), following(resyncs.iter().any(|it| it.replica == id))]
                .concat()
        }
        // SHUTDOWN is not tested: from Redis 7 it is refused in a transaction, whatever the rights.
        Step::Dismiss { node, action: RemovalAction::Reset } => only_if(*node == id, "CLUSTER RESET"),
        Step::ReleaseClaim(claim) => only_if(claim.source == id, "CLUSTER DELSLOTS"),
        Step::CloseSlots { node, .. } | Step::DiscardKeys { node, .. } => {
            only_if(*node == id, "CLUSTER SETSLOT -")
        }
        Step::GatherKeys { gather, .. } => only_if(gather.keys.source == id, "CLUSTER SETSLOT -"),
        Step::SetNodeTimeout { .. } => vec!["CONFIG SET -"],
        Step::CopyConfig { to, users, masterauth, functions, .. } => [
            only_if(*to == id && *functions, "FUNCTION LOAD"),
            only_if(*to == id && users.is_some(), "ACL SETUSER -"),
            only_if(*to == id && *masterauth, "CONFIG SET -"),
        ]
        .concat(),
        _ => Vec::new(),
    }
}

impl Executor<'_> {
    /// Tests the commands of a move key by key, which any move may fall back to.
    pub(super) fn check_rights_to_move(&mut self, plan: &Plan) -> Result<()> {
        let is_source = |member: &Member| plan.moves().any(|step| step.source == member.id());
        self.cluster.try_on(
            |member| is_source(member) || plan.moves().any(|step| step.target == member.id()),
            |node, member| {
                let mut commands = vec![command!("CLUSTER", "SETSLOT", INVALID, INVALID)];
                if is_source(member) && node.key_total()? > 0 {
                    commands.push(command!("CLUSTER", "GETKEYSINSLOT", INVALID, INVALID));
                    commands.push(command!("MIGRATE", "", 0, "", 0, 1, "COPY", "KEYS"));
                }
                node.require_rights(&commands)
            },
        )?;
        Ok(())
    }

    pub(super) fn check_rights(&mut self, plan: &Plan) -> Result<()> {
        self.cluster.try_on(
            |_| true,
            |node, member| {
                let needed: BTreeSet<&str> = plan.0.iter().flat_map(|step| needed(step, member)).collect();
                node.require_rights(&Vec::from_iter(
                    needed.iter().map(|words| command!(Vec::from_iter(words.split(' ')), INVALID)),
                ))
            },
        )?;
        Ok(())
    }
}
