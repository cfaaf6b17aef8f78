//! Short ways to write topologies in unit tests.

use super::{Absent, Contact, Member, NodeId, Place, Places, Snapshot, View};

pub fn id(digit: char) -> NodeId {
    digit.to_string().repeat(40).parse().unwrap()
}

pub fn numbered_id(number: usize) -> NodeId {
    format!("{number:040x}").parse().unwrap()
}

/// CLUSTER NODES text in which `A` to `F` stand for whole IDs.
pub fn view(text: &str) -> View {
    let expand = |letter: char| {
        if ('A'..='F').contains(&letter) { id(letter).to_string() } else { letter.to_string() }
    };
    View::parse(&text.chars().map(expand).collect::<String>()).unwrap()
}

pub fn snapshot(views: &[&str]) -> Snapshot {
    let member = |text: &&str| {
        let view = view(text);
        Member::new(view.own().address.clone().unwrap(), view)
    };
    Snapshot { members: views.iter().map(member).collect(), absent: Vec::new() }
}

/// Makes these nodes absent, whether they were members or only listed.
pub fn with_absent(mut snapshot: Snapshot, nodes: &str, contact: Contact) -> Snapshot {
    for node in nodes.chars().map(id) {
        let entry = snapshot.entries_about(node).next().unwrap().clone();
        snapshot.members.retain(|member| member.id() != node);
        snapshot.absent.push(Absent {
            was_failed: entry.is_failed(),
            entry,
            contact,
            first_pong: snapshot.last_pong(node),
        });
    }
    snapshot
}

pub fn place(host: &str) -> Place {
    Place { host: host.to_owned(), zone: None }
}

pub fn places(snapshot: &Snapshot) -> Places {
    Places(snapshot.members.iter().map(|member| (member.id(), place(&member.address.host))).collect())
}
