//! Slots that no master claims.

use std::collections::BTreeMap;

use super::{FixArgs, guards};
use crate::cluster::ClusterManager;
use crate::commands::Context;
use crate::error::{Code, Details, Problem, Remedy, Result};
use crate::plan::repair::coverage::{self, Group, Kind};
use crate::plan::repair::{abandon, open_slots, steps};
use crate::plan::{Holding, Plan, Step};
use crate::topology::{Absent, NodeId, SlotSet};
use crate::ui::Question;
use crate::ui::reports::{UncoveredGroup, UncoveredSlots};

/// Asks about each group of uncovered slots, and covers it. Fails if a group was declined, after covering the
/// others.
pub fn cover(
    context: &mut Context,
    cluster: &mut ClusterManager,
    uncovered: &SlotSet,
    args: &FixArgs,
) -> Result<()> {
    // A master may have gone since the run began, and its slots are not ours to give away unasked.
    if !args.fix_with_unreachable_masters {
        guards::require_no_life_at_stake(context, cluster, false, true)?;
    }
    let successors = find_successors(cluster)?;
    let vacant = uncovered - &successors.values().collect();
    let counts = cluster.count_keys_on_masters(&vacant)?;
    let snapshot = &cluster.snapshot().clone();
    let stakes: BTreeMap<_, _> =
        vacant.iter().map(|slot| (slot, open_slots::stakes(snapshot, &counts, slot))).collect();
    let is_credited = |id, slot| snapshot.entries_about(id).any(|entry| entry.slots.contains(slot));
    let mut groups = coverage::plan(&Holding::all(snapshot), &stakes, is_credited);
    if !successors.is_empty() {
        groups.entry(Kind::OneHolder).or_default().owners.extend(successors);
    }
    let given_up: Vec<NodeId> = abandon::possible_key_holders(snapshot).map(Absent::id).collect();
    let unread: Vec<SlotSet> =
        snapshot.absent_holders().into_iter().map(|id| snapshot.slots_left_with(id)).collect();
    let unread = &unread.iter().collect();
    context.ui.show(&UncoveredSlots { snapshot, stakes: &stakes, unread });

    let mut is_declined = false;
    for (&kind, group) in &groups {
        context.ui.show(&UncoveredGroup { kind, slots: group.slots(), unread });
        // These answers can discard data, so --yes does not give them.
        if context.is_accepted(Question::Cover(kind), args.cover) {
            context.apply_part(cluster, &steps::cover(snapshot, kind, group, &given_up))?;
        } else {
            is_declined = true;
            if context.conventions.declining_ends_fix {
                break;
            }
        }
    }
    context
        .apply_part(cluster, &Plan::of(if is_declined { Step::settle() } else { Step::await_service() }))?;
    if is_declined {
        let remedy = Remedy::options(
            "Slots are still uncovered. --yes does not answer these questions; type or pipe 'yes', or add --cover.",
        );
        return Err(Problem::new(Code::Declined, "Slots are still uncovered.", remedy)
            .with(Details::Reported)
            .quiet_in_pipes());
    }
    let shared = groups.get(&Kind::SeveralHolders).map(Group::slots).unwrap_or_default();
    let repairs = super::open_slots::plan_repairs(cluster, &shared)?;
    super::open_slots::carry_out(context, cluster, &repairs, args)
}

/// The replicas that are to take over the slots of missing masters. Each has its master's keys, and
/// would discard them if the slots went to another node.
fn find_successors(cluster: &mut ClusterManager) -> Result<BTreeMap<NodeId, SlotSet>> {
    cluster.note_candidates();
    let mut successors = BTreeMap::new();
    for master in cluster.snapshot().absent_holders() {
        let slots = cluster.snapshot().slots_left_with(master);
        if let Some(replica) = cluster.best_replica_of(master)?.filter(|_| !slots.is_empty()) {
            successors.insert(replica, slots);
        }
    }
    Ok(successors)
}
