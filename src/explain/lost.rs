//! The findings about a node that we could not read.

use crate::error::Suggestion;
use crate::plan::roles::failover::Mode;
use crate::rules::findings::WayBack;
use crate::rules::{Advice, Caveat};
use crate::topology::{Contact, NodeId, Snapshot, State};

pub const OPEN_THE_BUS: &str =
    "If it has just come back, wait. Otherwise open the cluster bus between it and the others";
const LOST_WRITES: &str = "discards the writes that had not reached it";

pub fn describe(snapshot: &Snapshot, node: NodeId) -> String {
    let has_failed = snapshot.absent(node).is_some_and(|absent| snapshot.state_of(absent) == State::Failed);
    let (role, stake) = match snapshot.slots_left_with(node).len() {
        0 => ("Node", String::new()),
        slots if has_failed => ("Master", format!(" Nobody serves its {slots} slots.")),
        slots => ("Master", format!(" It has {slots} slots.")),
    };
    format!("{role} {} {}.{stake}", snapshot.label(node), snapshot.state_words(node))
}

/// What to do about a node that shows life.
pub fn for_living(snapshot: &Snapshot, node: NodeId, state: State) -> Suggestion {
    let label = snapshot.label(node);
    Suggestion::look_again(&match (state, snapshot.absent(node).map(|absent| absent.contact)) {
        (_, Some(Contact::RefusesTls)) => {
            "Give it a certificate that we trust, and have it trust ours".to_owned()
        }
        (_, Some(Contact::Refuses)) => "See its answer above, and remove the cause".to_owned(),
        (State::Refusing, _) => {
            "Use a login that every node accepts, or give this user its rights there".to_owned()
        }
        (State::Loading, _) => "Wait until it has loaded".to_owned(),
        (State::Busy, _) => {
            let lead = "Wait, or end the script; one that has written is left running";
            return Suggestion::call_on(lead, &label, &["script", "kill"]);
        }
        (State::CutOff, _) => OPEN_THE_BUS.to_owned(),
        _ => format!("Through a tunnel or NAT, add --map {label}=HOST:PORT; or run this nearer to it"),
    })
}

/// What leads up to the advice for a node that shows no life. It names the step that keeps its keys first.
pub fn lead(snapshot: &Snapshot, node: NodeId, way_back: WayBack, advice: &Advice) -> String {
    let first = match way_back {
        WayBack::SaveFromEmptyMaster => {
            "Its master is empty, and would empty it: copy its data files before you start it"
        }
        WayBack::SaveFromSuccessor => {
            "It was a master, and its next sync overwrites its data files. Copy them away in case its successor lacks keys, then start it"
        }
        WayBack::SaveFromRestartedMaster => {
            "It will copy a master that has restarted since, perhaps with fewer keys: copy its data files before you bring it back"
        }
        WayBack::StopOtherServer => {
            "If another server runs at its address, stop that one now: its replica would copy it. If it has only moved, run rejoin"
        }
        WayBack::Wake { must_not_restart: true } => {
            "Wake it, which loses nothing, but do not restart it before its replica is promoted"
        }
        WayBack::Wake { .. } => "Wake it, which loses nothing",
        WayBack::RepairNetwork { must_not_restart: true } => {
            "Repair its network, which loses nothing, but do not restart it before its replica is promoted. If it has restarted already, stop it instead"
        }
        WayBack::RepairNetwork { .. } => "Repair its network or start it, which loses nothing",
        WayBack::DoNotStart => {
            "Do not start it yet: without an append-only file it comes back empty or with old keys, and its replica copies that"
        }
        WayBack::ReachReplicaFirst => {
            "Reach its replica first: that may have newer keys, and would copy what this node comes back with. Start this node only if the replica is gone for good"
        }
        WayBack::Find => {
            "Find it and run rejoin, which loses nothing; if it only lost its nodes.conf, save its keys with backup"
        }
        WayBack::Start => "Start it with its files, which loses nothing",
    };
    let or = if matches!(way_back, WayBack::DoNotStart | WayBack::StopOtherServer) {
        "Promote"
    } else {
        "Or promote"
    };
    let by_hand = "Only if it is gone for good, remove it with del-node";
    let second = match advice {
        Advice::BringBack(Caveat::Suspected) => "The cluster decides within its node timeout",
        Advice::BringBack(Caveat::TakeOverIfSure) => {
            "Once you are sure that it is down and not cut off, promote its replica with failover --takeover"
        }
        Advice::BringBack(Caveat::MayRunElsewhere) => "First make sure that it is not running elsewhere",
        Advice::BringBack(Caveat::Split) => "No replica is promoted while the other nodes are split",
        Advice::BringBack(Caveat::ReplicaInDoubt) => {
            "Could not tell whether its replica holds its keys: use a login that may run CLUSTER COUNTKEYSINSLOT"
        }
        Advice::BringBack(Caveat::KeysMayExist) => {
            "Its keys may well exist, so nothing here offers to give them up"
        }
        Advice::BringBack(Caveat::RemoveIfGone) => by_hand,
        Advice::Failover(_, Mode::Takeover) => {
            &format!("{or} its replica, which has yet to sync: that {LOST_WRITES}, perhaps all keys")
        }
        // It may have copied another server at its master's address.
        Advice::Failover(..) if snapshot.replicas_of(node).all(|replica| replica.keys() == Ok(0)) => {
            &format!("{or} its replica, which has no keys: that {LOST_WRITES}")
        }
        Advice::Failover(..) => &format!("{or} its replica, which {LOST_WRITES}"),
        Advice::GiveUp => "Or give its slots away, which discards all of their keys",
        Advice::DelNode(_) => "Or remove it, which discards its copy of the keys",
        Advice::FindNodes => {
            let otherwise = if snapshot.slots_left_with(node).is_empty() {
                by_hand
            } else if way_back == WayBack::DoNotStart {
                &format!("If it is down: {first}. Promote its replica with failover --takeover")
            } else {
                &format!("If it is down: {first}")
            };
            return format!(
                "Not all of its shard has been heard from since the other nodes started. {otherwise}. \
                 If it runs at a new address, give that for NODE_ADDRS"
            );
        }
        _ => return first.to_owned(),
    };
    format!("{first}. {second}")
}
