//! Rules about what exists twice, or has lost its owner: node IDs, old keys, and the slots of a lone node.

use super::{Verdict, Violation};
use crate::plan::Step;
use crate::plan::diagnosis::Examination;
use crate::plan::repair::rebuild::is_remnant;
use crate::topology::{Member, NodeId};

/// No step acts on a shard in which two servers have one ID. We could not tell which of them the others would talk to.
pub fn check_twins(case: &Examination, step: &Step, verdict: &mut Verdict) {
    let shard = |id: NodeId| case.snapshot.member(id).map_or(id, Member::shard);
    // `None` stands for every node.
    let nodes = match step {
        Step::Promote { promotion, .. } => Some(vec![promotion.replica, promotion.master]),
        Step::CopyConfig { from, to, .. } => Some(vec![*from, *to]),
        _ => None,
    };
    let is_reached =
        |id| nodes.as_ref().is_none_or(|nodes| nodes.iter().any(|&node| shard(node) == shard(id)));
    verdict
        .violations
        .extend(case.twins.iter().filter(|twins| is_reached(twins.id)).cloned().map(Violation::Twins));
}

pub fn check_keys_and_slots(case: &Examination, step: &Step, verdict: &mut Verdict) {
    match step {
        Step::GatherKeys { gather, .. } => {
            let holder = gather.keys.source;
            let has_old_keys =
                case.old_keys.get(&holder).is_some_and(|old| !(&old.slots & &gather.keys.slots).is_empty());
            verdict.violations.extend(has_old_keys.then_some(Violation::OldKeys { holder }));
        }
        Step::Cover { owners, .. } => {
            let keys = |node: &Member| case.vitals.get(&node.id()).map_or(u64::MAX, |vitals| vitals.keys);
            let remnants = owners
                .keys()
                .filter_map(|&id| case.snapshot.member(id))
                .filter(|node| is_remnant(node, keys(node)));
            verdict.violations.extend(remnants.map(|node| Violation::LoneNode { node: node.id() }));
        }
        _ => {}
    }
}
