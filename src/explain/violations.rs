//! The rules' verdicts in words, each with its next step.

use indicatif::HumanCount;

use super::advice::advise;
use super::findings::load_library;
use super::nodes::not_told;
use super::{FORCE_RISK, finding, keys_unreadable, node_unread};
use crate::error::{Code, Problem, Remedy, Result, Suggestion};
use crate::plan::repair::rejoin;
use crate::plan::repair::rejoin::Rescue;
use crate::rules::findings::{Counterpart, Fault, Finding, of_differences, of_unfit, only_copy};
use crate::rules::{Advice, Change, Contents, Violation};
use crate::topology::{Difference, Duty, LinkState, Member, NodeId, OldKeys, Snapshot};

/// The failure for the first violation. It names the others under the same guard too, since they are mended together.
pub fn violations<'a>(snapshot: &Snapshot, all: impl IntoIterator<Item = &'a Violation>) -> Result<()> {
    let mut all = all.into_iter().peekable();
    let Some(&first) = all.peek() else { return Ok(()) };
    let mut problem = Problem::new(code(first), "", Remedy::default());
    problem.guard = first.guard();
    let (mut sentences, mut remedies) = (Vec::new(), Vec::new());
    let alike = all.filter(|it| (it.guard(), code(it)) == (first.guard(), code(first)));
    for (what, remedy) in alike.flat_map(|it| explain(snapshot, it)) {
        sentences.extend((!sentences.contains(&what)).then_some(what));
        remedies.extend((!remedies.contains(&remedy)).then_some(remedy));
    }
    problem.what = sentences.join("\n    ");
    Err(remedies.into_iter().fold(problem, Problem::then))
}

/// What is wrong, without what to do about it.
pub fn sentences(snapshot: &Snapshot, violation: &Violation) -> Vec<String> {
    explain(snapshot, violation).into_iter().map(|(what, _)| what).collect()
}

fn code(violation: &Violation) -> Code {
    match violation {
        _ if violation.guard().is_some() => Code::Guard,
        Violation::Unknown { why, .. } => not_told("", *why).code,
        Violation::Overtaken(_) => Code::ClusterChanged,
        Violation::KeysLost { .. } => Code::KeysLost,
        Violation::OpenSlots { .. } => Code::CheckFailed,
        Violation::NotCurrent { .. } => Code::ReplicaNotReady,
        Violation::NotEmpty { .. } => Code::NodeNotEmpty,
        Violation::CannotStop { .. } => Code::NotOkToStop,
        Violation::MasterMissing { .. } | Violation::Gone { .. } => Code::NodeUnread,
        _ => Code::InvalidRequest,
    }
}

/// What is wrong, as sentences, each with what to do about it.
pub(super) fn explain(snapshot: &Snapshot, violation: &Violation) -> Vec<(String, Remedy)> {
    let label = |id: &NodeId| snapshot.label(*id);
    let of_all = |found: Vec<Finding>| {
        Vec::from_iter(found.iter().map(|it| finding(snapshot, it)).map(|(what, step)| (what, step.into())))
    };
    let of_problem = |problem: Problem| (problem.what.clone(), problem.remedy.clone());
    let unread = |node: &NodeId, consequence| of_problem(node_unread(snapshot, *node, consequence));
    let add_replica =
        |master: &NodeId, lead| Remedy::from(advise(snapshot, &Advice::AddReplica(Some(*master)), lead));
    vec![match violation {
        Violation::Unknown { node, why } => of_problem(not_told(&label(node), *why)),
        Violation::Overtaken(change) => overtaken(snapshot, change),
        Violation::Twins(twins) => return of_all(vec![Finding::of_twins(twins)]),
        Violation::Restarted { node } => (
            format!("Node {} has restarted during this run, and not at its request.", label(node)),
            Remedy::doctor("Find the cause in its log. Before you run this command again, run"),
        ),
        Violation::KeysLost { master, before, now, are_lasting, has_restarted } => {
            let kind = if *are_lasting { "keys without a TTL" } else { "keys" };
            let has = if *has_restarted { "has come back with" } else { "now has" };
            (
                format!("Master {} had {before} {kind}, and {has} {now}. Unless clients have deleted the others, they are lost.", label(master)),
                "Copy the data files of that master and of its replicas now, before they are overwritten. restore loads a backup, or such a file.".into(),
            )
        }

        Violation::OnlyCopy { replica } => return of_all(Vec::from_iter(snapshot.member(*replica).map(only_copy))),
        Violation::ReplicaBehind { replica, master } => (
            format!("Replica {} is not in sync with {}. If it were elected, the keys that are moved there would be lost.", label(replica), label(master)),
            Remedy::doctor("For the cause, run"),
        ),
        Violation::StaleSuccessor { replica } => return of_all(vec![Finding::serious(Fault::StaleSuccessor, [*replica], Advice::ByHand)]),
        Violation::ReplicaGap => (
            "Each is its master's only replica, and there is no spare to stand in.".to_owned(),
            "Add one more replica and run this again. Without it, a swap leaves masters without a replica meanwhile.".into(),
        ),

        &Violation::Unlike { new, duty: Duty::Resume, ref differences, .. } => {
            // Its master has yet to restart, or has been compared already.
            let others = [snapshot.shard_of(new)].into_iter().chain(snapshot.owners().map(Member::id));
            let source = others.filter(|&id| snapshot.member(id).is_some()).find(|&id| id != new).unwrap_or(new);
            let found = of_all(of_differences(new, Counterpart::BeforeRestart(source), differences));
            return [found, vec![changed_in_restart(&label(&new), differences)]].concat();
        }
        Violation::Unlike { old, new, differences, .. } => {
            return of_all(of_differences(*new, Counterpart::Predecessor(*old), differences));
        }
        Violation::UnfitReplica { replica, why } => {
            return of_all(snapshot.member(*replica).map(|it| of_unfit(snapshot, it, why.clone())).unwrap_or_default());
        }
        Violation::CannotRead { replica, master } => {
            let [own, written] = [replica, master].map(|&id| snapshot.vitals(id).map(|it| it.format.clone()).unwrap_or_default());
            of_problem(keys_unreadable(&label(replica), &own, &written, Some(&label(master))))
        }

        Violation::DeadMaster { master } => (
            format!("Master {} cannot hand over: it {}.", label(master), snapshot.state_words(*master)),
            format!(
                "Starting it loses nothing if it has an append-only file; without one, its replica would copy its \
                 older keys. If the replica is promoted: {FORCE_RISK}"
            )
            .into(),
        ),
        Violation::UnreadMaster { master } => unread(master, "We cannot check it before it hands over."),
        Violation::OpenSlots { master } => (
            format!("Slots are being moved to or from {}, and a failover would split their keys.", label(master)),
            Remedy::fix("Let the move end, or run"),
        ),
        Violation::NotCurrent { replica, state } => {
            let state = match state {
                LinkState::Behind { bytes } => &format!("is {bytes} bytes behind its master"),
                LinkState::Syncing => "is still in a full sync",
                _ => "has no link to its master",
            };
            (format!("Replica {} is not in sync: it {state}.", label(replica)), Remedy::doctor("Promoting it would lose writes. Run"))
        }

        Violation::Undecided => (
            "The cluster has yet to decide whether the missing nodes have failed.".to_owned(),
            "Run this again, or allow more time with --wait-timeout.".into(),
        ),
        Violation::Frozen { node } => (
            format!("Node {} takes connections, so its process and its keys may still exist.", label(node)),
            "Wake it, or end its process for good.".into(),
        ),
        Violation::MayHaveMoved => (
            "The nodes that we read may have restarted, and the missing masters may be alive at new addresses.".to_owned(),
            advise(snapshot, &Advice::FindNodes, "If so, give their addresses to").into(),
        ),
        Violation::Partition { node, peer } => (
            format!("Node {} has lost {} on the cluster bus, so this may be a partition.", label(peer), label(node)),
            Remedy::check("Repair the network first, then run"),
        ),
        Violation::OldKeys => old_keys(snapshot),
        Violation::LoneNode { node } => (
            format!(
                "Node {} knows no other node, and has keys in only a part of the slots. It seems to be one master of a larger cluster, and to have lost its nodes.conf.",
                label(node)
            ),
            advise(snapshot, &Advice::FindNodes, "To make one cluster of the former masters again, give their addresses for NODE_ADDRS").into(),
        ),

        Violation::MasterLostWrites { replica } => return Vec::from_iter(master_lost_writes(snapshot, *replica)),
        Violation::UnreadSuccessor { master, replica } => (
            format!("Master {} is empty, and we could not tell whether its replica has its keys. {}", label(master), snapshot.describe_unread(*replica)),
            "Give rejoin the replica's present address too.".into(),
        ),
        Violation::SlotsGivenAway { master, keys } => (
            format!("The slots of {} were given away while it was gone. On rejoining it would delete {keys} keys.", label(master)),
            snapshot.member(*master).map(|it| Remedy::keep_keys(&it.address)).unwrap_or_default(),
        ),
        Violation::UnsyncedOrphan { replica } => (
            format!("Replica {} may have old keys, and would be elected once the masters meet without its own.", label(replica)),
            "Start its master, and give rejoin that address too.".into(),
        ),

        Violation::NotEmpty { node, contents } => {
            (format!("Node {} is not empty! Reshard data away and try again.", label(node)), how_to_empty(snapshot, *node, *contents))
        }
        Violation::OnlyLibrary { master, name: Ok(name) } => (
            format!("Only {} has the function library {}.", label(master), name.escape_ascii()),
            load_library("To load it on all masters, pipe its source into").into(),
        ),
        Violation::OnlyLibrary { master, name: Err(_) } => (
            format!("We could not tell whether only {} has its function libraries.", label(master)),
            "Use a login that may run FUNCTION LIST.".into(),
        ),
        Violation::Minority { node } => (
            format!("We reach no majority of the masters. If this is a partition, {} may be needed on its other side.", label(node)),
            Remedy::doctor("Repair the network, or run this near the other nodes"),
        ),
        Violation::NotTold { node } => unread(node, "It would go on telling the others of the removed node."),

        Violation::CannotStop { node, finding: found } => {
            let (what, step) = finding(snapshot, found);
            let lead = if violation.guard().is_some() { "" } else { &format!("Node {} cannot be restarted now. ", label(node)) };
            (format!("{lead}{what}"), step.into())
        }
        Violation::NoReplica { master } => (
            format!(
                "Master {} has no replica. Its slots would be down during its restart, and it would lose the writes that are not in its files.",
                label(master)
            ),
            add_replica(master, "Add one on another host with"),
        ),
        Violation::NoFiles { master } => {
            let why = match snapshot.vitals(*master).and_then(|vitals| vitals.is_persistent) {
                Ok(_) => "has neither an append-only file nor save points",
                Err(_) => "has no append-only file, and does not tell its save points",
            };
            (
                format!("Master {} has no replica, and {why}. A restart may lose all of its keys.", label(master)),
                add_replica(master, "Turn its persistence on, or add a replica with"),
            )
        }
        Violation::NotRestarted { node } => match unread(node, "It would not be restarted.") {
            (what, _) if snapshot.is_down(*node) => (what, advise(snapshot, &Advice::DelNode(*node), "Start it, or remove it with").into()),
            alive => alive,
        },
        Violation::MasterMissing { master } => unread(master, "Nothing is restarted while a master is missing."),
        Violation::Gone { node } => unread(node, "It was up when this run began."),
        Violation::NothingToPrune => (
"--prune removes the nodes of a cluster that are not listed, but none of the listed nodes is in a cluster.".to_owned(),
Remedy::options("To move a cluster to these nodes, add --from ADDR with the address of any of its nodes. To make a new cluster, leave out --prune for this run."),
),
Violation::TooFewReplicas { master, replicas, least } => (
            format!("With {replicas} replica(s), {} would refuse writes: its min-replicas-to-write is {least}.", label(master)),
            "Lower that setting, or ask for more replicas.".into(),
        ),
    }]
}

fn overtaken(snapshot: &Snapshot, change: &Change) -> (String, Remedy) {
    let label = |id: &NodeId| snapshot.label(*id);
    let back = |node: &NodeId, certain: String| {
        (snapshot.describe_reported_return(*node).unwrap_or(certain), Remedy::doctor("Run"))
    };
    match change {
        Change::MasterIsBack(master) => {
            back(master, format!("Master {} is back, so nothing replaces it by force.", label(master)))
        }
        Change::NodeIsBack(node) => back(node, format!("Node {} has come back meanwhile.", label(node))),
        Change::ReplicaRestarted(replica) => (
            format!(
                "Replica {} has restarted or changed its role since it was chosen, and may have lost its keys.",
                label(replica)
            ),
            Remedy::doctor("It was not promoted. Run"),
        ),
        Change::OtherMaster { replica, former } => (
            format!("Replica {} no longer follows {}.", label(replica), label(former)),
            Remedy::doctor("Another failover came in between. Run"),
        ),
        Change::Shard(master) => (
            format!("The shard of {} has changed since the plan was made.", label(master)),
            Remedy::doctor("Before you try again, run"),
        ),
        Change::Covered(slots) => {
            (format!("Slots {slots} got an owner meanwhile."), Remedy::fix("Run this again"))
        }
        Change::GotSlots(node) => (
            format!("Node {} has got some of those slots meanwhile, so its keys stay.", label(node)),
            Remedy::doctor("Run"),
        ),
    }
}

fn how_to_empty(snapshot: &Snapshot, node: NodeId, contents: Contents) -> Remedy {
    match contents {
        Contents::Slots if snapshot.member(node).is_none() => Remedy::doctor(format!(
            "It still owns slots, and {}. For the next step, run",
            snapshot.state_words(node)
        )),
        Contents::Slots => Remedy::run(
            "Move its slots away and remove it with",
            "del-node",
            &[&snapshot.label(node), "--drain"],
        ),
        Contents::Arrivals => Remedy::fix("Slots are being moved to it. Run"),
        Contents::StrayKeys(keys) => advise(
            snapshot,
            &Advice::GatherStrayKeys,
            &format!("It holds {keys} key(s) of slots that it does not own. Run"),
        )
        .into(),
    }
}

/// What would happen without a rescue.
pub fn rescue(snapshot: &Snapshot, Rescue { master, replica, keys, is_master_empty }: Rescue) -> String {
    let (master, replica) = (snapshot.label(master), snapshot.label(replica));
    match is_master_empty {
        true => format!(
            "Master {master} has come back empty, and would empty its replica {replica}, which has {keys} keys."
        ),
        false => format!(
            "Master {master} has come back with an older file, and would undo the later writes on its replica {replica}."
        ),
    }
}

fn master_lost_writes(snapshot: &Snapshot, replica: NodeId) -> Option<(String, Remedy)> {
    let replica = snapshot.member(replica)?;
    let (pair, master) = (replica.ahead()?, snapshot.master_of(replica)?);
    if let Some(planned) = rejoin::rescues(snapshot).into_iter().find(|it| it.master == master.id()) {
        return Some((
            rescue(snapshot, planned),
            Remedy::run("This promotes the replica first", "rejoin", &[]),
        ));
    }
    let (address, keys) = (&master.address, HumanCount(pair.keys));
    let what = format!(
        "Master {address} has come back with {} keys, and may have taken writes since. Its replica {} has {keys} keys, with writes that the master lacks, and would lose them.",
        HumanCount(pair.master_keys),
        replica.address
    );
    let others = Advice::Rejoin(snapshot.members.iter().skip(1).map(Member::id).collect());
    let [save, load] = Remedy::saving_and_loading(address);
    let first = "To keep the writes of both, stop the master's clients, and then:\n1. Make a directory DIR, and save the master's keys there. It may exit 1 for other masters";
    let last = "4. Add the master's keys. Where both have a key, the replica's value stays. Keys that clients deleted after the master's file was saved come back";
    let remedy = Remedy::from(Suggestion { advice: first.to_owned(), ..save })
        .then(Suggestion::call_on("2. Empty the master", &address.to_string(), &["flushall"]).at(address))
        .then(
            advise(snapshot, &others, "3. Promote the replica, and have the nodes meet")
                .at(&snapshot.members.first()?.address),
        )
        .then(Suggestion { advice: last.to_owned(), ..load });
    Some((what, remedy))
}

fn changed_in_restart(node: &str, differences: &[Difference]) -> (String, Remedy) {
    let names = Vec::from_iter(differences.iter().map(Difference::name)).join(",");
    let lead = "What was set at run time is lost in every restart. Then have all nodes save it, and with an aclfile run ACL SAVE too";
    let saving = Remedy::run(lead, "call", &["config", "rewrite"]).then(Remedy::options(format!(
        "If the restart is meant to change that, add --changed {names} instead."
    )));
    (format!("The run stops, before {node} takes a role or another node loses the same."), saving)
}

/// One option discards the old keys of all nodes, so the advice for one node must hold for all.
fn old_keys(snapshot: &Snapshot) -> (String, Remedy) {
    let holders =
        || snapshot.members.iter().filter_map(|it| Some((it, it.old_keys.as_ref().ok()?.as_ref()?)));
    let what = |(holder, OldKeys { count, overlap, .. }): (&Member, &OldKeys)| {
        format!(
            "Node {} has {count} key(s) from an RDB file, in slots that it does not own. The owners have {} of the {} that we looked up.",
            holder.address, overlap.served, overlap.sampled
        )
    };
    let is_closed = holders().any(|(holder, old)| !(&old.slots - &holder.own().open_slots()).is_empty());
    let fix = |advice, words: &[&str]| {
        Remedy::run(advice, "fix", &[words, &["--search-multiple-owners"][..usize::from(is_closed)]].concat())
    };
    let discard = |advice| fix(advice, &["--discard-old-keys"]);
    let keep = |advice| fix(advice, &["--allow", "old-keys", "--replace"]);
    let remedy = match holders().all(|(_, old)| old.overlap.is_a_copy()) {
        true => discard("They are old copies, and clients may have deleted the others since. Discard them")
            .then(keep("To serve the keys that the owners lack again, deleted ones too, run instead")),
        false => keep(
            "They may be the only copies. This serves them again, also any that clients have deleted since",
        )
        .then(discard("If they are old copies, discard them instead")),
    };
    (Vec::from_iter(holders().map(what)).join("\n    "), remedy)
}
