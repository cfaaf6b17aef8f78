//! Findings about nodes that we could not read, or that the cluster has lost or half forgotten.

use std::collections::BTreeSet;

use super::{Examination, Finding, Remedy};
use crate::plan::abandon;
use crate::topology::{Absent, Contact, Link, Member, NodeId, State};

/// How much longer than its master has been silent a replica's link may have been down.
const LINK_SLACK_SECONDS: u64 = 2;

pub fn findings(case: &Examination) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let mut absent: Vec<&Absent> = snapshot.absent.iter().collect();
    // A replica is promoted before anything is given up, and before any node is removed.
    absent.sort_by_key(|absent| (snapshot.replicas_of(absent.id()).next().is_none(), absent.id()));
    let mut findings = Vec::from_iter(no_majority(case));
    findings.extend(absent.into_iter().map(|absent| of_absent(case, absent)));
    findings.extend(snapshot.shunned().map(|(id, peer)| {
        let what =
            format!("Node {} answers us, but {} has lost it.", snapshot.label(id), snapshot.label(peer));
        Finding::warning("cut-off", vec![id], what, open_the_bus()).serious_if(owns_slots(case, id))
    }));
    findings.extend(half_forgotten(case));
    findings
}

/// What a removed node lists is not the cluster, so nothing else is judged from there.
pub fn removed_entry(case: &Examination) -> Option<Finding> {
    let (entry, other) = (case.snapshot.members.first()?, case.snapshot.member_that_removed_entry()?);
    let what = format!("Node {} was removed from this cluster, and still lists its nodes.", entry.address);
    let advice = "To use it again, run CLUSTER RESET on it, then add-node. Look from a node of the cluster";
    let remedy = Remedy { entry: Some(other.address.clone()), ..Remedy::new(advice, "doctor", &[]) };
    Some(Finding::serious("forgotten-node", vec![entry.id()], what, remedy))
}

fn owns_slots(case: &Examination, id: NodeId) -> bool {
    let own = case.snapshot.member(id).map(|member| member.slots().clone());
    !own.unwrap_or_else(|| case.snapshot.slots_left_with(id)).is_empty()
}

fn open_the_bus() -> Remedy {
    Remedy::look_again(
        "If it has just come back, wait. Otherwise open the cluster bus between it and the others",
    )
}

fn no_majority(case: &Examination) -> Option<Finding> {
    let snapshot = &case.snapshot;
    let unknown = snapshot.absent.iter().filter(|absent| snapshot.state_of(absent) == State::Unknown);
    let nodes: Vec<NodeId> = unknown.map(Absent::id).collect();
    let what = "We reach no majority of the masters. The others may be down, at new addresses, or serving \
                clients beyond a partition."
        .to_owned();
    let remedy = match case.may_have_moved {
        true => Remedy::new(
            "Start any that are down. If they run at new addresses, give those for NODE_ADDRS",
            "rejoin",
            &["NODE_ADDRS"],
        ),
        false => Remedy::look_again(
            "Change nothing from here. Run doctor near the other nodes, mend the network, or start them",
        ),
    };
    (!nodes.is_empty()).then(|| Finding::serious("no-majority", nodes, what, remedy))
}

fn of_absent(case: &Examination, absent: &Absent) -> Finding {
    let (snapshot, id) = (&case.snapshot, absent.id());
    let (state, label, slots) =
        (snapshot.state_of(absent), snapshot.label(id), snapshot.slots_left_with(id).len());
    let is_listed_by_all = snapshot.insiders().all(|member| member.view.get(id).is_some());
    let lost = match (slots, is_listed_by_all) {
        (1.., _) => "master-down",
        (0, true) => "failed-node",
        (0, false) => "forgotten-node",
    };
    let (kind, remedy) = match state {
        State::Refusing if absent.contact == Contact::RefusesTls => (
            "login-refused",
            Remedy::look_again("Give it a certificate that we trust, and have it trust ours"),
        ),
        State::Refusing if absent.contact == Contact::Refuses => {
            ("login-refused", Remedy::look_again("See its answer above, and remove the cause"))
        }
        State::Refusing => (
            "login-refused",
            Remedy::look_again("Use a login that every node accepts, or give this user its rights there"),
        ),
        State::Loading => ("node-loading", Remedy::look_again("Wait until it has loaded")),
        State::Busy => (
            "node-busy",
            Remedy::call_on(
                "Wait, or end the script; one that has written is left running",
                &label,
                &["script", "kill"],
            ),
        ),
        State::CutOff => ("cut-off", open_the_bus()),
        State::OutOfReach => (
            "out-of-reach",
            Remedy::look_again(&format!(
                "Through a tunnel or NAT, add --map {label}=HOST:PORT; or run this nearer to it"
            )),
        ),
        State::Suspected => {
            (lost, Remedy::look_again("Start it, or give the cluster its node timeout to decide"))
        }
        State::Unknown => (lost, Remedy::look_again("Find out whether it runs, and start it if not")),
        State::Failed if slots > 0 => (lost, replace_master(case, absent)),
        State::Failed => (lost, remove(case, absent)),
    };
    let (role, stake) = match (slots, state) {
        (0, _) => ("Node", String::new()),
        (_, State::Failed) => ("Master", format!(" Nobody serves its {slots} slots.")),
        _ => ("Master", format!(" It has {slots} slots.")),
    };
    let what = format!("{role} {label} {}.{stake}", snapshot.describe(absent));
    // With a master unread, we cannot say that clients are served.
    Finding::warning(kind, vec![id], what, remedy).serious_if(slots > 0)
}

fn bring_back(absent: &Absent) -> &'static str {
    match absent.contact {
        Contact::Silent => "Wake or restart it, which loses nothing",
        Contact::NoRoute => "Start it or mend its network, which loses nothing",
        Contact::Replaced | Contact::NoAddress => {
            "Find it and run rejoin, which loses nothing; if it only lost its nodes.conf, save its keys with backup"
        }
        _ => "Start it, which loses nothing",
    }
}

/// For a master that the majority holds failed.
fn replace_master(case: &Examination, master: &Absent) -> Remedy {
    let (snapshot, id, first) = (&case.snapshot, master.id(), bring_back(master));
    let synced: Vec<&Member> = snapshot
        .replicas_of(id)
        .filter(|replica| case.links.get(&replica.id()).is_some_and(Link::has_synced))
        .collect();
    let may_have_moved =
        abandon::stakeholders(snapshot).any(|absent| !was_heard_since_start(case, absent.id()));
    let is_gone = master.has_left_its_address() && was_heard_since_start(case, id);
    if snapshot.shunned().next().is_some() {
        Remedy::look_again(&format!("{first}. No replica is promoted while the other nodes are split"))
    } else if synced.iter().any(|replica| is_gone || was_linked_to_the_end(case, replica, id)) {
        let advice =
            format!("{first}. Or promote its replica, which discards the writes that had not reached it");
        Remedy::new(advice, "failover", &[id.as_str(), "--allow", "dead-master"])
    } else if !abandon::is_advisable(snapshot) {
        Remedy::look_again(&format!(
            "{first}. Its keys may well exist, so nothing here offers to give them up"
        ))
    } else if may_have_moved {
        Remedy::look_again(&format!(
            "{first}. No node has heard from its shard since that node started, so if it runs at a new address, give that to rejoin"
        ))
    } else if snapshot.replicas_of(id).next().is_some() {
        let advice = format!(
            "{first}. Or promote its replica, which has yet to sync: that may discard all of its keys"
        );
        Remedy::new(advice, "failover", &[id.as_str(), "--takeover"])
    } else {
        let advice = format!("{first}. Or give its slots away, which discards all of their keys");
        Remedy::new(advice, "fix", &["--fix-with-unreachable-masters"])
    }
}

/// A node that restarted at a new address tells the others, unless they have moved too.
fn was_heard_since_start(case: &Examination, id: NodeId) -> bool {
    case.members_with_vitals().any(|(member, vitals)| {
        member.view.get(id).zip(vitals.started_by).is_some_and(|(entry, start)| entry.pong_received > start)
    })
}

fn was_linked_to_the_end(case: &Examination, replica: &Member, master: NodeId) -> bool {
    let now = replica.view.peers().map(|peer| peer.pong_received).max().unwrap_or(0);
    let silence = now.saturating_sub(case.snapshot.last_pong(master)) / 1000;
    let vitals = case.vitals.get(&replica.id());
    vitals.is_some_and(|vitals| {
        vitals.link_down_seconds.is_none_or(|down| down <= silence + LINK_SLACK_SECONDS)
    })
}

/// For a node without slots that the majority holds failed.
fn remove(case: &Examination, absent: &Absent) -> Remedy {
    let advice = format!("{}. Or remove it, which discards its copy of the keys", bring_back(absent));
    let removal = Remedy::new(advice, "del-node", &[absent.id().as_str()]);
    if case.must_wait(&removal) {
        Remedy::look_again(bring_back(absent))
    } else if absent.has_left_its_address() {
        removal
    } else {
        Remedy::look_again(&format!(
            "{}. Only if it is gone for good, remove it with del-node",
            bring_back(absent)
        ))
    }
}

/// Members that only part of the cluster lists, and members that know nothing of the cluster.
fn half_forgotten(case: &Examination) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let insiders: BTreeSet<NodeId> = snapshot.insiders().map(Member::id).collect();
    let finding = |member: &Member| {
        let (id, label) = (member.id(), member.address.to_string());
        let knowers = snapshot.insiders().filter(|peer| peer.view.get(id).is_some()).count();
        let forget = ["cluster", "forget", id.as_str()];
        let (what, remedy) = if !insiders.contains(&id) {
            let what = format!("Node {label} is listed here, but knows none of this cluster's nodes.");
            (
                what,
                Remedy::new(
                    "It was reset, or has joined another cluster. Have this one forget it",
                    "call",
                    &forget,
                ),
            )
        } else if knowers < insiders.len() {
            let what = format!("Node {label} is listed by only {knowers} of {} nodes.", insiders.len());
            let remedy = match knowers * 2 > insiders.len() || !member.slots().is_empty() {
                true => Remedy::new(
                    "Unless it is to be removed with del-node, introduce it again",
                    "rejoin",
                    &[&label],
                ),
                false => Remedy::new(
                    "If it has just joined, wait. If it was removed, stop it, and run",
                    "call",
                    &forget,
                ),
            };
            (what, remedy)
        } else {
            return None;
        };
        let remedy = if case.must_wait(&remedy) {
            Remedy::look_again("First deal with the other nodes")
        } else {
            remedy
        };
        Some(Finding::warning("forgotten-node", vec![id], what, remedy))
    };
    snapshot.members.iter().filter_map(finding).collect()
}
