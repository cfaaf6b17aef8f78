//! Findings about whether each replica could take over from its master. `failover` asks the same.

use indicatif::{HumanBytes, HumanCount};

use super::service::save_again;
use super::{Examination, Finding};
use crate::error::Suggestion;
use crate::topology::{LinkState, MasterLogin, Member, Vitals, Writes};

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
        findings.extend(differing_users(replica, master));
        findings.extend(differing_settings(replica, master));
    }
    findings
}

pub fn objections(case: &Examination, replica: &Member) -> Vec<Finding> {
    let (Some(vitals), Some(master)) = (case.vitals.get(&replica.id()), master_of(case, replica)) else {
        return Vec::new();
    };
    let mut findings = takeover_risks(case, (replica, vitals), master);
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

fn copy(advice: &str, from: &Member, to: &Member, what: &str) -> Suggestion {
    Suggestion::new(
        advice,
        "copy-config",
        &[what, "--from", &from.address.to_string(), "--to", &to.address.to_string()],
    )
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
            "Replica {node} runs {}, too old for {} on its master {of}. It would silently drop keys that are moved or imported there.",
            own.format.release, theirs.format.release
        );
        let remedy = Suggestion::look_again("Upgrade it before any reshard, import or failover");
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
    if let Some(limit) = own.limit_bytes.filter(|&limit| limit < own.used_bytes && is_smaller(own, theirs)) {
        let what = format!(
            "Replica {node} holds more than its maxmemory of {}, so as a master it would evict or refuse keys.",
            HumanBytes(limit)
        );
        findings.push(Finding::serious(
            "replica-too-small",
            nodes.clone(),
            what,
            match_limit(replica, theirs),
        ));
    }
    if let Some((held, wanted)) = own.users.as_ref().zip(theirs.users.as_ref()) {
        let lacking: Vec<&str> =
            wanted.keys().filter(|name| !held.contains_key(*name)).map(String::as_str).collect();
        if !lacking.is_empty() {
            let what =
                format!("Replica {node} lacks these ACL users of its master {of}: {}.", lacking.join(", "));
            let remedy =
                copy("Their clients could not log in after a failover. Copy them", master, replica, "users");
            findings.push(Finding::warning("users-missing", nodes, what, remedy));
        }
    }
    findings
}

fn is_smaller(replica: &Vitals, master: &Vitals) -> bool {
    replica.limit_bytes.unwrap_or(u64::MAX) < master.limit_bytes.unwrap_or(u64::MAX)
}

fn match_limit(replica: &Member, master: &Vitals) -> Suggestion {
    let words = ["config", "set", "maxmemory", &master.limit_bytes.unwrap_or(0).to_string()];
    Suggestion::call_on(
        "If its host has the memory, give it its master's limit",
        &replica.address.to_string(),
        &words,
    )
}

fn differing_users((replica, own): Node, (master, theirs): Node) -> Option<Finding> {
    // Each release words the same rights differently. Passwords and on/off read the same in all.
    let is_comparable = |rule: &&String| {
        // The default, which a server lists for some users and not for others.
        if *rule == "sanitize-payload" {
            return false;
        }
        own.format.release == theirs.format.release
            || rule.starts_with('#')
            || ["on", "nopass"].contains(&rule.as_str())
    };
    let essence = |rules: &'_ [String]| {
        rules.iter().filter(is_comparable).cloned().collect::<std::collections::BTreeSet<_>>()
    };
    let (held, wanted) = own.users.as_ref().zip(theirs.users.as_ref())?;
    let differs = |(name, rules): &(&String, &Vec<String>)| {
        held.get(*name).is_some_and(|own| essence(own) != essence(rules))
    };
    // Before 6.0 there is only a password, which copy-config cannot copy.
    let has_acls =
        [own, theirs].iter().all(|vitals| vitals.users.iter().flatten().any(|(_, rules)| rules.len() > 2));
    let names: Vec<&str> =
        wanted.iter().filter(|_| has_acls).filter(differs).map(|(name, _)| name.as_str()).collect();
    (!names.is_empty()).then(|| {
        let what = format!(
            "These ACL users have other rights or passwords on replica {} than on its master {}: {}.",
            replica.address,
            master.address,
            names.join(", ")
        );
        let remedy = copy("If the master's are the right ones, copy them", master, replica, "users");
        Finding::warning("users-differ", vec![replica.id()], what, remedy)
    })
}

fn differing_settings((replica, own): Node, (master, theirs): Node) -> Vec<Finding> {
    let finding = |setting: &str, [held, wanted]: [String; 2], remedy| {
        let (node, of) = (&replica.address, &master.address);
        let what = format!("Replica {node} has {setting} {held}, and its master {of} has {wanted}.");
        Finding::warning("settings-differ", vec![replica.id()], what, remedy)
    };
    let mut findings = Vec::new();
    let is_too_small = own.limit_bytes.is_some_and(|limit| limit < own.used_bytes) && is_smaller(own, theirs);
    if own.limit_bytes != theirs.limit_bytes && !is_too_small {
        let show = |vitals: &Vitals| {
            vitals.limit_bytes.map_or_else(|| "0".to_owned(), |limit| HumanBytes(limit).to_string())
        };
        findings.push(finding("maxmemory", [own, theirs].map(show), match_limit(replica, theirs)));
    }
    if own.eviction_policy != theirs.eviction_policy {
        let words = ["config", "set", "maxmemory-policy", &theirs.eviction_policy];
        let remedy = Suggestion::call_on("Give it its master's policy", &replica.address.to_string(), &words);
        findings.push(finding(
            "maxmemory-policy",
            [own, theirs].map(|vitals| vitals.eviction_policy.clone()),
            remedy,
        ));
    }
    findings
}
