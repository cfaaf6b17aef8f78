//! What must be known of unread nodes before their slots are given away.

use anyhow::Result;

use super::Fix;
use crate::error::{Guard, Problem};
use crate::plan::repair::abandon;
use crate::topology::Health;

const REFUSAL: &str = "It may hold keys of the slots in question, so nothing was changed.";

impl Fix<'_, '_> {
    /// `has_verdict` is false if the time ran out before the cluster had said what it can.
    pub(super) fn require_no_life_at_stake(
        &mut self,
        health: &Health,
        may_abandon: bool,
        has_verdict: bool,
    ) -> Result<()> {
        let snapshot = self.cluster.snapshot().clone();
        let (holders, alive) = (snapshot.absent_holders(), abandon::living_stakeholder(&snapshot));
        if (!holders.is_empty() && !may_abandon || alive.is_some()) && health.open.is_empty() {
            self.context.ui.coverage(&health.uncovered);
        }
        if !holders.is_empty() && !may_abandon {
            let refusal = self.context.ui.dangerous_to_fix(!health.open.is_empty(), holders.len());
            self.context.ui.before_giving_up(&snapshot, alive);
            return Err(refusal);
        }
        if let Some(id) = alive {
            return Err(self.context.ui.refuse_for_state(&snapshot, id, REFUSAL));
        }
        if holders.is_empty() {
            return Ok(());
        }
        if let Some(id) = abandon::frozen_stakeholder(&snapshot) {
            let what = format!(
                "Node {} takes connections, so its process and its keys may still exist.",
                snapshot.label(id)
            );
            self.context.guard(Guard::UnreadNode, what, "Wake it, or end its process for good.")?;
        }
        self.context.require_certainty(has_verdict)?;
        if !snapshot.has_majority() && self.cluster.may_have_moved() {
            let what = "The nodes that we read may have restarted, and the missing masters may be alive at new addresses.";
            let next = format!("If so, give their addresses to: {}", self.context.ui.rejoin_command());
            self.context.guard(Guard::NoMajority, what, next)?;
        }
        self.context.ui.keys_at_stake(&snapshot, &holders);
        Ok(())
    }

    /// The question may have waited long enough for a node to come back.
    pub(super) fn require_still_no_life(&mut self) -> Result<()> {
        let before: Vec<_> =
            abandon::stakeholders(self.cluster.snapshot()).map(|absent| absent.id()).collect();
        if before.is_empty() {
            return Ok(());
        }
        self.cluster.refresh()?;
        self.cluster.retry_absent()?;
        let snapshot = self.cluster.snapshot();
        let back = before.into_iter().find(|&id| snapshot.member(id).is_some());
        match back.or_else(|| abandon::living_stakeholder(snapshot)) {
            Some(id) => Err(Problem::new(
                format!("Node {} has come back meanwhile.", snapshot.label(id)),
                "Run doctor.",
            )
            .into()),
            None => Ok(()),
        }
    }
}
