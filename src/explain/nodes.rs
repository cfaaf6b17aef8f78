//! The refusals that several commands share, each with the next step that loses nothing.

use crate::error::{Code, Details, Guard, Problem, Remedy};
use crate::topology::{Contact, NodeId, RdbFormat, Snapshot, State, Unknown};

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
pub(super) fn for_older_reader(reader: &RdbFormat, writer: &RdbFormat) -> String {
    match writer.version.filter(|&version| !reader.product.may_read_rdb(version)) {
        Some(version) => format!(
            "No release of {:?} reads RDB version {version}, which {} writes. To change over, create a new cluster, and fill it with import --from-cluster --follow",
            reader.product, writer.release
        ),
        None => "Upgrade it first, or choose another node".to_owned(),
    }
}

/// The refusal to send keys to a node that cannot read them, or may not. `sender` is the node that writes in that
/// format, if a node does.
pub fn keys_unreadable(node: &str, own: &RdbFormat, written: &RdbFormat, sender: Option<&str>) -> Problem {
    let verdict =
        if own.reads(written).is_some() { "cannot read" } else { "we could not tell whether it can read" };
    let keys = match sender {
        Some(sender) => format!("the keys that {} on {sender} sends", written.release),
        None => format!("the encoding of {}", written.release),
    };
    let what = format!("Node {node} runs {}, and {verdict} {keys}.", own.release);
    Problem::guarded(Guard::Version, what, format!("{}.", for_older_reader(own, written)))
}

/// The refusal for a node that does not tell what a decision rests on.
pub(super) fn not_told(node: &str, why: Unknown) -> Problem {
    let (code, cause, remedy) = match why {
        Unknown::Denied(commands) => (
            Code::CommandDenied,
            format!("refuses {commands} (NOPERM, or the command is disabled)"),
            "Grant that right with ACL SETUSER on every node, or log in as another user.".into(),
        ),
        Unknown::Loading => {
            (Code::ServerError, "is LOADING its data".to_owned(), "Wait until it has loaded.".into())
        }
        Unknown::Busy => (Code::ServerError, "is BUSY with a script".to_owned(), Remedy::end_script(node)),
        Unknown::NotAsked | Unknown::NotReported => {
            (Code::NodeUnread, "has not told its state".to_owned(), Remedy::doctor("Run"))
        }
    };
    Problem::new(code, format!("Node {node} {cause}, so we could not tell whether this is safe."), remedy)
}

/// The nodes' addresses, sorted. A server lists its peers in any order, and two runs should read alike.
pub(super) fn sorted_labels(snapshot: &Snapshot, nodes: &[NodeId]) -> Vec<String> {
    let mut labels = Vec::from_iter(nodes.iter().map(|&id| snapshot.label(id)));
    labels.sort_unstable();
    labels
}

pub(super) fn labels(snapshot: &Snapshot, nodes: &[NodeId]) -> String {
    first_few(&sorted_labels(snapshot, nodes), 4)
}

/// Such as `a, b and 3 more`.
pub(super) fn first_few(names: &[String], most: usize) -> String {
    match names.split_at_checked(most) {
        Some((named, rest @ [_, ..])) => format!("{} and {} more", named.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
