//! What a backup, an import, a follow or a restore tells as it goes.

use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use crate::error::NodeError;
use crate::node::Evictions;
use crate::topology::Address;

pub type Report<'a> = &'a mut dyn FnMut(Event);

pub enum Event {
    Remark(Remark),
    /// What would have failed the run, had the operator not accepted it.
    Waived(String),
    /// Evictions during a load, which were accepted beforehand.
    Evicted(Vec<Evictions>),
    LibrariesImported(usize),
    /// A key is not in the cluster, and is not tried again.
    NotLoaded {
        key: Vec<u8>,
        why: String,
    },

    // A backup.
    /// This node is asked for its RDB file.
    Saving(Address),
    /// The size is unknown in a diskless transfer.
    Receiving {
        path: PathBuf,
        bytes: Option<u64>,
    },
    Received(u64),
    Saved {
        is_diskless: bool,
        bytes: u64,
    },
    /// The sync has left this RDB file on a node that does not keep it current.
    LeftFile {
        node: Address,
        path: PathBuf,
    },
    SavingLayout(PathBuf),

    // An import.
    /// The source cannot send the keys itself. The text says why.
    Relaying(&'static str),
    /// What became of some keys that were bound for one master.
    Concluded {
        keys: Vec<Vec<u8>>,
        target: Option<Address>,
        result: KeyOutcome,
        tally: ImportTally,
    },
    Imported(ImportTally),

    // A follow.
    Following(FollowStatus),
    Rescanning(Rescan),
    /// A scan has ended, so only the backlog is missing.
    Current(FollowStatus),
    /// What is being waited out.
    Retrying(NodeError),
    /// A key could not be copied. It is tried again when it changes.
    CopyFailed {
        key: Vec<u8>,
        why: String,
    },
    /// This server of the source is a replica, and has lost the link to its master.
    Unlinked(Address),
    Stopping(FollowStatus),
    /// The follow ends unless the source is written to within this time.
    AwaitingQuiet(Duration),
    /// The follow ends with an error, after it had begun to copy.
    Abandoned,
    Followed(FollowStatus),
    /// The follow has ended, and the cluster equals its source.
    Drained(FollowStatus),

    // A load of files.
    /// The cluster cannot read the values of this module type.
    LacksModule(String),
    Loading(LoadTally),
    /// `by_owner` is whether the slots' owners have decided between the copies of a key.
    Loaded {
        tally: LoadTally,
        by_owner: bool,
    },
}

/// Something about a copy that the operator should know, and that does not fail it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Remark {
    /// The cluster's clock is this many milliseconds ahead of the source's, and expiry times are shifted by that.
    ClocksDiffer(i64),
    /// The source evicts by LRU or LFU, and counts our reads as uses.
    ReadsCountAsUses,
    /// This many keys of a source cluster are on a node that does not serve their slot, and are left out.
    Strays(u64),
    /// A move does not wait for this replica.
    ReplicaLeftOut(String),
    /// A large key could not go in pieces, and has blocked the source.
    TakenWhole { key: Vec<u8>, stall: Duration, why: String },
    /// A follow copies this key at most this often.
    BacksOff { key: Vec<u8>, bytes: u64, every: Duration },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum KeyOutcome {
    Arrived,
    Skipped,
    /// The cluster has the key already.
    Collided,
    /// The text says why.
    Failed(String),
}

#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct ImportTally {
    pub imported: u64,
    pub skipped: u64,
    pub failed: u64,
    /// Those of the failed keys that the cluster has already.
    #[serde(skip)]
    pub collided: u64,
    #[serde(skip)]
    pub strays: u64,
    /// After a move: the keys that the source has besides those that were skipped or failed.
    #[serde(skip)]
    pub remaining: u64,
}

#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct LoadTally {
    pub restored: u64,
    pub skipped: u64,
    pub expired: u64,
    /// Copies that lost to the one in another file.
    pub duplicates: u64,
    pub failed: u64,
    #[serde(skip)]
    pub libraries: usize,
}

/// Why a follow scans both sides again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rescan {
    Flush,
    LostConnection,
    Overflow,
    SourceChanged,
    ClusterChanged,
    Notifications,
    QuietCommands,
}

#[derive(Debug, Default, Clone, Copy)]
pub struct FollowStatus {
    pub is_scanning: bool,
    pub is_unlinked: bool,
    pub keys: u64,
    pub failed: u64,
    pub copies: u64,
    pub deletions: u64,
    pub backlog: usize,
    /// How old the oldest change was at the end of the last round, of those that it copied or left.
    pub lag: Duration,
    /// At the end: the source changed again after the last changes were taken.
    pub is_still_written: bool,
}
