//! `fix`: repairs in rounds, reading the cluster again after each, and exits by what it last saw.

mod absent;
mod coverage;
mod open_slots;

use anyhow::Result;

use super::{Context, check, rejoin_guards};
use crate::cli::FixArgs;
use crate::cluster::ClusterManager;
use crate::error::{Guard, Problem};
use crate::migrate::{self, MoveOptions};
use crate::plan::repair::open_slots::KeyCounts;
use crate::plan::repair::ownership::{misbindings, surplus_claims};
use crate::topology::{Certainty, Contact, Health, Member, SlotSet};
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
    let mut cluster = context.load_to_change(&args.check.entry, "fix")?;
    // A repair would bring the removed node back, with its old keys.
    if let Some(other) = cluster.snapshot().member_that_removed_entry() {
        let what = format!("Node {} was removed from this cluster.", args.check.entry.address);
        return Err(
            Problem::new(what, format!("Give another node's address, such as {}.", other.address)).into()
        );
    }
    // Peers hold a master failed for a while after it is back.
    if cluster.snapshot().absent.iter().any(|absent| absent.contact == Contact::Answered) {
        context.await_evidence(&mut cluster, Certainty::Verdict)?;
    }
    update_addresses(context, &mut cluster)?;
    let snapshot = cluster.snapshot();
    let needs_verdict = (args.fix_with_unreachable_masters && !snapshot.absent_holders().is_empty())
        || (snapshot.absent_holders().is_empty() && snapshot.lost_by_peers().next().is_some());
    let has_verdict = !needs_verdict || context.await_evidence(&mut cluster, Certainty::Verdict)?;
    context.ui.loaded(&cluster);
    await_replicated_marks(&mut cluster)?;
    if context.ui.opens_check_with_info() {
        check::show_info(context, &mut cluster)?;
    }
    context.ui.fix_begins();
    let health = Health::of(cluster.snapshot());
    context.ui.check_up_to_coverage(cluster.snapshot(), &health, Detail::Nodes);
    let mut fix = Fix { options: context.key_options(&args.keys), may_cover: args.cover, context, cluster };
    fix.require_no_life_at_stake(&health, args.fix_with_unreachable_masters, has_verdict)?;
    fix.require_one_cluster(&health)?;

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

/// Nodes that cannot reach each other would never come to agree on a repair.
fn update_addresses(context: &mut Context, cluster: &mut ClusterManager) -> Result<()> {
    let mut nodes: Vec<_> = cluster.snapshot().stale_entries().iter().map(|stale| stale.subject).collect();
    // With no peer to introduce it, a lone node's old address is left to rejoin.
    if cluster.snapshot().members.len() > 1 {
        nodes.extend(cluster.misannounced());
        nodes.extend(cluster.misdirected_replicas().unwrap_or_default());
    }
    if nodes.is_empty() {
        return Ok(());
    }
    if let Some(rescue) = rejoin_guards::protect_keys(context, cluster)?.first() {
        return Err(context.ui.master_is_empty(cluster.snapshot(), rescue));
    }
    nodes.sort_unstable();
    nodes.dedup();
    context.ui.mending_addresses(cluster.snapshot(), &nodes);
    if !context.general.simulate {
        cluster.update_addresses()?;
        context.await_evidence(cluster, Certainty::Verdict)?;
    }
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

    fn require_one_cluster(&mut self, health: &Health) -> Result<()> {
        let snapshot = self.cluster.snapshot();
        // Each side of a partition has its own idea of who owns what, and the servers settle that when it heals.
        if let Some((id, peer)) =
            snapshot.lost_by_peers().next().filter(|_| !surplus_claims(snapshot).is_empty())
        {
            let what = format!(
                "Node {} has lost {} on the cluster bus, so this may be a partition.",
                snapshot.label(peer),
                snapshot.label(id)
            );
            self.context.guard(Guard::NoMajority, what, "Mend the network first, then run check.")?;
        }
        if let Some(defector) = snapshot.members_of_other_clusters().next().filter(|_| !health.is_good()) {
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
            false => node.retry(|node| node.count_hidden_keys(master.own(), slots)),
        })?;
        Ok(counts.into_iter().collect())
    }
}
