//! What the rules tell without refusing.

use super::nodes::first_few;
use super::sentences;
use crate::rules::{Remark, Violation};
use crate::topology::{Difference, NodeId, Snapshot, Topic, Unchecked, Unknown};

const DIFFERENCES_NAMED: usize = 6;

pub fn remark(snapshot: &Snapshot, remark: &Remark) -> String {
    let label = |id: &NodeId| snapshot.label(*id);
    let other = |old: &NodeId, new: &NodeId| {
        if old == new { "what it had before its restart".to_owned() } else { label(old) }
    };
    match remark {
        Remark::Differs { old, new, differences } => {
            let names =
                first_few(&Vec::from_iter(differences.iter().map(Difference::name)), DIFFERENCES_NAMED);
            format!("Node {} differs from {} in {names}.", label(new), other(old, new))
        }
        Remark::NotCompared { old, new, unknown } => {
            format!("Could not compare {} of {} with {}.", unchecked(unknown), label(new), other(old, new))
        }
        Remark::LacksScripts { old, new, scripts } => format!(
            "{} has {scripts} cached script(s), and {} has fewer. Servers do not list their scripts, so they are not copied: EVALSHA will fail there until clients load them again.",
            label(old),
            label(new)
        ),
        Remark::ReplicaDown { replica, master } => {
            format!(
                "Replica {} is down, so it gets no copy of the keys that move to {}.",
                label(replica),
                label(master)
            )
        }
        &Remark::WillNotSync { replica, master } => format!(
            "{} As its replica it may never sync: upgrade it, or remove it too.",
            sentences(snapshot, &Violation::CannotRead { replica, master }).concat()
        ),
    }
}

/// Such as `settings (CONFIG GET), users (ACL LIST)`.
pub fn unchecked(unknown: &Unchecked) -> String {
    let words = |&(topic, why): &(Topic, Unknown)| {
        let topic = match topic {
            Topic::Anything => "anything",
            Topic::Jobs => "atomic migrations",
            Topic::ClusterState => "cluster state",
            Topic::Libraries => "functions",
            Topic::MasterLogin => "masterauth",
            Topic::Persistence => "persistence",
            Topic::RdbVersion => "the RDB version",
            Topic::Settings => "settings",
            Topic::StrayKeys => "stray keys",
            Topic::Users => "users",
            Topic::Writes => "writes",
            Topic::Modules => "modules",
            Topic::SearchIndexes => "search indexes",
        };
        match why {
            Unknown::Denied(commands) => format!("{topic} ({commands})"),
            Unknown::Loading => format!("{topic} (LOADING)"),
            Unknown::Busy => format!("{topic} (BUSY)"),
            Unknown::NotAsked | Unknown::NotReported => topic.to_owned(),
        }
    };
    Vec::from_iter(unknown.iter().map(words)).join(", ")
}
