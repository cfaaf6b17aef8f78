//! A plan: the changes that a command will make, as data.
//!
//! Steps are written to `--json` and `--log`, so a field that may hold a secret or a value is skipped there.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use serde::Serialize;

use super::Move;
use super::data::{BackupFile, FileLoad};
use super::repair::coverage::Kind;
use super::repair::open_slots::Gather;
use super::repair::ownership::Misbinding;
use super::roles::failover::Promotion;
use super::roles::restart::Procedure;
use super::roles::spread::Resync;
use crate::plan::roles::failover::Mode;
use crate::topology::{Address, Fact, NodeId, SlotSet, Snapshot, Unknown};

/// Steps, in the order in which they run.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Plan(pub Vec<Step>);

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "step", rename_all = "kebab-case")]
pub enum Step {
    /// Gives the masters of a new cluster their slots.
    AssignSlots {
        owners: BTreeMap<NodeId, SlotSet>,
    },
    /// Numbers the nodes of a new cluster, which spares them epoch collisions.
    AssignEpochs {
        nodes: Vec<NodeId>,
    },
    LoadFunctions {
        node: NodeId,
        #[serde(skip)]
        libraries: Vec<Vec<u8>>,
    },
    Meet(Meeting),
    /// Points empty nodes at their masters.
    Replicate {
        followers: Vec<Follower>,
    },
    /// Waits until a new node is known to all, in the role that it was given.
    ConfirmJoined {
        node: NodeId,
        master: Option<NodeId>,
    },
    /// Waits until the nodes agree, and all know the `joining` ones.
    AwaitAgreement {
        joining: Vec<NodeId>,
        serving: bool,
    },
    /// Points a replica at another master, and waits for its sync.
    Resync {
        #[serde(flatten)]
        resync: Resync,
        /// Whether its former master may be left without a replica.
        may_leave_gap: bool,
    },
    /// Waits until a replica has its master's writes.
    AwaitSync {
        replica: NodeId,
    },
    /// Has the operator's command restart a node, and waits until it is back and in sync.
    Restart {
        node: NodeId,
        /// Whether it is a master with slots, and no replica stands in for it.
        is_alone: bool,
        #[serde(skip)]
        procedure: Procedure,
    },
    /// Has all nodes forget an empty node or a replica, and makes it an empty master with a new ID.
    Reset {
        node: NodeId,
    },
    /// Resets an empty node or a replica that is to leave, and then has all nodes forget it.
    Prune {
        node: NodeId,
    },
    Promote {
        #[serde(flatten)]
        promotion: Promotion,
        purpose: Purpose,
        /// The replica's process when it was chosen. One that has restarted since may have lost its keys.
        #[serde(skip)]
        run_id: Fact<String>,
    },
    /// Has a master take a config epoch above all others, with CLUSTER BUMPEPOCH.
    RaiseEpoch {
        node: NodeId,
    },
    /// Points a master that has lost its last slot, and its replicas, at another master.
    JoinShard {
        nodes: Vec<NodeId>,
        master: NodeId,
    },
    MoveSlots {
        moves: Vec<Move>,
        /// The master that is drained, and keeps its role until it is removed.
        leaving: Option<NodeId>,
        /// The nodes on which `cluster-allow-replica-migration` is off until the move has ended.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        holding: Vec<NodeId>,
    },
    /// Checks again that a node can be removed without losing keys.
    ConfirmRemovable {
        node: NodeId,
    },
    /// Has all nodes forget one, after its replicas have left it.
    Forget {
        node: NodeId,
        resyncs: Vec<Resync>,
    },
    /// Lets a former master go on redirecting the clients that still come to it.
    AwaitRedirects {
        node: NodeId,
    },
    /// Shuts down or resets a node that was forgotten.
    Dismiss {
        node: NodeId,
        action: RemovalAction,
    },
    /// Has nodes meet where they list each other at old addresses. `nodes` are those known to be affected.
    UpdateAddresses {
        nodes: Vec<NodeId>,
    },
    /// Lets atomic migrations finish, and cancels those that fail.
    SettleJobs,
    /// The source gives up slots that the target claims too, and keeps its keys.
    ReleaseClaim(Move),
    Rebind(Misbinding),
    /// Checks again that the nodes whose slots are to be given away show no life.
    ConfirmStillDown {
        nodes: Vec<NodeId>,
    },
    /// Gives slots that nobody claims to masters. `promoted` are those among them that took theirs as replicas.
    Cover {
        kind: Kind,
        owners: BTreeMap<NodeId, SlotSet>,
        promoted: Vec<NodeId>,
    },
    CloseSlots {
        node: NodeId,
        slots: SlotSet,
    },
    /// Marks slots as importing on the target.
    MarkImporting(Move),
    /// Brings keys from a master that does not own their slots.
    GatherKeys {
        #[serde(flatten)]
        gather: Gather,
        /// Those of its slots that had a mark.
        open: SlotSet,
    },
    /// Deletes the keys that a master has from an old RDB file in slots of `owner`, and closes those slots.
    DiscardKeys {
        node: NodeId,
        owner: NodeId,
        slots: SlotSet,
    },
    /// `before` is `None` for a node that did not tell.
    SetNodeTimeout {
        milliseconds: u32,
        before: BTreeMap<NodeId, Option<u64>>,
    },
    /// Puts back the timeouts that a killed run has left raised, in milliseconds.
    PutBackNodeTimeouts {
        usual: BTreeMap<NodeId, u64>,
    },
    /// Copies any of: the ACL users of these names, the login that a node gives its master, and its function libraries.
    CopyConfig {
        from: NodeId,
        to: NodeId,
        users: Option<Vec<String>>,
        masterauth: bool,
        functions: bool,
    },
    /// Runs the operator's command on each node in turn.
    Call {
        nodes: Vec<Address>,
        #[serde(skip)]
        words: Vec<Vec<u8>>,
    },
    SaveBackup {
        #[serde(skip)]
        directory: PathBuf,
        files: Vec<BackupFile>,
        per_host: NonZeroUsize,
    },
    /// `keys` is `None` where a pattern chooses among them.
    ImportKeys {
        source: Address,
        keys: Option<u64>,
        deletes_from_source: bool,
    },
    /// Copies a source's keys, and then its changes until a signal comes.
    FollowSource {
        source: Address,
    },
    LoadFiles(FileLoad),
}

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "purpose", rename_all = "kebab-case")]
pub enum Meeting {
    /// It ends once each replica knows its master. The rest goes on during the next steps.
    NewCluster {
        nodes: Vec<NodeId>,
        followers: Vec<Follower>,
    },
    NewMaster {
        node: NodeId,
    },
    NewReplica {
        node: NodeId,
    },
    /// Joins these nodes, whatever roles they are to have.
    Nodes {
        nodes: Vec<NodeId>,
    },
    /// Brings back the nodes that some others have forgotten.
    Rejoin,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Follower {
    pub replica: NodeId,
    pub master: NodeId,
}

/// Why a replica is promoted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Purpose {
    Failover,
    /// Another server has its master's address, and it is about to copy that server.
    #[serde(rename = "failover")]
    MasterReplaced,
    /// It stands in for a master that is restarted next.
    BeforeRestart,
    /// It was the master before its restart.
    HandBack,
    /// Its master is given up, and the cluster may be down until later steps have run.
    Cover,
    /// Its master has come back empty or with an older file, which this replica would copy once they meet.
    Rescue {
        keys: u64,
        #[serde(skip)]
        is_master_empty: bool,
    },
}

/// What becomes of a removed node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum RemovalAction {
    Shutdown,
    Reset,
}

impl Plan {
    pub fn of(step: Step) -> Self {
        Self(vec![step])
    }

    /// A plan of these moves. Empty if there are no moves.
    pub fn moving(moves: Vec<Move>) -> Self {
        Self(Vec::from_iter((!moves.is_empty()).then_some(Step::move_slots(moves, None))))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it has a step that is not just a wait.
    pub fn changes_anything(&self) -> bool {
        self.0.iter().any(|step| !matches!(step, Step::AwaitSync { .. } | Step::AwaitAgreement { .. }))
    }

    /// What leaves each master's present slots, as one move for each pair. A slot that moves on later is left out.
    pub fn first_moves(&self, snapshot: &Snapshot) -> Vec<Move> {
        let mut first: Vec<Move> = Vec::new();
        for Move { source, target, slots } in self.moves() {
            let slots =
                snapshot.member(*source).map_or_else(|| slots.clone(), |source| slots & source.slots());
            match first.iter_mut().find(|it| (it.source, it.target) == (*source, *target)) {
                Some(earlier) => earlier.slots |= &slots,
                None => first.extend((!slots.is_empty()).then_some(Move {
                    source: *source,
                    target: *target,
                    slots,
                })),
            }
        }
        first
    }

    pub fn moves(&self) -> impl Iterator<Item = &Move> {
        self.0.iter().flat_map(|step| if let Step::MoveSlots { moves, .. } = step { &moves[..] } else { &[] })
    }
}

impl Step {
    /// Whether it brings keys into the cluster, and takes them off their source.
    pub fn moves_keys_in(&self) -> bool {
        matches!(self, Self::ImportKeys { deletes_from_source: true, .. })
    }

    pub fn move_slots(moves: Vec<Move>, leaving: Option<NodeId>) -> Self {
        Self::MoveSlots { moves, leaving, holding: Vec::new() }
    }

    pub fn promote(snapshot: &Snapshot, promotion: Promotion, purpose: Purpose) -> Self {
        let run_id =
            snapshot.member(promotion.replica).map_or(Err(Unknown::NotAsked), |it| it.run_id.clone());
        Self::Promote { promotion, purpose, run_id }
    }

    pub fn settle() -> Self {
        Self::AwaitAgreement { joining: Vec::new(), serving: false }
    }

    pub fn await_service() -> Self {
        Self::AwaitAgreement { joining: Vec::new(), serving: true }
    }

    /// Whether it changes who has which role, slot or key. The other steps wait, check, or work on settings or data.
    pub fn reshapes(&self) -> bool {
        matches!(
            self,
            Self::Meet(_)
                | Self::Replicate { .. }
                | Self::Resync { .. }
                | Self::JoinShard { .. }
                | Self::Restart { .. }
                | Self::Reset { .. }
                | Self::Prune { .. }
                | Self::Promote { .. }
                | Self::MoveSlots { .. }
                | Self::Forget { .. }
                | Self::UpdateAddresses { .. }
                | Self::SettleJobs
                | Self::ReleaseClaim(_)
                | Self::Cover { .. }
                | Self::GatherKeys { .. }
                | Self::DiscardKeys { .. }
        )
    }

    /// The nodes that it points at another master.
    pub fn new_followers(&self) -> Vec<Follower> {
        let moved = |step: &Resync| Follower { replica: step.replica, master: step.to };
        match self {
            Self::Replicate { followers } => followers.clone(),
            Self::Resync { resync, .. } => vec![moved(resync)],
            Self::JoinShard { nodes, master } => {
                nodes.iter().map(|&replica| Follower { replica, master: *master }).collect()
            }
            Self::Forget { resyncs, .. } => resyncs.iter().map(moved).collect(),
            _ => Vec::new(),
        }
    }

    /// The slots or stray keys that it moves.
    pub fn moves(&self) -> &[Move] {
        match self {
            Self::MoveSlots { moves, .. } => moves,
            Self::GatherKeys { gather, .. } => std::slice::from_ref(&gather.keys),
            _ => &[],
        }
    }

    /// Whether it is right only while the nodes that we miss stay down.
    pub fn counts_on_absence(&self) -> bool {
        match self {
            Self::Promote { promotion, purpose, .. } => {
                promotion.mode != Mode::Coordinated && !matches!(purpose, Purpose::Rescue { .. })
            }
            _ => matches!(self, Self::ConfirmStillDown { .. }),
        }
    }

    /// Whether a server's refusal of it mostly means that gossip got there first.
    pub fn may_lose_to_gossip(&self) -> bool {
        matches!(self, Self::ReleaseClaim(_) | Self::Rebind(_) | Self::CloseSlots { .. })
    }

    /// The master that may still be clearing keys away, which must have gone before this step.
    pub fn awaits_clearing(&self) -> Option<NodeId> {
        if let Self::JoinShard { nodes, .. } = self { nodes.last().copied() } else { self.emptied_node() }
    }

    /// Whether it belongs to a rolling restart, which stops once a node has gone.
    pub fn is_rolling(&self) -> bool {
        matches!(
            self,
            Self::Restart { .. } | Self::Promote { purpose: Purpose::BeforeRestart | Purpose::HandBack, .. }
        )
    }

    /// Whether it is taken even after a signal. No node knows a forgotten node any more, so a second run could not
    /// dismiss it. And a restarted master still gets its role back.
    pub fn outlasts_a_signal(&self, previous: &Self) -> bool {
        matches!(
            (previous, self),
            (Self::Forget { .. }, Self::AwaitRedirects { .. })
                | (
                    _,
                    Self::Dismiss { .. }
                        | Self::JoinShard { .. }
                        | Self::Promote { purpose: Purpose::HandBack, .. }
                )
        )
    }

    /// The node that must hold no keys of its own for this step.
    pub fn emptied_node(&self) -> Option<NodeId> {
        match *self {
            Self::ConfirmRemovable { node }
            | Self::Forget { node, .. }
            | Self::Reset { node }
            | Self::Prune { node } => Some(node),
            _ => None,
        }
    }

    pub fn restarted_node(&self) -> Option<NodeId> {
        if let Self::Restart { node, .. } = self { Some(*node) } else { None }
    }

    /// Whether no move can be tested until this step has run.
    pub fn unblocks_moves(&self) -> bool {
        matches!(
            self,
            Self::UpdateAddresses { .. }
                | Self::SettleJobs
                | Self::ReleaseClaim(_)
                | Self::Rebind(_)
                | Self::Cover { .. }
                | Self::MoveSlots { .. }
        )
    }
}
