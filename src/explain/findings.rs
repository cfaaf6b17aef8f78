//! Each finding as a sentence, with its next step.

use std::fmt;

use indicatif::{HumanBytes, HumanCount};

use super::advice::{advise, forget};
use super::differences::differs;
use super::nodes::{for_older_reader, labels, sorted_labels};
use super::{lost, unchecked};
use crate::error::Suggestion;
use crate::rules::Advice;
use crate::rules::findings::{Domain, Fault, Finding, Skew};
use crate::topology::{
    Health, LinkState, MasterLogin, Member, Misplaced, NodeId, OtherRun, RdbFormat, Snapshot, Twins, Unfit,
    Writes, known,
};

const ADD_A_NODE: &str = "Start a node elsewhere and add it";
const GATHER: &str = "Move them to their owners";
const EVEN_OUT: &str = "Unless that is meant, even it out";

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Host(name) | Self::Zone(name)) = self;
        write!(f, "{} {name}", noun(self))
    }
}

fn noun(domain: &Domain) -> &'static str {
    if matches!(domain, Domain::Host(_)) { "host" } else { "zone" }
}

pub fn finding(snapshot: &Snapshot, Finding { fault, nodes, advice, .. }: &Finding) -> (String, Suggestion) {
    let label = |id: &NodeId| snapshot.label(*id);
    // A fault without nodes reads none of these.
    let id = nodes.first().copied().unwrap_or(NodeId::NONE);
    let (all, node, master) = (labels(snapshot, nodes), label(&id), label(&snapshot.shard_of(id)));
    let call = |lead: &str, words: &[&str]| Suggestion::call_on(lead, &node, words);
    let run = |lead: &str| advise(snapshot, advice, lead);
    let save_again =
        || call("Its log has the cause, mostly a full disk. After fixing that, have it save", &["bgsave"]);
    match fault {
        Fault::Twins(Twins { id, addresses: [one, other] }) => (
            format!("{one} and {other} are two servers with one ID, {id}. Clients are sent to either, and miss the keys of the other."),
            run("One has a copy of the other's nodes.conf, as on a cloned machine. Stop the copy. Clients may have written to it, so keep its data files"),
        ),
        Fault::OtherRun(OtherRun { who, progress }) => {
            let progress = progress.map(|(moved, all)| format!(" It has moved {moved} of {all} slots.")).unwrap_or_default();
            (format!("Another redis-trib run is changing this cluster: {who}.{progress}"), run("Let it end"))
        }
        Fault::EntryRemoved { other } => (
            format!("Node {node} was removed from this cluster, and still lists its nodes."),
            Suggestion {
                entry: snapshot.member(*other).map(|other| other.address.clone()),
                ..doctor("To use it again, run CLUSTER RESET on it, then add-node. Look from a node of the cluster")
            },
        ),
        Fault::NoMajority => (
            "We reach no majority of the masters. The others may be down, at new addresses, or serving clients beyond a partition.".to_owned(),
            run(match advice {
                Advice::FindNodes => "If they run at new addresses, give those for NODE_ADDRS",
                _ => "Change nothing from here. Run doctor near the other nodes, or repair the network",
            }),
        ),
        Fault::Unread(state) => (lost::describe(snapshot, id), lost::for_living(snapshot, id, *state)),
        Fault::Lost { way_back, .. } => (lost::describe(snapshot, id), run(&lost::lead(snapshot, id, *way_back, advice))),
        Fault::LostByPeer { peer } => (format!("Node {node} answers us, but {} has lost it.", label(peer)), run(lost::OPEN_THE_BUS)),
        Fault::Outsider => (
            format!("Node {node} is listed here, but knows none of this cluster's nodes."),
            forget("It was reset, or has joined another cluster. Have this one forget it", id),
        ),
        Fault::HalfForgotten { knowers, all } => (
            format!("Node {node} is listed by only {knowers} of {all} nodes."),
            match advice {
                Advice::ByHand => forget("If it has just joined, wait. If it was removed, stop it, and run", id),
                _ => run("Unless it is to be removed with del-node, introduce it again"),
            },
        ),
        Fault::WrongAddresses(misplaced) => (
            wrong_addresses(snapshot, misplaced),
            run("Correct any cluster-announce-ip that is old, or missing behind NAT. Introduce the nodes where they are now"),
        ),
        Fault::CheckFails(health) => (failed_check(health), run("Unless a move is under way, repair it")),
        Fault::ClusterDown => (
            format!("Clients get CLUSTERDOWN from {all}."),
            run("After a restart, wait a few seconds. Otherwise open the cluster bus to the masters"),
        ),
        Fault::WritesRefused(Writes::CannotSave) => {
            (format!("Master {node} answers every write with MISCONF: it cannot save to its disk."), save_again())
        }
        Fault::WritesRefused(_) => (
            format!("Master {node} answers every write with NOREPLICAS: it has fewer replicas online than min-replicas-to-write."),
            run("Bring its replicas online, or lower that setting"),
        ),
        Fault::NoPersistence => (
            format!("There is no persistence on {all}. A master that restarts quickly comes back empty, and empties its replicas."),
            call_on_all(
                snapshot,
                "For a cache, add --ignore no-persistence. Otherwise set appendonly in the configuration files, and now",
                nodes,
                &["config", "set", "appendonly", "yes"],
            ),
        ),
        Fault::NotChecked(unknown) => {
            (format!("Could not check {} on {all}.", unchecked(unknown)), run("Use a login that may run those commands"))
        }

        Fault::NoReplica => (format!("Master {node} has no replica."), run(ADD_A_NODE)),
        Fault::ReplicaOfReplica { head } => (
            format!("Replica {node} follows {master}, which is itself a replica, so it could never take over."),
            call("Have it follow their master", &["cluster", "replicate", head.as_str()]),
        ),
        Fault::AheadOfMaster | Fault::OnlyCopy => only_copy(snapshot, id, advice),
        Fault::SyncLoop { begun } => sync_loop(snapshot, id, *begun),
        Fault::Link(LinkState::Behind { bytes }) => (
            format!("Replica {node} is {bytes} bytes behind {master}."),
            run("If that lasts, replace it with a node that keeps up"),
        ),
        Fault::Link(LinkState::Syncing) => {
            (format!("Replica {node} is still in a full sync from {master}."), doctor("Give it time, then look again"))
        }
        Fault::Link(_) => (format!("Replica {node} has no link to its master {master}."), repair_link(snapshot, id, advice)),
        Fault::FailoverDisabled => (
            format!("No replica of {master} would take over by itself: each has cluster-replica-no-failover yes."),
            call("Unless you fail over by hand, allow it", &["config", "set", "cluster-slave-no-failover", "no"]),
        ),
        Fault::Unfit(Unfit::Diverged { missing }) => (
            format!("Replica {node} counts as in sync, but rejected writes of {master}, and has {} keys fewer.", HumanCount(*missing)),
            run("Its log has the cause. Fix that, and restart it without its data files"),
        ),
        Fault::Unfit(Unfit::CannotSave) => {
            (format!("Replica {node} cannot save to its disk, so as a master it would refuse writes."), save_again())
        }
        Fault::Unfit(Unfit::MinReplicas { own, masters, replicas }) => (
            format!("Replica {node} has min-replicas-to-write {own}, so as a master with {replicas} replica(s) it would refuse writes."),
            call("Give it its master's value", &["config", "set", "min-slaves-to-write", &masters.to_string()]),
        ),
        Fault::Unfit(_) => {
            let [own, theirs] = formats(snapshot, id);
            let what = format!(
                "Replica {node} runs {}, which cannot read the keys of {} on its master {master}. It would silently drop keys that are moved or imported there.",
                own.release, theirs.release
            );
            (what, run(&for_older_reader(&own, &theirs)))
        }
        Fault::LoginRefused { leader } => {
            let has_none = snapshot.vitals(id).is_ok_and(|vitals| vitals.master_login == Ok(MasterLogin::Missing));
            let fault = if has_none { "has no masterauth" } else { "has the wrong masterauth or masteruser" };
            (format!("Node {node} {fault}, so it could not replicate from {}.", label(leader)), run(""))
        }
        Fault::Differs { from, differences } => differs(snapshot, id, *from, differences, advice),
        Fault::ReplicaTooSmall { from, difference, limit_bytes } => (
            format!("Replica {node} holds more than its maxmemory of {}, so as a master it would evict or refuse keys.", HumanBytes(*limit_bytes)),
            differs(snapshot, id, *from, std::slice::from_ref(difference), advice).1,
        ),
        Fault::SinglePlace(domain) => (
            format!("All masters share {domain}, and no other {} is known.", noun(domain)),
            run("Start replicas elsewhere and add each"),
        ),
        Fault::ShardInOnePlace(domain) => (format!("Losing {domain} takes master {node} and all of its replicas."), run(ADD_A_NODE)),
        Fault::MajorityInOnePlace { domain, owners } => (
            format!("Losing {domain} takes {} of {owners} masters, so no replica could be elected.", nodes.len()),
            run(match advice {
                Advice::AddMaster => "Start a master in a third place, and give it a share",
                Advice::AddReplica(_) => "Add a replica in a third place, and fail over to it",
                _ => "Move a master away",
            }),
        ),
        Fault::MastersUneven => (
            format!("The masters are spread unevenly over the hosts or zones. {} failover(s) would even that out.", nodes.len()),
            run(""),
        ),

        Fault::StrayKeys { keys, slots } => {
            let slots = if *slots == 0 { String::new() } else { format!(" {slots}") };
            (format!("Master {node} holds {keys} key(s) in{slots} slot(s) that it does not own; no client can read them."), run(GATHER))
        }
        Fault::MemoryNearLimit { percent, limit_bytes } => (
            format!("Node {node} uses {percent}% of its maxmemory of {}.", HumanBytes(*limit_bytes)),
            run("Raise its maxmemory, or start another master and give it a share"),
        ),
        &Fault::KeySkew(Skew { most, mean }) => {
            (format!("Master {node} holds {} keys, against a mean of {} keys.", HumanCount(most), HumanCount(mean)), run(EVEN_OUT))
        }
        &Fault::MemorySkew(Skew { most, mean }) => {
            (format!("Master {node} holds {}, against a mean of {}.", HumanBytes(most), HumanBytes(mean)), run(EVEN_OUT))
        }
        Fault::FragmentedSlots { masters, ranges } => (
            format!("The slots of {masters} masters lie in {ranges} ranges, which every client has to load."),
            run("Give each master one range"),
        ),
        Fault::VersionDrift { usual, own } => (
            format!("Most nodes run {usual}, but {all} run(s) {own}."),
            run("Upgrade the older nodes, replicas first; failover --host moves the masters off a host"),
        ),
        Fault::TimeoutDrift { usual } => {
            (format!("Most nodes have a cluster-node-timeout of {usual} ms, but not {all}."), run("Make them equal"))
        }
        Fault::TimeoutRaised => (
            format!("A move of a big key has raised cluster-node-timeout on {all}, which delays any failover."),
            run("If that run has ended, put it back"),
        ),
        Fault::FunctionDrift { library } => (
            format!("Function library {} is not the same on {all} as on the other masters.", library.escape_ascii()),
            load_library("Pipe its source into"),
        ),

        Fault::ServesSlots => (
            format!("Master {node} serves {} slots. They would be down, and its latest writes may not have reached a replica.", snapshot.slots_of(id).len()),
            before_stopping(snapshot, advice),
        ),
        Fault::MovingSlots => (
            format!("Master {node} has slots on the move, whose keys may be split between two nodes."),
            before_stopping(snapshot, advice),
        ),
        Fault::HoldsKeys(keys) => (format!("Master {node} holds {} key(s) of slots that it does not own.", HumanCount(*keys)), run(GATHER)),
        Fault::StopNotChecked if snapshot.member(id).is_some() => {
            (format!("Node {node} did not tell whether it holds keys."), run("Let this user run INFO there"))
        }
        Fault::StopNotChecked => (
            format!("{} We could not tell what stopping it would lose.", snapshot.describe_unread(id)),
            doctor("For the next step, run"),
        ),
        Fault::StaleSuccessor => (
            format!("Master {master} would be left with replica {node} alone, which has no link. If it were elected, the latest writes would be lost."),
            doctor("First let it sync. For the cause, run"),
        ),
        Fault::MinReplicas { staying, least } => {
            let why = match least {
                Ok(least) => &format!("would refuse writes: its min-replicas-to-write is {least}"),
                Err(_) => "may refuse writes: we could not read its min-replicas-to-write",
            };
            (format!("With {staying} replica(s) left, master {node} {why}."), run("Lower that setting meanwhile, or add a replica elsewhere"))
        }
        Fault::StopInMinority => (
            "We reach no majority of the masters. Beyond a partition, these nodes may be needed.".to_owned(),
            doctor("Stop nothing. For the next step, run"),
        ),
        Fault::LosesMajority { left, all } => (
            format!("Only {left} of {all} masters would be left, so the whole cluster would be down."),
            before_stopping(snapshot, advice),
        ),
    }
}

fn doctor(lead: &str) -> Suggestion {
    Suggestion::new(lead, "doctor", &[])
}

pub fn load_library(lead: &str) -> Suggestion {
    Suggestion::new(lead, "call", &["--only-masters", "-x", "function", "load", "replace"])
}

/// Suggests a `call` that names the nodes, unless they are all of the cluster's.
pub fn call_on_all(snapshot: &Snapshot, lead: &str, nodes: &[NodeId], words: &[&str]) -> Suggestion {
    match nodes.len() == snapshot.members.len() + snapshot.absent.len() {
        true => Suggestion::new(lead, "call", words),
        false => Suggestion::call_on(lead, &sorted_labels(snapshot, nodes).join(","), words),
    }
}

fn wrong_addresses(snapshot: &Snapshot, Misplaced { listed, announced, dialling }: &Misplaced) -> String {
    let faults = [
        (listed, "listed by other nodes at an old address or none"),
        (announced, "giving clients an address that does not lead to it"),
        (dialling, "dialling its master at an old address"),
    ];
    let faults = faults.into_iter().filter(|(nodes, _)| !nodes.is_empty());
    Vec::from_iter(faults.map(|(nodes, fault)| format!("Node {} is {fault}.", labels(snapshot, nodes))))
        .join(" ")
}

fn failed_check(health: &Health) -> String {
    let faults = [
        (!health.nodes_agree).then(|| "the nodes disagree about who owns slots".to_owned()),
        (!health.open.is_empty()).then(|| format!("{} slot(s) are open", health.open.len())),
        (!health.uncovered.is_empty()).then(|| format!("{} slot(s) have no owner", health.uncovered.len())),
        (!health.jobs.is_empty()).then(|| "an atomic migration has not ended".to_owned()),
    ];
    format!("The cluster fails its check: {}.", Vec::from_iter(faults.into_iter().flatten()).join(", and "))
}

/// What a master must do before it stops.
fn before_stopping(snapshot: &Snapshot, advice: &Advice) -> Suggestion {
    let step = advise(
        snapshot,
        advice,
        match advice {
            Advice::Fix => "Let the move end, or finish it",
            Advice::AddReplica(_) => {
                "No replica of it would be left to take over. Add one elsewhere, then ask again"
            }
            Advice::ByHand => "Deal with the other findings",
            _ => "Fail over first",
        },
    );
    match advice {
        Advice::Refused(_) | Advice::Impossible(_) => {
            Suggestion { advice: format!("It cannot fail over yet. {}", step.advice), ..step }
        }
        _ => step,
    }
}

/// The RDB formats of a replica and of its master.
fn formats(snapshot: &Snapshot, replica: NodeId) -> [RdbFormat; 2] {
    [replica, snapshot.shard_of(replica)]
        .map(|id| snapshot.vitals(id).map(|vitals| vitals.format.clone()).unwrap_or_default())
}

fn repair_link(snapshot: &Snapshot, replica: NodeId, advice: &Advice) -> Suggestion {
    let step = advise(snapshot, advice, "Its log has the cause. If that cannot be fixed, replace it");
    match advice {
        Advice::ByHand => {
            let [own, theirs] = formats(snapshot, replica);
            Suggestion::look_again(&format!(
                "It cannot read its master's keys. {}",
                for_older_reader(&own, &theirs)
            ))
        }
        _ if snapshot.refuses_login(snapshot.shard_of(replica), replica) => Suggestion {
            advice: format!("Its master does not accept its masterauth, if it has one. {}", step.advice),
            ..step
        },
        _ => step,
    }
}

fn only_copy(snapshot: &Snapshot, replica: NodeId, advice: &Advice) -> (String, Suggestion) {
    let (node, master) = (snapshot.label(replica), snapshot.shard_of(replica));
    let first = "Keep it running, and do not repair its link yet: it would copy its master.";
    let by_hand = "Have it save its keys, copy its RDB file away, and load that with import --from-file. \
                   Where both have a key, --skip-existing keeps the master's value, and --replace the replica's";
    let (why, remedy) = match snapshot.member(replica).and_then(Member::ahead) {
        Some(pair) => (
            format!(
                "has {} keys and seems to have lost writes, while this replica has {} keys and no link",
                HumanCount(pair.master_keys),
                HumanCount(pair.keys)
            ),
            match advice {
                Advice::ByHand => Suggestion::call_on(format!("{first} {by_hand}"), &node, &["bgsave"]),
                _ => advise(snapshot, advice, &format!("{first} Promote it")),
            },
        ),
        None => (
            snapshot.state_words(master),
            doctor("Keep it running until the shard has a master. For the next step, run"),
        ),
    };
    (
        format!(
            "Replica {node} may hold the only copy of the keys of {}, which {why}.",
            snapshot.label(master)
        ),
        remedy,
    )
}

fn sync_loop(snapshot: &Snapshot, replica: NodeId, begun: u64) -> (String, Suggestion) {
    const LIMIT: &str = "client-output-buffer-limit";
    const LEAST_BYTES: u64 = 256 << 20;
    let master = snapshot.shard_of(replica);
    let settings = snapshot.vitals(master).and_then(|vitals| known(&vitals.settings)).ok();
    let limits = settings.and_then(|settings| settings.get(LIMIT)).unwrap_or_default();
    let limits = Vec::from_iter(
        limits.split(' ').skip_while(|word| !["slave", "replica"].contains(word)).skip(1).take(3),
    );
    let raised = limits
        .first()
        .and_then(|hard| hard.parse().ok())
        .unwrap_or(LEAST_BYTES)
        .saturating_mul(4)
        .max(LEAST_BYTES);
    let what = format!(
        "Replica {} is in a loop of full syncs: its master {} has begun {begun}. The likely cause is that the writes during a sync overflow the master's {LIMIT} for replicas{}.",
        snapshot.label(replica),
        snapshot.label(master),
        if limits.is_empty() { String::new() } else { format!(", which is '{}'", limits.join(" ")) }
    );
    let words = ["config", "set", LIMIT, &format!("slave {raised} {raised} 60")];
    let lead = "The master's log confirms that. If its host has the memory, raise the limit";
    (what, Suggestion::call_on(lead, &snapshot.label(master), &words))
}
