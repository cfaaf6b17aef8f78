//! The steps that change who is a master, and whom a replica follows.

use std::time::Instant;

use super::{Event, Events, Executor};
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::Wait;
use crate::plan::roles::failover::Promotion;
use crate::plan::roles::spread::Resync;
use crate::plan::{Follower, Purpose};
use crate::topology::{Link, Member, NodeId};

impl Executor<'_> {
    pub(super) fn replicate(&mut self, followers: &[Follower]) -> Result<()> {
        followers.iter().try_for_each(|follower| self.cluster.member(follower.replica).map(drop))?;
        // In a cluster that is being formed, an early election would cost no keys.
        if self.memory.census.0.values().any(|node| node.keys > 0) {
            followers.iter().try_for_each(|follower| self.cluster.bar_until_synced(follower.replica))?;
        }
        let master_of =
            |member: &Member| followers.iter().find(|it| it.replica == member.id()).map(|it| it.master);
        self.cluster.try_on(
            |member| master_of(member).is_some(),
            |node, member| master_of(member).map_or(Ok(()), |master| node.replicate(master)),
        )?;
        Ok(())
    }

    /// Moves a replica to another master, if its own keeps one. Syncs take long, and the replica that was to
    /// stay may have failed since the plan was made.
    pub(super) fn resync(&mut self, step: &Resync, may_leave_gap: bool) -> Result<()> {
        let _deferral = self.signals.defer();
        let (links, snapshot) = (self.cluster.links()?, self.cluster.snapshot());
        let is_online = |other: &Member| links.get(&other.id()).is_some_and(Link::is_online);
        let has_another =
            snapshot.replicas_of(step.from).any(|other| other.id() != step.replica && is_online(other));
        let has_slots = |master| match snapshot.member(master) {
            Some(master) => !master.slots().is_empty(),
            None => !snapshot.slots_left_with(master).is_empty(),
        };
        let is_safe = may_leave_gap
            || (self.cluster.member(step.replica)?.own().master == Some(step.from)
                && (has_another || !has_slots(step.from)));
        if !is_safe {
            let what =
                format!("The shard of {} has changed since the plan was made.", snapshot.label(step.from));
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::doctor("Before you try again, run"),
            ));
        }
        self.follow(step.replica, step.to)?;
        self.await_sync(step.replica)?;
        self.lift_election_bars()
    }

    /// A signal waits until the node has its new master.
    pub(super) fn follow(&mut self, node: NodeId, master: NodeId) -> Result<()> {
        let _deferral = self.signals.defer();
        self.cluster.follow(node, master)
    }

    pub(super) fn lift_election_bars(&mut self) -> Result<()> {
        let _deferral = self.signals.defer();
        self.cluster.lift_election_bars(&mut || self.signals.require_none())
    }

    /// A signal ends the wait, and the sync goes on without us.
    pub(super) fn await_sync(&mut self, replica: NodeId) -> Result<()> {
        self.cluster.await_sync(replica, &mut || self.signals.require_none())
    }

    /// Notes when all of these replicas can stand for election, and refuses if that is too far off.
    pub(super) fn plan_rest(&mut self, replicas: &[NodeId], events: Events) -> Result<()> {
        let rests =
            self.cluster.try_on(|member| replicas.contains(&member.id()), |node, _| node.election_delay())?;
        let longest = rests.into_iter().filter(|(_, rest)| !rest.is_zero()).max_by_key(|&(_, rest)| rest);
        let Some((replica, rest)) = longest else { return Ok(()) };
        let why = format!(
            "Replica {} may have been elected lately, and would lose writes if it stood again within {} s.",
            self.cluster.snapshot().label(replica),
            rest.as_secs_f64().ceil()
        );
        if rest > self.cluster.connector().settings().timeouts.wait {
            return Err(Problem::new(
                Code::ReplicaNotReady,
                why,
                "Run this again then, or raise --wait-timeout.",
            ));
        }
        events(Event::Resting(&why));
        self.rested_at = Some(Instant::now() + rest);
        Ok(())
    }

    pub(super) fn promote(&mut self, promotion: Promotion, purpose: Purpose) -> Result<()> {
        let _deferral = self.signals.defer();
        if let Some(rested_at) = self.rested_at.take() {
            let mut rest = Wait::up_to(rested_at.saturating_duration_since(Instant::now()));
            while rest.again() {
                self.signals.require_none()?;
            }
        }
        match purpose {
            Purpose::Failover | Purpose::BeforeRestart | Purpose::HandBack => {
                self.cluster.fail_over(promotion)
            }
            Purpose::Cover => self.cluster.require_elected(promotion),
            Purpose::Rescue { .. } => self.cluster.take_over_alone(promotion),
        }
    }
}
