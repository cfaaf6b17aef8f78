//! Turns measured traffic into loads to balance, and says how to get figures that are missing.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::error::{Code, Problem, Remedy, Suggestion};
use crate::topology::{Capabilities, Capability, Missing, NodeId, Snapshot, Usage};

/// The part of its memory that a node may be filled to. `doctor` calls any more serious.
const FULLEST: f64 = 0.9;

/// What a whole cluster takes in a second, below which a few commands decide the figures.
const NEGLIGIBLE: Usage = Usage { microseconds: 200, bytes: 4 << 10 };

pub fn is_negligible(loads: &[u64], figure: fn(&Usage) -> u64, time: Duration) -> bool {
    loads.iter().map(|&load| load as f64).sum::<f64>() < figure(&NEGLIGIBLE) as f64 * time.as_secs_f64()
}

/// One slot's load over several equal times. A command's time includes any pause of the server, so one time
/// counts for at most twice the usual. A slot that is mostly idle has no usual load, and counts in full.
pub fn steady_sum(mut parts: Vec<u64>) -> u64 {
    parts.sort_unstable();
    let most =
        parts.get(parts.len() / 2).filter(|&&usual| usual > 0).map_or(u64::MAX, |it| it.saturating_mul(2));
    parts.into_iter().fold(0, |sum, part| sum.saturating_add(part.min(most)))
}

/// The bytes of keys that a node can still take.
pub fn room(used: u64, limit: u64) -> u64 {
    ((limit as f64 * FULLEST) as u64).saturating_sub(used)
}

/// The commands that turn slot statistics on, for nodes that have them off.
pub fn turn_on(snapshot: &Snapshot, nodes: &[(NodeId, Capabilities)]) -> Vec<Suggestion> {
    let mut by_value: BTreeMap<&str, Vec<String>> = BTreeMap::new();
    for (id, release) in nodes {
        let value = if release.has(Capability::SlotStatsByKind) { "cpu net" } else { "yes" };
        by_value.entry(value).or_default().push(snapshot.label(*id));
    }
    let command = |(value, mut nodes): (&str, Vec<String>)| {
        let (advice, words) = (
            "Turn them on, until the next restart, with",
            ["config", "set", "cluster-slot-stats-enabled", value],
        );
        nodes.sort_unstable();
        match nodes.len() == snapshot.members.len() {
            true => Suggestion::new(advice, "call", &words),
            false => Suggestion::call_on(advice, &nodes.join(","), &words),
        }
    };
    by_value.into_iter().map(command).collect()
}

/// The refusal to balance by traffic. `off` are all nodes whose statistics are off.
pub fn refusal(snapshot: &Snapshot, master: NodeId, why: Missing, off: &[(NodeId, Capabilities)]) -> Problem {
    let (code, what, remedy) = match why {
        Missing::Off => {
            let remedy = turn_on(snapshot, off).into_iter().fold(Remedy::default(), Remedy::then);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_pause_does_not_make_a_slot_hot_and_a_rare_command_still_counts() {
        assert_eq!(steady_sum(vec![10, 11, 90_000, 9, 10]), 60);
        assert_eq!(steady_sum(vec![0, 0, 70, 0, 0]), 70);
    }
}
