//! A node that takes over slots or a role must be like the node that it takes them from.

use super::{Remark, Verdict, Violation};
use crate::plan::diagnosis::Examination;
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Move, Step};
use crate::topology::{Comparison, Difference, Duty, NodeId, Vitals};

pub fn check(case: &Examination, step: &Step, verdict: &mut Verdict) {
    match step {
        Step::MoveSlots { moves, .. } => {
            // Slots that are open already are better closed.
            let is_open = |it: &Move| {
                case.snapshot
                    .member(it.source)
                    .is_some_and(|source| (&it.slots - &source.own().open_slots()).is_empty())
            };
            for &Move { source, target, .. } in moves.iter().filter(|it| !is_open(it)) {
                compare(case, (source, target), Duty::TakeSlots, verdict);
                case.snapshot
                    .replicas_of(target)
                    .for_each(|replica| compare(case, (source, replica.id()), Duty::ReplicateSlots, verdict));
            }
        }
        &Step::Promote { promotion: Promotion { replica, master, mode: Mode::Coordinated }, .. } => {
            verdict.violations.extend(case.objections_to(replica).into_iter().map(Violation::UnfitReplica));
            add_remarks((master, replica), case.compare(master, replica, Duty::BecomeMaster), verdict);
            add_scripts(case, (master, replica), verdict);
        }
        // The replicas of a node that is removed must go somewhere, and are in the cluster already.
        Step::Forget { .. } => {}
        // A cluster without keys is being formed, and has no clients to fail.
        _ if case.snapshot.owners().all(|it| case.vitals.get(&it.id()).is_some_and(|it| it.keys == 0)) => {}
        _ => step
            .new_followers()
            .iter()
            .for_each(|it| compare(case, (it.master, it.replica), Duty::Replicate, verdict)),
    }
}

/// Compares a node with what it was before its restart. `meant` are the differences that the restart was for.
pub fn after_restart(node: NodeId, before: &Vitals, now: &Vitals, meant: &[String]) -> Verdict {
    let (comparison, mut verdict) =
        (Comparison::of(before, now, Duty::Resume).without(meant), Verdict::default());
    let differences = comparison.harmful.clone();
    verdict.violations.extend((!differences.is_empty()).then_some(Violation::Unlike {
        old: node,
        new: node,
        duty: Duty::Resume,
        differences,
    }));
    add_remarks((node, node), Some(comparison), &mut verdict);
    verdict
}

fn compare(case: &Examination, (old, new): (NodeId, NodeId), duty: Duty, verdict: &mut Verdict) {
    let formats =
        case.vitals.get(&old).zip(case.vitals.get(&new)).map(|(old, new)| (&old.format, &new.format));
    // The guard on versions refuses such a node, and names the one cause of its differences.
    if formats.is_some_and(|(old, new)| new.cannot_follow(old)) {
        return;
    }
    let comparison = case.compare(old, new, duty);
    // Each kind has a guard of its own.
    let kind = |it: &Difference| (it.is_about_memory(), matches!(it, Difference::Library(_)));
    for differences in
        comparison.iter().flat_map(|it| it.harmful.chunk_by(|one, next| kind(one) == kind(next)))
    {
        verdict.violations.push(Violation::Unlike { old, new, duty, differences: differences.to_vec() });
    }
    add_remarks((old, new), comparison, verdict);
    if duty == Duty::TakeSlots {
        add_scripts(case, (old, new), verdict);
    }
}

fn add_remarks((old, new): (NodeId, NodeId), comparison: Option<Comparison>, verdict: &mut Verdict) {
    let Some(Comparison { harmless, unknown, .. }) = comparison else {
        return verdict.remarks.push(Remark::NotCompared { old, new, topics: Vec::new() });
    };
    verdict.remarks.extend((!harmless.is_empty()).then_some(Remark::Differs {
        old,
        new,
        differences: harmless,
    }));
    verdict.remarks.extend((!unknown.is_empty()).then(|| Remark::NotCompared {
        old,
        new,
        topics: Vec::from_iter(unknown),
    }));
}

fn add_scripts(case: &Examination, (old, new): (NodeId, NodeId), verdict: &mut Verdict) {
    let [wanted, held] = [old, new].map(|id| case.vitals.get(&id).and_then(|vitals| vitals.cached_scripts));
    let lacking = wanted.zip(held).filter(|(wanted, held)| wanted > held);
    verdict.remarks.extend(lacking.map(|(scripts, _)| Remark::LacksScripts { old, new, scripts }));
}
