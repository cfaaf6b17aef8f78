//! Findings about keys, memory, slots and settings.

use std::collections::{BTreeMap, BTreeSet};

use super::{Fault, Finding, Skew};
use crate::plan::repair::rounds;
use crate::rules::{Advice, Spreading};
use crate::topology::{Libraries, Member, NodeId, Snapshot, Vitals};

/// The fullest master against the mean, and the least excess that is worth a move.
const SKEW: f64 = 1.25;
const LEAST_EXCESS_KEYS: f64 = 500.0;
const LEAST_EXCESS_BYTES: f64 = (4 << 20) as f64;
/// Parts of maxmemory, in percent.
const MEMORY_WARNING: u64 = 80;
const MEMORY_SERIOUS: u64 = 90;
/// Every master that is added leaves a few more ranges, which is no trouble.
const MOST_RANGES_PER_MASTER: usize = 5;

pub fn findings(snapshot: &Snapshot) -> Vec<Finding> {
    let mut findings = Vec::from_iter(snapshot.masters().filter_map(stray_keys));
    findings.extend(snapshot.with_vitals().filter_map(|(member, vitals)| memory(member, vitals)));
    if let Some((master, skew)) = skew(snapshot, LEAST_EXCESS_KEYS, |vitals| vitals.keys) {
        findings.push(Finding::warning(Fault::KeySkew(skew), [master], Advice::Rebalance(Spreading::Keys)));
    }
    if let Some((master, skew)) = skew(snapshot, LEAST_EXCESS_BYTES, |vitals| vitals.data_bytes) {
        findings.push(Finding::warning(
            Fault::MemorySkew(skew),
            [master],
            Advice::Rebalance(Spreading::Memory),
        ));
    }
    let (masters, ranges) =
        (snapshot.owners().count(), snapshot.owners().map(|it| it.slots().ranges().count()).sum());
    if ranges > masters * MOST_RANGES_PER_MASTER {
        findings.push(Finding::warning(
            Fault::FragmentedSlots { masters, ranges },
            [],
            Advice::Rebalance(Spreading::Ranges),
        ));
    }
    if let Some((usual, others)) = drift(snapshot, |_, vitals| Some(&vitals.format.release)) {
        let fault = |own: &String| Fault::VersionDrift { usual: usual.clone(), own: own.clone() };
        findings.extend(
            others.into_iter().map(|(own, nodes)| Finding::warning(fault(own), nodes, Advice::ByHand)),
        );
    }
    findings.extend(timeouts(snapshot));
    findings.extend(functions(snapshot));
    findings
}

fn stray_keys(master: &Member) -> Option<Finding> {
    let (keys, slots) = master.stray_keys().ok().filter(|&(keys, _)| keys > 0)?;
    Some(Finding::serious(
        Fault::StrayKeys { keys, slots: slots.len() },
        [master.id()],
        Advice::GatherStrayKeys,
    ))
}

fn memory(member: &Member, vitals: &Vitals) -> Option<Finding> {
    let limit_bytes = vitals.limit_bytes?;
    let percent = vitals
        .used_bytes
        .saturating_mul(100)
        .checked_div(limit_bytes)
        .filter(|&percent| percent >= MEMORY_WARNING)?;
    // A cache goes on serving at its limit, and a replica ignores its own until it is promoted.
    let is_serious = percent >= MEMORY_SERIOUS && member.is_master() && !vitals.evicts_any_key();
    Some(
        Finding::warning(Fault::MemoryNearLimit { percent, limit_bytes }, [member.id()], Advice::AddMaster)
            .serious_if(is_serious),
    )
}

/// The fullest master, if it stands out.
fn skew(snapshot: &Snapshot, least_excess: f64, load: fn(&Vitals) -> u64) -> Option<(NodeId, Skew)> {
    let loads = Vec::from_iter(
        snapshot.with_vitals().filter(|(it, _)| it.has_slots()).map(|(it, vitals)| (it.id(), load(vitals))),
    );
    let &(fullest, most) = loads.iter().max_by_key(|(_, load)| load)?;
    let mean = loads.iter().map(|&(_, load)| load as f64).sum::<f64>() / loads.len() as f64;
    (most as f64 > (mean * SKEW).max(mean + least_excess))
        .then_some((fullest, Skew { most, mean: mean as u64 }))
}

/// The commonest value, and the nodes with each of the others. A node without a value is left out.
fn drift<'a, T: Ord>(
    snapshot: &'a Snapshot,
    value: impl Fn(&Member, &'a Vitals) -> Option<T>,
) -> Option<(T, BTreeMap<T, Vec<NodeId>>)> {
    let mut groups: BTreeMap<T, Vec<NodeId>> = BTreeMap::new();
    for (value, id) in
        snapshot.with_vitals().filter_map(|(member, vitals)| Some((value(member, vitals)?, member.id())))
    {
        groups.entry(value).or_default().push(id);
    }
    let most = groups.values().map(Vec::len).max()?;
    let (usual, _) = groups.extract_if(.., |_, nodes| nodes.len() == most).next()?;
    (!groups.is_empty()).then_some((usual, groups))
}

fn timeouts(snapshot: &Snapshot) -> Option<Finding> {
    let raised = rounds::raised_timeouts(snapshot);
    if !raised.is_empty() {
        return Some(Finding::warning(Fault::TimeoutRaised, raised.into_keys(), Advice::Fix));
    }
    let (usual, others) = drift(snapshot, |_, vitals| vitals.node_timeout.ok())?;
    Some(Finding::warning(
        Fault::TimeoutDrift { usual },
        others.into_values().flatten(),
        Advice::SetTimeout(usual),
    ))
}

fn functions(snapshot: &Snapshot) -> Vec<Finding> {
    fn libraries<'a>(member: &Member, vitals: &'a Vitals) -> Option<&'a Libraries> {
        vitals.libraries.as_ref().ok().filter(|_| member.is_master() && vitals.has_functions)
    }
    let all = snapshot.with_vitals().filter_map(|(member, vitals)| libraries(member, vitals));
    let finding = |name: &Vec<u8>| {
        let (_, others) = drift(snapshot, |member, vitals| Some(libraries(member, vitals)?.get(name)))?;
        Some(Finding::warning(
            Fault::FunctionDrift { library: name.clone() },
            others.into_values().flatten(),
            Advice::ByHand,
        ))
    };
    BTreeSet::from_iter(all.flat_map(Libraries::keys)).into_iter().filter_map(finding).collect()
}
