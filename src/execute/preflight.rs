//! Finds out, without changing anything, whether a step of a plan would be refused.

use super::{Event, Events, Executor};
use crate::error::Result;
use crate::plan::roles::failover::Mode;
use crate::plan::{Plan, Step};
use crate::topology::Snapshot;
use crate::{migrate, rules};

/// How much is tested before the first step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth<'a> {
    /// The plan runs at once, so what a step finds out by itself is not tested twice.
    BeforeRunning,
    Everything,
    /// These steps are part of a plan whose moves were tested together.
    Accepted,
    /// The nodes of some moves are not masters yet, so only our rights can be tested for those.
    BeforeRoleChanges,
    /// Moves cannot be tested, for this reason.
    WithoutMoves(&'a str),
}

impl Executor<'_> {
    /// `snapshot` is what the plan's first step will find.
    pub fn preflight(
        &mut self,
        snapshot: &Snapshot,
        plan: &Plan,
        depth: Depth,
        events: Events,
    ) -> Result<()> {
        let mut candidates = Vec::new();
        for step in &plan.0 {
            match step {
                // With a dead master, waiting would cost more than it saves.
                Step::Promote { promotion, .. } if promotion.mode == Mode::Coordinated => {
                    // One that is a master now will have restarted by then, and forgotten its elections.
                    let is_replica = self.cluster.member(promotion.replica).is_ok_and(|it| !it.is_master());
                    candidates.extend(is_replica.then_some(promotion.replica))
                }
                Step::ImportKeys { deletes_from_source, .. } => {
                    self.check_source(*deletes_from_source, events)?
                }
                Step::FollowSource { .. } => {
                    self.check_source(false, events)?;
                    if depth != Depth::BeforeRunning {
                        self.check_following()?;
                    }
                }
                Step::LoadFiles(_) => self.check_files(events)?,
                _ => {}
            }
        }
        if rules::judges(plan) {
            self.enforce(snapshot, &rules::check_plan(snapshot, plan), events)?;
        }
        if plan.0.iter().any(|step| matches!(step, Step::MoveSlots { .. })) {
            self.check_moves(plan, depth, events)?;
        }

        // A new timeout goes to every node that takes it, as with the originals.
        if depth != Depth::BeforeRunning || !matches!(plan.0[..], [Step::SetNodeTimeout { .. }]) {
            self.check_rights(plan)?;
        }
        self.plan_rest(&candidates, events)
    }

    /// Tests the moves of all steps together, since their keys add up on a target.
    fn check_moves(&mut self, plan: &Plan, depth: Depth, events: Events) -> Result<()> {
        let joins = plan.0.iter().any(|step| matches!(step, Step::Meet(_)));
        match depth {
            Depth::Accepted => {}
            Depth::BeforeRunning if !joins => {}
            Depth::BeforeRoleChanges => {
                self.check_rights_to_move(plan)?;
                events(Event::MovesUnchecked("their nodes must first change roles"));
            }
            Depth::WithoutMoves(why) => events(Event::MovesUnchecked(why)),
            _ => {
                events(Event::CheckingMoves);
                let moves = plan.first_moves(self.cluster.snapshot());
                let big_keys = migrate::check_moves(self.cluster, &moves, self.options)?;
                events(Event::BigKeysAhead(if depth == Depth::Everything { &big_keys } else { &[] }));
            }
        }
        Ok(())
    }
}
