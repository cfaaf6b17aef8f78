//! `fix`: repairs in rounds, reading the cluster again after each, and exits by what it last saw.

mod coverage;
mod guards;
mod open_slots;

use clap::Args;

use super::args::{KeyArgs, examples};
use super::check::CheckArgs;
use super::{Context, Flow, rejoin_guards};
use crate::cluster::ClusterManager;
use crate::error::{Code, Problem, Remedy, Result};
use crate::plan::repair::ownership::surplus_claims;
use crate::plan::repair::steps;
use crate::plan::{Plan, Step};
use crate::topology::{Certainty, Contact, Health, SlotSet};
use crate::ui::NodeRef;
use crate::ui::reports::{Check, ClusterState, Coverage, Listing, Marks, Readdressed, Repairs, Unread};

pub use guards::require_one_cluster;
pub use open_slots::plan_repairs;

/// One round repairs all that it sees. The others are for what gossip changed meanwhile.
const ROUNDS: usize = 3;

#[derive(Args)]
#[command(after_help = examples(&["fix a:6379", "fix a:6379 --search-multiple-owners --simulate"]))]
pub struct FixArgs {
    #[command(flatten)]
    pub check: CheckArgs,
    /// Give away the slots of masters that show no sign of life, abandoning their keys
    #[arg(long, alias = "fix-with-unreachable-primaries")]
    pub fix_with_unreachable_masters: bool,
    /// Answer yes to the questions about uncovered slots
    #[arg(long)]
    pub cover: bool,
    /// Delete the keys that a master has from an old RDB file, in slots that it has given away
    #[arg(long)]
    pub discard_old_keys: bool,
    #[command(flatten)]
    pub keys: KeyArgs,
}

pub fn run(context: &mut Context, args: &FixArgs) -> Flow {
    context.use_key_options(&args.keys);
    context.show_each_slot();
    let cluster = &mut context.load_to_change(&args.check.entry, "fix")?;
    guards::require_entry_is_member(cluster.snapshot(), &args.check.entry.address)?;
    // First, since under a raised timeout a dead master is not even suspected.
    let usual = cluster.raised_timeouts();
    if !usual.is_empty() {
        context.apply_part(cluster, &Plan::of(Step::PutBackNodeTimeouts { usual }))?;
    }
    // Peers hold a master failed for a while after it is back.
    if cluster.snapshot().absent.iter().any(|absent| absent.contact == Contact::Answered) {
        context.await_evidence(cluster, Certainty::Verdict)?;
    }
    update_addresses(context, cluster)?;
    let snapshot = cluster.snapshot();
    let needs_verdict = (args.fix_with_unreachable_masters && !snapshot.absent_holders().is_empty())
        || (snapshot.absent_holders().is_empty() && snapshot.lost_by_peers().next().is_some());
    let has_verdict = !needs_verdict || context.await_evidence(cluster, Certainty::Verdict)?;
    context.ui.show(&Unread::of(cluster));
    await_replicated_marks(cluster)?;
    if context.conventions.opens_check_with_info {
        context.show_key_counts(cluster)?;
    }
    let health = Health::of(cluster.snapshot());
    context.ui.show(&Repairs::default());
    context.ui.show(&Check { snapshot: cluster.snapshot(), health: &health, listing: Listing::Nodes });
    guards::require_no_life_at_stake(context, cluster, args.fix_with_unreachable_masters, has_verdict)?;
    guards::require_one_cluster(cluster.snapshot(), &health, context.allowed)?;

    let mut outcome = repair(context, cluster, args);
    if args.check.search_multiple_owners {
        outcome = outcome.and_then(|()| open_slots::gather_stray_keys(context, cluster, args));
    }
    context.ui.show(&ClusterState { cluster: cluster.snapshot() });
    outcome?;
    context.end_of_plan()?;
    if args.check.search_multiple_owners {
        context.ui.ok("No multiple owners found.");
    } else {
        open_slots::name_stray_keys(context, cluster);
    }
    Ok(())
}

/// Corrects old addresses before anything else. Nodes that cannot reach each other would never come to agree
/// on a repair.
fn update_addresses(context: &mut Context, cluster: &mut ClusterManager) -> Result<()> {
    let nodes = cluster.misplaced_nodes();
    if nodes.is_empty() {
        return Ok(());
    }
    // Its promotions are left to rejoin. Without them, the rules refuse the meeting.
    rejoin_guards::protect_keys(cluster, context.allowed)?;
    context.ui.show(&Readdressed {
        readdressed: nodes.iter().map(|&id| NodeRef::of(cluster.snapshot(), id)).collect(),
    });
    context.apply_part(cluster, &Plan::of(Step::UpdateAddresses { nodes }))?;
    context.await_evidence(cluster, Certainty::Verdict).map(drop)
}

fn await_replicated_marks(cluster: &mut ClusterManager) -> Result<()> {
    let followers: Vec<_> = cluster.snapshot().followers().collect();
    Ok(cluster.await_replicated_marks(&followers)?)
}

fn repair(context: &mut Context, cluster: &mut ClusterManager, args: &FixArgs) -> Result<()> {
    let await_service = Plan::of(Step::await_service());
    if Health::of(cluster.snapshot()).is_good() && surplus_claims(cluster.snapshot()).is_empty() {
        context.ui.show(&Coverage { uncovered: &SlotSet::default() });
        // A master that has just restarted refuses its clients for a moment, with nothing to repair.
        return context.apply_part(cluster, &await_service).map(drop);
    }
    let mut is_first_round = true;
    let is_repaired = context.repeat(ROUNDS, |context| {
        if !Health::of(cluster.snapshot()).jobs.is_empty() {
            context.apply_part(cluster, &Plan::of(Step::SettleJobs))?;
        }
        settle_ownership(context, cluster)?;
        // While a slot is uncovered the cluster is down, and no key can move.
        let uncovered = &Health::of(cluster.snapshot()).uncovered;
        if !uncovered.is_empty() {
            context.ui.show(&Coverage { uncovered });
            coverage::cover(context, cluster, uncovered, args)?;
        }
        open_slots::close(context, cluster, args)?;
        if std::mem::take(&mut is_first_round) && uncovered.is_empty() {
            context.ui.show(&Coverage { uncovered });
        }
        context.apply_part(cluster, &await_service)?;
        await_replicated_marks(cluster)?;
        Ok(Health::of(cluster.snapshot()).is_good())
    })?;
    if is_repaired {
        return Ok(());
    }
    let health = Health::of(cluster.snapshot());
    context.ui.show(&Marks { snapshot: cluster.snapshot(), health: &health });
    let what = match (health.uncovered.is_empty(), health.nodes_agree) {
        (false, _) => format!("slots {} are not covered", health.uncovered),
        (true, false) => "the nodes don't agree about configuration".to_owned(),
        (true, true) => "slots are open".to_owned(),
    };
    Err(Problem::new(
        Code::CheckFailed,
        format!("After the repairs, {what}."),
        Remedy::fix("Something else may be changing the cluster. Run this again"),
    ))
}

fn settle_ownership(context: &mut Context, cluster: &mut ClusterManager) -> Result<()> {
    let mut outcome = Ok(());
    context.repeat(ROUNDS, |context| {
        let plan = steps::settle_ownership(cluster.snapshot());
        // A refusal mostly means that gossip got there first, which the next look shows.
        outcome = context.apply_part(cluster, &plan).map(drop);
        if !plan.is_empty() {
            cluster.refresh()?;
        }
        Ok(plan.is_empty())
    })?;
    outcome
}
