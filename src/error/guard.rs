//! The checks that refuse a risky step, and that an operator may waive.

use clap::ValueEnum;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Guard {
    /// Another run is changing the cluster
    OtherRun,
    /// A node may evict or refuse keys
    Memory,
    /// A node may be unable to read the keys that another sends
    Version,
    /// Clients use MSETEX on a server that misroutes it after a move
    Msetex,
    /// The node to remove or restart may hold the only copy of its keys
    LastCopy,
    /// The master to remove may have the only copy of a function library
    Functions,
    /// The backup lacks a master's file
    MissingFile,
    /// A master is without a replica while replicas are swapped
    ReplicaGap,
    /// A failover without the master loses the writes that it had not replicated
    DeadMaster,
    /// No majority of the masters confirms that a node has failed
    NoMajority,
    /// A node that the step concerns could not be read
    UnreadNode,
    /// The replica would serve worse than its master, or the master could not follow it
    UnfitReplica,
    /// A master came back empty, and would empty its replica
    EmptyMaster,
    /// A master's slots were given away, so it would delete its keys on rejoining
    ReplacedMaster,
    /// A big key may block its node for long enough to cause a failover
    BigKey,
    /// The base of an append-only file lacks the writes that came after it
    LaterWrites,
    /// A master without a replica is restarted, and its slots are down meanwhile
    NoReplica,
    /// A master is left with fewer replicas than its min-replicas-to-write, and refuses writes
    MinReplicas,
    /// A replica that could be elected lacks keys of its master
    ReplicaBehind,
    /// A node that receives slots, or a replica of it, would serve them worse than their present master
    UnfitTarget,
    /// A node has come back from its restart with other settings, users or modules
    ChangedConfig,
    /// A node has restarted while this run was under way
    RestartedNode,
    /// Keys from an old RDB file would be served again, also those that clients have deleted
    OldKeys,
    /// A node that seems to have lost the rest of its cluster would get all slots
    LoneNode,
    /// The server has a bug by which this move can crash it
    ServerCrash,
    /// --prune was given, and none of the listed nodes is in a cluster
    NewCluster,
    /// We log in with TLS, and a node's MIGRATE would pass the password on without it
    PlainText,
    /// The source is a replica without a link to its master, and may lack its changes
    StaleSource,
    /// The source has something that cannot be copied: search indexes, module data or stray keys
    LeftBehind,
}

/// The guards that are waived.
#[derive(Debug, Clone, Copy, Default)]
pub struct Allowed(u32);

impl Allowed {
    pub fn new(all: bool, named: &[Guard]) -> Self {
        let guards = if all { Guard::value_variants() } else { named };
        Self(guards.iter().fold(0, |bits, &guard| bits | 1 << guard as u32))
    }

    pub fn and(self, guard: Guard) -> Self {
        Self(self.0 | 1 << guard as u32)
    }

    pub fn has(self, guard: Guard) -> bool {
        self.0 >> guard as u32 & 1 == 1
    }

    pub fn guards(self) -> impl Iterator<Item = Guard> {
        Guard::value_variants().iter().copied().filter(move |&guard| self.has(guard))
    }
}
