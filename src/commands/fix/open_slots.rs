//! Open slots and stray keys.

use super::FixArgs;
use crate::cluster::ClusterManager;
use crate::commands::{Context, check};
use crate::error::{Code, Problem, Remedy, Result};
use crate::plan::Step;
use crate::plan::repair::open_slots::{self, Gather, Repair};
use crate::plan::repair::steps;
use crate::topology::{Health, Member, SlotSet};
use crate::ui::reports::{MultipleOwners, Repairs, StrayKeys};

pub fn close(context: &mut Context, cluster: &mut ClusterManager, args: &FixArgs) -> Result<()> {
    let open = Health::of(cluster.snapshot()).open;
    let repairs = plan_repairs(cluster, &open)?;
    context.ui.show(&Repairs::of_open_slots(cluster.snapshot(), &repairs, args.discard_old_keys));
    carry_out(context, cluster, &repairs, args)
}

/// Moves keys from masters that do not own their slots to the owners.
pub fn gather_stray_keys(context: &mut Context, cluster: &mut ClusterManager, args: &FixArgs) -> Result<()> {
    check::announce_search(context.ui);
    let counts = cluster.count_keys_on_masters(&SlotSet::all())?;
    let shared = open_slots::shared_slots(cluster.snapshot(), &counts);
    let slots: SlotSet = shared.keys().copied().collect();
    let repairs = Repair::plan_all(cluster.snapshot(), &counts, &slots);
    for repair in &repairs {
        context.ui.show(&MultipleOwners::of(cluster.snapshot(), repair.slot, &shared[&repair.slot]));
        context.ui.show(&Repairs::of_stray_keys(cluster.snapshot(), repair));
    }
    let mut left = SlotSet::default();
    let is_done = context.repeat(1, |context| {
        carry_out(context, cluster, &repairs, args)?;
        let counts = cluster.count_keys_on_masters(&slots)?;
        left = open_slots::shared_slots(cluster.snapshot(), &counts).into_keys().collect();
        Ok(left.is_empty())
    })?;
    let remedy = Remedy::run("Run this again", "fix", &["--search-multiple-owners"]);
    if is_done {
        Ok(())
    } else {
        Err(Problem::new(Code::CheckFailed, format!("Slots {left} still have several owners."), remedy))
    }
}

/// Names the masters that hold keys of others' slots. Two failovers can erase both marks of an open slot.
/// Such keys are not moved unasked, since they may as well be old copies of keys that have been deleted
/// since.
pub fn name_stray_keys(context: &mut Context, cluster: &mut ClusterManager) {
    // The repairs are done, so a node that does not tell costs only this notice.
    let counts =
        cluster.try_on(Member::is_master, |node, master| Ok(node.stray_keys(master).unwrap_or_default().0));
    context.ui.show(&StrayKeys::of(cluster.snapshot(), &counts.unwrap_or_default()));
}

pub fn plan_repairs(cluster: &mut ClusterManager, slots: &SlotSet) -> Result<Vec<Repair>> {
    if slots.is_empty() {
        return Ok(Vec::new());
    }
    let counts = cluster.count_keys_on_masters(slots)?;
    Ok(Repair::plan_all(cluster.snapshot(), &counts, slots))
}

pub fn carry_out(
    context: &mut Context,
    cluster: &mut ClusterManager,
    repairs: &[Repair],
    args: &FixArgs,
) -> Result<()> {
    if !repairs.is_empty() {
        let mut plan = steps::repair_slots(cluster.snapshot(), repairs);
        for step in plan.0.iter_mut().filter(|_| args.discard_old_keys) {
            if let Step::GatherKeys { gather: Gather { keys, owner }, .. } = step
                && cluster.old_keys(keys.source, &keys.slots)?.is_some()
            {
                *step = Step::DiscardKeys { node: keys.source, owner: *owner, slots: keys.slots.clone() };
            }
        }
        context.apply_part(cluster, &plan)?;
        cluster.refresh()?;
    }
    Ok(())
}
