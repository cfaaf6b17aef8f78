//! What a finding advises. No advice is a command that the rules would refuse.

use clap::ValueEnum;

use super::{Violation, check_plan};
use crate::error::{Allowed, Guard};
use crate::plan::repair::rounds::Wishes;
use crate::plan::repair::{rejoin, rounds};
use crate::plan::roles::failover::Mode;
use crate::plan::roles::{balance, failover, removal, spread};
use crate::plan::{Move, Plan, Refusal, RemovalAction, Step};
use crate::topology::{NodeId, Snapshot};

#[derive(Debug, Clone)]
pub enum Advice {
    /// The fault's own remedy, which none of our plans covers: a command for `call`, or work by hand.
    ByHand,
    /// Bring the node back, or find out what has become of it.
    BringBack(Caveat),
    /// The nodes of a shard differ in whether they need a password.
    UnifyPasswords,
    ClearMasterauth(NodeId),
    /// No node has a login that could be copied to this one.
    TypeMasterauth(NodeId),

    /// Something else must be dealt with first.
    Wait(Obstacle),
    /// The command that would help would be refused.
    Refused(Box<Violation>),
    Impossible(Refusal),

    Fix,
    GatherStrayKeys,
    /// Give away the slots of the masters that are down.
    GiveUp,
    /// Introduce these nodes where they are now.
    Rejoin(Vec<NodeId>),
    /// Run `rejoin` with addresses that only the operator knows.
    FindNodes,
    /// Promote this replica, or the best replica of this master.
    Failover(NodeId, Mode),
    /// Promote a replica elsewhere for each master among these nodes, which are those of the host.
    LeaveHost(String, Vec<NodeId>),
    SpreadMasters,
    SpreadReplicas {
        may_leave_gap: bool,
    },
    DelNode(NodeId),
    /// Add a replica to this master, or to whichever needs one.
    AddReplica(Option<NodeId>),
    AddMaster,
    Rebalance(Spreading),
    SetTimeout(u64),
    Copy {
        what: Copied,
        from: NodeId,
        to: NodeId,
    },
}

/// Why no more is advised for a lost node than to bring it back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Caveat {
    /// The cluster has yet to hold it failed.
    Suspected,
    /// This may be a partition, and its replica would lose keys if it were started.
    TakeOverIfSure,
    MayRunElsewhere,
    /// The other nodes are split.
    Split,
    /// We could not count the keys of its replica.
    ReplicaInDoubt,
    KeysMayExist,
    /// It cannot be removed while other nodes are missing.
    OthersMissing,
    /// We have not seen that its process is gone.
    RemoveIfGone,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    MissingNodes,
    WrongAddresses,
    RefusedWrites,
    OtherRun,
}

/// What a rebalance evens out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Spreading {
    Keys,
    Memory,
    Ranges,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Copied {
    /// Every ACL user of the source; the target keeps any others
    Users,
    /// masterauth and masteruser
    Masterauth,
    /// Every function library of the source; the target keeps any others
    Functions,
}

impl Advice {
    /// Whether it is a command that takes the lease.
    pub fn is_planned(&self) -> bool {
        !matches!(
            self,
            Self::ByHand
                | Self::BringBack(_)
                | Self::UnifyPasswords
                | Self::ClearMasterauth(_)
                | Self::TypeMasterauth(_)
                | Self::Wait(_)
                | Self::Refused(_)
                | Self::Impossible(_)
        )
    }

    /// Whether its command needs the whole cluster.
    pub(super) fn needs_all_nodes(&self) -> bool {
        self.is_planned() && !matches!(self, Self::Copy { .. })
    }

    /// Whether its command would be refused, or do half of its job, while nodes are missing.
    pub(super) fn must_wait(&self, snapshot: &Snapshot) -> bool {
        let is_whole = || {
            snapshot.absent_holders().is_empty()
                && !snapshot.is_split()
                && snapshot.absent_alive().all(|it| !it.entry.is_master())
        };
        match self {
            Self::SetTimeout(_) => !snapshot.absent.is_empty(),
            Self::DelNode(_) => !is_whole() || snapshot.absent_alive().next().is_some(),
            _ => self.needs_all_nodes() && !is_whole(),
        }
    }

    /// The guards that its command waives.
    pub fn allowed(&self) -> Allowed {
        match self {
            Self::Failover(_, Mode::Force | Mode::Takeover) => Allowed::default().and(Guard::DeadMaster),
            Self::SpreadReplicas { may_leave_gap: true } => Allowed::default().and(Guard::ReplicaGap),
            _ => Allowed::default(),
        }
    }

    /// The steps that its command would take, as far as they are known without a new node or a look at every key.
    pub fn plan(&self, snapshot: &Snapshot) -> Result<Plan, Refusal> {
        let planner =
            failover::Planner { snapshot, may_take_over: matches!(self, Self::Failover(_, Mode::Takeover)) };
        Ok(match self {
            Self::Fix | Self::GatherStrayKeys | Self::GiveUp => {
                let (gathers_stray_keys, may_abandon) =
                    (matches!(self, Self::GatherStrayKeys), matches!(self, Self::GiveUp));
                let Plan(repairs) =
                    rounds::all(snapshot, &Wishes { gathers_stray_keys, may_abandon, ..Wishes::default() })?;
                Plan([repairs, vec![Step::await_service()]].concat())
            }
            Self::Rejoin(_) => rejoin::plan(snapshot, self.allowed()),
            Self::Failover(node, _) => failover::plan(snapshot, &[planner.for_node(*node)?]),
            Self::LeaveHost(_, nodes) => failover::plan(snapshot, &planner.away_from(nodes)?),
            Self::SpreadMasters => {
                failover::plan(snapshot, &balance::of(snapshot, |it| snapshot.is_ready_to_take_over(it)))
            }
            Self::SpreadReplicas { .. } => spread::of(snapshot).into_plan(),
            Self::DelNode(node) => removal::plan(snapshot, *node, None, RemovalAction::Reset)?,
            // Any master may give or receive, so each gives a slot to the next.
            Self::Rebalance(_) => {
                let owners = Vec::from_iter(snapshot.owners());
                let ring = owners.iter().zip(owners.iter().cycle().skip(1));
                Plan::moving(
                    ring.map(|(from, to)| Move {
                        source: from.id(),
                        target: to.id(),
                        slots: from.slots().iter().take(1).collect(),
                    })
                    .collect(),
                )
            }
            &Self::Copy { what, from, to } => Plan::of(Step::CopyConfig {
                from,
                to,
                users: None,
                masterauth: what == Copied::Masterauth,
                functions: false,
            }),
            _ => Plan(Vec::from_iter(self.is_planned().then(Step::settle))),
        })
    }

    /// The same advice, or what stands against it.
    pub(super) fn checked(self, snapshot: &Snapshot) -> Self {
        let plan = match self.plan(snapshot) {
            Ok(plan) => plan,
            // The command asks again, and may be run with a login that has more rights.
            Err(Refusal::Unknown { .. }) => return self,
            Err(refusal) => return Self::Impossible(refusal),
        };
        // The command also waits for the cluster's verdict by itself.
        let stands = |it: &Violation| {
            !it.is_waived(self.allowed()) && !matches!(it, Violation::Undecided | Violation::Unknown { .. })
        };
        let first = check_plan(snapshot, &plan).violations.into_iter().find(stands);
        first.map_or(self, |violation| Self::Refused(Box::new(violation)))
    }
}
