//! Remedies for a node that shows no sign of life.
//!
//! Starting it is not always harmless: a replica copies whatever its master comes back with.

use super::Examination;
use crate::error::Suggestion;
use crate::plan::repair::abandon;
use crate::topology::{Absent, Contact, Link, Member, NodeId, State};

/// How much longer than its master has been silent a replica's link may have been down.
const LINK_SLACK_SECONDS: u64 = 2;
const LOST_WRITES: &str = "discards the writes that had not reached it";

/// Whether a restart of this master would cost its replicas keys. Only an append-only file has the
/// latest writes, and we judge a master that we cannot read by its replicas.
fn would_roll_back(case: &Examination, master: NodeId) -> bool {
    let mut replicas = case.snapshot.replicas_of(master).map(|replica| case.vitals.get(&replica.id()));
    replicas.any(|vitals| vitals.is_none_or(|vitals| vitals.keys > 0 && !vitals.has_append_only_file))
}

fn has_replica_with_keys(case: &Examination, master: NodeId) -> bool {
    case.snapshot
        .replicas_of(master)
        .any(|replica| case.vitals.get(&replica.id()).is_none_or(|it| it.keys > 0))
}

/// The step that keeps its keys.
fn bring_back(case: &Examination, absent: &Absent) -> &'static str {
    let master = absent.entry.master.and_then(|id| case.snapshot.member(id));
    let has_empty_master = master.is_some_and(|master| {
        !master.slots().is_empty() && case.vitals.get(&master.id()).is_some_and(|it| it.keys == 0)
    });
    let was_replaced = absent.entry.is_master() && case.snapshot.slots_left_with(absent.id()).is_empty();
    match (absent.contact, would_roll_back(case, absent.id())) {
        _ if has_empty_master => {
            "Its master is empty, and would empty it: copy its data files before you start it"
        }
        (Contact::Closed | Contact::NoRoute, _) if was_replaced => {
            "It was a master, and its next sync overwrites its data files. Copy them away in case its successor lacks keys, then start it"
        }
        (Contact::Replaced | Contact::NoAddress, _) if has_replica_with_keys(case, absent.id()) => {
            "If another server runs at its address, stop that one now: its replica would copy it. If it has only moved, run rejoin"
        }
        (Contact::Silent, true) => {
            "Wake it, which loses nothing, but do not restart it before its replica is promoted"
        }
        (Contact::Silent, false) => "Wake it, which loses nothing",
        (Contact::NoRoute, true) => {
            "Repair its network, which loses nothing, but do not restart it before its replica is promoted"
        }
        (Contact::NoRoute, false) => "Repair its network or start it, which loses nothing",
        (_, true) => {
            "Do not start it yet: without an append-only file it comes back empty or with old keys, and its replica copies that"
        }
        (Contact::Replaced | Contact::NoAddress, false) => {
            "Find it and run rejoin, which loses nothing; if it only lost its nodes.conf, save its keys with backup"
        }
        _ => "Start it with its files, which loses nothing",
    }
}

/// The remedy for a node that no majority holds failed.
pub fn find_out(case: &Examination, absent: &Absent) -> Suggestion {
    let next = match (case.snapshot.state_of(absent), would_roll_back(case, absent.id())) {
        (State::Suspected, _) => "The cluster decides within its node timeout",
        (_, true) => {
            "Once you are sure that it is down and not cut off, promote its replica with failover --takeover"
        }
        (_, false) => "First make sure that it is not running elsewhere",
    };
    Suggestion::look_again(&format!("{}. {next}", bring_back(case, absent)))
}

fn look_for_it(otherwise: &str) -> Suggestion {
    let advice = format!(
        "Not all of its shard has been heard from since the other nodes started. {otherwise}. \
         If it runs at a new address, give that for NODE_ADDRS"
    );
    Suggestion::new(advice, "rejoin", &["NODE_ADDRS"])
}

/// The remedy for a master that the majority holds failed.
pub fn replace_master(case: &Examination, master: &Absent) -> Suggestion {
    let (snapshot, id, first) = (&case.snapshot, master.id(), bring_back(case, master));
    let is_synced = |replica: &&Member| case.links.get(&replica.id()).is_some_and(Link::has_synced);
    let is_gone = master.has_left_its_address() && was_heard_since_start(case, id);
    let or =
        if would_roll_back(case, id) && master.has_left_its_address() { "Promote" } else { "Or promote" };
    if snapshot.lost_by_peers().next().is_some() {
        Suggestion::look_again(&format!("{first}. No replica is promoted while the other nodes are split"))
    } else if case.are_orphans_in_doubt && snapshot.replicas_of(id).next().is_some() {
        Suggestion::look_again(&format!(
            "{first}. Could not tell whether its replica holds its keys: \
             use a login that may run CLUSTER COUNTKEYSINSLOT"
        ))
    } else if snapshot
        .replicas_of(id)
        .filter(is_synced)
        .any(|it| is_gone || was_linked_to_the_end(case, it, id))
    {
        // It may have copied another server at its master's address.
        let state = if has_replica_with_keys(case, id) { "" } else { "has no keys: that " };
        let advice = format!("{first}. {or} its replica, which {state}{LOST_WRITES}");
        Suggestion::new(advice, "failover", &[id.as_str(), "--allow", "dead-master"])
    } else if abandon::possible_key_holders(snapshot).any(|absent| may_have_moved(case, absent)) {
        look_for_it(&format!("If it is down: {first}"))
    } else if !abandon::is_advisable(snapshot) {
        Suggestion::look_again(&format!(
            "{first}. Its keys may well exist, so nothing here offers to give them up"
        ))
    } else if snapshot.replicas_of(id).any(|replica| replica.knows_slots_of(id)) {
        let advice =
            format!("{first}. {or} its replica, which has yet to sync: that {LOST_WRITES}, perhaps all keys");
        Suggestion::new(advice, "failover", &[id.as_str(), "--takeover"])
    } else {
        let advice = format!("{first}. Or give its slots away, which discards all of their keys");
        Suggestion::new(advice, "fix", &["--fix-with-unreachable-masters"])
    }
}

/// The remedy for a node without slots that the majority holds failed.
pub fn remove(case: &Examination, absent: &Absent) -> Suggestion {
    let (first, by_hand) = (bring_back(case, absent), "Only if it is gone for good, remove it with del-node");
    let advice = format!("{first}. Or remove it, which discards its copy of the keys");
    let removal = Suggestion::new(advice, "del-node", &[absent.id().as_str()]);
    if case.must_wait(&removal) {
        Suggestion::look_again(first)
    } else if may_have_moved(case, absent) {
        look_for_it(by_hand)
    } else if absent.has_left_its_address() {
        removal
    } else {
        Suggestion::look_again(&format!("{first}. {by_hand}"))
    }
}

fn may_have_moved(case: &Examination, absent: &Absent) -> bool {
    case.snapshot.state_of(absent) == State::Failed && may_run_elsewhere(case, absent)
}

/// Whether it could be at an address that none of the members has learned.
pub fn may_run_elsewhere(case: &Examination, absent: &Absent) -> bool {
    absent.contact != Contact::Silent && !was_heard_since_start(case, absent.id())
}

/// Whether a member has heard from the node since that member started. A node that restarted at a new address
/// tells the others, unless they have moved too.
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
