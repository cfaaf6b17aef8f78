//! Findings about nodes that we could not read, or that the cluster has lost or half forgotten.

use std::collections::BTreeSet;

use super::{Examination, Finding, lost};
use crate::error::Suggestion;
use crate::topology::{Absent, Contact, Member, NodeId, State};

pub fn findings(case: &Examination) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let mut absent: Vec<&Absent> = snapshot.absent.iter().collect();
    // A replica is promoted before anything is given up, and before any node is removed.
    absent.sort_by_key(|absent| (snapshot.replicas_of(absent.id()).next().is_none(), absent.id()));
    let mut findings = Vec::from_iter(no_majority(case));
    findings.extend(absent.into_iter().map(|absent| of_absent(case, absent)));
    findings.extend(snapshot.lost_by_peers().map(|(id, peer)| {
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
    let remedy = Suggestion::new(advice, "doctor", &[]).at(&other.address);
    Some(Finding::serious("forgotten-node", vec![entry.id()], what, remedy))
}

fn owns_slots(case: &Examination, id: NodeId) -> bool {
    let own = case.snapshot.member(id).map(|member| member.slots().clone());
    !own.unwrap_or_else(|| case.snapshot.slots_left_with(id)).is_empty()
}

fn open_the_bus() -> Suggestion {
    Suggestion::look_again(
        "If it has just come back, wait. Otherwise open the cluster bus between it and the others",
    )
}

fn no_majority(case: &Examination) -> Option<Finding> {
    let snapshot = &case.snapshot;
    let mut unknown = snapshot.absent.iter().filter(|absent| snapshot.state_of(absent) == State::Unknown);
    let nodes: Vec<NodeId> = unknown.clone().map(Absent::id).collect();
    let what = "We reach no majority of the masters. The others may be down, at new addresses, or serving \
                clients beyond a partition."
        .to_owned();
    // After a rejoin that found only some nodes, those no longer show that they have moved.
    let remedy = match case.may_have_moved || unknown.any(|absent| lost::may_run_elsewhere(case, absent)) {
        true => Suggestion::new(
            "If they run at new addresses, give those for NODE_ADDRS",
            "rejoin",
            &["NODE_ADDRS"],
        ),
        false => Suggestion::look_again(
            "Change nothing from here. Run doctor near the other nodes, or repair the network",
        ),
    };
    (!nodes.is_empty()).then(|| Finding::serious("no-majority", nodes, what, remedy))
}

fn of_absent(case: &Examination, absent: &Absent) -> Finding {
    let (snapshot, id) = (&case.snapshot, absent.id());
    let (state, label, slots) =
        (snapshot.state_of(absent), snapshot.label(id), snapshot.slots_left_with(id).len());
    let is_listed_by_all = snapshot.insiders().all(|member| member.view.get(id).is_some());
    let kind_if_lost = match (slots, is_listed_by_all) {
        (1.., _) => "master-down",
        (0, true) => "failed-node",
        (0, false) => "forgotten-node",
    };
    let (kind, remedy) = match state {
        State::Refusing if absent.contact == Contact::RefusesTls => (
            "login-refused",
            Suggestion::look_again("Give it a certificate that we trust, and have it trust ours"),
        ),
        State::Refusing if absent.contact == Contact::Refuses => {
            ("login-refused", Suggestion::look_again("See its answer above, and remove the cause"))
        }
        State::Refusing => (
            "login-refused",
            Suggestion::look_again("Use a login that every node accepts, or give this user its rights there"),
        ),
        State::Loading => ("node-loading", Suggestion::look_again("Wait until it has loaded")),
        State::Busy => (
            "node-busy",
            Suggestion::call_on(
                "Wait, or end the script; one that has written is left running",
                &label,
                &["script", "kill"],
            ),
        ),
        State::CutOff => ("cut-off", open_the_bus()),
        State::OutOfReach => (
            "out-of-reach",
            Suggestion::look_again(&format!(
                "Through a tunnel or NAT, add --map {label}=HOST:PORT; or run this nearer to it"
            )),
        ),
        State::Suspected | State::Unknown => (kind_if_lost, lost::find_out(case, absent)),
        State::Failed if slots > 0 => (kind_if_lost, lost::replace_master(case, absent)),
        State::Failed => (kind_if_lost, lost::remove(case, absent)),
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
                Suggestion::new(
                    "It was reset, or has joined another cluster. Have this one forget it",
                    "call",
                    &forget,
                ),
            )
        } else if knowers < insiders.len() {
            let what = format!("Node {label} is listed by only {knowers} of {} nodes.", insiders.len());
            let remedy = match knowers * 2 > insiders.len() || !member.slots().is_empty() {
                true => Suggestion::new(
                    "Unless it is to be removed with del-node, introduce it again",
                    "rejoin",
                    &[&label],
                ),
                false => Suggestion::new(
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
            Suggestion::look_again("First deal with the other nodes")
        } else {
            remedy
        };
        Some(Finding::warning("forgotten-node", vec![id], what, remedy))
    };
    snapshot.members.iter().filter_map(finding).collect()
}
