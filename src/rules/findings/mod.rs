//! What `doctor` and `ok-to-stop` find, each with its advice.

mod differences;
mod fault;
mod redundancy;
mod resources;
mod service;
mod stopping;
mod unread;

use std::cmp::Reverse;

use serde::Serialize;

use crate::rules::{Advice, Obstacle};
use crate::topology::{NodeId, SlotSet, Snapshot, Twins};

pub use differences::{Counterpart, of_differences, of_unfit};
pub use fault::{Fault, Kind, Skew};
pub use redundancy::{Domain, only_copy};
pub use stopping::against_stopping;
pub use unread::WayBack;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    Warning,
    /// Clients are not served now, or a failover cannot work.
    Serious,
}

#[derive(Debug, Clone)]
pub struct Finding {
    pub fault: Fault,
    pub severity: Severity,
    /// The nodes that the fault is about.
    pub nodes: Vec<NodeId>,
    pub advice: Advice,
}

impl Finding {
    pub fn serious(fault: Fault, nodes: impl IntoIterator<Item = NodeId>, advice: Advice) -> Self {
        Self { fault, severity: Severity::Serious, nodes: Vec::from_iter(nodes), advice }
    }

    fn warning(fault: Fault, nodes: impl IntoIterator<Item = NodeId>, advice: Advice) -> Self {
        Self::serious(fault, nodes, advice).serious_if(false)
    }

    fn serious_if(self, is_serious: bool) -> Self {
        Self { severity: if is_serious { Severity::Serious } else { Severity::Warning }, ..self }
    }

    pub fn of_twins(twins: &Twins) -> Self {
        Self::serious(Fault::Twins(twins.clone()), [twins.id], Advice::ByHand)
    }

    fn checked(self, snapshot: &Snapshot) -> Self {
        Self { advice: self.advice.checked(snapshot), ..self }
    }
}

/// The findings of `doctor`: the serious ones first, and among those the ones that others wait for.
pub fn of_cluster(snapshot: &Snapshot) -> Vec<Finding> {
    // What a removed node lists is not the cluster, so nothing else is judged from there.
    if let Some((entry, other)) = snapshot.members.first().zip(snapshot.member_that_removed_entry()) {
        return vec![Finding::serious(
            Fault::EntryRemoved { other: other.id() },
            [entry.id()],
            Advice::ByHand,
        )];
    }
    let wrong_addresses = service::wrong_addresses(snapshot);
    let mut others = service::findings(snapshot);
    others.extend(redundancy::findings(snapshot));
    others.extend(differences::findings(snapshot));
    others.extend(resources::findings(snapshot));

    // Nodes that meet again may hold elections. And to its source too, MIGRATE is a write.
    let awaits_rejoin = wrong_addresses.as_ref().is_some_and(|finding| finding.severity == Severity::Serious);
    let refuses_writes = others.iter().any(|finding| matches!(finding.fault, Fault::WritesRefused(_)));
    for Finding { advice, .. } in &mut others {
        *advice = Advice::Wait(match advice {
            _ if advice.must_wait(snapshot) => Obstacle::MissingNodes,
            _ if awaits_rejoin && advice.needs_all_nodes() => Obstacle::WrongAddresses,
            Advice::Rebalance(_) | Advice::AddMaster if refuses_writes => Obstacle::RefusedWrites,
            _ => continue,
        });
    }
    let mut findings =
        Vec::from_iter(unread::findings(snapshot).into_iter().chain(wrong_addresses).chain(others));
    allow_for_other_run(snapshot, &mut findings);
    findings.splice(..0, snapshot.twins.iter().map(Finding::of_twins));
    findings.sort_by_key(|finding| Reverse(finding.severity));
    findings.into_iter().map(|finding| finding.checked(snapshot)).collect()
}

/// The findings of `ok-to-stop`. `host` is the name by which the nodes were chosen, if they are all of a host's.
pub fn of_stop(snapshot: &Snapshot, nodes: &[NodeId], host: Option<&str>) -> Vec<Finding> {
    let findings =
        against_stopping(snapshot, nodes, host).into_iter().map(|finding| finding.checked(snapshot));
    snapshot.twins.iter().map(Finding::of_twins).chain(findings).collect()
}

/// Reports a run that is changing the cluster, in place of what every move causes while it lasts.
fn allow_for_other_run(snapshot: &Snapshot, findings: &mut Vec<Finding>) {
    let Some(run) = &snapshot.other_run else { return };
    // The nodes are not read at one moment, so a slot that is being handed over can seem to have no owner.
    let bound: SlotSet =
        snapshot.members.iter().flat_map(|member| member.view.nodes()).map(|entry| &entry.slots).collect();
    findings.retain(|finding| !finding.fault.comes_with_a_move() || bound != SlotSet::all());
    for finding in findings.iter_mut().filter(|finding| finding.advice.is_planned()) {
        finding.advice = Advice::Wait(Obstacle::OtherRun);
    }
    findings.insert(0, Finding::warning(Fault::OtherRun(run.clone()), [], Advice::ByHand));
}
