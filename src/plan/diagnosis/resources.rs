//! Findings about keys, memory, slots and settings.

use std::collections::{BTreeMap, BTreeSet};

use indicatif::{HumanBytes, HumanCount};

use super::{Examination, Finding, Severity};
use crate::error::Suggestion;
use crate::plan::slots::raised_timeout::replaced_by;
use crate::topology::{Member, NodeId, Vitals};

/// The fullest master against the mean, and the least excess that is worth a move.
const SKEW: f64 = 1.25;
const LEAST_EXCESS_KEYS: f64 = 500.0;
const LEAST_EXCESS_BYTES: f64 = (4 << 20) as f64;
/// Parts of maxmemory, in percent.
const MEMORY_WARNING: u64 = 80;
const MEMORY_SERIOUS: u64 = 90;
/// Every master that is added leaves a few more ranges, which is no trouble.
const MOST_RANGES_PER_MASTER: usize = 5;

pub fn findings(case: &Examination) -> Vec<Finding> {
    let nodes: Vec<(&Member, &Vitals)> = case.members_with_vitals().collect();
    let owners: Vec<_> = nodes.iter().copied().filter(|(member, _)| !member.slots().is_empty()).collect();
    let mut findings = Vec::new();
    findings.extend(nodes.iter().filter_map(|&(member, vitals)| stray_keys(member, vitals)));
    findings.extend(nodes.iter().filter_map(|&(member, vitals)| memory(member, vitals)));
    findings.extend(skew(
        &owners,
        ("key-skew", "keys", LEAST_EXCESS_KEYS),
        |vitals| vitals.keys,
        |keys| format!("{} keys", HumanCount(keys)),
    ));
    findings.extend(skew(
        &owners,
        ("memory-skew", "memory", LEAST_EXCESS_BYTES),
        |vitals| vitals.data_bytes,
        |bytes| HumanBytes(bytes).to_string(),
    ));
    findings.extend(fragments(case));
    findings.extend(versions(case, &nodes));
    findings.extend(raised_timeouts(case, &nodes).or_else(|| timeouts(case, &nodes)));
    findings.extend(functions(case, &nodes));
    findings
}

fn stray_keys(member: &Member, vitals: &Vitals) -> Option<Finding> {
    let slots =
        if vitals.stray_slots.is_empty() { String::new() } else { format!(" {}", vitals.stray_slots.len()) };
    vitals.stray_keys.filter(|&keys| keys > 0).map(|keys| Finding {
        kind: "stray-keys",
        severity: Severity::Serious,
        nodes: vec![member.id()],
        what: format!(
            "Master {} holds {} key(s) in{slots} slot(s) that it does not own; no client can read them.",
            member.address, keys
        ),
        remedy: Suggestion::new("Move them to their owners", "fix", &["--search-multiple-owners"]),
    })
}

fn memory(member: &Member, vitals: &Vitals) -> Option<Finding> {
    let limit = vitals.limit_bytes?;
    let percent = vitals.used_bytes.saturating_mul(100).checked_div(limit)?;
    (percent >= MEMORY_WARNING).then(|| Finding {
        kind: "memory-near-limit",
        // A cache goes on serving at its limit, and a replica ignores its own until it is promoted.
        severity: if percent >= MEMORY_SERIOUS
            && member.is_master()
            && !vitals.eviction_policy.starts_with("allkeys")
        {
            Severity::Serious
        } else {
            Severity::Warning
        },
        nodes: vec![member.id()],
        what: format!("Node {} uses {percent}% of its maxmemory of {}.", member.address, HumanBytes(limit)),
        remedy: Suggestion::new(
            "Raise its maxmemory, or start another master and give it a share",
            "add-node",
            &["--rebalance"],
        ),
    })
}

fn skew(
    owners: &[(&Member, &Vitals)],
    (kind, measure, least_excess): (&'static str, &str, f64),
    load: fn(&Vitals) -> u64,
    show: fn(u64) -> String,
) -> Option<Finding> {
    let (fullest, vitals) = owners.iter().max_by_key(|(_, vitals)| load(vitals))?;
    let mean = owners.iter().map(|(_, vitals)| load(vitals) as f64).sum::<f64>() / owners.len() as f64;
    let most = load(vitals);
    (most as f64 > (mean * SKEW).max(mean + least_excess)).then(|| {
        let what = format!(
            "Master {} holds {}, against a mean of {}.",
            fullest.address,
            show(most),
            show(mean as u64)
        );
        Finding::warning(
            kind,
            vec![fullest.id()],
            what,
            Suggestion::new("Unless that is meant, even it out", "rebalance", &["--by", measure]),
        )
    })
}

fn fragments(case: &Examination) -> Option<Finding> {
    let masters = case.snapshot.owners().count();
    let ranges: usize = case.snapshot.owners().map(|owner| owner.slots().ranges().count()).sum();
    (ranges > masters * MOST_RANGES_PER_MASTER).then(|| {
        let what =
            format!("The slots of {masters} masters lie in {ranges} ranges, which every client has to load.");
        Finding::warning(
            "fragmented-slots",
            Vec::new(),
            what,
            Suggestion::new("Give each master one range", "rebalance", &["--defrag"]),
        )
    })
}

/// The commonest value, and the nodes with each of the others.
fn drift<T: Ord>(values: impl Iterator<Item = (NodeId, T)>) -> Option<(T, BTreeMap<T, Vec<NodeId>>)> {
    let mut groups: BTreeMap<T, Vec<NodeId>> = BTreeMap::new();
    values.for_each(|(id, value)| groups.entry(value).or_default().push(id));
    let most = groups.values().map(Vec::len).max()?;
    let (usual, _) = groups.extract_if(.., |_, nodes| nodes.len() == most).next()?;
    (!groups.is_empty()).then_some((usual, groups))
}

fn versions(case: &Examination, nodes: &[(&Member, &Vitals)]) -> Vec<Finding> {
    let Some((usual, others)) =
        drift(nodes.iter().map(|(member, vitals)| (member.id(), &vitals.format.release)))
    else {
        return Vec::new();
    };
    let finding = |(version, nodes): (&String, Vec<NodeId>)| {
        let what = format!("Most nodes run {usual}, but {} run(s) {version}.", case.labels(&nodes));
        let advice = "Upgrade the older nodes, replicas first; failover --host moves the masters off a host";
        Finding::warning("version-drift", nodes, what, Suggestion::look_again(advice))
    };
    others.into_iter().map(finding).collect()
}

fn raised_timeouts(case: &Examination, nodes: &[(&Member, &Vitals)]) -> Option<Finding> {
    let is_raised = |(_, vitals): &&(&Member, &Vitals)| vitals.node_timeout.and_then(replaced_by).is_some();
    let nodes: Vec<NodeId> = nodes.iter().filter(is_raised).map(|(member, _)| member.id()).collect();
    let what = format!(
        "A move of a big key has raised cluster-node-timeout on {}, which delays any failover.",
        case.labels(&nodes)
    );
    let remedy = Suggestion::new("If that run has ended, put it back", "fix", &[]);
    (!nodes.is_empty()).then(|| Finding::warning("timeout-raised", nodes, what, remedy))
}

fn timeouts(case: &Examination, nodes: &[(&Member, &Vitals)]) -> Option<Finding> {
    let (usual, others) =
        drift(nodes.iter().filter_map(|(member, vitals)| Some((member.id(), vitals.node_timeout?))))?;
    let nodes: Vec<NodeId> = others.into_values().flatten().collect();
    let what =
        format!("Most nodes have a cluster-node-timeout of {usual} ms, but not {}.", case.labels(&nodes));
    Some(Finding::warning(
        "timeout-drift",
        nodes,
        what,
        Suggestion::new("Make them equal", "set-timeout", &[&usual.to_string()]),
    ))
}

fn functions(case: &Examination, nodes: &[(&Member, &Vitals)]) -> Vec<Finding> {
    let has_functions = |(member, vitals): &&(&Member, &Vitals)| member.is_master() && vitals.has_functions;
    let masters: Vec<_> = nodes
        .iter()
        .filter(has_functions)
        .filter_map(|(member, vitals)| Some((member.id(), vitals.libraries.as_ref()?)))
        .collect();
    let names: BTreeSet<&Vec<u8>> = masters.iter().flat_map(|(_, libraries)| libraries.keys()).collect();
    let finding = |name: &Vec<u8>| {
        let (_, others) = drift(masters.iter().map(|&(id, libraries)| (id, libraries.get(name))))?;
        let nodes: Vec<NodeId> = others.into_values().flatten().collect();
        let what = format!(
            "Function library {} is not the same on {} as on the other masters.",
            name.escape_ascii(),
            case.labels(&nodes)
        );
        let words = ["--only-masters", "-x", "function", "load", "replace"];
        Some(Finding::warning(
            "function-drift",
            nodes,
            what,
            Suggestion::new("Pipe its source into", "call", &words),
        ))
    };
    names.into_iter().filter_map(finding).collect()
}
