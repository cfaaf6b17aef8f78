//! `fix`: repairs in rounds, reading the cluster again after each, and exits by what it last saw.

use clap::Args;

use super::args::{KeyArgs, examples};
use super::check::CheckArgs;
use super::{Context, Flow, Manner, check};
use crate::cluster::ClusterManager;
use crate::commands::context::{Job, Round};
use crate::error::{Code, Details, Problem, Remedy, Result, Suggestion};
use crate::plan::repair::coverage::Kind;
use crate::plan::repair::rounds::{Trouble, Uncovered, Wishes};
use crate::plan::repair::{rejoin, rounds};
use crate::plan::{Plan, Refusal, Step};
use crate::topology::{Certainty, Contact, Health, Look, SlotSet, Snapshot};
use crate::ui::reports::{
    AtStake, Check, ClusterState, Coverage, Listing, Marks, MultipleOwners, Readdressed, Repairs, StrayKeys,
    UncoveredGroup, UncoveredSlots, Unread,
};
use crate::ui::{NodeRef, Question};
use crate::{explain, rules};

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
    // A repair from a removed node would bring it back, with its old keys.
    if let Some(other) = cluster.snapshot().member_that_removed_entry() {
        let what = format!("Node {} was removed from this cluster.", args.check.entry.address);
        let remedy = Suggestion::new("Give another node's address", "fix", &[]).at(&other.address);
        return Err(Problem::new(Code::InvalidRequest, what, remedy).into());
    }
    prepare(context, cluster, args)?;

    context.ui.show(&Unread::of(cluster));
    if context.conventions.opens_check_with_info {
        context.show_key_counts(cluster)?;
    }
    let health = Health::of(cluster.snapshot());
    context.ui.show(&Repairs::default());
    context.ui.show(&Check { snapshot: cluster.snapshot(), health: &health, listing: Listing::Nodes });
    let wishes = Wishes {
        may_abandon: args.fix_with_unreachable_masters,
        discards_old_keys: args.discard_old_keys,
        ..Wishes::default()
    };
    require_repairable(context, cluster, &wishes)?;

    let mut job = Fixing {
        cluster,
        args,
        wishes,
        rounds: 0,
        has_shown_coverage: false,
        serves: false,
        shared: SlotSet::default(),
    };
    let mut outcome = context.converge(&mut job);
    if args.check.search_multiple_owners && outcome.is_ok() {
        check::announce_search(context.ui);
        job.wishes.gathers_stray_keys = true;
        outcome = context.converge(&mut job);
    }
    context.ui.show(&ClusterState { cluster: cluster.snapshot() });
    outcome?;
    context.end_of_plan()?;
    if args.check.search_multiple_owners {
        context.ui.ok("No multiple owners found.");
    } else if let Ok(snapshot) = context.examine(cluster, &Look::at_stray_keys()) {
        // Two failovers can erase both marks of an open slot. Such keys are not moved unasked, since they may as well be
        // old copies of keys that have been deleted since. The repairs are done, so a failure costs only this notice.
        let counts = Vec::from_iter(
            snapshot.masters().map(|it| (it.id(), it.stray_keys().ok().map(|(keys, _)| keys))),
        );
        context.ui.show(&StrayKeys::of(&snapshot, &counts));
    }
    Ok(())
}

/// Brings about what must hold before the cluster can be judged: the usual timeouts, right addresses, and a verdict on
/// the nodes that are missing.
fn prepare(context: &mut Context, cluster: &mut ClusterManager, args: &FixArgs) -> Result<()> {
    let look = Look { tries_addresses: true, ..Look::default() };
    let mut snapshot = context.examine(cluster, &look)?;
    let timeouts = rounds::put_back_timeouts(&snapshot);
    context.apply_part(cluster, &timeouts, Manner::Run)?;
    // Peers hold a master failed for a while after it is back.
    let has_come_back = cluster.snapshot().absent.iter().any(|absent| absent.contact == Contact::Answered);
    if has_come_back {
        context.gather_evidence(cluster, Certainty::Verdict)?;
    }
    if has_come_back || !timeouts.is_empty() {
        snapshot = context.examine(cluster, &look)?;
    }
    // Nodes that cannot reach each other would never come to agree on a repair. The promotions that a meeting may need
    // are left to rejoin. Without them, the rules refuse it.
    let meeting = rejoin::update_addresses(&snapshot);
    if let Some(step) = &meeting {
        let plan = Plan::of(step.clone());
        context.enforce(&snapshot, &rules::check_plan(&snapshot, &plan))?;
        context.ui.show(&Readdressed {
            readdressed: snapshot.misplaced().nodes().iter().map(|&id| NodeRef::of(&snapshot, id)).collect(),
        });
        context.apply_part(cluster, &plan, Manner::Run)?;
    }
    let snapshot = cluster.snapshot();
    let needs_verdict = if snapshot.absent_holders().is_empty() {
        snapshot.is_split()
    } else {
        args.fix_with_unreachable_masters
    };
    if needs_verdict || meeting.is_some() {
        context.gather_evidence(cluster, Certainty::Verdict)?;
    }
    Ok(cluster.allow_for_replicated_marks(&Vec::from_iter(cluster.snapshot().followers()))?)
}

/// Refuses to give away the slots of unread nodes, unless that was asked for and none shows life.
fn require_repairable(context: &mut Context, cluster: &mut ClusterManager, wishes: &Wishes) -> Result<()> {
    let snapshot = cluster.snapshot();
    if let Err(refusal) = rounds::require_repairable(snapshot, wishes) {
        let health = Health::of(snapshot);
        if health.open.is_empty() && !matches!(refusal, Refusal::ForeignMember { .. }) {
            context.ui.show(&Coverage { uncovered: &health.uncovered });
        }
        return Err(explain::refusal(snapshot, &refusal));
    }
    if let Some(step) = rounds::give_up(snapshot).filter(|_| !snapshot.absent_holders().is_empty()) {
        let snapshot = context.examine(cluster, &rules::look_for(std::slice::from_ref(&step)))?;
        context.enforce(&snapshot, &rules::check(&snapshot, &step))?;
        context.ui.show(&AtStake::of(&snapshot));
    }
    Ok(())
}

struct Fixing<'a> {
    cluster: &'a mut ClusterManager,
    args: &'a FixArgs,
    wishes: Wishes,
    rounds: usize,
    has_shown_coverage: bool,
    /// Whether the cluster has been seen to serve since the last repair.
    serves: bool,
    /// The slots that several masters had keys of when they were covered. Gathering those keys is part of that repair.
    shared: SlotSet,
}

impl Job for Fixing<'_> {
    fn cluster(&mut self) -> &mut ClusterManager {
        self.cluster
    }

    fn next(&mut self, context: &mut Context) -> Flow<Option<Round>> {
        let snapshot = self.look(context)?;
        let plan = loop {
            match rounds::next(&snapshot, &self.wishes).map_err(Refusal::explained(&snapshot))? {
                Some(_) if self.rounds > rounds::MOST_ROUNDS => {
                    return Err(unrepaired(context, &snapshot).into());
                }
                Some((trouble, plan)) if self.accepts(context, &snapshot, &trouble)? => {
                    self.serves = matches!(trouble, Trouble::StrayKeys(_));
                    break plan;
                }
                Some(_) => {}
                None if !self.wishes.declined.is_empty() => return Err(still_uncovered().into()),
                None if self.serves && Health::of(&snapshot).is_good() => return Ok(None),
                None if self.rounds > rounds::MOST_ROUNDS => {
                    return Err(unrepaired(context, &snapshot).into());
                }
                None => {
                    if !std::mem::replace(&mut self.has_shown_coverage, true) {
                        context.ui.show(&Coverage { uncovered: &SlotSet::default() });
                    }
                    // Also with nothing to repair: a master that has just restarted refuses its clients for a moment.
                    self.serves = true;
                    break Plan::of(Step::await_service());
                }
            }
        };
        Ok(Some(Round { snapshot, plan, manner: Manner::Run }))
    }
}

impl Fixing<'_> {
    fn look(&mut self, context: &mut Context) -> Result<Snapshot> {
        if self.rounds > 0 {
            self.cluster.refresh()?;
            self.cluster.allow_for_replicated_marks(&Vec::from_iter(self.cluster.snapshot().followers()))?;
        }
        self.rounds += 1;
        context.examine(self.cluster, &rounds::look(self.cluster.snapshot(), &self.wishes))
    }

    /// Shows a repair in the originals' words. False if the operator declines it.
    fn accepts(&mut self, context: &mut Context, snapshot: &Snapshot, trouble: &Trouble) -> Result<bool> {
        match trouble {
            Trouble::Jobs | Trouble::Ownership => {}
            Trouble::OpenSlots(repairs) => {
                let repairs = Vec::from_iter(
                    repairs.iter().filter(|repair| !self.shared.contains(repair.slot)).cloned(),
                );
                context.ui.show(&Repairs::of_open_slots(snapshot, &repairs, self.args.discard_old_keys))
            }
            Trouble::StrayKeys(repairs) => {
                for repair in repairs {
                    let holders = Vec::from_iter(repair.stakes.iter().map(|stake| stake.node));
                    context.ui.show(&MultipleOwners::of(snapshot, repair.slot, &holders));
                    context.ui.show(&Repairs::of_stray_keys(snapshot, repair));
                }
            }
            Trouble::Uncovered(Uncovered { stakes, kind, slots }) => {
                let unread = Vec::from_iter(
                    snapshot.absent_holders().into_iter().map(|id| snapshot.slots_left_with(id)),
                );
                let unread = &unread.iter().collect();
                if !std::mem::replace(&mut self.has_shown_coverage, true) {
                    context.ui.show(&Coverage { uncovered: &snapshot.uncovered() });
                    context.ui.show(&UncoveredSlots { snapshot, stakes, unread });
                }
                context.ui.show(&UncoveredGroup { kind: *kind, slots: slots.clone(), unread });
                // These answers can discard data, so --yes does not give them.
                if !context.is_accepted(Question::Cover(*kind), self.args.cover) {
                    self.wishes.declined.push(*kind);
                    return if context.conventions.declining_ends_fix {
                        Err(still_uncovered())
                    } else {
                        Ok(false)
                    };
                }
                if *kind == Kind::SeveralHolders {
                    self.shared |= slots;
                }
            }
        }
        Ok(true)
    }
}

fn still_uncovered() -> Problem {
    let next = "Slots are still uncovered. --yes does not answer these questions; type or pipe 'yes', or add --cover.";
    Problem::new(Code::Declined, "Slots are still uncovered.", Remedy::options(next))
        .with(Details::Reported)
        .quiet_in_pipes()
}

fn unrepaired(context: &mut Context, snapshot: &Snapshot) -> Problem {
    let health = Health::of(snapshot);
    context.ui.show(&Marks { snapshot, health: &health });
    let what = match () {
        () if !health.uncovered.is_empty() => &format!("slots {} are not covered", health.uncovered),
        () if !health.nodes_agree => "the nodes don't agree about configuration",
        () if !health.open.is_empty() => "slots are open",
        () => "some slots still have several owners",
    };
    let remedy = Remedy::fix("Something else may be changing the cluster. Run this again");
    Problem::new(Code::CheckFailed, format!("After the repairs, {what}."), remedy)
}
