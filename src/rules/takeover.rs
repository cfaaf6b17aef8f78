//! A node that takes over slots or a role must be like the node that it takes them from.

use super::{Remark, Verdict, Violation};
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Follower, Move, Purpose, Step};
use crate::topology::{
    Comparison, Difference, Duty, Fact, Member, NodeId, Snapshot, Topic, Unchecked, Unfit, Vitals, known,
};

pub fn successor_is_alike(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    match step {
        Step::MoveSlots { moves, .. } => {
            // Slots that are open already are better closed.
            let is_open = |it: &Move| {
                snapshot
                    .member(it.source)
                    .is_some_and(|source| (&it.slots - &source.own().open_slots()).is_empty())
            };
            for &Move { source, target, .. } in moves.iter().filter(|it| !is_open(it)) {
                compare(snapshot, (source, target), Duty::TakeSlots, verdict);
                for replica in snapshot.replicas_of(target) {
                    compare(snapshot, (source, replica.id()), Duty::ReplicateSlots, verdict);
                }
            }
        }
        &Step::Promote {
            promotion: Promotion { replica, master, mode: Mode::Coordinated }, purpose, ..
        } => {
            let mut objections =
                snapshot.member(replica).map(|it| snapshot.objections_to(it)).unwrap_or_default();
            let mut comparison = snapshot.compare(master, replica, Duty::BecomeMaster);
            if purpose == Purpose::HandBack && snapshot.restarted.contains(&replica) {
                // It was the master with just these settings.
                comparison = comparison.map(Comparison::without_settings);
                objections.retain(|why| !matches!(why, Unfit::Differs(_)));
                let harmful =
                    comparison.iter().map(|it| it.harmful.clone()).filter(|harmful| !harmful.is_empty());
                objections.extend(harmful.map(Unfit::Differs));
            }
            verdict.add(objections.into_iter().map(|why| Violation::UnfitReplica { replica, why }));
            add_remarks((master, replica), comparison, verdict);
            add_scripts(snapshot, (master, replica), verdict);
        }
        // Any other difference is better than losing the keys, but this one would evict them.
        &Step::Promote {
            promotion: Promotion { replica, master, .. },
            purpose: Purpose::Rescue { .. },
            ..
        } => {
            let duty = Duty::BecomeMaster;
            let mut differences =
                snapshot.compare(master, replica, duty).map(|it| it.harmful).unwrap_or_default();
            differences.retain(Difference::is_about_memory);
            let would_evict =
                !differences.is_empty() && snapshot.vitals(replica).is_ok_and(Vitals::is_over_its_limit);
            verdict.add_if(would_evict, Violation::Unlike { old: master, new: replica, duty, differences });
        }
        // The replicas of a node that is removed or emptied must go somewhere, and are in the cluster already.
        Step::Forget { .. } | Step::JoinShard { .. } => {}
        // A cluster without keys is being formed, and has no clients to fail.
        _ if snapshot.owners().all(|it| it.keys() == Ok(0)) => {}
        _ => step
            .new_followers()
            .iter()
            .for_each(|it| compare(snapshot, (it.master, it.replica), Duty::Replicate, verdict)),
    }
}

/// A replica that cannot read its master's keys would try one full sync after another.
pub fn replica_can_read(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    for Follower { replica, master } in step.new_followers() {
        match step {
            // An upgrade that replaces whole shards removes these replicas next, so this is no reason to refuse.
            Step::Forget { .. } | Step::JoinShard { .. } => {
                let may_not = can_read(snapshot, (replica, master), &mut Verdict::default()) == Some(false);
                verdict.remarks.extend(may_not.then_some(Remark::WillNotSync { replica, master }))
            }
            _ => require_reader(snapshot, (replica, master), verdict),
        }
    }
}

fn require_reader(snapshot: &Snapshot, (replica, master): (NodeId, NodeId), verdict: &mut Verdict) {
    let may_not = can_read(snapshot, (replica, master), verdict) == Some(false);
    verdict.add_if(may_not, Violation::CannotRead { replica, master });
}

/// False also where the releases do not tell. `None` if a node does not tell its release.
fn can_read(snapshot: &Snapshot, (replica, master): (NodeId, NodeId), verdict: &mut Verdict) -> Option<bool> {
    let [own, written] =
        [replica, master].map(|id| verdict.need(id, snapshot.vitals(id)).map(|it| &it.format));
    Some(written?.adapts_sync_to(own?) || own?.reads(written?) == Some(true))
}

/// Compares a node with what it was before its restart, and with the release of its master.
pub fn after_restart(snapshot: &Snapshot, node: NodeId, before: &Vitals) -> Verdict {
    let mut verdict = Verdict::default();
    if let Some(master) = snapshot.member(node).and_then(Member::master) {
        require_reader(snapshot, (node, master), &mut verdict);
    }
    let comparison = snapshot
        .vitals(node)
        .map(|now| Comparison::of(before, now, Duty::Resume).without(&snapshot.meant_changes));
    let differences =
        verdict.need(node, known(&comparison)).map(|it| it.harmful.clone()).filter(|it| !it.is_empty());
    verdict.add(differences.map(|differences| Violation::Unlike {
        old: node,
        new: node,
        duty: Duty::Resume,
        differences,
    }));
    add_remarks((node, node), comparison, &mut verdict);
    verdict
}

fn compare(snapshot: &Snapshot, (old, new): (NodeId, NodeId), duty: Duty, verdict: &mut Verdict) {
    // The guard on versions refuses such a node, and names the one cause of its differences.
    if snapshot.is_too_old_for(new, old) {
        return;
    }
    let comparison = snapshot.compare(old, new, duty);
    // Each kind has a guard of its own.
    let kind = |it: &Difference| (it.is_about_memory(), matches!(it, Difference::Library(_)));
    let groups = comparison.iter().flat_map(|it| it.harmful.chunk_by(|one, next| kind(one) == kind(next)));
    verdict.add(groups.map(|differences| Violation::Unlike {
        old,
        new,
        duty,
        differences: differences.to_vec(),
    }));
    add_remarks((old, new), comparison, verdict);
    if duty == Duty::TakeSlots {
        add_scripts(snapshot, (old, new), verdict);
    }
}

fn add_remarks((old, new): (NodeId, NodeId), comparison: Fact<Comparison>, verdict: &mut Verdict) {
    let (differences, unknown) = match comparison {
        Ok(Comparison { harmless, unknown, .. }) => (harmless, unknown),
        Err(why) => (Vec::new(), Unchecked::from([(Topic::Anything, why)])),
    };
    verdict.remarks.extend((!differences.is_empty()).then_some(Remark::Differs { old, new, differences }));
    verdict.remarks.extend((!unknown.is_empty()).then_some(Remark::NotCompared { old, new, unknown }));
}

fn add_scripts(snapshot: &Snapshot, (old, new): (NodeId, NodeId), verdict: &mut Verdict) {
    let [wanted, held] =
        [old, new].map(|id| snapshot.vitals(id).and_then(|vitals| vitals.cached_scripts).ok());
    let lacking = wanted.zip(held).filter(|(wanted, held)| wanted > held);
    verdict.remarks.extend(lacking.map(|(scripts, _)| Remark::LacksScripts { old, new, scripts }));
}
