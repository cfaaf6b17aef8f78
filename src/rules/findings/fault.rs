//! What can be wrong with a cluster. Each fault is about the nodes of its finding.

use clap::ValueEnum;
use serde::Serialize;

use super::{Counterpart, Domain, WayBack};
use crate::topology::{
    Difference, Fact, Health, LinkState, Misplaced, NodeId, OtherRun, State, Twins, Unchecked, Unfit, Writes,
};

#[derive(Debug, Clone)]
pub enum Fault {
    Twins(Twins),
    OtherRun(OtherRun),
    /// The entry node was removed from the cluster, of which `other` is a node.
    EntryRemoved {
        other: NodeId,
    },
    NoMajority,
    /// A node that we could not read, and that shows life.
    Unread(State),
    /// A node that shows no life. `is_forgotten` if some members no longer list it.
    Lost {
        slots: usize,
        is_forgotten: bool,
        way_back: WayBack,
    },
    /// The node answers us, and `peer` has lost it.
    LostByPeer {
        peer: NodeId,
    },
    /// The node is listed, and knows none of the cluster's nodes.
    Outsider,
    HalfForgotten {
        knowers: usize,
        all: usize,
    },
    WrongAddresses(Misplaced),
    /// Slots of a master that was not read are left out of `uncovered`.
    CheckFails(Box<Health>),
    ClusterDown,
    WritesRefused(Writes),
    NoPersistence,
    NotChecked(Unchecked),

    NoReplica,
    /// `head` is the master of its master.
    ReplicaOfReplica {
        head: NodeId,
    },
    /// A replica without a link may have keys that its master lacks.
    AheadOfMaster,
    SyncLoop {
        begun: u64,
    },
    Link(LinkState),
    FailoverDisabled,
    Unfit(Unfit),
    /// The node could not log in to `leader` as its replica.
    LoginRefused {
        leader: NodeId,
    },
    /// Differences that one command mends.
    Differs {
        from: Counterpart,
        differences: Vec<Difference>,
    },
    ReplicaTooSmall {
        from: Counterpart,
        difference: Difference,
        limit_bytes: u64,
    },
    SinglePlace(Domain),
    ShardInOnePlace(Domain),
    MajorityInOnePlace {
        domain: Domain,
        owners: usize,
    },
    MastersUneven,

    /// `slots` is 0 where the server hides which slots they are in.
    StrayKeys {
        keys: u64,
        slots: usize,
    },
    MemoryNearLimit {
        percent: u64,
        limit_bytes: u64,
    },
    KeySkew(Skew),
    MemorySkew(Skew),
    FragmentedSlots {
        masters: usize,
        ranges: usize,
    },
    VersionDrift {
        usual: String,
        own: String,
    },
    TimeoutDrift {
        usual: u64,
    },
    TimeoutRaised,
    FunctionDrift {
        library: Vec<u8>,
    },

    // The rest stand against stopping a node.
    ServesSlots,
    MovingSlots,
    /// A master without slots holds keys.
    HoldsKeys(u64),
    /// We could not tell what stopping the node would lose.
    StopNotChecked,
    OnlyCopy,
    /// This replica with old keys would be its master's only one.
    StaleSuccessor,
    MinReplicas {
        staying: u64,
        least: Fact<u64>,
    },
    /// We reach no majority, and the nodes may be needed beyond a partition.
    StopInMinority,
    LosesMajority {
        left: usize,
        all: usize,
    },
}

/// The fullest master's load, and the mean of all masters.
#[derive(Debug, Clone, Copy)]
pub struct Skew {
    pub most: u64,
    pub mean: u64,
}

/// The names of the findings, which programs rely on. `--ignore` takes them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    DuplicateNodeId,
    RunInProgress,
    NoMajority,
    MasterDown,
    FailedNode,
    LoginRefused,
    NodeLoading,
    NodeBusy,
    CutOff,
    OutOfReach,
    ForgottenNode,
    WrongAddress,
    CheckFails,
    ClusterDown,
    WritesRefused,
    NoPersistence,
    NotChecked,
    NoReplica,
    ReplicationBroken,
    ReplicaLagging,
    ReplicaSyncing,
    ReplicaSyncLoop,
    ReplicaOfReplica,
    FailoverDisabled,
    OlderReplica,
    ReplicaDiverged,
    ReplicaCannotSave,
    ReplicaTooSmall,
    MasterLoginMissing,
    UsersMissing,
    UsersDiffer,
    SettingsDiffer,
    ModulesDiffer,
    IndexesDiffer,
    SinglePlace,
    ShardInOnePlace,
    MajorityInOnePlace,
    MastersUneven,
    StrayKeys,
    MemoryNearLimit,
    KeySkew,
    MemorySkew,
    FragmentedSlots,
    VersionDrift,
    TimeoutDrift,
    TimeoutRaised,
    FunctionDrift,
    ServesSlots,
    MovingSlots,
    OnlyCopy,
    StaleSuccessor,
    MinReplicas,
    LosesMajority,
}

impl Fault {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Twins(_) => Kind::DuplicateNodeId,
            Self::OtherRun(_) => Kind::RunInProgress,
            Self::NoMajority | Self::StopInMinority => Kind::NoMajority,
            Self::Unread(State::Refusing) => Kind::LoginRefused,
            Self::Unread(State::Loading) => Kind::NodeLoading,
            Self::Unread(State::Busy) => Kind::NodeBusy,
            Self::Unread(State::CutOff) | Self::LostByPeer { .. } => Kind::CutOff,
            Self::Unread(_) => Kind::OutOfReach,
            Self::Lost { slots: 1.., .. } => Kind::MasterDown,
            Self::Lost { is_forgotten: false, .. } => Kind::FailedNode,
            Self::Lost { .. } | Self::EntryRemoved { .. } | Self::Outsider | Self::HalfForgotten { .. } => {
                Kind::ForgottenNode
            }
            Self::WrongAddresses(_) => Kind::WrongAddress,
            Self::CheckFails(_) => Kind::CheckFails,
            Self::ClusterDown => Kind::ClusterDown,
            Self::WritesRefused(_) => Kind::WritesRefused,
            Self::NoPersistence => Kind::NoPersistence,
            Self::NotChecked(_) | Self::StopNotChecked => Kind::NotChecked,
            Self::NoReplica => Kind::NoReplica,
            Self::ReplicaOfReplica { .. } => Kind::ReplicaOfReplica,
            Self::SyncLoop { .. } => Kind::ReplicaSyncLoop,
            Self::Link(LinkState::Behind { .. }) => Kind::ReplicaLagging,
            Self::Link(LinkState::Syncing) => Kind::ReplicaSyncing,
            Self::Link(_) | Self::AheadOfMaster => Kind::ReplicationBroken,
            Self::FailoverDisabled => Kind::FailoverDisabled,
            Self::Unfit(Unfit::OlderRelease) => Kind::OlderReplica,
            Self::Unfit(Unfit::Diverged { .. }) => Kind::ReplicaDiverged,
            Self::Unfit(Unfit::CannotSave) => Kind::ReplicaCannotSave,
            Self::Unfit(_) => Kind::SettingsDiffer,
            Self::LoginRefused { .. } => Kind::MasterLoginMissing,
            Self::Differs { differences, .. } => match differences.first() {
                Some(Difference::MissingUser(_)) => Kind::UsersMissing,
                Some(Difference::User(_)) => Kind::UsersDiffer,
                Some(Difference::Module(_)) => Kind::ModulesDiffer,
                Some(Difference::Library(_)) => Kind::FunctionDrift,
                Some(Difference::SearchIndex(_)) => Kind::IndexesDiffer,
                Some(Difference::MasterLogin) => Kind::MasterLoginMissing,
                Some(Difference::Setting { .. } | Difference::NoHostname) | None => Kind::SettingsDiffer,
            },
            Self::ReplicaTooSmall { .. } => Kind::ReplicaTooSmall,
            Self::SinglePlace(_) => Kind::SinglePlace,
            Self::ShardInOnePlace(_) => Kind::ShardInOnePlace,
            Self::MajorityInOnePlace { .. } => Kind::MajorityInOnePlace,
            Self::MastersUneven => Kind::MastersUneven,
            Self::StrayKeys { .. } | Self::HoldsKeys(_) => Kind::StrayKeys,
            Self::MemoryNearLimit { .. } => Kind::MemoryNearLimit,
            Self::KeySkew(_) => Kind::KeySkew,
            Self::MemorySkew(_) => Kind::MemorySkew,
            Self::FragmentedSlots { .. } => Kind::FragmentedSlots,
            Self::VersionDrift { .. } => Kind::VersionDrift,
            Self::TimeoutDrift { .. } => Kind::TimeoutDrift,
            Self::TimeoutRaised => Kind::TimeoutRaised,
            Self::FunctionDrift { .. } => Kind::FunctionDrift,
            Self::ServesSlots => Kind::ServesSlots,
            Self::MovingSlots => Kind::MovingSlots,
            Self::OnlyCopy => Kind::OnlyCopy,
            Self::StaleSuccessor => Kind::StaleSuccessor,
            Self::MinReplicas { .. } => Kind::MinReplicas,
            Self::LosesMajority { .. } => Kind::LosesMajority,
        }
    }

    /// Whether any move of slots causes it while it lasts.
    pub(super) fn comes_with_a_move(&self) -> bool {
        matches!(
            self.kind(),
            Kind::CheckFails
                | Kind::StrayKeys
                | Kind::TimeoutRaised
                | Kind::KeySkew
                | Kind::MemorySkew
                | Kind::FragmentedSlots
        )
    }
}
