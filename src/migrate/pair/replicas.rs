//! Waits for the target's replicas. Whichever of them is elected if the target dies must have the keys that were moved.

use std::time::{Duration, Instant};

use redis::Value;

use super::{Pair, Replica, Side};
use crate::error::{Code, Guard, NodeError, Problem, Remedy, Result};
use crate::migrate::event::{Event, Notice, Report};
use crate::migrate::run::Run;
use crate::net::{Wait, command};
use crate::node::Info;
use crate::plan::diagnosis::Examination;
use crate::rules::{self, Violation};
use crate::topology::{Contact, LinkState, NodeId};

/// The keys have already left the source, so waiting longer would only keep the slots open.
const LONGEST_WAIT_WHILE_OPEN: Duration = Duration::from_secs(10);
/// For so long, replicas that have confirmed all keys need not be asked again.
const FRESH_CONFIRMATION: Duration = Duration::from_millis(100);
/// After so long, the wait may be for a replica that has been elected.
const LONG_WAIT: Duration = Duration::from_secs(1);

/// A replica that lacks writes of the target.
struct Lagging {
    id: NodeId,
    state: LinkState,
}

impl Pair {
    /// Gives the replicas a moment to get the keys of slots that are open. [`Self::require_replicas`] must follow.
    pub fn await_replicas(&mut self, report: Report) -> Result<(), NodeError> {
        let (mut wait, mut goal) =
            (Wait::up_to(self.target.node.timeouts().wait.min(LONGEST_WAIT_WHILE_OPEN)), None);
        while self.lagging(&mut goal, report)?.is_some_and(|it| matches!(it.state, LinkState::Behind { .. }))
            && wait.again()
        {}
        Ok(())
    }

    /// Waits until every replica that could be elected has all that the target has now, and fails if one does not get
    /// there. The time of a full sync does not count. False if another move has failed meanwhile.
    pub fn require_replicas(&mut self, run: &Run, report: Report) -> Result<bool> {
        let timeouts = self.target.node.timeouts();
        let (mut wait, mut idle, mut goal) =
            (Wait::up_to(timeouts.long_wait), Wait::up_to(timeouts.wait), None);
        while self.replicas_confirmed_at.is_none_or(|at| at.elapsed() > FRESH_CONFIRMATION + self.round_trip)
        {
            let Some(Lagging { id, state }) = self.lagging(&mut goal, report)? else { break };
            let is_optional = run.options.allowed.has(Guard::ReplicaBehind)
                || self.target.replicas.iter().any(|it| it.id == id && it.never_fails_over);
            let is_catching_up = matches!(state, LinkState::Behind { .. })
                && wait.elapsed() < LONGEST_WAIT_WHILE_OPEN.min(timeouts.wait);
            if is_optional && !is_catching_up {
                self.go_on_without(id, report);
                continue;
            }
            if wait.elapsed() > LONG_WAIT {
                self.look()?;
                if run.is_interrupted() {
                    return Err(Problem::new(
                        Code::Interrupted,
                        "Stopped by a signal, while a replica of the target was behind.",
                        Remedy::default(),
                    ));
                }
                if run.is_stopping() {
                    return Ok(false);
                }
            }
            if state == LinkState::Syncing {
                idle = Wait::up_to(timeouts.wait);
            }
            if (idle.elapsed() > timeouts.wait || !wait.again()) && !is_optional {
                let violation = Violation::ReplicaBehind { replica: id, master: self.target.id };
                return rules::refusal(&Examination::of(&run.snapshot), &[violation]).map_or(Ok(false), Err);
            }
        }
        Ok(true)
    }

    fn go_on_without(&mut self, id: NodeId, report: Report) {
        let Side { replicas, unread_replicas, .. } = &mut self.target;
        let unread =
            unread_replicas.extract_if(.., |(unread, _)| *unread == id).map(|(_, label)| label).last();
        let replica = replicas.iter_mut().find(|replica| replica.id == id).map(|replica| {
            replica.is_given_up = true;
            replica.node.address().to_string()
        });
        report(Event::Notice(Notice::ReplicaBehind { replica: replica.or(unread).unwrap_or_default() }));
    }

    /// A replica that has yet to reach `goal`, which is the target's INFO from when the wait began. WAIT would not do: it
    /// counts only our own connection's writes, and the keys came by another.
    fn lagging(&mut self, goal: &mut Option<Info>, report: Report) -> Result<Option<Lagging>, NodeError> {
        let Side { id: target, node, replicas, unread_replicas, .. } = &mut self.target;
        if replicas.iter().all(|replica| replica.is_given_up) && unread_replicas.is_empty() {
            return Ok(None);
        }
        let master = goal.take().map_or_else(|| node.info("replication"), Ok)?;
        let mut current = 0;
        for replica in replicas.iter_mut().filter(|replica| !replica.is_given_up) {
            match replica.state(*target, &master, report) {
                Some(LinkState::Current) => current += 1,
                Some(state) => {
                    // A full sync gives both nodes a new history, so the goal is read again after one.
                    *goal = matches!(state, LinkState::Behind { .. }).then_some(master);
                    return Ok(Some(Lagging { id: replica.id, state }));
                }
                None => {}
            }
        }
        if let Some(&(id, _)) = unread_replicas.first() {
            // This WAIT cannot be satisfied, and so has the target ask its replicas where they are.
            node.optional::<Value>(command!("WAIT", u16::MAX, 1))?;
            let (now, offset) = (node.info("replication")?, master.history().offset);
            if now.replicas_at(offset) < current + unread_replicas.len() {
                *goal = Some(master);
                let state = if now.has_syncing_replicas() {
                    LinkState::Syncing
                } else {
                    LinkState::Behind { bytes: 0 }
                };
                return Ok(Some(Lagging { id, state }));
            }
        }
        self.replicas_confirmed_at = Some(Instant::now());
        Ok(None)
    }
}

impl Replica {
    /// `None` if it could not be elected in the target's place: its process is gone, or it follows another master.
    fn state(&mut self, target: NodeId, master: &Info, report: Report) -> Option<LinkState> {
        let state = match self.node.link(Some(master)) {
            Err(error) if error.contact() == Contact::Closed => {
                if std::mem::replace(&mut self.is_up, false) {
                    report(Event::Notice(Notice::ReplicaBehind { replica: self.node.address().to_string() }));
                }
                return None;
            }
            Err(error) if error.code() == Some("LOADING") => LinkState::Syncing,
            Err(_) => LinkState::Down,
            Ok(link) if link.is_online() => link.state,
            Ok(_)
                if self.node.view().is_ok_and(|view| view.own().master.is_some_and(|now| now != target)) =>
            {
                self.is_given_up = true;
                return None;
            }
            Ok(_) if master.has_syncing_replicas() => LinkState::Syncing,
            Ok(link) => link.state,
        };
        self.is_up = true;
        Some(state)
    }
}
