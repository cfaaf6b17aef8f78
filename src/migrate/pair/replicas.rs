//! Waits for the target's replicas.

use std::time::{Duration, Instant};

use super::{Pair, Side};
use crate::cluster::{ReplicaWait, Replicated};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::explain;
use crate::migrate::event::{Event, Notice, Report};
use crate::migrate::run::Run;

/// For so long, replicas that have confirmed all keys need not be asked again.
const FRESH_CONFIRMATION: Duration = Duration::from_millis(100);

impl Pair {
    /// Gives the replicas a moment to get the keys of slots that are open. The keys have already left the source, so
    /// waiting longer would only keep the slots open. [`Self::require_replicas`] must follow.
    pub fn await_replicas(&mut self, report: Report) -> Result<(), NodeError> {
        let Side { node, watch, .. } = &mut self.target;
        let left_out = &mut |replica| report(Event::Notice(Notice::ReplicaBehind { replica }));
        if watch.allow_a_moment(node, left_out)? {
            self.replicas_confirmed_at = Some(Instant::now());
        }
        Ok(())
    }

    /// Waits until every replica that could be elected has all that the target has now, and fails if one does not get
    /// there. False if another move has failed meanwhile.
    pub fn require_replicas(&mut self, run: &Run, report: Report) -> Result<bool> {
        let mut wait = ReplicaWait::new(self.target.node.timeouts(), run.options.allowed, None);
        while self.replicas_confirmed_at.is_none_or(|at| at.elapsed() > FRESH_CONFIRMATION + self.round_trip)
        {
            let left_out = &mut |replica| report(Event::Notice(Notice::ReplicaBehind { replica }));
            let replicated = self.target.watch.poll(&mut self.target.node, &mut wait, left_out)?;
            if matches!(replicated, Replicated::Yes) {
                self.replicas_confirmed_at = Some(Instant::now());
                break;
            }
            if wait.is_long() {
                self.look()?;
                if run.is_interrupted() {
                    let what = "Stopped by a signal, while a replica of the target was behind.";
                    return Err(Problem::new(Code::Interrupted, what, Remedy::default()));
                }
                if run.is_stopping() {
                    return Ok(false);
                }
            }
            if let Replicated::No(violation) = replicated {
                return explain::violations(&run.snapshot, [&violation]).map(|()| false);
            }
        }
        Ok(true)
    }
}
