//! What stands against stopping some nodes now. `ok-to-stop` reports it, and every restart is checked by it.

use super::{Fault, Finding, only_copy};
use crate::plan::Refusal;
use crate::plan::roles::failover::{Planner, Promotion};
use crate::rules::Advice;
use crate::rules::elections::may_be_only_copy;
use crate::topology::{Member, NodeId, Snapshot};

/// What would be lost if these nodes stopped now, or could not be ruled out. `host` is the name by which
/// they were chosen, if they are all of a host's.
pub fn against_stopping(snapshot: &Snapshot, nodes: &[NodeId], host: Option<&str>) -> Vec<Finding> {
    let stop = Stop { snapshot, nodes, host };
    let mut findings = Vec::from_iter(nodes.iter().filter_map(|&node| stop.of_node(node)));
    findings.extend(
        snapshot
            .stale_successors(nodes)
            .into_iter()
            .map(|it| Finding::serious(Fault::StaleSuccessor, [it], Advice::ByHand)),
    );
    findings.extend(snapshot.owners().filter_map(|master| stop.min_replicas(master)));
    findings.extend(stop.majority(findings.first()));
    findings
}

struct Stop<'a> {
    snapshot: &'a Snapshot,
    nodes: &'a [NodeId],
    host: Option<&'a str>,
}

impl Stop<'_> {
    fn of_node(&self, id: NodeId) -> Option<Finding> {
        let snapshot = self.snapshot;
        let (fault, advice) = match snapshot.member(id) {
            // A node that shows no life, and is credited with no slot, has stopped already.
            None if snapshot.is_down(id) && !snapshot.absent_holders().contains(&id) => return None,
            None => (Fault::StopNotChecked, Advice::ByHand),
            Some(replica) if may_be_only_copy(snapshot, replica) => return Some(only_copy(replica)),
            Some(replica) if !replica.is_master() => {
                (replica.link.err().map(|_| Fault::StopNotChecked)?, Advice::ByHand)
            }
            Some(master) if master.is_moving_slots() || snapshot.is_migration_target(id) => {
                (Fault::MovingSlots, Advice::Fix)
            }
            Some(master) if master.has_slots() => (Fault::ServesSlots, self.hand_over(id)),
            Some(master) => match master.keys() {
                Ok(0) => return None,
                Ok(keys) => (Fault::HoldsKeys(keys), Advice::GatherStrayKeys),
                Err(_) => (Fault::StopNotChecked, Advice::ByHand),
            },
        };
        Some(Finding::serious(fault, [id], advice))
    }

    /// How a master's slots get to a replica that stays.
    fn hand_over(&self, master: NodeId) -> Advice {
        let leaving = self
            .host
            .map(|host| Advice::LeaveHost(host.to_owned(), self.nodes.to_vec()).checked(self.snapshot));
        let planner = Planner { snapshot: self.snapshot, may_take_over: false };
        leaving.filter(Advice::is_planned).unwrap_or_else(|| match planner.replace(master, self.nodes, &[]) {
            Ok(Promotion { replica, mode, .. }) => Advice::Failover(replica, mode),
            Err(Refusal::NoReplica { .. }) => Advice::AddReplica(Some(master)),
            Err(refusal) => Advice::Impossible(refusal),
        })
    }

    fn min_replicas(&self, master: &Member) -> Option<Finding> {
        let (id, (staying, stopping)) = (master.id(), self.snapshot.online_replicas(master.id(), self.nodes));
        let least = master.vitals().and_then(|vitals| vitals.min_replicas);
        (stopping > 0 && !self.nodes.contains(&id) && !least.is_ok_and(|least| staying >= least)).then(|| {
            Finding::serious(Fault::MinReplicas { staying, least }, [id], Advice::AddReplica(Some(id)))
        })
    }

    /// `first` is an earlier finding, whose advice moves a vote elsewhere too.
    fn majority(&self, first: Option<&Finding>) -> Option<Finding> {
        let snapshot = self.snapshot;
        if !snapshot.has_majority() {
            return Some(Finding::serious(Fault::StopInMinority, [], Advice::ByHand));
        }
        let (stopping, staying): (Vec<_>, Vec<_>) =
            snapshot.owners().map(Member::id).partition(|id| self.nodes.contains(id));
        let holders = snapshot.absent_holders();
        let unread =
            snapshot.absent_alive().filter(|it| holders.contains(&it.id()) && !self.nodes.contains(&it.id()));
        let (left, all) = (staying.len() + unread.count(), stopping.len() + staying.len() + holders.len());
        let advice = first.filter(|_| !stopping.is_empty() && left * 2 <= all)?.advice.clone();
        Some(Finding::serious(Fault::LosesMajority { left, all }, stopping, advice))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::testing::{any_nodes, examination};

    proptest! {
        #[test]
        fn a_stop_passes_just_if_every_slot_stays_served_and_writable(
            cluster in any_nodes(6),
            chosen in proptest::collection::vec(proptest::bool::weighted(0.2), 32),
            needed in 0u64..3,
        ) {
            let mut snapshot = examination(&cluster);
            snapshot.members.iter_mut().for_each(|it| it.vitals.as_mut().unwrap().min_replicas = Ok(needed));
            let nodes = Vec::from_iter(snapshot.members.iter().zip(chosen).filter(|(_, is)| *is).map(|(it, _)| it.id()));
            let is_unharmed = |master: &Member| {
                let (gone, left): (Vec<_>, Vec<_>) = snapshot.replicas_of(master.id()).partition(|it| nodes.contains(&it.id()));
                !nodes.contains(&master.id()) && (gone.is_empty() || left.len() as u64 >= needed)
            };
            let findings = against_stopping(&snapshot, &nodes, None);
            prop_assert_eq!(findings.is_empty(), snapshot.owners().all(is_unharmed));
            // No advice promotes a node that is about to stop.
            for finding in findings {
                let is_promoted = matches!(finding.advice, Advice::Failover(node, _) if nodes.contains(&node));
                prop_assert!(!is_promoted);
            }
        }
    }
}
