//! Why a planner has found no plan.

use std::fmt;

use super::advice::{advise, forget};
use super::node_unread;
use super::nodes::not_told;
use crate::error::{Code, Original, Problem, Remedy, Suggestion};
use crate::plan::Refusal;
use crate::plan::repair::abandon;
use crate::plan::roles::joining::{Belonging, JoinBlockers};
use crate::plan::shape::{FEWEST_MASTERS, Shape};
use crate::rules::Advice;
use crate::topology::{Address, Health, NodeId, Snapshot};

pub const FORCE_RISK: &str = "Writes that the master had not replicated are lost.";
pub const TAKEOVER_RISK: &str =
    "If the other masters are only cut off, both sides take writes, and one side's are lost.";

pub fn never_synced(replica: &str) -> String {
    format!("Replica {replica} has yet to sync with its master, so it may lack any or all keys.")
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { nodes, masters, replicas } = self;
        write!(f, "{nodes} nodes, as {masters} master(s) with {replicas} replica(s) each")?;
        match nodes.saturating_sub(masters * (replicas + 1)) {
            0 => Ok(()),
            spare => write!(f, " and {spare} more"),
        }
    }
}

pub fn refusal(snapshot: &Snapshot, refusal: &Refusal) -> Problem {
    let label = |id: &NodeId| snapshot.label(*id);
    let invalid = |what: String, remedy: Remedy| Problem::new(Code::InvalidRequest, what, remedy);
    match refusal {
        Refusal::Unknown { node, why } => not_told(&label(node), *why),
        Refusal::UnreadReplica { node } => node_unread(snapshot, *node, "It cannot be promoted."),
        Refusal::Alive { master } => node_unread(snapshot, *master, "Nothing replaces it by force while it is alive."),
        Refusal::NoVoters { master } => Problem::new(
            Code::NodeUnread,
            format!("We reach too few masters to elect a replica, and {} is alive.", label(master)),
            Remedy::doctor("Bring the other masters back first. Run"),
        ),
        Refusal::NoSlots { master } => invalid(
            format!("Master {} has no slots to hand over.", label(master)),
            Remedy::doctor("It may have been failed over already. Run"),
        ),
        Refusal::NoReplica { master } => Problem::new(
            Code::ReplicaNotReady,
            format!("Master {} has no replica that could take over.", label(master)),
            advise(snapshot, &Advice::AddReplica(Some(*master)), "Add one on another host with"),
        ),
        Refusal::NeverSynced { replica } => Problem::new(
            Code::ReplicaNotReady,
            never_synced(&label(replica)),
            Remedy::options("Start its master, or name another replica. --takeover promotes it regardless."),
        ),
        Refusal::UnknownSlots { replica } => Problem::new(
            Code::ReplicaNotReady,
            format!("Replica {} has never heard from its master, so it cannot take its slots.", label(replica)),
            Remedy::doctor("Start its master, or name another replica. If the master is gone for good, run"),
        ),
        Refusal::NeedsTakeover => Problem::new(
            Code::NodeUnread,
            "Too few masters are up to elect a replica, or this is the smaller side of a partition.",
            Remedy::options(format!("Start them, or add --takeover. {FORCE_RISK} {TAKEOVER_RISK}")),
        ),
        Refusal::OnlyMaster { master } => invalid(
            format!("Node {} is the only master, so its slots have nowhere to go.", label(master)),
            "Add another master first, or fail over to a replica.".into(),
        ),
        Refusal::NoOtherMaster => Problem::new(Code::NodeUnread, "No other master of the cluster could be read.", Remedy::doctor("Run")),
        Refusal::NotEmpty { node, blockers, belonging } => not_empty(node, blockers, belonging),
        Refusal::OtherCluster { node } => {
            let ours = snapshot.members.first().map(|entry| entry.address.to_string()).unwrap_or_default();
            let import = ["--from", &node.to_string(), "--from-cluster", "--copy"];
            let what = format!("{node} and {ours} are in different clusters, which are never merged.");
            Problem::new(Code::NodeNotEmpty, what, "List the nodes of one cluster, and empty nodes.")
                .then(Remedy::run("To bring the other's keys over, run", "import", &import))
        }
        Refusal::OwnFunctions { node } => {
            let what = format!("Node {} has function libraries that the cluster lacks.", label(node));
            Problem::new(Code::NodeNotEmpty, what, "If they can go, run FUNCTION FLUSH on it.")
        }
        Refusal::NoLogin { replica, master } => Problem::new(
            Code::ReplicaNotReady,
            format!("Node {} has no masterauth that {} accepts, so it could not replicate.", label(replica), label(master)),
            "Set masterauth on every node, and run this again.",
        ),
        Refusal::TooFewMasters(Shape { nodes, replicas, .. }) => invalid(
            format!("{nodes} node(s) with {replicas} replica(s) each make fewer than {FEWEST_MASTERS} masters."),
            "Give more nodes, or ask for fewer replicas.".into(),
        ),
        Refusal::UnclearReplicas => invalid(
            "The cluster as it is does not show how many replicas each master is meant to have.".to_owned(),
            Remedy::options("Say so with --replicas N."),
        ),
        Refusal::NeedsUnlisted { shape, node } => invalid(
            format!("To make {shape}, the unlisted node {} would have to change its role.", label(node)),
            Remedy::options("List every node that is to stay, and add --prune for any other."),
        ),
        Refusal::UnclearCopies([one, other]) => invalid(
            format!("{} and {} have keys of the same slots, and we cannot tell whose are newer.", label(one), label(other)),
            "One may have been the other's replica. List only the former masters.".into(),
        ),
        Refusal::MasterMissing => invalid(
            "These nodes have lost their nodes.conf. None of them has keys in a wide range of slots, so a master seems to be missing.".to_owned(),
            "Start every former master, and give all of their addresses.".into(),
        ),
        Refusal::ForeignMember { node } => {
            let what = format!("Node {} is listed here, but belongs to another cluster.", label(node));
            Problem::new(Code::CheckFailed, what, forget("Have this cluster's nodes forget it with", *node)).then("Then run fix again.")
        }
        Refusal::UnreadMasters => {
            let unread_masters = snapshot.absent_holders().len();
            let what = format!("{unread_masters} master(s) could not be read, and a repair would give their slots away.");
            let alive = abandon::living_key_holder(snapshot).map(|id| snapshot.describe_unread(id));
            let has_open_slots = !Health::of(snapshot).open.is_empty();
            Problem::new(Code::NodeUnread, what, Remedy::doctor("For a step that loses nothing, first run"))
                .worded_as(Original::DangerousFix { has_open_slots, unread_masters, alive })
        }
        Refusal::KeyHolderAlive { node } => {
            node_unread(snapshot, *node, "It may hold keys of the slots in question, so nothing was changed.")
        }
    }
}

fn not_empty(
    node: &Address,
    JoinBlockers { peers, slots, keys, is_replica }: &JoinBlockers,
    belonging: &Belonging,
) -> Problem {
    let causes = [
        (*peers > 0).then(|| format!("knows {peers} other node(s)")),
        (!slots.is_empty()).then(|| format!("owns {} slot(s)", slots.len())),
        (*keys > 0).then(|| format!("holds {keys} key(s)")),
    ];
    let causes = format!("{node} {}.", Vec::from_iter(causes.into_iter().flatten()).join(" and "));
    let next = match belonging {
        Belonging::Joined => "It is already part of this cluster, so there is nothing to do.".into(),
        Belonging::Lost(addresses) => Remedy::from(Suggestion {
            entry: addresses.first().cloned(),
            words: addresses.iter().skip(1).map(Address::to_string).collect(),
            ..Suggestion::new(
                "It is part of this cluster, at a new address. Keep its keys with",
                "rejoin",
                &[],
            )
        }),
        Belonging::Remnant { are_all: true, .. } => Remedy::run(
            "To make one cluster of the former masters again, give their addresses to",
            "rejoin",
            &["NODE_ADDRS"],
        ),
        Belonging::OldCopy | Belonging::Remnant { is_old_copy: true, .. } => {
            let on_it = |advice, words| Suggestion::call_on(advice, &node.to_string(), words).at(node);
            Remedy::from(on_it(
                "The cluster serves these keys, so they are an old copy. Discard them with",
                &["flushall"],
            ))
            .then(on_it("Then give up their slots with", &["cluster", "reset"]))
            .then("Only if the cluster has lost keys that this node still has, do this first.")
            .then(Remedy::keep_keys(node))
        }
        _ if *keys > 0 && !is_replica => Remedy::keep_keys(node)
            .then("Once they are saved, or if they can go, run FLUSHALL and then CLUSTER RESET on it."),
        _ => "If no cluster needs it, run CLUSTER RESET on it.".into(),
    };
    let what = match belonging {
        Belonging::Removed => {
            format!("Node {node} was removed from this cluster, and has keys or slots of its own.")
        }
        Belonging::Remnant { .. } => {
            format!("Node {node} is not empty, and knows no other node. It may have lost its nodes.conf.")
        }
        _ => format!(
            "Node {node} is not empty. Either the node already knows other nodes (check with CLUSTER NODES) \
             or contains some key in database 0."
        ),
    };
    Problem::new(Code::NodeNotEmpty, what, causes).then(next)
}
