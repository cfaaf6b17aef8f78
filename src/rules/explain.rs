//! The rules' verdicts in words, each with its next step.

use indicatif::HumanCount;

use super::{Remark, Violation};
use crate::error::{Code, Problem, Remedy, RemedyPart, Suggestion};
use crate::plan::diagnosis::differences::Sides;
use crate::plan::diagnosis::{Examination, Finding, duplicate_id};
use crate::plan::repair::rejoin;
use crate::topology::{Difference, Duty, NodeId, OldKeys, Topic};

const DIFFERENCES_NAMED: usize = 6;

/// The failure for the first violation. It names the others under the same guard too, since they are mended together.
pub fn refusal(case: &Examination, violations: &[Violation]) -> Option<Problem> {
    let first = violations.first()?;
    let mut problem = match first.guard() {
        Some(guard) => Problem::guarded(guard, "", Remedy::default()),
        None if matches!(first, Violation::KeysLost { .. }) => {
            Problem::new(Code::KeysLost, "", Remedy::default())
        }
        None => Problem::new(Code::InvalidRequest, "", Remedy::default()),
    };
    let (mut sentences, mut steps) = (Vec::new(), Vec::new());
    for (what, remedy) in
        violations.iter().filter(|it| it.guard() == first.guard()).flat_map(|it| it.explain(case))
    {
        let step = format!("{remedy:?}");
        sentences.extend((!sentences.contains(&what)).then_some(what));
        if !steps.contains(&step) {
            steps.push(step);
            problem = problem.then(remedy);
        }
    }
    problem.what = sentences.join("\n    ");
    Some(problem)
}

/// What `doctor` advises in place of a command that this violation would refuse.
pub(super) fn first_step(case: &Examination, violation: &Violation) -> Suggestion {
    let Some((what, Remedy(parts))) = violation.explain(case).into_iter().next() else {
        return Suggestion::look_again("Wait");
    };
    match (violation, parts.into_iter().next()) {
        (
            Violation::OldKeys { .. } | Violation::LoneNode { .. } | Violation::Unlike { .. },
            Some(RemedyPart::Run(step)),
        ) => Suggestion { advice: format!("{what} {}", step.advice), ..step },
        // The cause has a finding of its own.
        _ => Suggestion::look_again(&format!("{what} Deal with that first")),
    }
}

impl Violation {
    /// What is wrong, as sentences, each with what to do about it.
    pub fn explain(&self, case: &Examination) -> Vec<(String, Remedy)> {
        let (snapshot, label) = (&case.snapshot, |id: &NodeId| case.snapshot.label(*id));
        let of = |finding: Finding| (finding.what, finding.remedy.into());
        vec![match self {
            Self::Twins(twins) => of(duplicate_id(twins)),
            Self::StaleSuccessor(finding) | Self::UnfitReplica(finding) => of(finding.clone()),
            Self::Restarted { node } => (
                format!("Node {} has restarted during this run, and not at its request.", label(node)),
                Remedy::doctor("Find the cause in its log. Before you run this command again, run"),
            ),
            Self::KeysLost { master, before, now, are_lasting, has_restarted } => {
                let kind = if *are_lasting { "keys without a TTL" } else { "keys" };
                let has = if *has_restarted { "has come back with" } else { "now has" };
                (
                    format!("Master {} had {before} {kind}, and {has} {now}. Unless clients have deleted the others, they are lost.", label(master)),
                    "Copy the data files of that master and of its replicas now, before they are overwritten. restore loads a backup, or such a file.".into(),
                )
            }
            &Self::ReplicaAhead { replica, is_meeting } => {
                return Vec::from_iter(replica_ahead(case, replica, is_meeting));
            }
            Self::ReplicaBehind { replica, master } => (
                format!(
                    "Replica {} is not in sync with {}. If it were elected, the keys that are moved there would be lost.",
                    label(replica),
                    label(master)
                ),
                Remedy::doctor("For the cause, run"),
            ),
            &Self::Unlike { old, duty: Duty::Resume, ref differences, .. } => {
                return changed_in_restart(case, old, differences);
            }
            Self::Unlike { old, new, differences, .. } => {
                let sides = snapshot.member(*old).zip(snapshot.member(*new));
                let sides = sides.map(|(old, new)| Sides { new, old, old_words: old.address.to_string() });
                return sides.iter().flat_map(|sides| sides.findings(differences)).map(of).collect();
            }
            Self::OldKeys { holder } => {
                let is_closed = |old: &OldKeys| {
                    snapshot
                        .member(*holder)
                        .is_some_and(|it| !(&old.slots - &it.own().open_slots()).is_empty())
                };
                return Vec::from_iter(
                    case.old_keys.get(holder).map(|old| old_keys(&label(holder), old, is_closed(old))),
                );
            }
            Self::LoneNode { node } => (
                format!(
                    "Node {} knows no other node, and has keys in only a part of the slots. It seems to be one master of a larger cluster, and to have lost its nodes.conf.",
                    label(node)
                ),
                Remedy::run(
                    "To make one cluster of the former masters again, give their addresses for NODE_ADDRS",
                    "rejoin",
                    &["NODE_ADDRS"],
                ),
            ),
        }]
    }
}

fn replica_ahead(case: &Examination, replica: NodeId, is_meeting: bool) -> Option<(String, Remedy)> {
    let (snapshot, pair) = (&case.snapshot, case.ahead.get(&replica)?);
    let (replica, master) =
        snapshot.member(replica).and_then(|it| Some((it, snapshot.member(it.shard())?)))?;
    if !is_meeting {
        return case.only_copy(replica).map(|finding| (finding.what, finding.remedy.into()));
    }
    if let Some(rescue) = rejoin::rescues(snapshot, &case.ahead).iter().find(|it| it.master == master.id()) {
        return Some((
            rescue.describe(snapshot),
            Remedy::run("This promotes the replica first", "rejoin", &[]),
        ));
    }
    let (address, keys) = (&master.address, HumanCount(pair.keys));
    let what = format!(
        "Master {address} has come back with {} keys, and may have taken writes since. Its replica {} has {keys} keys, with writes that the master lacks, and would lose them.",
        HumanCount(pair.master_keys),
        replica.address
    );
    let addresses = Vec::from_iter(snapshot.members.iter().skip(1).map(|it| it.address.to_string()));
    let [save, load] = Remedy::saving_and_loading(address);
    let remedy = Remedy::from(Suggestion { advice: "To keep the writes of both, stop the master's clients, and then:\n1. Make a directory DIR, and save the master's keys there. It may exit 1 for other masters".to_owned(), ..save })
        .then(Suggestion::call_on("2. Empty the master", &address.to_string(), &["flushall"]).at(address))
        .then(Suggestion { words: addresses, ..Suggestion::new("3. Promote the replica, and have the nodes meet", "rejoin", &[]).at(&snapshot.members.first()?.address) })
        .then(Suggestion { advice: "4. Add the master's keys. Where both have a key, the replica's value stays. Keys that clients deleted after the master's file was saved come back".to_owned(), ..load });
    Some((what, remedy))
}

fn changed_in_restart(case: &Examination, node: NodeId, differences: &[Difference]) -> Vec<(String, Remedy)> {
    let snapshot = &case.snapshot;
    let Some(new) = snapshot.member(node) else { return Vec::new() };
    // Its master has yet to restart, or has been compared already.
    let old = snapshot
        .member(new.shard())
        .filter(|it| it.id() != node)
        .or(snapshot.owners().find(|it| it.id() != node));
    let sides =
        Sides { new, old: old.unwrap_or(new), old_words: "its process before the restart".to_owned() };
    let mut explained =
        Vec::from_iter(sides.findings(differences).into_iter().map(|it| (it.what, Remedy::from(it.remedy))));
    let names = Vec::from_iter(differences.iter().map(Difference::name)).join(",");
    let saving = Remedy::run("What was set at run time is lost in every restart. Then have all nodes save it, and with an aclfile run ACL SAVE too", "call", &["config", "rewrite"])
        .then(Remedy::options(format!("If the restart is meant to change that, add --changed {names} instead.")));
    explained.push((
        format!("The run stops, before {} takes a role or another node loses the same.", new.address),
        saving,
    ));
    explained
}

fn old_keys(holder: &str, OldKeys { count, overlap, .. }: &OldKeys, is_closed: bool) -> (String, Remedy) {
    let what = format!(
        "Node {holder} has {count} key(s) from an RDB file, in slots that it does not own. The owners have {} of the {} that we looked up.",
        overlap.served, overlap.sampled
    );
    let fix = |advice, words: &[&str]| {
        Remedy::run(advice, "fix", &[words, &["--search-multiple-owners"][..usize::from(is_closed)]].concat())
    };
    let discard = |advice| fix(advice, &["--discard-old-keys"]);
    let keep = |advice| fix(advice, &["--allow", "old-keys", "--replace"]);
    let remedy = match overlap.is_a_copy() {
        true => discard("They are old copies, and clients may have deleted the others since. Discard them")
            .then(keep("To serve the keys that the owners lack again, deleted ones too, run instead")),
        false => keep(
            "They may be the only copies. This serves them again, also any that clients have deleted since",
        )
        .then(discard("If they are old copies, discard them instead")),
    };
    (what, remedy)
}

impl Remark {
    pub fn explain(&self, case: &Examination) -> String {
        let label = |id: &NodeId| case.snapshot.label(*id);
        let other = |old: &NodeId, new: &NodeId| {
            if old == new { "what it had before its restart".to_owned() } else { label(old) }
        };
        match self {
            Self::Differs { old, new, differences } => {
                let names = Vec::from_iter(differences.iter().take(DIFFERENCES_NAMED).map(Difference::name))
                    .join(", ");
                let more = differences.len().checked_sub(DIFFERENCES_NAMED).filter(|&more| more > 0);
                let more = more.map(|more| format!(" and {more} more")).unwrap_or_default();
                format!("Node {} differs from {} in {names}{more}.", label(new), other(old, new))
            }
            Self::NotCompared { old, new, topics } => {
                let topic = |topic: &Topic| match topic {
                    Topic::Settings => "settings (CONFIG GET)",
                    Topic::Users => "users (ACL LIST)",
                    Topic::Modules => "modules (MODULE LIST)",
                    Topic::Libraries => "functions (FUNCTION LIST)",
                    Topic::SearchIndexes => "search indexes (FT._LIST)",
                };
                let topics = if topics.is_empty() {
                    "anything".to_owned()
                } else {
                    Vec::from_iter(topics.iter().map(topic)).join(", ")
                };
                format!("Could not compare {topics} of {} with {}.", label(new), other(old, new))
            }
            Self::LacksScripts { old, new, scripts } => format!(
                "{} has {scripts} cached script(s), and {} has fewer. Servers do not list their scripts, so they are not copied: EVALSHA will fail there until clients load them again.",
                label(old),
                label(new)
            ),
            Self::ReplicaDown { replica, master } => {
                format!(
                    "Replica {} is down, so it gets no copy of the keys that move to {}.",
                    label(replica),
                    label(master)
                )
            }
        }
    }
}
