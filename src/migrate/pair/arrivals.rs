//! Counts, after each window and each job, the keys that have arrived on the target and on its replicas.

use super::Pair;
use crate::error::{Code, NodeError, Problem, Result};
use crate::migrate::event::Report;
use crate::migrate::run::Run;
use crate::net::Wait;
use crate::rules::{Deletions, missing_keys};
use crate::topology::{Address, SlotKeys, SlotSet};

/// The source's and the target's, from before the keys of some slots were counted on the source.
pub type Baseline = [Deletions; 2];

impl Pair {
    pub fn deletions(&mut self) -> Result<Baseline, NodeError> {
        Ok([
            self.source.traffic.deletions(&mut self.source.node)?,
            self.target.traffic.deletions(&mut self.target.node)?,
        ])
    }

    /// Fails unless the target, and then its replicas, have the keys that have `left`. Besides those that clients may
    /// have deleted, `excused` keys may be missing.
    pub fn require_arrival(
        &mut self,
        (left, baseline): (&SlotKeys, Baseline),
        excused: u64,
        run: &Run,
        report: Report,
    ) -> Result<()> {
        if left.is_empty() {
            return Ok(());
        }
        let slots: SlotSet = left.keys().copied().collect();
        let arrived = self.target.node.count_keys(&slots)?;
        if let Some(missing) = self.missing((left, baseline), &arrived, excused)? {
            return Err(self.loss(self.target.node.address(), missing, left));
        }
        if !self.require_replicas(run, report)? {
            return Ok(());
        }
        for position in 0..self.target.watch.replicas.len() {
            // A replica hides the keys of a slot until it has heard that its master owns it.
            let mut wait = Wait::up_to(self.target.node.timeouts().connect);
            while let Some(arrived) = self.count_on_replica(position, &slots)
                && let Some(missing) = self.missing((left, baseline), &arrived, excused)?
            {
                if !wait.again() {
                    return Err(self.loss(
                        self.target.watch.replicas[position].node.address(),
                        missing,
                        left,
                    ));
                }
            }
        }
        Ok(())
    }

    /// `None` for a replica that we do not count on, or that does not tell.
    fn count_on_replica(&mut self, position: usize, slots: &SlotSet) -> Option<SlotKeys> {
        let replica = Some(&mut self.target.watch.replicas[position]).filter(|it| it.is_waited_for())?;
        replica.node.count_keys(slots).ok()
    }

    /// The deletions are read after the count, so that they include all which that has missed.
    fn missing(
        &mut self,
        (left, baseline): (&SlotKeys, Baseline),
        arrived: &SlotKeys,
        excused: u64,
    ) -> Result<Option<u64>, NodeError> {
        if missing_keys(left, arrived, excused).is_none() {
            return Ok(None);
        }
        let deleted = self.deletions()?.into_iter().zip(baseline).map(|(now, before)| now.most_since(before));
        Ok(missing_keys(left, arrived, deleted.fold(excused, u64::saturating_add)))
    }

    fn loss(&self, node: &Address, missing: u64, left: &SlotKeys) -> Problem {
        let (source, target) = (self.source.node.address(), self.target.node.address());
        let (keys, slots) = (
            left.values().fold(0, |sum: u64, &keys| sum.saturating_add(keys)),
            SlotSet::from_iter(left.keys().copied()),
        );
        let (first, last) = (
            slots.iter().next().map_or(0, |it| it.index()),
            slots.iter().next_back().map_or(0, |it| it.index()),
        );
        let what = format!(
            "{keys} keys of slots {first} to {last} have left {source}, and {missing} of them are missing on {node}. No more are moved."
        );
        let next = match node == target {
            true => {
                "Its log may have the cause. The source's last RDB file or backup still has those keys: copy it away now."
            }
            false => {
                "Its master has them, so do not promote this replica. Its log may have the cause. Fix that, and restart it without its data files."
            }
        };
        Problem::new(Code::KeysLost, what, next)
    }
}
