//! Words for big keys, and for balancing slots.

use std::collections::BTreeMap;
use std::fmt;

use indicatif::HumanBytes;

use super::findings::call_on_all;
use crate::error::{Code, Problem, Remedy, Suggestion};
use crate::plan::slots::big_keys::BigKey;
use crate::plan::slots::rebalance::NoWeight;
use crate::topology::{Capabilities, Capability, Missing, NodeId, Snapshot, key_text};

impl BigKey {
    /// Such as `about 2.5 s`.
    pub fn stall_text(&self) -> String {
        match self.stall.as_millis() {
            milliseconds @ ..1000 => format!("about {} ms", milliseconds / 10 * 10),
            _ => format!("about {:.1} s", self.stall.as_secs_f64()),
        }
    }
}

/// Such as `Key k on a:6379 takes 9.00 MiB`.
impl fmt::Display for BigKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key {} on {} takes {}", key_text(&self.name), self.node, HumanBytes(self.bytes))
    }
}

impl From<NoWeight> for Problem {
    fn from(NoWeight: NoWeight) -> Self {
        let what = "Every master would weigh 0, which leaves the slots no place.";
        Problem::new(Code::InvalidRequest, what, "Give one a weight, or add --use-empty-masters.")
    }
}

/// The commands that turn slot statistics on, for nodes that have them off.
pub fn turn_on_slot_statistics(snapshot: &Snapshot, nodes: &[(NodeId, Capabilities)]) -> Vec<Suggestion> {
    let mut by_value: BTreeMap<&str, Vec<NodeId>> = BTreeMap::new();
    for (id, release) in nodes {
        by_value
            .entry(if release.has(Capability::SlotStatsByKind) { "cpu net" } else { "yes" })
            .or_default()
            .push(*id);
    }
    let command = |(value, nodes): (&str, Vec<NodeId>)| {
        let words = ["config", "set", "cluster-slot-stats-enabled", value];
        call_on_all(snapshot, "Turn them on, until the next restart, with", &nodes, &words)
    };
    by_value.into_iter().map(command).collect()
}

/// The refusal to balance by traffic. `off` are all nodes whose statistics are off.
pub fn traffic_unknown(
    snapshot: &Snapshot,
    master: NodeId,
    why: Missing,
    off: &[(NodeId, Capabilities)],
) -> Problem {
    let (code, what, remedy) = match why {
        Missing::Off => {
            let remedy =
                turn_on_slot_statistics(snapshot, off).into_iter().fold(Remedy::default(), Remedy::then);
            (Code::Unsupported, "has its slot statistics off", remedy)
        }
        Missing::Denied => {
            (Code::CommandDenied, "does not let us run CLUSTER SLOT-STATS", "Use a login that may.".into())
        }
        Missing::Reset => {
            (Code::ClusterChanged, "has restarted or reset its statistics", "Run this again.".into())
        }
        _ => (
            Code::Unsupported,
            "has no CLUSTER SLOT-STATS, which came with Valkey 8.0 and Redis 8.2",
            Remedy::options("Balance --by keys or memory, or give a busy master less --weight."),
        ),
    };
    Problem::new(
        code,
        format!("Master {} {what}, so the slots' traffic is unknown.", snapshot.label(master)),
        remedy,
    )
}
