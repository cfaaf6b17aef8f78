//! Turns the decisions of `fix` into steps.

use super::abandon;
use super::coverage::{Group, Kind};
use super::open_slots::{Repair, Steps};
use super::ownership::{misbindings, surplus_claims};
use crate::error::{Code, Problem, Remedy, Result};
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Plan, Purpose, Step};
use crate::topology::{Health, NodeId, Snapshot};

/// Leaves each slot with at most one claimant. Once that holds, it corrects nodes that bind a slot to another.
pub fn settle_ownership(snapshot: &Snapshot) -> Plan {
    match surplus_claims(snapshot) {
        claims if claims.is_empty() => Plan(misbindings(snapshot).into_iter().map(Step::Rebind).collect()),
        claims => Plan(claims.into_iter().map(Step::ReleaseClaim).collect()),
    }
}

/// Covers one group of slots. `given_up` are the unread nodes that may hold their keys. An owner that is
/// a replica is promoted.
pub fn cover(snapshot: &Snapshot, kind: Kind, group: &Group, given_up: &[NodeId]) -> Plan {
    let promotion = |&replica: &NodeId| {
        Some(Promotion { replica, master: snapshot.member(replica)?.own().master?, mode: Mode::Takeover })
    };
    let promotions: Vec<Promotion> = group.owners.keys().filter_map(promotion).collect();
    let mut steps =
        Vec::from_iter((!given_up.is_empty()).then(|| Step::ConfirmStillDown { nodes: given_up.to_vec() }));
    steps.extend(promotions.iter().map(|&promotion| Step::Promote { promotion, purpose: Purpose::Cover }));
    steps.push(Step::Cover {
        kind,
        owners: group.owners.clone(),
        promoted: promotions.iter().map(|step| step.replica).collect(),
    });
    Plan(steps)
}

/// Closes open slots, and brings stray keys to their owners.
pub fn repair_slots(snapshot: &Snapshot, repairs: &[Repair]) -> Plan {
    let (Steps { close, reopen, gather, finish }, open) = (Steps::of(repairs), Health::of(snapshot).open);
    let mut steps: Vec<Step> =
        close.into_iter().map(|(node, slots)| Step::CloseSlots { node, slots }).collect();
    steps.extend(reopen.into_iter().map(Step::MarkImporting));
    steps.extend((!gather.is_empty()).then(Step::settle));
    steps.extend(
        gather.into_iter().map(|gather| Step::GatherKeys { open: &gather.keys.slots & &open, gather }),
    );
    steps.extend(Plan::moving(finish).0);
    Plan(steps)
}

/// Refuses once one of the nodes that are to be given up is back, or any other that may hold the keys.
pub fn require_still_down(snapshot: &Snapshot, given_up: &[NodeId]) -> Result<()> {
    let back = given_up.iter().copied().find(|&id| snapshot.member(id).is_some());
    back.or_else(|| abandon::living_key_holder(snapshot)).map_or(Ok(()), |id| {
        let what = snapshot
            .describe_reported_return(id)
            .unwrap_or_else(|| format!("Node {} has come back meanwhile.", snapshot.label(id)));
        Err(Problem::new(Code::ClusterChanged, what, Remedy::doctor("Run")))
    })
}
