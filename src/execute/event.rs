//! What the executor tells as it goes.

use redis::Value;

use crate::error::{NodeError, Result};
use crate::plan::slots::big_keys::BigKey;
use crate::plan::{Move, RemovalAction, Step};
use crate::topology::{Address, SlotKeys, SlotSet, Snapshot};
use crate::{migrate, transfer};

pub enum Event<'a> {
    Begun(&'a Step, &'a Snapshot),
    Ended {
        step: &'a Step,
        snapshot: &'a Snapshot,
        succeeded: bool,
    },
    /// What the rules have noticed, and what refuses nothing.
    Remark(&'a str),
    /// What the rules would have refused, without `--allow`.
    Waived(&'a str),
    /// What a step will wait for.
    Awaited(&'a str),
    /// Our user may not close the connections of a removed node's clients.
    ClientsStay(&'a Address),
    Discarded {
        node: &'a Address,
        keys: u64,
    },
    /// Another second has passed in a wait for the nodes to agree.
    Waiting,
    /// The cluster forgot a joining node lately, and still drops it.
    Banned,
    /// A replica must rest before it can stand for election. The text says which, and for how long.
    Resting(&'a str),

    /// The moves of a simulation could not be tested. The text gives the reason.
    MovesUnchecked(&'a str),
    /// The moves are being tested, and their slots searched for big keys.
    CheckingMoves,
    /// Keys that the moves will have to carry, the slowest first.
    BigKeysAhead(&'a [BigKey]),
    /// A node keeps the timeout that a killed run has raised.
    TimeoutStaysRaised(&'a NodeError),
    Dismissing(RemovalAction),
    /// A removed node could not be shut down or reset.
    RemovedWhileDown {
        node: &'a str,
        state: &'a str,
    },
    /// An unread node still lists the removed one.
    NotTold(&'a str),
    Restart(super::Restart<'a>),
    Move(migrate::Event),
    /// How many keys of each slot have come home. `open` are the slots that had a mark.
    Gathered {
        keys: &'a Move,
        moved: &'a SlotKeys,
        open: &'a SlotSet,
    },
    /// Why a node did not take the timeout. If it did, the inner result says why it did not save it.
    TimeoutSet {
        node: &'a str,
        outcome: Result<Result<(), String>, String>,
    },
    TimeoutsSet {
        taken: usize,
        failed: usize,
    },
    ConfigCopied {
        node: &'a Address,
        is_saved: bool,
    },
    Reply(&'a Address, &'a Result<Value, NodeError>),
    Data(transfer::Event),
}
