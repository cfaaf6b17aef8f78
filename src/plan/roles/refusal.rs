//! Explains why no replica is promoted.

use super::failover::{Mode, Refusal};
use crate::error::{Code, Guard, Problem, Remedy};
use crate::plan::advice;
use crate::topology::{LinkState, Snapshot};

pub const FORCE_RISK: &str = "Writes that the master had not replicated are lost.";
pub const TAKEOVER_RISK: &str =
    "If the other masters are only cut off, both sides take writes, and one side's are lost.";

pub fn never_synced(replica: &str) -> String {
    format!("Replica {replica} has yet to sync with its master, so it may lack any or all keys.")
}

impl Refusal {
    pub fn explain(&self, snapshot: &Snapshot) -> Problem {
        let label = |id| snapshot.label(id);
        match *self {
            Self::UnreadReplica { node } => advice::node_unread(snapshot, node, "It cannot be promoted."),
            Self::Alive { master } => {
                advice::node_unread(snapshot, master, "Nothing replaces it by force while it is alive.")
            }
            Self::Unread { master } => Problem::guarded(
                Guard::UnreadNode,
                format!("{} We cannot check it before it hands over.", snapshot.describe_unread(master)),
                advice::for_absent(snapshot, master),
            ),
            Self::NoVoters { master } => Problem::new(
                Code::NodeUnread,
                format!("We reach too few masters to elect a replica, and {} is alive.", label(master)),
                Remedy::doctor("Bring the other masters back first. Run"),
            ),
            Self::NoSlots { master } => Problem::new(
                Code::InvalidRequest,
                format!("Master {} has no slots to hand over.", label(master)),
                Remedy::doctor("It may have been failed over already. Run"),
            ),
            Self::NoReplica { master } => Problem::new(
                Code::ReplicaNotReady,
                format!("Master {} has no replica that could take over.", label(master)),
                Remedy::run(
                    "Add one on another host with",
                    "add-node",
                    &["--slave", "--master-id", &label(master)],
                ),
            ),
            Self::OpenSlots { master } => Problem::new(
                Code::CheckFailed,
                format!(
                    "Slots are being moved to or from {}, and a failover would split their keys.",
                    label(master)
                ),
                Remedy::fix("Let the move end, or run"),
            ),
            Self::NotCurrent { replica, state } => {
                let state = match state {
                    LinkState::Behind { bytes } => format!("is {bytes} bytes behind its master"),
                    LinkState::Syncing => "is still in a full sync".to_owned(),
                    _ => "has no link to its master".to_owned(),
                };
                let what = format!("Replica {} {state}.", label(replica));
                Problem::new(
                    Code::ReplicaNotReady,
                    what,
                    Remedy::doctor("Promoting it would lose writes. Run"),
                )
            }
            Self::NeverSynced { replica } => Problem::new(
                Code::ReplicaNotReady,
                never_synced(&label(replica)),
                Remedy::options(
                    "Start its master, or name another replica. --takeover promotes it regardless.",
                ),
            ),
            Self::UnknownSlots { replica } => Problem::new(
                Code::ReplicaNotReady,
                format!(
                    "Replica {} has never heard from its master, so it cannot take its slots.",
                    label(replica)
                ),
                Remedy::doctor(
                    "Start its master, or name another replica. If the master is gone for good, run",
                ),
            ),
            Self::Needs { mode: Mode::Takeover, .. } => Problem::new(
                Code::NodeUnread,
                "Too few masters are up to elect a replica, or this is the smaller side of a partition.",
                Remedy::options(format!("Start them, or add --takeover. {FORCE_RISK} {TAKEOVER_RISK}")),
            ),
            Self::Needs { master, .. } => Problem::guarded(
                Guard::DeadMaster,
                format!("Master {} cannot hand over: it {}.", label(master), snapshot.state_words(master)),
                format!(
                    "Starting it loses nothing if it has an append-only file; without one, its replica would copy its \
                     older keys. If the replica is promoted: {FORCE_RISK}"
                ),
            ),
        }
    }
}
