//! Findings about whether clients are served now, and would be after a restart.

use super::{Fault, Finding};
use crate::rules::{Advice, Obstacle};
use crate::topology::{Health, Member, Snapshot, Topic, Unchecked, Unknown, Vitals, Writes, known};

pub fn findings(snapshot: &Snapshot) -> Vec<Finding> {
    let nodes_where = |holds: &dyn Fn(&Member, &Vitals) -> bool| {
        Vec::from_iter(
            snapshot
                .with_vitals()
                .filter(|(member, vitals)| holds(member, vitals))
                .map(|(member, _)| member.id()),
        )
    };
    let mut findings = Vec::from_iter(failed_check(snapshot));

    // Slots without an owner explain CLUSTERDOWN, and have findings of their own.
    let is_insider = |member: &Member| snapshot.insiders().any(|insider| insider.id() == member.id());
    let down = nodes_where(&|member, vitals| vitals.is_serving == Ok(false) && is_insider(member));
    if !down.is_empty() && snapshot.uncovered().is_empty() {
        findings.push(Finding::serious(Fault::ClusterDown, down, Advice::ByHand));
    }
    for (master, vitals) in snapshot.with_vitals().filter(|(member, _)| member.has_slots()) {
        if matches!(vitals.writes, Writes::CannotSave | Writes::TooFewReplicas) {
            findings.push(Finding::serious(
                Fault::WritesRefused(vitals.writes),
                [master.id()],
                Advice::ByHand,
            ));
        }
    }
    let volatile = nodes_where(&|member, vitals| {
        vitals.is_persistent == Ok(false) && (member.has_slots() || !member.is_master())
    });
    findings.extend(
        (!volatile.is_empty()).then(|| Finding::warning(Fault::NoPersistence, volatile, Advice::ByHand)),
    );
    findings.extend(not_checked(snapshot));
    findings
}

/// Slots of a master that was not read have a finding of their own, with better advice than `fix`.
fn failed_check(snapshot: &Snapshot) -> Option<Finding> {
    let mut health = Health::of(snapshot);
    for absent in &snapshot.absent {
        health.uncovered = &health.uncovered - &snapshot.slots_left_with(absent.id());
    }
    (!health.is_good()).then(|| Finding::serious(Fault::CheckFails(Box::new(health)), [], Advice::Fix))
}

pub fn wrong_addresses(snapshot: &Snapshot) -> Option<Finding> {
    let misplaced = snapshot.misplaced();
    // Without a majority, that finding says all there is to say about addresses.
    let nodes = Some(misplaced.nodes()).filter(|nodes| !nodes.is_empty() && snapshot.has_majority())?;
    let advice = match snapshot.absent_holders().is_empty() && !snapshot.is_split() {
        true => Advice::Rejoin(nodes.clone()),
        false => Advice::Wait(Obstacle::MissingNodes),
    };
    let is_serious =
        nodes.iter().any(|&id| !snapshot.slots_of(id).is_empty()) || !misplaced.dialling.is_empty();
    Some(Finding::warning(Fault::WrongAddresses(misplaced), nodes, advice).serious_if(is_serious))
}

/// What a node would not tell.
fn unchecked(member: &Member) -> Unchecked {
    let vitals = match member.vitals() {
        Ok(vitals) => vitals,
        Err(why) => return Unchecked::from([(Topic::Anything, why)]),
    };
    let of_master = |why: Option<Unknown>| why.filter(|_| member.is_master());
    let reasons = [
        (Topic::Writes, vitals.writes.known().err()),
        (Topic::Persistence, vitals.is_persistent.err()),
        (Topic::MasterLogin, known(&vitals.master_login).err().filter(|_| vitals.asks_for_login)),
        (Topic::Jobs, of_master(vitals.lists_jobs.err())),
        (Topic::Settings, known(&vitals.settings).err()),
        (Topic::Users, known(&vitals.users).err()),
        (Topic::ClusterState, vitals.is_serving.err()),
        (Topic::StrayKeys, of_master(member.stray_keys().err())),
        (Topic::Libraries, of_master(known(&vitals.libraries).err())),
    ];
    reasons.into_iter().filter_map(|(topic, why)| Some((topic, why?))).collect()
}

fn not_checked(snapshot: &Snapshot) -> Option<Finding> {
    let all = snapshot.members.iter().map(|member| (member.id(), unchecked(member)));
    let (nodes, topics): (Vec<_>, Vec<_>) = all.filter(|(_, topics)| !topics.is_empty()).unzip();
    (!nodes.is_empty()).then(|| {
        Finding::warning(Fault::NotChecked(topics.into_iter().flatten().collect()), nodes, Advice::ByHand)
    })
}
