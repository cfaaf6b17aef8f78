//! Findings about nodes that we could not read, or that the cluster has lost or half forgotten.

use super::{Fault, Finding};
use crate::plan::repair::abandon;
use crate::plan::roles::failover::Mode;
use crate::rules::{Advice, Caveat, Obstacle};
use crate::topology::{Absent, Contact, Member, NodeId, Snapshot, State};

/// How much longer than its master has been silent a replica's link may have been down.
const LINK_SLACK_SECONDS: u64 = 2;

/// The step that keeps the keys of a lost node. Starting it is not always harmless: a replica copies whatever its
/// master comes back with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WayBack {
    /// Its master is empty, and would empty it.
    SaveFromEmptyMaster,
    /// It was a master, and its next sync overwrites its files.
    SaveFromSuccessor,
    /// The master that it will copy has restarted since it left.
    SaveFromRestartedMaster,
    /// Another server may run at its address, which its replica would copy.
    StopOtherServer,
    /// `must_not_restart` if its replica would lose keys by that.
    Wake {
        must_not_restart: bool,
    },
    RepairNetwork {
        must_not_restart: bool,
    },
    /// It would come back with fewer keys than its replica has.
    DoNotStart,
    /// The same may be true of a replica that is out of reach.
    ReachReplicaFirst,
    Find,
    Start,
}

pub fn findings(snapshot: &Snapshot) -> Vec<Finding> {
    let mut absent = Vec::from_iter(&snapshot.absent);
    // A replica is promoted before anything is given up, and before any node is removed.
    absent.sort_by_key(|absent| (!snapshot.has_replica(absent.id()), absent.id()));
    let mut findings = Vec::from_iter(no_majority(snapshot));
    findings.extend(absent.into_iter().map(|absent| of_absent(snapshot, absent)));
    findings.extend(snapshot.lost_by_peers().map(|(id, peer)| {
        Finding::warning(Fault::LostByPeer { peer }, [id], Advice::ByHand)
            .serious_if(!snapshot.slots_of(id).is_empty())
    }));
    findings.extend(half_forgotten(snapshot));
    findings
}

fn no_majority(snapshot: &Snapshot) -> Option<Finding> {
    let unknown =
        Vec::from_iter(snapshot.absent.iter().filter(|absent| snapshot.state_of(absent) == State::Unknown));
    // After a rejoin that found only some nodes, those no longer show that they have moved.
    let may_have_moved =
        snapshot.may_have_moved() || unknown.iter().any(|absent| snapshot.may_run_elsewhere(absent));
    let advice = if may_have_moved { Advice::FindNodes } else { Advice::ByHand };
    (!unknown.is_empty())
        .then(|| Finding::serious(Fault::NoMajority, unknown.into_iter().map(Absent::id), advice))
}

fn of_absent(snapshot: &Snapshot, absent: &Absent) -> Finding {
    let (id, state, slots) =
        (absent.id(), snapshot.state_of(absent), snapshot.slots_left_with(absent.id()).len());
    let is_forgotten = snapshot.insiders().any(|member| !member.lists(id));
    let lost = Fault::Lost { slots, is_forgotten, way_back: way_back(snapshot, absent) };
    let (fault, advice) = match state {
        State::Suspected => (lost, Advice::BringBack(Caveat::Suspected)),
        State::Unknown if would_roll_back(snapshot, id) => (lost, Advice::BringBack(Caveat::TakeOverIfSure)),
        State::Unknown => (lost, Advice::BringBack(Caveat::MayRunElsewhere)),
        State::Failed if slots > 0 => (lost, replace_master(snapshot, absent)),
        State::Failed => (lost, remove(snapshot, absent)),
        alive => (Fault::Unread(alive), Advice::ByHand),
    };
    // With a master unread, we cannot say that clients are served.
    Finding::warning(fault, [id], advice).serious_if(slots > 0)
}

/// Whether a restart of this master would cost its replicas keys. Only an append-only file has the
/// latest writes, and we judge a master that we cannot read by its replicas.
fn would_roll_back(snapshot: &Snapshot, master: NodeId) -> bool {
    snapshot
        .replicas_of(master)
        .any(|it| it.vitals().map_or(true, |vitals| vitals.keys > 0 && !vitals.has_append_only_file))
}

/// The same for the replicas that we cannot read and that may be alive. We judge those by the rest of the cluster.
fn may_roll_back_unread(snapshot: &Snapshot, master: NodeId) -> bool {
    let may_be_replica = |it: &Absent| it.id() != master && may_follow(snapshot, it, master);
    !snapshot.slots_left_with(master).is_empty()
        && snapshot.absent.iter().any(|it| may_be_replica(it) && !it.has_left_its_address())
        && !snapshot.members.iter().all(|it| it.vitals().is_ok_and(|vitals| vitals.has_append_only_file))
}

/// Whether a lost node may come back as a replica of `master`.
fn may_follow(snapshot: &Snapshot, absent: &Absent, master: NodeId) -> bool {
    absent.shard() == master || snapshot.has_lost_its_shard(absent)
}

fn way_back(snapshot: &Snapshot, absent: &Absent) -> WayBack {
    let master = absent.entry.master.and_then(|id| snapshot.member(id));
    let was_replaced = absent.entry.is_master() && snapshot.slots_left_with(absent.id()).is_empty();
    let must_not_restart = would_roll_back(snapshot, absent.id());

    let would_copy_older = snapshot
        .owners()
        .any(|it| may_follow(snapshot, absent, it.id()) && it.may_have_rolled_back_without(absent.id()));
    let has_unread_copy = may_roll_back_unread(snapshot, absent.id());
    match absent.contact {
        _ if master.is_some_and(|master| master.has_slots() && master.keys() == Ok(0)) => {
            WayBack::SaveFromEmptyMaster
        }
        Contact::Closed | Contact::NoRoute if was_replaced => WayBack::SaveFromSuccessor,
        Contact::Closed | Contact::NoRoute | Contact::Silent if would_copy_older => {
            WayBack::SaveFromRestartedMaster
        }
        Contact::Replaced | Contact::NoAddress
            if snapshot.replicas_of(absent.id()).any(|it| it.keys() != Ok(0)) =>
        {
            WayBack::StopOtherServer
        }
        Contact::Silent => WayBack::Wake { must_not_restart: must_not_restart || has_unread_copy },
        Contact::NoRoute => WayBack::RepairNetwork { must_not_restart: must_not_restart || has_unread_copy },
        _ if must_not_restart => WayBack::DoNotStart,
        _ if has_unread_copy => WayBack::ReachReplicaFirst,

        Contact::Replaced | Contact::NoAddress => WayBack::Find,
        _ => WayBack::Start,
    }
}

/// The advice for a master that the majority holds failed.
fn replace_master(snapshot: &Snapshot, master: &Absent) -> Advice {
    let (id, replicas) = (master.id(), snapshot.replicas_of(master.id()));
    let is_gone = master.has_left_its_address() && snapshot.was_heard_since_start(id);
    let is_ready = |it: &Member| {
        snapshot.has_synced(it) == Ok(true) && (is_gone || was_linked_to_the_end(snapshot, it, id))
    };
    if snapshot.is_split() {
        Advice::BringBack(Caveat::Split)
    } else if replicas.clone().any(|replica| snapshot.has_synced(replica).is_err()) {
        Advice::BringBack(Caveat::ReplicaInDoubt)
    } else if replicas.clone().any(is_ready) {
        Advice::Failover(id, Mode::Force)
    } else if abandon::possible_key_holders(snapshot).any(|absent| may_have_moved(snapshot, absent)) {
        Advice::FindNodes
    } else if !abandon::is_advisable(snapshot) {
        Advice::BringBack(Caveat::KeysMayExist)
    } else if replicas.clone().any(|replica| replica.knows_slots_of(id)) {
        Advice::Failover(id, Mode::Takeover)
    } else {
        Advice::GiveUp
    }
}

/// The advice for a node without slots that the majority holds failed.
fn remove(snapshot: &Snapshot, absent: &Absent) -> Advice {
    match Advice::DelNode(absent.id()) {
        removal if removal.must_wait(snapshot) => Advice::BringBack(Caveat::OthersMissing),
        _ if may_have_moved(snapshot, absent) => Advice::FindNodes,
        removal if absent.has_left_its_address() => removal,
        _ => Advice::BringBack(Caveat::RemoveIfGone),
    }
}

fn may_have_moved(snapshot: &Snapshot, absent: &Absent) -> bool {
    snapshot.state_of(absent) == State::Failed && snapshot.may_run_elsewhere(absent)
}

fn was_linked_to_the_end(snapshot: &Snapshot, replica: &Member, master: NodeId) -> bool {
    let now = replica.view.peers().map(|peer| peer.pong_received).max().unwrap_or(0);
    let silence = now.saturating_sub(snapshot.last_pong(master)) / 1000;
    replica
        .vitals()
        .is_ok_and(|vitals| vitals.link_down_seconds.is_none_or(|down| down <= silence + LINK_SLACK_SECONDS))
}

/// Members that only part of the cluster lists, and members that know nothing of the cluster.
fn half_forgotten(snapshot: &Snapshot) -> Vec<Finding> {
    let insiders = Vec::from_iter(snapshot.insiders());
    let finding = |member: &Member| {
        let (id, all) = (member.id(), insiders.len());
        let knowers = insiders.iter().filter(|peer| peer.lists(id)).count();
        if !insiders.iter().any(|insider| insider.id() == id) {
            return Some(Finding::warning(Fault::Outsider, [id], Advice::ByHand));
        }
        let advice = match Advice::Rejoin(vec![id]) {
            _ if knowers == all => return None,
            _ if knowers * 2 <= all && !member.has_slots() => Advice::ByHand,
            rejoin if rejoin.must_wait(snapshot) => Advice::Wait(Obstacle::MissingNodes),
            rejoin => rejoin,
        };
        Some(Finding::warning(Fault::HalfForgotten { knowers, all }, [id], advice))
    };
    snapshot.members.iter().filter_map(finding).collect()
}
