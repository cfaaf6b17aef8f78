//! When a node may be restarted, and what a whole job must leave.

use super::findings::{Fault, Finding};
use super::{Verdict, Violation, findings};
use crate::plan::Step;
use crate::plan::shape::{Declaration, Shaping};
use crate::topology::{NodeId, Snapshot};

/// A node is restarted only if `ok-to-stop` would agree. A master without a replica needs the operator's consent.
pub fn node_may_stop(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    let &Step::Restart { node, is_alone, .. } = step else { return };
    if is_alone {
        verdict.violations.push(Violation::NoReplica { master: node });
        let is_persistent = snapshot.vitals(node).and_then(|vitals| vitals.is_persistent);
        verdict.add_if(is_persistent != Ok(true), Violation::NoFiles { master: node });
    }
    let applies = |finding: &Finding| match finding.fault {
        Fault::ServesSlots | Fault::LosesMajority { .. } => !is_alone,
        // The rules on elections have these.
        Fault::OnlyCopy | Fault::StaleSuccessor => false,
        _ => true,
    };
    let findings = findings::against_stopping(snapshot, &[node], None).into_iter().filter(applies);
    verdict.add(findings.map(|finding| Violation::CannotStop { node, finding: Box::new(finding) }));
}

/// A job that restarts every node must have read every node, also if no restart is left to do.
pub fn check_every_node(snapshot: &Snapshot) -> Verdict {
    let masters =
        snapshot.absent_holders().into_iter().take(1).map(|master| Violation::MasterMissing { master });
    masters
        .chain(snapshot.absent.iter().map(|absent| Violation::NotRestarted { node: absent.id() }))
        .collect()
}

/// Each master of a declared shape must have enough replicas to take writes, also if no step is left to take.
pub fn check_shape(snapshot: &Snapshot, &Shaping { ref masters, shape, .. }: &Shaping) -> Verdict {
    let too_few = |&master: &NodeId| {
        let least =
            snapshot.vitals(master).ok()?.min_replicas.ok().filter(|&least| least > shape.replicas as u64)?;
        Some(Violation::TooFewReplicas { master, replicas: shape.replicas, least })
    };
    masters.iter().filter_map(too_few).collect()
}

/// `--prune` on nodes that are all new would make a second cluster, where the first was meant to move.
pub fn check_declaration(snapshot: &Snapshot, declared: &Declaration) -> Verdict {
    let are_new = snapshot.members.iter().all(|it| it.is_alone() && !it.has_slots());
    Verdict::from_iter((declared.prune && are_new).then_some(Violation::NothingToPrune))
}
