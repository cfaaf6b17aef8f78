//! Findings about a node that differs from the one whose clients it serves, or may have to serve.

use indicatif::HumanBytes;

use super::{Examination, Finding};
use crate::error::Suggestion;
use crate::topology::settings::is_secret;
use crate::topology::{Comparison, Difference, Duty, Member, NodeId, Vitals};

/// Settings that a server reads only when it starts.
const FIXED_AT_START: [&str; 6] =
    ["cluster-databases", "databases", "io-threads", "tcp-backlog", "dir", "dbfilename"];

/// A node, and the one that it is compared with.
pub struct Sides<'a> {
    pub new: &'a Member,
    /// A member that has what `new` should have.
    pub old: &'a Member,
    /// How a sentence names what `new` is compared with, such as `its master a:6379`.
    pub old_words: String,
}

impl Examination {
    /// Compares two members. What a node did not tell is unknown.
    pub fn compare(&self, old: NodeId, new: NodeId, duty: Duty) -> Option<Comparison> {
        Some(
            Comparison::of(self.vitals.get(&old)?, self.vitals.get(&new)?, duty).without(&self.meant_changes),
        )
    }
}

/// The findings of `doctor`: each replica against its master, and each master against the other masters.
pub fn findings(case: &Examination) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let mut findings = Vec::new();
    for (replica, master) in
        snapshot.followers().filter_map(|(one, other)| snapshot.member(one).zip(snapshot.member(other)))
    {
        let Some(Comparison { mut harmful, harmless, .. }) =
            case.compare(master.id(), replica.id(), Duty::BecomeMaster)
        else {
            continue;
        };
        let is_shared_user =
            |name: &String| case.vitals[&master.id()].users.iter().any(|users| users.contains_key(name));
        harmful.extend(harmless.into_iter().filter(|it| match it {
            Difference::User(name) => is_shared_user(name),
            Difference::MissingUser(_) => true,
            other => other.is_about_memory(),
        }));
        // A replica gets these with its next sync, and a broken link has a finding of its own.
        harmful.retain(|it| !matches!(it, Difference::Library(_) | Difference::SearchIndex(_)));
        findings.extend(of_replica(case, replica, master, &harmful));
    }
    let harm = |old: &Member, new: &Member| {
        let mut harmful = case.compare(old.id(), new.id(), Duty::TakeSlots).unwrap_or_default().harmful;
        harmful.retain(|it| !matches!(it, Difference::Library(_)));
        harmful
    };
    // The master that could take over from most others. Where they disagree on a password, it is one of the majority.
    let mut owners = Vec::from_iter(snapshot.owners());
    owners.sort_by_key(|owner| owner.id());
    let lacks =
        |new: &&&Member| owners.iter().take(MASTERS_ASKED).filter(|old| !harm(old, new).is_empty()).count();
    if let Some(&old) = owners.iter().min_by_key(lacks) {
        for &new in &owners {
            findings.extend(
                Sides { new, old, old_words: format!("master {}", old.address) }.findings(&harm(old, new)),
            );
        }
    }
    findings
}

/// Enough for a majority, without comparing every pair of a large cluster.
const MASTERS_ASKED: usize = 15;

pub(super) fn of_replica(
    case: &Examination,
    replica: &Member,
    master: &Member,
    differences: &[Difference],
) -> Vec<Finding> {
    let sides = Sides { new: replica, old: master, old_words: format!("its master {}", master.address) };
    let is_too_small =
        |(own, theirs): (&Vitals, &Vitals)| own.is_over_its_limit() && own.has_lower_limit_than(theirs);
    let both = case.vitals.get(&replica.id()).zip(case.vitals.get(&master.id()));
    let finding = |difference: &Difference| match sides.findings(std::slice::from_ref(difference)).pop() {
        Some(finding) if difference.name() == "maxmemory" && both.is_some_and(is_too_small) => {
            let limit = HumanBytes(both?.0.limit_bytes?);
            let what = format!(
                "Replica {} holds more than its maxmemory of {limit}, so as a master it would evict or refuse keys.",
                replica.address
            );
            Some(Finding::serious("replica-too-small", finding.nodes, what, finding.remedy))
        }
        finding => finding,
    };
    let (memory, others): (Vec<_>, Vec<_>) =
        differences.iter().cloned().partition(Difference::is_about_memory);
    memory.iter().filter_map(finding).chain(sides.findings(&others)).collect()
}

impl Sides<'_> {
    /// Each difference in words, with what mends it. Those that one command mends share a finding.
    pub fn findings(&self, differences: &[Difference]) -> Vec<Finding> {
        let (old, node) = (
            &self.old_words,
            format!("{} {}", if self.new.is_master() { "Node" } else { "Replica" }, self.new.address),
        );
        let names = |pick: fn(&Difference) -> Option<&String>| {
            Some(Vec::from_iter(differences.iter().filter_map(pick).map(String::as_str)).join(", "))
                .filter(|names| !names.is_empty())
        };
        let mut findings = Vec::new();
        let mut add =
            |kind, what, remedy| findings.push(Finding::warning(kind, vec![self.new.id()], what, remedy));
        if let Some(names) =
            names(|it| if let Difference::MissingUser(name) = it { Some(name) } else { None })
        {
            let remedy = self.copy("Their clients could not log in there. Copy them", "users");
            add("users-missing", format!("{node} lacks these ACL users of {old}: {names}."), remedy);
        }
        if let Some(names) = names(|it| if let Difference::User(name) = it { Some(name) } else { None }) {
            let remedy = self
                .copy(&format!("If those on {} are the right ones, copy them", self.old.address), "users");
            add(
                "users-differ",
                format!("{node} has other passwords or rights for these ACL users than {old}: {names}."),
                remedy,
            );
        }
        if let Some(names) = names(|it| if let Difference::Module(name) = it { Some(name) } else { None }) {
            let remedy = Suggestion::look_again(
                "It would drop the keys of their types. Add loadmodule to its configuration file, and restart it",
            );
            add(
                "modules-differ",
                format!("{node} lacks these modules of {old}, or has older versions: {names}."),
                remedy,
            );
        }
        if let Some(names) = names(|it| if let Difference::Library(name) = it { Some(name) } else { None }) {
            let remedy = self.copy("FCALL would fail there, or run other code. Copy them", "functions");
            add(
                "function-drift",
                format!("{node} lacks these function libraries of {old}, or has other code: {names}."),
                remedy,
            );
        }
        if let Some(names) =
            names(|it| if let Difference::SearchIndex(name) = it { Some(name) } else { None })
        {
            let remedy = Suggestion::look_again("Queries would miss its keys. Run the same FT.CREATE on it");
            add("indexes-differ", format!("{node} lacks these search indexes of {old}: {names}."), remedy);
        }
        for difference in differences {
            match difference {
                Difference::Setting { name, .. } if is_secret(name) => {
                    let remedy =
                        self.set("Pipe the value, without a newline, into", &["-x", "config", "set", name]);
                    add("settings-differ", format!("{node} has another {name} than {old}."), remedy)
                }
                Difference::Setting { name, old: wanted, new: held } => {
                    let what = format!(
                        "{node} has {name} {}, and {old} has {}.",
                        shown(name, held),
                        shown(name, wanted)
                    );
                    add("settings-differ", what, self.set_to(name, wanted))
                }
                Difference::NoHostname => {
                    let what = format!(
                        "{node} announces no host name, and {old} sends clients to host names. They would be sent to '?'."
                    );
                    let remedy = Suggestion::look_again(
                        "Set its cluster-announce-hostname, with CONFIG SET and in its configuration file",
                    );
                    add("settings-differ", what, remedy)
                }
                Difference::MasterLogin => {
                    let what = format!("{node} has another masterauth or masteruser than {old}.");
                    add(
                        "master-login-missing",
                        what,
                        self.copy("Give it the login that another node uses", "masterauth"),
                    )
                }
                _ => {}
            }
        }
        findings
    }

    fn set_to(&self, name: &str, value: &str) -> Suggestion {
        match name {
            _ if FIXED_AT_START.contains(&name) => Suggestion::look_again(&format!(
                "Put '{name} {value}' in its configuration file, and restart it"
            )),
            "maxmemory" => self.set(
                "If its host has the memory, set the same limit, also in its configuration file",
                &["config", "set", name, value],
            ),
            _ => self
                .set("Set the same value, also in its configuration file", &["config", "set", name, value]),
        }
    }

    /// A node that has yet to join is found only at its own address.
    fn set(&self, advice: &str, words: &[&str]) -> Suggestion {
        let call = Suggestion::call_on(advice, &self.new.address.to_string(), words);
        if self.new.is_alone() { call.at(&self.new.address) } else { call }
    }

    fn copy(&self, advice: &str, what: &str) -> Suggestion {
        let copy = copy(advice, self.old, self.new, what);
        if self.new.is_alone() { copy.at(&self.old.address) } else { copy }
    }
}

pub(super) fn copy(advice: &str, from: &Member, to: &Member, what: &str) -> Suggestion {
    Suggestion::new(
        advice,
        "copy-config",
        &[what, "--from", &from.address.to_string(), "--to", &to.address.to_string()],
    )
}

fn shown(name: &str, value: &str) -> String {
    match value.parse() {
        Ok(bytes @ 1..) if name == "maxmemory" => HumanBytes(bytes).to_string(),
        _ if value.is_empty() || value.contains(' ') => format!("'{value}'"),
        _ => value.to_owned(),
    }
}
