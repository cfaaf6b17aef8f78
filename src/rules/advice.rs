//! Keeps `doctor` from offering a command that the rules would refuse.

use super::check_plan;
use super::explain::first_step;
use crate::plan::diagnosis::{Examination, Finding};
use crate::plan::repair::coverage::Kind;
use crate::plan::repair::open_slots::Gather;
use crate::plan::repair::rejoin;
use crate::plan::roles::spread;
use crate::plan::{Move, Plan, Step};
use crate::topology::{Health, Member, NodeId, SlotSet};

/// Replaces each command that would be refused by the step that must come before it.
pub fn allowed_advice(case: &Examination, mut findings: Vec<Finding>) -> Vec<Finding> {
    for finding in &mut findings {
        if let Some(violation) = check_plan(case, &plan_of(case, finding)).violations.first() {
            finding.remedy = first_step(case, violation);
        }
    }
    findings
}

/// The steps that a finding's command would take, as far as they are known without planning all of its moves.
fn plan_of(case: &Examination, finding: &Finding) -> Plan {
    let snapshot = &case.snapshot;
    let step = |source: NodeId, target: NodeId, slots: SlotSet| Move { source, target, slots };
    let steps = match (finding.remedy.subcommand, finding.nodes.first().copied()) {
        ("doctor" | "call", _) => Vec::new(),
        ("fix", _) => repairs(case),
        ("rejoin", _) => rejoin::plan(snapshot, &rejoin::rescues(snapshot, &case.ahead)).0,
        ("del-node", Some(node)) => vec![Step::Forget { node, resyncs: Vec::new() }],
        ("copy-config", Some(to)) => {
            let masterauth = finding.remedy.words.iter().any(|word| word == "masterauth");
            vec![Step::CopyConfig { from: to, to, users: None, masterauth, functions: false }]
        }
        ("spread-replicas", _) => {
            let spread = spread::of(snapshot, &case.links, &case.places);
            spread
                .steps
                .into_iter()
                .chain(spread.blocked)
                .map(|resync| Step::Resync { resync, may_leave_gap: true })
                .collect()
        }
        // Any master may give or receive, and a ring has each do both.
        ("rebalance", _) => {
            let owners = Vec::from_iter(snapshot.owners());
            let ring = owners.iter().zip(owners.iter().cycle().skip(1));
            Plan::moving(
                ring.map(|(source, target)| step(source.id(), target.id(), source.slots().clone())).collect(),
            )
            .0
        }
        _ => vec![Step::settle()],
    };
    Plan(steps)
}

fn repairs(case: &Examination) -> Vec<Step> {
    let (snapshot, uncovered) = (&case.snapshot, Health::of(&case.snapshot).uncovered);
    let mut steps = vec![Step::settle()];
    steps.extend((!uncovered.is_empty()).then(|| Step::Cover {
        kind: Kind::NoKeys,
        owners: snapshot.masters().map(|master| (master.id(), uncovered.clone())).collect(),
        promoted: Vec::new(),
    }));
    for holder in snapshot.masters() {
        let stray =
            case.vitals.get(&holder.id()).map(|vitals| vitals.stray_slots.clone()).unwrap_or_default();
        let held = &stray | &holder.own().importing.keys().copied().collect();
        for owner in snapshot.owners().filter(|owner| owner.id() != holder.id()) {
            let (slots, migrating) = (&held & owner.slots(), migrating_to(owner, holder.id()));
            let keys = Move { source: holder.id(), target: owner.id(), slots: &slots - &migrating };
            steps.extend((!keys.slots.is_empty()).then(|| Step::GatherKeys {
                open: SlotSet::default(),
                gather: Gather { keys, owner: owner.id() },
            }));
            let finish = Move { source: owner.id(), target: holder.id(), slots: &slots & &migrating };
            steps.extend(
                (!finish.slots.is_empty()).then(|| Step::MoveSlots { moves: vec![finish], leaving: None }),
            );
        }
    }
    steps
}

fn migrating_to(owner: &Member, target: NodeId) -> SlotSet {
    owner.own().migrating.iter().filter(|(_, to)| **to == target).map(|(&slot, _)| slot).collect()
}
