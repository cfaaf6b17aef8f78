//! The command for each advice.

use super::refusal;
use super::violations::explain;
use crate::error::{Remedy, RemedyPart, Suggestion};
use crate::plan::roles::failover::Mode;
use crate::rules::{Advice, Copied, Obstacle, Spreading, Violation};
use crate::topology::{Member, NodeId, Snapshot};

/// `lead` is the sentence that leads up to the command. Advice that says the same for every fault has its own.
pub fn advise(snapshot: &Snapshot, advice: &Advice, lead: &str) -> Suggestion {
    let label = |id: &NodeId| snapshot.label(*id);
    let run = |subcommand, words: &[&str]| Suggestion::new(lead, subcommand, words);
    match advice {
        Advice::ByHand | Advice::BringBack(_) => Suggestion::look_again(lead),
        Advice::UnifyPasswords => {
            Suggestion::look_again("Only some nodes of its shard need a password. Give them all the same")
        }
        Advice::ClearMasterauth(node) => Suggestion::call_on(
            "No password is needed, so clear it",
            &label(node),
            &["config", "set", "masterauth", ""],
        ),
        Advice::TypeMasterauth(node) => Suggestion::call_on(
            "Pipe the password, without a newline, into",
            &label(node),
            &["-x", "config", "set", "masterauth"],
        ),
        Advice::Wait(obstacle) => Suggestion::look_again(match obstacle {
            Obstacle::MissingNodes => "First deal with the nodes that are missing",
            Obstacle::WrongAddresses => "First correct the addresses",
            Obstacle::RefusedWrites => "First make every master take writes",
            Obstacle::OtherRun => "First let the other run end",
        }),
        Advice::Refused(violation) => first_step(snapshot, violation),
        Advice::Impossible(why) => {
            Suggestion::look_again(&format!("{} Deal with that first", refusal(snapshot, why).what))
        }
        Advice::Fix => run("fix", &[]),
        Advice::GatherStrayKeys => run("fix", &["--search-multiple-owners"]),
        Advice::GiveUp => run("fix", &["--fix-with-unreachable-masters"]),
        Advice::Rejoin(nodes) => {
            Suggestion { words: nodes.iter().map(label).collect(), ..run("rejoin", &[]) }
        }
        Advice::FindNodes => run("rejoin", &["NODE_ADDRS"]),
        Advice::Failover(node, Mode::Coordinated) => run("failover", &[&label(node)]),
        // Another server may have a dead master's address.
        Advice::Failover(node, Mode::Force) => run("failover", &[node.as_str(), "--allow", "dead-master"]),
        Advice::Failover(node, Mode::Takeover) => run("failover", &[node.as_str(), "--takeover"]),
        Advice::LeaveHost(host, _) => run("failover", &["--host", host]),
        Advice::SpreadMasters => Suggestion::new("Spread the masters", "failover", &["--balance"]),
        Advice::SpreadReplicas { may_leave_gap: false } => {
            Suggestion::new("Move a replica over", "spread-replicas", &[])
        }
        Advice::SpreadReplicas { may_leave_gap: true } => Suggestion::new(
            "Swap replicas, which leaves a master without one during each resync",
            "spread-replicas",
            &["--allow", "replica-gap"],
        ),
        Advice::DelNode(node) => run("del-node", &[node.as_str()]),
        Advice::AddReplica(Some(master)) => run("add-node", &["--slave", "--master-id", &label(master)]),
        Advice::AddReplica(None) => run("add-node", &["--slave"]),
        Advice::AddMaster => run("add-node", &["--rebalance"]),
        Advice::Rebalance(Spreading::Keys) => run("rebalance", &["--by", "keys"]),
        Advice::Rebalance(Spreading::Memory) => run("rebalance", &["--by", "memory"]),
        Advice::Rebalance(Spreading::Ranges) => run("rebalance", &["--defrag"]),
        Advice::SetTimeout(milliseconds) => run("set-timeout", &[&milliseconds.to_string()]),
        Advice::Copy { what, from, to } => {
            let (lead, what) = match what {
                Copied::Users => (lead, "users"),
                Copied::Functions => (lead, "functions"),
                Copied::Masterauth => ("Give it the login that another node uses", "masterauth"),
            };
            let copy =
                Suggestion::new(lead, "copy-config", &[what, "--from", &label(from), "--to", &label(to)]);
            reaching(snapshot, *to, *from, copy)
        }
    }
}

/// A node that has yet to join does not lead to the cluster, nor the cluster to it. So a command for such a `node`
/// names its `entry`.
pub fn reaching(snapshot: &Snapshot, node: NodeId, entry: NodeId, command: Suggestion) -> Suggestion {
    match snapshot.member(entry).filter(|_| snapshot.member(node).is_some_and(Member::is_alone)) {
        Some(entry) => command.at(&entry.address),
        None => command,
    }
}

pub fn forget(lead: &str, node: NodeId) -> Suggestion {
    Suggestion::new(lead, "call", &["cluster", "forget", node.as_str()])
}

/// What is advised in place of a command that this violation would refuse.
fn first_step(snapshot: &Snapshot, violation: &Violation) -> Suggestion {
    let Some((what, Remedy(parts))) = explain(snapshot, violation).into_iter().next() else {
        return Suggestion::look_again("Wait");
    };
    match (violation, parts.into_iter().next()) {
        (
            Violation::OldKeys
            | Violation::LoneNode { .. }
            | Violation::Unlike { .. }
            | Violation::UnfitReplica { .. },
            Some(RemedyPart::Run(step)),
        ) => Suggestion { advice: format!("{what} {}", step.advice), ..step },
        // The cause has a finding of its own.
        _ => Suggestion::look_again(&format!("{what} Deal with that first")),
    }
}
