//! Findings about whether each replica could take over from its master. `failover` asks the same.

use indicatif::HumanCount;

use super::differences::{self, copy};
use super::service::save_again;
use super::{Examination, Finding};
use crate::error::Suggestion;
use crate::plan::advice;
use crate::topology::{Duty, LinkState, MasterLogin, Member, MinReplicas, Vitals, Writes};

/// A node with what it told.
type Node<'a> = (&'a Member, &'a Vitals);

pub fn findings(case: &Examination) -> Vec<Finding> {
    let mut findings = Vec::new();
    for master in case.snapshot.owners() {
        findings.extend(failover_disabled(case, master));
        let shard = shard_of(case, master);
        let linked = shard.iter().filter(|node| has_link(case, node.0));
        findings.extend(linked.filter_map(|&node| master_login(case, node, &shard)));
    }
    for (replica, master) in
        case.members_with_vitals().filter_map(|replica| Some((replica, master_of(case, replica.0)?)))
    {
        findings.extend(takeover_risks(case, replica, master));
    }
    findings
}

pub fn objections(case: &Examination, replica: &Member) -> Vec<Finding> {
    let (Some(vitals), Some(master)) = (case.vitals.get(&replica.id()), master_of(case, replica)) else {
        return Vec::new();
    };
    let mut findings = takeover_risks(case, (replica, vitals), master);
    let comparison = case.compare(master.0.id(), replica.id(), Duty::BecomeMaster).unwrap_or_default();
    findings.extend(differences::of_replica(case, replica, master.0, &comparison.harmful));
    let others = shard_of(case, master.0)
        .into_iter()
        .filter(|other| other.0.id() != replica.id() && has_link(case, other.0));
    findings.extend(others.filter_map(|other| master_login(case, other, &[(replica, vitals)])));
    findings
}

/// Whether a replica has a link to its master. True for a master. A replica that has lost its link is
/// reported as broken, whatever the cause.
fn has_link(case: &Examination, node: &Member) -> bool {
    case.links.get(&node.id()).is_none_or(|link| link.state != LinkState::Down)
}

fn master_of<'a>(case: &'a Examination, replica: &Member) -> Option<Node<'a>> {
    let master = case.snapshot.member(replica.own().master?).filter(|master| master.is_master())?;
    Some((master, case.vitals.get(&master.id())?))
}

fn shard_of<'a>(case: &'a Examination, master: &Member) -> Vec<Node<'a>> {
    let is_in_shard = |(node, _): &Node| node.id() == master.id() || node.own().master == Some(master.id());
    case.members_with_vitals().filter(is_in_shard).collect()
}

fn failover_disabled(case: &Examination, master: &Member) -> Option<Finding> {
    let replicas = || case.snapshot.replicas_of(master.id());
    let has_unread = case.snapshot.absent_alive().any(|absent| absent.entry.master == Some(master.id()));
    let first = replicas()
        .next()
        .filter(|_| !has_unread && replicas().all(|replica| replica.own().never_fails_over()))?;
    let what = format!(
        "No replica of {} would take over by itself: each has cluster-replica-no-failover yes.",
        master.address
    );
    let words = ["config", "set", "cluster-slave-no-failover", "no"];
    let remedy =
        Suggestion::call_on("Unless you fail over by hand, allow it", &first.address.to_string(), &words);
    Some(Finding::serious("failover-disabled", vec![first.id()], what, remedy))
}

pub fn give_master_login(case: &Examination, node: &Member, leader: &Vitals) -> Suggestion {
    let shard = |member: &Member| member.own().master.unwrap_or(member.id());
    let mut mates =
        case.members_with_vitals().filter(|(mate, _)| shard(mate) == shard(node) && mate.id() != node.id());
    if mates.any(|(_, mate)| mate.asks_for_login != leader.asks_for_login) {
        return Suggestion::look_again(
            "Only some nodes of its shard need a password. Give them all the same",
        );
    }
    if !leader.asks_for_login {
        let words = ["config", "set", "masterauth", ""];
        return Suggestion::call_on("No password is needed, so clear it", &node.address.to_string(), &words);
    }
    let is_given = |vitals: &Vitals| matches!(vitals.master_login, Some(MasterLogin::Given { .. }));
    let donors =
        case.members_with_vitals().filter(|(_, it)| is_given(it) && leader.admits(it) != Some(false));
    match donors.min_by_key(|(donor, _)| shard(donor) != shard(node)) {
        Some((donor, _)) => copy("Give it the login that another node uses", donor, node, "masterauth"),
        None => Suggestion::call_on(
            "Pipe the password, without a newline, into",
            &node.address.to_string(),
            &["-x", "config", "set", "masterauth"],
        ),
    }
}

/// The finding for a node that could not log in to another of its shard. `leaders` are the nodes that it may
/// have to follow.
fn master_login(case: &Examination, (node, vitals): Node, leaders: &[Node]) -> Option<Finding> {
    let refuses = |(leader, theirs): &&Node| leader.id() != node.id() && theirs.admits(vitals) == Some(false);
    let (leader, theirs) = leaders.iter().find(refuses)?;
    let fault = match vitals.master_login {
        Some(MasterLogin::Missing) => "has no masterauth",
        _ => "has the wrong masterauth or masteruser",
    };
    let what = format!("Node {} {fault}, so it could not replicate from {}.", node.address, leader.address);
    Some(Finding::warning(
        "master-login-missing",
        vec![node.id()],
        what,
        give_master_login(case, node, theirs),
    ))
}

/// What would cost keys or clients if the replica took over.
fn takeover_risks(case: &Examination, (replica, own): Node, (master, theirs): Node) -> Vec<Finding> {
    let (nodes, node, of) = (vec![replica.id()], &replica.address, &master.address);
    let state = case.links.get(&replica.id()).map(|link| link.state);
    let mut findings = Vec::new();
    if own.format.reads(&theirs.format) == Some(false) {
        let what = format!(
            "Replica {node} runs {}, which cannot read the keys of {} on its master {of}. It would silently drop keys that are moved or imported there.",
            own.format.release, theirs.format.release
        );
        let remedy = Suggestion::look_again(&advice::for_older_reader(&own.format, &theirs.format));
        findings.push(Finding::warning("older-replica", nodes.clone(), what, remedy));
    }
    // The count of errors outlives a resync, and the two key counts are not from one moment.
    let missing = theirs.keys.saturating_sub(own.keys);
    if state == Some(LinkState::Current)
        && own.rejected_writes > 0
        && missing >= own.rejected_writes.min(theirs.keys / 100).max(1)
    {
        let what = format!(
            "Replica {node} counts as in sync, but rejected writes of {of}, and has {} keys fewer.",
            HumanCount(missing)
        );
        let remedy =
            Suggestion::look_again("Its log has the cause. Fix that, and restart it without its data files");
        findings.push(Finding::serious("replica-diverged", nodes.clone(), what, remedy));
    }
    if own.writes == Writes::CannotSave {
        let what = format!("Replica {node} cannot save to its disk, so as a master it would refuse writes.");
        findings.push(Finding::serious("replica-cannot-save", nodes.clone(), what, save_again(replica)));
    }
    let replicas = case.snapshot.replicas_of(master.id()).count() as u64;
    if let (MinReplicas::Needs(least), MinReplicas::Needs(now)) = (own.min_replicas, theirs.min_replicas)
        && least > replicas.max(now)
    {
        let what = format!(
            "Replica {node} has min-replicas-to-write {least}, so as a master with {replicas} replica(s) it would refuse writes."
        );
        let words = ["config", "set", "min-slaves-to-write", &now.to_string()];
        findings.push(Finding::warning(
            "settings-differ",
            nodes,
            what,
            Suggestion::call_on("Give it its master's value", &node.to_string(), &words),
        ));
    }
    findings
}
