//! Findings about what the cluster would survive.

use std::collections::{BTreeMap, BTreeSet};

use super::{Examination, Finding, Remedy, Severity};
use crate::plan::spread::{self, Spread};
use crate::topology::{Link, LinkState, Member, NodeId, Place};

pub fn findings(case: &Examination) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let owners: Vec<NodeId> = snapshot.owners().map(Member::id).collect();
    let spread = spread::of(snapshot, &case.links, &case.places);
    let mut findings = listed_nodes(case);
    findings.extend(snapshot.members.iter().filter_map(|member| replication(case, member)));
    let bare = owners.iter().filter(|&&master| snapshot.replicas_of(master).next().is_none());
    findings.extend(bare.map(|&master| Finding {
        kind: "no-replica",
        severity: Severity::Serious,
        nodes: vec![master],
        what: format!("Master {} has no replica.", snapshot.label(master)),
        remedy: give_replica(case, &spread, master),
    }));
    findings.extend(failure_domains(case, &spread, "host", |place| Some(&place.host)));
    findings.extend(failure_domains(case, &spread, "zone", |place| place.zone.as_ref()));
    findings
}

fn add_replica(case: &Examination, advice: &'static str, master: NodeId) -> Remedy {
    Remedy::new(advice, "add-node", &["--slave", "--master-id", &case.snapshot.label(master)])
}

fn give_replica(case: &Examination, spread: &Spread, master: NodeId) -> Remedy {
    if spread.steps.iter().any(|step| step.to == master) {
        Remedy::new("Move a replica over", "spread-replicas", &[])
    } else if spread.blocked.iter().any(|step| step.to == master) {
        Remedy::new(
            "Swap replicas, which leaves a master without one during each resync",
            "spread-replicas",
            &["--force"],
        )
    } else {
        add_replica(case, "Start a node elsewhere and add it", master)
    }
}

fn has_synced(case: &Examination, replica: &Member) -> bool {
    case.links.get(&replica.id()).is_some_and(Link::has_synced)
}

/// Nodes that are down, and nodes that only part of the cluster knows.
fn listed_nodes(case: &Examination) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let listed: BTreeSet<NodeId> =
        snapshot.members.iter().flat_map(|member| member.view.nodes()).map(|entry| entry.id).collect();
    let finding = |id: NodeId| {
        let (label, knowers) = (snapshot.label(id), snapshot.entries_about(id).count());
        let remove = |advice| Remedy::new(advice, "del-node", &[id.as_str()]);
        let (kind, severity, what, remedy) = match snapshot.member(id) {
            Some(_) if knowers == snapshot.members.len() => return None,
            None if !snapshot.slots_left_with(id).is_empty() => (
                "master-down",
                Severity::Serious,
                format!(
                    "Master {label} is down, and nobody serves its {} slots.",
                    snapshot.slots_left_with(id).len()
                ),
                match snapshot.replicas_of(id).map(|replica| has_synced(case, replica)).max() {
                    Some(true) => {
                        Remedy::new("Start it, or promote its replica", "failover", &[id.as_str(), "--force"])
                    }
                    Some(false) => Remedy::new(
                        "Start it, or promote its replica, which has yet to sync and may have no keys",
                        "failover",
                        &[id.as_str(), "--takeover"],
                    ),
                    None => Remedy::new(
                        "Start it, or give up its keys",
                        "fix",
                        &["--fix-with-unreachable-masters"],
                    ),
                },
            ),
            None if knowers == snapshot.members.len() => (
                "failed-node",
                Severity::Warning,
                format!("Node {label} is down and still listed."),
                remove("Start it, or remove it"),
            ),
            member => (
                "forgotten-node",
                Severity::Warning,
                format!("Node {label} is listed by only {knowers} of {} nodes.", snapshot.members.len()),
                match member.filter(|member| !member.slots().is_empty()) {
                    Some(owner) => Remedy::new(
                        "A minute after it was forgotten, introduce it again",
                        "call",
                        &["cluster", "meet", snapshot.host_of(owner), &owner.address.port.to_string()],
                    ),
                    None => remove("Unless it has only just joined, finish removing it"),
                },
            ),
        };
        Some(Finding { kind, severity, nodes: vec![id], what, remedy })
    };
    listed.into_iter().filter_map(finding).collect()
}

fn replication(case: &Examination, replica: &Member) -> Option<Finding> {
    let master = case.snapshot.member(replica.own().master?)?;
    let (node, of) = (&replica.address, &master.address);
    let (kind, severity, what, remedy) = match case.links.get(&replica.id())?.state {
        LinkState::Current => return None,
        LinkState::Behind { bytes } => (
            "replica-lagging",
            Severity::Warning,
            format!("Replica {node} is {bytes} bytes behind {of}."),
            add_replica(case, "If that lasts, replace it with a node that keeps up", master.id()),
        ),
        LinkState::Syncing => (
            "replica-syncing",
            Severity::Warning,
            format!("Replica {node} is still in a full sync from {of}."),
            Remedy::new("Give it time, then look again", "doctor", &[]),
        ),
        LinkState::Down => (
            "replication-broken",
            Severity::Serious,
            format!("Replica {node} has no link to its master {of}."),
            if case.has_login && case.vitals.get(&replica.id())?.lacks_master_login {
                Remedy::new(
                    "It has no password for its master. Give it one",
                    "call",
                    &["config", "set", "masterauth", "PASSWORD"],
                )
            } else {
                add_replica(case, "Its log has the cause. If that cannot be mended, replace it", master.id())
            },
        ),
    };
    Some(Finding { kind, severity, nodes: vec![replica.id()], what, remedy })
}

fn failure_domains(
    case: &Examination,
    spread: &Spread,
    noun: &str,
    domain_of: fn(&Place) -> Option<&String>,
) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let domain = |member: &Member| domain_of(case.places.of(member.id()));
    let mut domains: BTreeMap<&String, Vec<NodeId>> = BTreeMap::new();
    for member in &snapshot.members {
        let masters = domain(member).map(|name| domains.entry(name).or_default());
        masters
            .filter(|_| !member.slots().is_empty())
            .into_iter()
            .for_each(|masters| masters.push(member.id()));
    }
    if let Some((name, masters)) = domains.first_key_value().filter(|_| domains.len() == 1) {
        // A cluster on one machine is mostly a trial, and its owner knows.
        let remedy = Remedy::new("Start replicas elsewhere and add each", "add-node", &["--slave"]);
        let what = format!("All masters share {noun} {name}, and no other {noun} is known.");
        return vec![Finding {
            kind: "single-place",
            severity: Severity::Warning,
            nodes: masters.clone(),
            what,
            remedy,
        }];
    }
    let owners = snapshot.owners().count() + snapshot.absent_holders().len();
    let mut findings = Vec::new();
    for (&name, masters) in &domains {
        let is_inside = |member: &Member| domain(member) == Some(name);
        for &master in masters {
            let replicas: Vec<&Member> = snapshot.replicas_of(master).collect();
            let shares_host =
                |replica: &&Member| case.places.of(replica.id()).host == case.places.of(master).host;
            let is_reported = noun == "zone" && replicas.iter().all(shares_host);
            if !replicas.is_empty() && !is_reported && replicas.into_iter().all(is_inside) {
                findings.push(Finding {
                    kind: "shard-in-one-place",
                    severity: Severity::Serious,
                    nodes: vec![master],
                    what: format!(
                        "Losing {noun} {name} takes master {} and all of its replicas.",
                        snapshot.label(master)
                    ),
                    remedy: give_replica(case, spread, master),
                });
            }
        }
        if !masters.is_empty() && masters.len() * 2 >= owners {
            let has_room = |replica: &&Member| {
                domain(replica).is_none_or(|other| (domains[other].len() + 1) * 2 < owners)
            };
            let heir = masters.iter().flat_map(|&master| snapshot.replicas_of(master)).find(has_room);
            findings.push(Finding {
                kind: "majority-in-one-place",
                severity: Severity::Serious,
                nodes: masters.clone(),
                what: format!(
                    "Losing {noun} {name} takes {} of {owners} masters, so no replica could be elected.",
                    masters.len()
                ),
                remedy: match heir {
                    Some(heir) => Remedy::new("Move a master away", "failover", &[&heir.address.to_string()]),
                    None if owners < 3 => Remedy::new(
                        "Start a master in a third place, and give it a share",
                        "add-node",
                        &["--rebalance"],
                    ),
                    None => {
                        add_replica(case, "Add a replica in a third place, and fail over to it", masters[0])
                    }
                },
            });
        }
    }
    findings
}
