//! What some failures carry beyond a message.

use super::{NodeError, Suggestion};
use crate::topology::{Address, SlotSet};

#[derive(Debug, Clone)]
pub enum Details {
    None,
    /// The report of the command has said what is wrong.
    Reported,
    /// Like `Reported`, and it has given the remedy too.
    Advised,
    Node(NodeError),
    Conflict(Conflict),
    Taken(Taken),
    Original(Original),
}

/// Keys with different values on the two nodes of a move.
#[derive(Debug, Clone)]
pub struct Conflict {
    pub from: Address,
    pub to: Address,
    pub keys: Vec<Vec<u8>>,
}

/// Keys of some files that the cluster already has, or that another file has too.
#[derive(Debug, Clone, Default)]
pub struct Taken {
    pub count: u64,
    pub examples: Vec<Vec<u8>>,
}

impl Taken {
    pub fn add(&mut self, key: &[u8]) {
        const KEYS_NAMED: usize = 10;
        self.count += 1;
        self.examples.extend((self.examples.len() < KEYS_NAMED).then(|| key.to_vec()));
    }
}

/// A refusal that scripts know by the originals' own words. The UI has those for each dialect.
#[derive(Debug, Clone)]
pub enum Original {
    FixBeforeResharding,
    FixBeforeRebalancing,
    NoSuchMaster(String),
    NoSuchWeightedMaster(String),
    NotAMaster {
        name: String,
        is_source: bool,
    },
    TargetAmongSources,
    NoSources,
    TooFewMasters {
        nodes: usize,
        replicas: usize,
    },
    CannotMeet(NodeError),
    OwnFunctions,
    TimeoutTooLow,
    /// `alive` tells of a node for which even the option that the originals name is refused.
    DangerousFix {
        has_open_slots: bool,
        unread_masters: usize,
        alive: Option<String>,
    },
    SourceFailed(NodeError),
}

/// The state in which a move that ended early left the cluster.
#[derive(Debug, Clone)]
pub struct Unfinished {
    pub slots_moved: usize,
    pub slots_left: usize,
    pub open: SlotSet,
    /// The slots of each atomic job that has not ended.
    pub jobs: Vec<SlotSet>,
    /// The commands that move the rest.
    pub rest: Vec<Suggestion>,
}
