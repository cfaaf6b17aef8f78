//! The findings about a node that differs from the one whose clients it serves, or may have to serve.

use indicatif::HumanBytes;

use super::advice::{advise, reaching};
use crate::error::Suggestion;
use crate::rules::Advice;
use crate::rules::findings::Counterpart;
use crate::topology::settings::is_secret;
use crate::topology::{Difference, Member, NodeId, Snapshot};

/// Settings that a server reads only when it starts.
const FIXED_AT_START: [&str; 6] =
    ["cluster-databases", "databases", "io-threads", "tcp-backlog", "dir", "dbfilename"];

/// Differences that one command mends.
pub fn differs(
    snapshot: &Snapshot,
    id: NodeId,
    from: Counterpart,
    differences: &[Difference],
    advice: &Advice,
) -> (String, Suggestion) {
    let role = if snapshot.member(id).is_some_and(Member::is_master) { "Node" } else { "Replica" };
    let (node, source) = (format!("{role} {}", snapshot.label(id)), snapshot.label(from.node()));
    let old = match from {
        Counterpart::ItsMaster(_) => format!("its master {source}"),
        Counterpart::OtherMaster(_) => format!("master {source}"),
        Counterpart::Predecessor(_) => source.clone(),
        Counterpart::BeforeRestart(_) => "its process before the restart".to_owned(),
    };
    let names = Vec::from_iter(differences.iter().map(Difference::bare_name)).join(", ");
    let (what, lead) = match differences.first() {
        Some(Difference::MissingUser(_)) => (
            format!("{node} lacks these ACL users of {old}: {names}."),
            "Their clients could not log in there. Copy them",
        ),
        Some(Difference::User(_)) => (
            format!("{node} has other passwords or rights for these ACL users than {old}: {names}."),
            &*format!("If those on {source} are the right ones, copy them"),
        ),
        Some(Difference::Module(_)) => (
            format!("{node} lacks these modules of {old}, or has older versions: {names}."),
            "It would drop the keys of their types. Add loadmodule to its configuration file, and restart it",
        ),
        Some(Difference::Library(_)) => (
            format!("{node} lacks these function libraries of {old}, or has other code: {names}."),
            "FCALL would fail there, or run other code. Copy them",
        ),
        Some(Difference::SearchIndex(_)) => (
            format!("{node} lacks these search indexes of {old}: {names}."),
            "Queries would miss its keys. Run the same FT.CREATE on it",
        ),
        Some(Difference::NoHostname) => (
            format!(
                "{node} announces no host name, and {old} sends clients to host names. They would be sent to '?'."
            ),
            "Set its cluster-announce-hostname, with CONFIG SET and in its configuration file",
        ),
        Some(Difference::MasterLogin) | None => {
            (format!("{node} has another masterauth or masteruser than {old}."), "")
        }
        Some(Difference::Setting { name, old: wanted, new: held }) => {
            let what = match is_secret(name) {
                true => format!("{node} has another {name} than {old}."),
                false => {
                    format!("{node} has {name} {}, and {old} has {}.", shown(name, held), shown(name, wanted))
                }
            };
            return (what, set(snapshot, id, name, wanted));
        }
    };
    (what, advise(snapshot, advice, lead))
}

fn set(snapshot: &Snapshot, node: NodeId, name: &str, value: &str) -> Suggestion {
    let (lead, words) = match name {
        _ if is_secret(name) => ("Pipe the value, without a newline, into", ["-x", "config", "set", name]),
        _ if FIXED_AT_START.contains(&name) => {
            return Suggestion::look_again(&format!(
                "Put '{name} {value}' in its configuration file, and restart it"
            ));
        }
        "maxmemory" => (
            "If its host has the memory, set the same limit, also in its configuration file",
            ["config", "set", name, value],
        ),
        _ => ("Set the same value, also in its configuration file", ["config", "set", name, value]),
    };
    reaching(snapshot, node, node, Suggestion::call_on(lead, &snapshot.label(node), &words))
}

fn shown(name: &str, value: &str) -> String {
    match value.parse() {
        Ok(bytes @ 1..) if name == "maxmemory" => HumanBytes(bytes).to_string(),
        _ if value.is_empty() || value.contains(' ') => format!("'{value}'"),
        _ => value.to_owned(),
    }
}
