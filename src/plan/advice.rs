//! The refusals that several commands share, each with the next step that loses nothing.

use crate::error::{Allowed, Code, Details, Guard, Problem, Remedy, Result};
use crate::topology::{Contact, NodeId, RdbFormat, Snapshot, State};

/// The failure of a check. `has_strays` is for keys on masters that do not own their slots.
pub fn check_fails(snapshot: &Snapshot, has_strays: bool) -> Problem {
    let remedy = match snapshot.absent_holders().is_empty() {
        true => Remedy::run(
            "Repair this with",
            "fix",
            if has_strays { &["--search-multiple-owners"] } else { &[] },
        ),
        false => Remedy::doctor("Some masters were not read. Run"),
    };
    Problem::new(Code::CheckFailed, "The cluster fails its check.", remedy)
        .with(Details::Reported)
        .quiet_in_pipes()
}

/// The refusal of a command that needs a cluster which passes its check.
pub fn fix_first(snapshot: &Snapshot) -> Problem {
    let subcommand = if snapshot.absent_holders().is_empty() { "fix" } else { "doctor" };
    let remedy = Remedy::run("The cluster must pass its check first. Run", subcommand, &[]);
    Problem::new(Code::CheckFailed, "The cluster fails its check.", remedy).with(Details::Reported)
}

/// The refusal for a node that was not read. `consequence` is a sentence on what that prevents.
pub fn node_unread(snapshot: &Snapshot, id: NodeId, consequence: &str) -> Problem {
    Problem::new(
        Code::NodeUnread,
        format!("{} {consequence}", snapshot.describe_unread(id)),
        for_absent(snapshot, id),
    )
}

/// Refuses a step that would be taken on a guess. `is_certain` is whether the wait for evidence ended in
/// time.
pub fn require_certainty(is_certain: bool, allowed: Allowed) -> Result<()> {
    let what = "The cluster has yet to decide whether the missing nodes have failed.";
    let next = "Run this again, or allow more time with --wait-timeout.";
    if is_certain { Ok(()) } else { allowed.require(Guard::NoMajority, what, next) }
}

/// What to do about a node that was not read.
pub fn for_absent(snapshot: &Snapshot, id: NodeId) -> Remedy {
    let Some(absent) = snapshot.absent(id) else { return Remedy::doctor("Run") };
    let label = snapshot.label(id);
    match (snapshot.state_of(absent), absent.contact) {
        (State::Refusing, Contact::RefusesTls) => {
            "Every node needs a certificate that we trust, and must trust ours.".into()
        }
        (State::Refusing, Contact::Refuses) => "Its answer gives the cause.".into(),
        (State::Refusing, _) => {
            "Use a login that every node accepts, or give this user its rights there.".into()
        }
        (State::Loading, _) => "Wait until it has loaded.".into(),
        (State::Busy, _) => Remedy::end_script(&label),
        (State::CutOff, _) => {
            "If it has just come back, wait. Otherwise open the cluster bus between it and the others.".into()
        }
        (State::OutOfReach, Contact::Replaced) => {
            format!("From here, {label} leads to another server. Check the tunnels, and the --map rules.")
                .into()
        }
        (State::OutOfReach, _) => format!(
            "Through a tunnel or NAT, add --map {label}=HOST:PORT. Do so for each node that is out of reach."
        )
        .into(),
        (State::Failed | State::Suspected, _) => Remedy::doctor("Run"),
        (State::Unknown, _) => Remedy::run(
            "Change nothing until you know. If the nodes have restarted at new addresses, run",
            "rejoin",
            &["NODE_ADDRS"],
        ),
    }
}

/// What to do about a node that cannot read the keys that another sends.
pub fn for_older_reader(reader: &RdbFormat, writer: &RdbFormat) -> String {
    match writer.version.filter(|&version| !reader.product.may_read_rdb(version)) {
        Some(version) => format!(
            "No release of {:?} reads RDB version {version}, which {} writes. To change over, create a new cluster, and fill it with import --from-cluster --follow",
            reader.product, writer.release
        ),
        None => "Upgrade it first, or choose another node".to_owned(),
    }
}
