//! Notices that a side of a move has restarted, and whether the keys came back with it.
//!
//! A dropped connection is retried, so a node that returns empty would otherwise end in a success.

use super::event::Report;
use super::pair::Pair;
use super::{Event, Notice};
use crate::error::{Code, NodeError, Problem, Result};
use crate::node::{ClusterNode, RestartWatch};
use crate::topology::{SlotKeys, SlotSet};

#[derive(Default)]
pub struct RestartCheck {
    slots: SlotSet,
    keys: u64,
    /// The source's and the target's.
    watches: [RestartWatch; 2],
}

impl RestartCheck {
    pub fn take(pair: &mut Pair, counts: &SlotKeys) -> Result<Self, NodeError> {
        let mut check =
            Self { slots: counts.keys().copied().collect(), keys: total(counts), ..Self::default() };
        check.watches[0].has_restarted(&mut pair.source.node)?;
        check.watches[1].has_restarted(&mut pair.target.node)?;
        Ok(check)
    }

    /// Costs nothing while the connections last.
    pub fn confirm(&mut self, pair: &mut Pair, report: Report) -> Result<()> {
        for (side, known) in self.watches.iter_mut().enumerate() {
            let mut nodes = [&mut pair.source.node, &mut pair.target.node];
            // A count that fails is tried again, and must find the restart again.
            let mut now = known.clone();
            if now.has_restarted(nodes[side])? {
                let count =
                    |node: &mut &mut ClusterNode| node.count_keys(&self.slots).map(|counts| total(&counts));
                let found = nodes.iter_mut().map(count).collect::<Result<Vec<_>, _>>()?;
                let missing = found.into_iter().fold(self.keys, u64::saturating_sub);
                let node = nodes[side].address().clone();
                // With an append-only file, keys that are missing are likelier to have been deleted.
                if missing > 0 && !nodes[side].info("persistence")?.has_append_only_file() {
                    let what = format!(
                        "Node {node} restarted during the move, and {missing} of the {} keys of these slots are gone.",
                        self.keys
                    );
                    let next = "They have expired, been deleted, or were lost if it did not save before it stopped. See its log.";
                    return Err(Problem::new(Code::KeysLost, what, next));
                }
                report(Event::Notice(Notice::Restarted { node }));
            }
            *known = now;
        }
        Ok(())
    }
}

fn total(counts: &SlotKeys) -> u64 {
    counts.values().fold(0, |sum, &keys| sum.saturating_add(keys))
}
