//! Findings about whether clients are served now, and would be after a restart.

use std::collections::BTreeSet;

use super::{Examination, Finding};
use crate::error::Suggestion;
use crate::topology::{Health, Member, NodeId, Vitals, Writes};

pub fn findings(case: &Examination) -> Vec<Finding> {
    let mut findings = Vec::from_iter(cluster_down(case));
    let owners = case.members_with_vitals().filter(|(member, _)| !member.slots().is_empty());
    findings.extend(owners.filter_map(|(master, vitals)| refused_writes(master, vitals)));
    findings.extend(no_persistence(case));
    findings.extend(not_checked(case));
    findings
}

fn nodes_where(case: &Examination, holds: impl Fn(&Member, &Vitals) -> bool) -> Vec<NodeId> {
    case.members_with_vitals()
        .filter(|(member, vitals)| holds(member, vitals))
        .map(|(member, _)| member.id())
        .collect()
}

pub fn wrong_addresses(case: &Examination) -> Option<Finding> {
    let snapshot = &case.snapshot;
    // Without a majority, that finding says all there is to say about addresses.
    if !snapshot.has_majority() {
        return None;
    }
    let listed: BTreeSet<NodeId> = snapshot.stale_entries().iter().map(|stale| stale.subject).collect();
    let faults = [
        (Vec::from_iter(listed), "listed by other nodes at an old address or none"),
        (case.misannounced.clone(), "giving clients an address that does not lead to it"),
        (case.misdirected.clone(), "dialling its master at an old address"),
    ];
    let faults: Vec<_> = faults.into_iter().filter(|(nodes, _)| !nodes.is_empty()).collect();
    let nodes: BTreeSet<NodeId> = faults.iter().flat_map(|(nodes, _)| nodes).copied().collect();
    let sentences: Vec<String> =
        faults.iter().map(|(nodes, fault)| format!("{} is {fault}.", case.labels(nodes))).collect();
    let addresses: Vec<String> = nodes.iter().map(|&id| snapshot.label(id)).collect();
    let advice = "Correct any cluster-announce-ip that is old, or missing behind NAT. Introduce the nodes where they are now";
    let remedy = Suggestion::new(advice, "rejoin", &addresses.iter().map(String::as_str).collect::<Vec<_>>());
    let remedy = match snapshot.absent_holders().is_empty() && snapshot.lost_by_peers().next().is_none() {
        true => remedy,
        false => Suggestion::look_again("First deal with the nodes that are missing"),
    };
    let is_owner = |id: &NodeId| snapshot.member(*id).is_some_and(|member| !member.slots().is_empty());
    let is_serious = nodes.iter().any(is_owner) || !case.misdirected.is_empty();
    (!nodes.is_empty()).then(|| {
        Finding::warning(
            "wrong-address",
            Vec::from_iter(nodes),
            format!("Node {}", sentences.join(" Node ")),
            remedy,
        )
        .serious_if(is_serious)
    })
}

/// The finding for nodes that answer CLUSTERDOWN. Slots without an owner explain it, and have findings of
/// their own.
fn cluster_down(case: &Examination) -> Option<Finding> {
    let is_insider = |member: &Member| case.snapshot.insiders().any(|insider| insider.id() == member.id());
    let down = nodes_where(case, |member, vitals| vitals.is_serving == Some(false) && is_insider(member));
    (!down.is_empty() && Health::of(&case.snapshot).uncovered.is_empty()).then(|| {
        let what = format!("Clients get CLUSTERDOWN from {}.", case.labels(&down));
        let step = "After a restart, wait a few seconds. Otherwise open the cluster bus to the masters";
        Finding::serious("cluster-down", down, what, Suggestion::look_again(step))
    })
}

pub fn save_again(node: &Member) -> Suggestion {
    let advice = "Its log has the cause, mostly a full disk. After fixing that, have it save";
    Suggestion::call_on(advice, &node.address.to_string(), &["bgsave"])
}

fn refused_writes(master: &Member, vitals: &Vitals) -> Option<Finding> {
    let (why, remedy) = match vitals.writes {
        Writes::CannotSave => ("MISCONF: it cannot save to its disk", save_again(master)),
        Writes::TooFewReplicas => (
            "NOREPLICAS: it has fewer replicas online than min-replicas-to-write",
            Suggestion::look_again("Bring its replicas online, or lower that setting"),
        ),
        Writes::Taken | Writes::Unknown => return None,
    };
    let what = format!("Master {} answers every write with {why}.", master.address);
    Some(Finding::serious("writes-refused", vec![master.id()], what, remedy))
}

fn no_persistence(case: &Examination) -> Option<Finding> {
    let is_in_shard = |member: &Member| !member.slots().is_empty() || !member.is_master();
    let nodes =
        nodes_where(case, |member, vitals| vitals.is_persistent == Some(false) && is_in_shard(member));
    (!nodes.is_empty()).then(|| {
        let what = format!(
            "There is no persistence on {}. A master that restarts quickly comes back empty, and empties its replicas.",
            case.labels(&nodes)
        );
        let advice = "For a cache, add --ignore no-persistence. Otherwise set appendonly in the configuration files, and now";
        let words = ["config", "set", "appendonly", "yes"];
        let remedy = match nodes.len() == case.snapshot.members.len() + case.snapshot.absent.len() {
            true => Suggestion::new(advice, "call", &words),
            false => Suggestion::call_on(advice, &case.address_list(&nodes), &words),
        };
        Finding::warning("no-persistence", nodes, what, remedy)
    })
}

/// What a node would not tell, with the commands that would have told it.
fn unknowns(member: &Member, vitals: &Vitals) -> Vec<&'static str> {
    let unknowns = [
        (vitals.writes == Writes::Unknown, "writes (CONFIG GET)"),
        (vitals.is_persistent.is_none(), "persistence (CONFIG GET)"),
        (vitals.asks_for_login && vitals.master_login.is_none(), "masterauth (CONFIG GET)"),
        (member.is_master() && vitals.hides_jobs, "atomic migrations (CLUSTER MIGRATION, GETSLOTMIGRATIONS)"),
        (vitals.settings.is_none(), "settings (CONFIG GET)"),
        (vitals.users.is_none(), "users (ACL LIST)"),
        (vitals.is_serving.is_none(), "cluster state (CLUSTER INFO)"),
        (
            member.is_master() && vitals.stray_keys.is_none(),
            "stray keys (CLUSTER COUNTKEYSINSLOT, SLOT-STATS)",
        ),
        (member.is_master() && vitals.libraries.is_none(), "functions (FUNCTION LIST)"),
    ];
    unknowns.into_iter().filter(|&(is_unknown, _)| is_unknown).map(|(_, what)| what).collect()
}

fn not_checked(case: &Examination) -> Option<Finding> {
    let (mut nodes, mut subjects) = (Vec::new(), BTreeSet::new());
    for member in &case.snapshot.members {
        let unknown =
            case.vitals.get(&member.id()).map_or(vec!["anything (INFO)"], |vitals| unknowns(member, vitals));
        nodes.extend((!unknown.is_empty()).then_some(member.id()));
        subjects.extend(unknown);
    }
    (!nodes.is_empty()).then(|| {
        let what =
            format!("Could not check {} on {}.", Vec::from_iter(subjects).join(", "), case.labels(&nodes));
        Finding::warning(
            "not-checked",
            nodes,
            what,
            Suggestion::look_again("Use a login that may run those commands"),
        )
    })
}
