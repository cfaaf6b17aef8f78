//! What the rules can find against a step, and the guard under which each may be waived.

use std::collections::HashSet;

use super::findings::{Fault, Finding};
use crate::error::{Allowed, Guard};
use crate::topology::{Difference, Duty, Fact, LinkState, NodeId, SlotSet, Twins, Unchecked, Unfit, Unknown};

#[derive(Debug, Clone)]
pub enum Violation {
    /// The node does not tell something without which the step cannot be judged.
    Unknown {
        node: NodeId,
        why: Unknown,
    },
    /// The cluster has changed since the step was planned.
    Overtaken(Change),
    /// The step would reach either of two servers with one ID.
    Twins(Twins),
    Restarted {
        node: NodeId,
    },
    /// A master has far fewer keys than its shard had. `are_lasting` if those with a TTL are left out.
    KeysLost {
        master: NodeId,
        before: u64,
        now: u64,
        are_lasting: bool,
        has_restarted: bool,
    },

    /// The step would remove or overwrite a replica that may have the only copy of some keys.
    OnlyCopy {
        replica: NodeId,
    },
    /// This replica of a target could be elected without the keys that are moved there. The step waits for it.
    ReplicaBehind {
        replica: NodeId,
        master: NodeId,
    },
    /// The step would leave a master with only this replica, which has old keys.
    StaleSuccessor {
        replica: NodeId,
    },
    /// Masters are without a replica while their replicas are swapped.
    ReplicaGap,

    /// `new` would serve worse than `old`.
    Unlike {
        old: NodeId,
        new: NodeId,
        duty: Duty,
        differences: Vec<Difference>,
    },
    UnfitReplica {
        replica: NodeId,
        why: Unfit,
    },
    /// The replica's release may be unable to read its master's keys.
    CannotRead {
        replica: NodeId,
        master: NodeId,
    },

    /// A replica would be promoted without the writes that its dead master had not replicated.
    DeadMaster {
        master: NodeId,
    },
    /// The master could hand over, but we cannot check it first.
    UnreadMaster {
        master: NodeId,
    },
    /// A failover would split the keys of the master's open slots.
    OpenSlots {
        master: NodeId,
    },
    NotCurrent {
        replica: NodeId,
        state: LinkState,
    },

    /// The cluster has yet to decide whether the missing nodes have failed.
    Undecided,
    /// This node would be given up, although its port takes connections.
    Frozen {
        node: NodeId,
    },
    /// The masters that would be given up may be alive at new addresses.
    MayHaveMoved,
    /// `peer` has lost `node` on the cluster bus, and each side of a partition has its own idea of who owns what.
    Partition {
        node: NodeId,
        peer: NodeId,
    },
    /// The step would serve keys again that a master has from an old RDB file.
    OldKeys,
    /// The step would give all slots to a node that seems to have lost the rest of its cluster.
    LoneNode {
        node: NodeId,
    },

    /// Once the nodes meet, this replica would copy a master that has lost writes.
    MasterLostWrites {
        replica: NodeId,
    },
    /// Once the nodes meet, this replica may copy its empty master, and we could not read it.
    UnreadSuccessor {
        master: NodeId,
        replica: NodeId,
    },
    /// Once the nodes meet, this master would delete its keys of slots that were given away.
    SlotsGivenAway {
        master: NodeId,
        keys: u64,
    },
    /// Once the nodes meet, this replica of a missing master would be elected, although it has not synced.
    UnsyncedOrphan {
        replica: NodeId,
    },

    NotEmpty {
        node: NodeId,
        contents: Contents,
    },
    /// Only the master that is drained has this function library.
    OnlyLibrary {
        master: NodeId,
        name: Fact<Vec<u8>>,
    },
    /// We reach no majority. Beyond a partition, the node that is removed may have been promoted.
    Minority {
        node: NodeId,
    },
    /// This live node cannot be told to forget the removed one, and would remind the others after a minute.
    NotTold {
        node: NodeId,
    },

    /// The finding stands against stopping the node.
    CannotStop {
        node: NodeId,
        finding: Box<Finding>,
    },
    /// A master without a replica is restarted.
    NoReplica {
        master: NodeId,
    },
    /// The same master may have no files to come back with.
    NoFiles {
        master: NodeId,
    },
    /// A rolling restart would leave out this unread node.
    NotRestarted {
        node: NodeId,
    },
    /// A master is missing before a rolling restart.
    MasterMissing {
        master: NodeId,
    },
    /// The node was up when a rolling restart began. It may be one that fails on its new version.
    Gone {
        node: NodeId,
    },
    /// Nodes that are not listed are to be removed, and none of the listed ones is in a cluster.
    NothingToPrune,
    /// The declared shape gives a master fewer replicas than its `min-replicas-to-write`.
    TooFewReplicas {
        master: NodeId,
        replicas: usize,
        least: u64,
    },
}

/// What has happened since a step was planned.
#[derive(Debug, Clone)]
pub enum Change {
    /// The master that was to be replaced by force shows life.
    MasterIsBack(NodeId),
    /// A node that was to be given up shows life.
    NodeIsBack(NodeId),
    /// The replica that was to be promoted is another process now.
    ReplicaRestarted(NodeId),
    OtherMaster {
        replica: NodeId,
        former: NodeId,
    },
    /// The shard of this master no longer has the replicas that a resync counted on.
    Shard(NodeId),
    /// These uncovered slots have an owner.
    Covered(SlotSet),
    /// The node owns slots whose keys it was to discard.
    GotSlots(NodeId),
}

/// What keeps a node from being removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Contents {
    Slots,
    /// Slots are being moved to it.
    Arrivals,
    StrayKeys(u64),
}

/// What the operator is told, and what refuses nothing.
#[derive(Debug, Clone)]
pub enum Remark {
    Differs {
        old: NodeId,
        new: NodeId,
        differences: Vec<Difference>,
    },
    NotCompared {
        old: NodeId,
        new: NodeId,
        unknown: Unchecked,
    },
    /// No server lists its scripts, so they cannot be copied.
    LacksScripts {
        old: NodeId,
        new: NodeId,
        scripts: u64,
    },
    /// This replica of a target is down, and gets the moved keys only when it returns.
    ReplicaDown {
        replica: NodeId,
        master: NodeId,
    },
    /// This replica of a removed node may be too old for its new master.
    WillNotSync {
        replica: NodeId,
        master: NodeId,
    },
}

#[derive(Debug, Default)]
pub struct Verdict {
    pub violations: Vec<Violation>,
    pub remarks: Vec<Remark>,
}

impl FromIterator<Violation> for Verdict {
    fn from_iter<T: IntoIterator<Item = Violation>>(violations: T) -> Self {
        Self { violations: Vec::from_iter(violations), remarks: Vec::new() }
    }
}

impl Verdict {
    pub(super) fn add(&mut self, violations: impl IntoIterator<Item = Violation>) {
        self.violations.extend(violations);
    }

    pub(super) fn add_if(&mut self, applies: bool, violation: Violation) {
        self.add(applies.then_some(violation));
    }

    /// Gives what is known. Without it, the step is refused.
    pub(super) fn need<T>(&mut self, node: NodeId, fact: Fact<T>) -> Option<T> {
        fact.map_err(|why| self.violations.push(Violation::Unknown { node, why })).ok()
    }

    /// The violations that are not waived, and that no step waits out.
    pub fn refusals(&self, allowed: Allowed) -> impl Iterator<Item = &Violation> {
        self.violations
            .iter()
            .filter(move |it| !it.is_waived(allowed) && !matches!(it, Violation::ReplicaBehind { .. }))
    }

    /// Keeps the first of those that say the same of one node. A node that gets slots of many masters mostly differs
    /// from all of them in the same way.
    pub(super) fn without_repeats(mut self) -> Self {
        let (mut differing, mut unchecked, mut lacking) = (HashSet::new(), HashSet::new(), HashSet::new());
        self.violations.retain(|it| match it {
            Violation::Unlike { new, differences, .. } => differing.insert((*new, differences.clone())),
            _ => true,
        });
        self.remarks.retain(|it| match it {
            Remark::Differs { new, differences, .. } => differing.insert((*new, differences.clone())),
            Remark::NotCompared { new, unknown, .. } => unchecked.insert((*new, unknown.clone())),
            Remark::LacksScripts { new, .. } => lacking.insert(*new),
            Remark::ReplicaDown { .. } | Remark::WillNotSync { .. } => true,
        });
        self
    }
}

impl Violation {
    pub fn is_waived(&self, allowed: Allowed) -> bool {
        self.guard().is_some_and(|guard| allowed.has(guard))
    }

    /// Whether the plan itself warns of it, once it is waived.
    pub fn is_shown_in_plan(&self) -> bool {
        matches!(
            self,
            Self::NothingToPrune | Self::DeadMaster { .. } | Self::ReplicaGap | Self::NoReplica { .. }
        )
    }

    /// The name under which `--allow` waives it. `None` if nothing does.
    pub fn guard(&self) -> Option<Guard> {
        Some(match self {
            Self::Unknown { .. }
            | Self::Overtaken(_)
            | Self::Twins(_)
            | Self::KeysLost { .. }
            | Self::OpenSlots { .. }
            | Self::NotCurrent { .. }
            | Self::NotEmpty { .. }
            | Self::MasterMissing { .. }
            | Self::Gone { .. } => return None,
            Self::CannotStop { finding, .. } => {
                return matches!(finding.fault, Fault::MinReplicas { .. }).then_some(Guard::MinReplicas);
            }
            Self::Restarted { .. } => Guard::RestartedNode,
            Self::OnlyCopy { .. } | Self::NoFiles { .. } => Guard::LastCopy,
            Self::ReplicaBehind { .. } | Self::StaleSuccessor { .. } => Guard::ReplicaBehind,
            Self::ReplicaGap => Guard::ReplicaGap,
            Self::Unlike { duty: Duty::Resume, .. } => Guard::ChangedConfig,
            Self::Unlike { differences, .. } if differences.iter().all(Difference::is_about_memory) => {
                Guard::Memory
            }
            Self::Unlike { differences, .. }
                if differences.iter().all(|it| matches!(it, Difference::Library(_))) =>
            {
                Guard::Functions
            }
            Self::Unlike { duty: Duty::TakeSlots | Duty::ReplicateSlots, .. } => Guard::UnfitTarget,
            Self::Unlike { .. } | Self::UnfitReplica { .. } => Guard::UnfitReplica,
            Self::CannotRead { .. } => Guard::Version,
            Self::DeadMaster { .. } | Self::UnsyncedOrphan { .. } => Guard::DeadMaster,
            Self::UnreadMaster { .. }
            | Self::Frozen { .. }
            | Self::NotTold { .. }
            | Self::NotRestarted { .. } => Guard::UnreadNode,
            Self::Undecided | Self::MayHaveMoved | Self::Partition { .. } | Self::Minority { .. } => {
                Guard::NoMajority
            }
            Self::OldKeys => Guard::OldKeys,
            Self::LoneNode { .. } => Guard::LoneNode,
            Self::MasterLostWrites { .. } | Self::UnreadSuccessor { .. } => Guard::EmptyMaster,
            Self::SlotsGivenAway { .. } => Guard::ReplacedMaster,
            Self::OnlyLibrary { .. } => Guard::Functions,
            Self::NoReplica { .. } => Guard::NoReplica,
            Self::NothingToPrune => Guard::NewCluster,
            Self::TooFewReplicas { .. } => Guard::MinReplicas,
        })
    }
}
