//! Makes sure that a node stays once it has joined.
//!
//! From 7.2, a node that was told to FORGET an ID passes that on with every ping for 60 s. A node that
//! is met again in that time joins, and is dropped again a moment later.

use std::time::Duration;

use super::{Agreement, ClusterManager};
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::Wait;
use crate::topology::{Capability, NodeId};

/// Between two tries, so that the node does not come and go all the time.
const PAUSE: Duration = Duration::from_secs(4);

pub enum Joining {
    /// Another second has passed.
    Waiting,
    /// The cluster still bans the ID.
    Banned,
}

impl ClusterManager {
    /// Like [`Self::await_agreement`], and until no node is left that would drop the joining ones.
    pub fn join(&mut self, goal: &Agreement, report: &mut dyn FnMut(Joining)) -> Result<()> {
        let gossipers = self.ban_gossipers(goal.joining)?;
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        let mut was_banned = false;
        loop {
            self.await_agreement(goal, &mut || report(Joining::Waiting))?;
            if gossipers.len() < 2 || self.outlasts_gossip(goal.joining, &gossipers)? {
                return self.correct_own_addresses(goal.joining);
            }
            if !std::mem::replace(&mut was_banned, true) {
                report(Joining::Banned);
            }
            if !wait.again() {
                return Err(Problem::new(
                    Code::TimedOut,
                    "The cluster drops the node again, since it was forgotten less than 60 s ago.",
                    "Run the command again in a minute, or allow more time with --wait-timeout.",
                ));
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// The other members that pass bans on, if a joining node can be under one.
    fn ban_gossipers(&mut self, joining: &[NodeId]) -> Result<Vec<NodeId>> {
        let pasts = self.try_on(
            |member| joining.contains(&member.id()),
            |node, _| Ok(node.may_have_been_in_a_cluster()),
        )?;
        let gossips = self.try_on(
            |member| pasts.iter().any(|&(_, has_a_past)| has_a_past) && !joining.contains(&member.id()),
            |node, _| node.has(Capability::GossipsForget),
        )?;
        Ok(gossips.into_iter().filter(|&(_, gossips)| gossips).map(|(id, _)| id).collect())
    }

    /// Waits to see whether the joining nodes stay. True once each of `gossipers` has answered another that
    /// still lists the joining nodes.
    fn outlasts_gossip(&mut self, joining: &[NodeId], gossipers: &[NodeId]) -> Result<bool> {
        let (before, mut unheard) = (self.snapshot().clone(), gossipers.to_vec());
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        while wait.again() {
            self.refresh()?;
            let now = self.snapshot();
            if now.members.iter().any(|member| joining.iter().any(|&id| member.view.get(id).is_none())) {
                return Ok(false);
            }
            unheard.retain(|&sender| {
                let mut viewers =
                    gossipers.iter().filter(|&&viewer| viewer != sender && now.member(viewer).is_some());
                now.member(sender).is_some()
                    && viewers.clone().next().is_some()
                    && !viewers.any(|&viewer| now.has_answered_since(&before, viewer, sender))
            });
            if unheard.is_empty() {
                return Ok(true);
            }
        }
        let what =
            "The node has joined, but we could not tell whether it will stay: some nodes answer no pings.";
        Err(Problem::new(Code::TimedOut, what, Remedy::doctor("Run")))
    }
}
