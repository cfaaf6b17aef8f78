//! `fix`: repairs in rounds, reading the cluster again after each, and exits by what it last saw.

mod coverage;
mod open_slots;

use anyhow::Result;

use super::{Context, check};
use crate::cli::FixArgs;
use crate::cluster::ClusterManager;
use crate::migrate::{self, MoveOptions};
use crate::plan::ownership::{misbindings, surplus_claims};
use crate::plan::repair::KeyCounts;
use crate::problem::Problem;
use crate::topology::{Health, Member, SlotSet};
use crate::ui::Detail;

/// One round mends all that it sees. The others are for what gossip changed under it.
const ROUNDS: usize = 3;

struct Fix<'a, 'b> {
    context: &'a mut Context<'b>,
    cluster: ClusterManager,
    options: MoveOptions,
    /// Whether the questions about uncovered slots are answered in advance.
    may_cover: bool,
}

pub fn run(context: &mut Context, args: &FixArgs) -> Result<()> {
    let mut cluster = context.look_to_change(&args.check.entry, "fix")?;
    await_replicated_marks(&mut cluster)?;
    if context.ui.opens_check_with_info() {
        check::show_info(context, &mut cluster)?;
    }
    context.ui.fix_begins();
    let health = Health::of(cluster.snapshot());
    context.ui.check_up_to_coverage(cluster.snapshot(), &health, Detail::Nodes);
    let mut fix = Fix { options: context.key_options(&args.keys), may_cover: args.cover, context, cluster };
    fix.require_safety(&health, args.fix_with_unreachable_masters)?;

    let outcome = fix.repair(health).and_then(|()| {
        if args.check.search_multiple_owners {
            return fix.bring_strays_home();
        }
        fix.name_strays();
        Ok(())
    });
    fix.context.ui.state(fix.cluster.snapshot());
    outcome?;
    fix.context.proceeds();
    Ok(())
}

fn await_replicated_marks(cluster: &mut ClusterManager) -> Result<()> {
    let followers: Vec<_> = cluster.snapshot().followers().collect();
    Ok(cluster.await_replicated_marks(&followers)?)
}

impl Fix<'_, '_> {
    fn health(&self) -> Health {
        Health::of(self.cluster.snapshot())
    }

    fn is_simulated(&self) -> bool {
        self.context.general.simulate
    }

    fn require_safety(&mut self, health: &Health, may_abandon_masters: bool) -> Result<()> {
        let snapshot = self.cluster.snapshot();
        let absent = snapshot.absent_holders().len();
        if absent > 0 && !may_abandon_masters {
            if health.open.is_empty() {
                self.context.ui.coverage(&health.uncovered);
            }
            return Err(self.context.ui.dangerous_to_fix(!health.open.is_empty(), absent));
        }
        if let Some(defector) = snapshot.defectors().next().filter(|_| !health.is_good()) {
            let what = format!("Node {} is listed here, but belongs to another cluster.", defector.address);
            return Err(Problem::new(
                what,
                "Run CLUSTER FORGET with its ID on this cluster's nodes, then run fix again.",
            )
            .into());
        }
        Ok(())
    }

    fn repair(&mut self, mut health: Health) -> Result<()> {
        if health.is_good() && surplus_claims(self.cluster.snapshot()).is_empty() {
            self.context.ui.coverage(&health.uncovered);
            // A master that has just restarted refuses its clients for a moment, with nothing to repair.
            return if self.is_simulated() { Ok(()) } else { self.cluster.await_service() };
        }
        for round in 0..ROUNDS {
            self.settle_jobs(&health)?;
            self.settle_ownership()?;
            // While a slot is uncovered the cluster is down, and no key can move.
            let uncovered = self.health().uncovered;
            if uncovered.is_empty() {
                let outcome = self.close_open_slots();
                if round == 0 && outcome.is_ok() {
                    self.context.ui.coverage(&uncovered);
                }
                outcome?;
            } else {
                self.context.ui.coverage(&uncovered);
                self.cover(&uncovered)?;
                self.close_open_slots()?;
            }
            if self.is_simulated() {
                return Ok(());
            }
            self.cluster.await_service()?;
            await_replicated_marks(&mut self.cluster)?;
            health = self.health();
            if health.is_good() {
                return Ok(());
            }
        }
        Err(self.context.ui.left_unrepaired(self.cluster.snapshot(), &health))
    }

    fn settle_jobs(&mut self, health: &Health) -> Result<()> {
        if health.jobs.is_empty() {
            return Ok(());
        }
        self.context.ui.settling_jobs();
        if !self.is_simulated() {
            migrate::settle_jobs(&mut self.cluster)?;
        }
        Ok(())
    }

    /// Leaves each slot with at most one claimant, and no node binding it to another.
    fn settle_ownership(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        for _ in 0..ROUNDS {
            match self.settle_ownership_once() {
                Ok(false) => return Ok(()),
                Ok(true) if self.is_simulated() => return Ok(()),
                // A refusal mostly means that gossip got there first, which the next look shows.
                attempt => outcome = attempt.map(drop),
            }
            self.cluster.refresh()?;
        }
        outcome
    }

    /// Returns whether there was anything to do.
    fn settle_ownership_once(&mut self) -> Result<bool> {
        let claims = surplus_claims(self.cluster.snapshot());
        for claim in &claims {
            self.context.ui.releasing(self.cluster.snapshot(), claim);
            if !self.is_simulated() {
                self.cluster.node(claim.source)?.release(claim)?;
            }
        }
        let wrong = if claims.is_empty() { misbindings(self.cluster.snapshot()) } else { Vec::new() };
        for binding in &wrong {
            self.context.ui.rebinding(self.cluster.snapshot(), binding);
            if !self.is_simulated() {
                self.cluster.rebind(binding)?;
            }
        }
        Ok(!claims.is_empty() || !wrong.is_empty())
    }

    fn count_keys(&mut self, slots: &SlotSet) -> Result<KeyCounts> {
        let is_simulated = self.is_simulated();
        let counts = self.cluster.try_on(Member::is_master, |node, master| match is_simulated {
            true => node.count_keys(slots),
            false => node.persist(|node| node.count_hidden_keys(master.own(), slots)),
        })?;
        Ok(counts.into_iter().collect())
    }
}
