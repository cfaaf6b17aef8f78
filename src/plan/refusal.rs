//! Why a planner finds no plan for what was asked. No `--allow` changes that.

use crate::plan::roles::joining::{Belonging, JoinBlockers};
use crate::plan::shape::Shape;
use crate::topology::{Address, Member, NodeId, Unknown};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    /// The node does not tell something that the plan rests on.
    Unknown {
        node: NodeId,
        why: Unknown,
    },
    UnreadReplica {
        node: NodeId,
    },
    NoSlots {
        master: NodeId,
    },
    NoReplica {
        master: NodeId,
    },
    NeverSynced {
        replica: NodeId,
    },
    /// The replica has never heard of its dead master's slots.
    UnknownSlots {
        replica: NodeId,
    },
    /// Too few masters are up for an election.
    NeedsTakeover,
    /// The master is alive, and in no state to hand over.
    Alive {
        master: NodeId,
    },
    /// The master is alive, and too few masters are left to vote.
    NoVoters {
        master: NodeId,
    },
    /// No other master could take its slots.
    OnlyMaster {
        master: NodeId,
    },
    NoOtherMaster,
    /// A node that is to join has peers, slots or keys.
    NotEmpty {
        node: Address,
        blockers: JoinBlockers,
        belonging: Belonging,
    },
    /// A listed node is in another cluster than the entry node.
    OtherCluster {
        node: Address,
    },
    /// A node that is to join has function libraries that the cluster lacks.
    OwnFunctions {
        node: NodeId,
    },
    /// The replica could not log in to its master, and so would never sync.
    NoLogin {
        replica: NodeId,
        master: NodeId,
    },
    TooFewMasters(Shape),
    /// The cluster does not show how many replicas each master is meant to have.
    UnclearReplicas,
    /// The shape needs another role for a node that was not listed.
    NeedsUnlisted {
        shape: Shape,
        node: NodeId,
    },
    /// Two nodes without their nodes.conf have keys of the same slots, and either may have the newer ones.
    UnclearCopies([NodeId; 2]),
    /// The nodes without their nodes.conf leave a gap in the slots.
    MasterMissing,

    /// A member serves another cluster.
    ForeignMember {
        node: NodeId,
    },
    /// A repair would give away the slots of unread masters, and that was not asked for.
    UnreadMasters,
    /// This unread node shows life, and may hold keys of the slots that a repair would give away.
    KeyHolderAlive {
        node: NodeId,
    },
}

impl Refusal {
    /// For `map_err` on a fact of this node.
    pub fn unknown(node: &Member) -> impl Fn(Unknown) -> Self {
        move |why| Self::Unknown { node: node.id(), why }
    }
}
