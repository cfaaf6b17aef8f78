//! Short ways to write topologies in unit tests.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Absent, Capabilities, Contact, Counted, Libraries, Link, LinkState, MasterLogin, Member, NodeId, Place,
    Places, Process, Product, RdbFormat, Settings, SlotKeys, SlotSet, Snapshot, Unknown, Users, View, Vitals,
    Writes,
};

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
    let snapshot = Snapshot { members: views.iter().map(member).collect(), ..Snapshot::default() };
    Snapshot { places: places(&snapshot), ..snapshot }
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

pub fn link(state: LinkState, offset: u64) -> Link {
    Link { state, has_synced: true, offset, dialled: None }
}

pub fn process(version: &str, started: i64) -> Process {
    let release = Capabilities::new(Product::Redis, version);
    Process { release, run_id: String::new(), started: Some(started), has_stood_for_election: false }
}

/// Those of an empty node that tells everything, and has nothing wrong with it.
pub fn vitals() -> Vitals {
    Vitals {
        format: RdbFormat::default(),
        process: process("7.0.15", 0),
        node_timeout: Ok(15_000),
        validity_factor: Ok(10),
        changes_shards: Ok(true),
        started_by: Ok(0),
        has_heard_a_peer: Ok(true),
        keys: 0,
        data_bytes: 0,
        used_bytes: 0,
        limit_bytes: None,
        eviction_policy: String::new(),
        writes: Writes::Taken,
        min_replicas: Ok(0),
        is_serving: Ok(true),
        is_persistent: Ok(true),
        has_append_only_file: false,
        users: Ok(Users::new()),
        asks_for_login: false,
        master_login: Ok(MasterLogin::Missing),
        link_down_seconds: None,
        rejected_writes: Ok(0),
        lists_jobs: Ok(()),
        has_functions: true,
        libraries: Ok(Libraries::new()),
        settings: Ok(Settings::default()),
        modules: Ok(BTreeMap::new()),
        search_indexes: Ok(BTreeSet::new()),
        cached_scripts: Ok(0),
        full_syncs: Err(Unknown::NotReported),
    }
}

/// Has every member tell that it is empty and well, and every replica that it is in sync.
pub fn examined(mut snapshot: Snapshot) -> Snapshot {
    for member in &mut snapshot.members {
        (member.vitals, member.run_id) = (Ok(Box::new(vitals())), Ok(String::new()));
        member.link = member.master().map(|_| link(LinkState::Current, 1)).ok_or(Unknown::NotAsked);
        member.counted = Ok(Counted { slots: SlotSet::all(), keys: SlotKeys::new() });
        (member.hidden_keys, member.old_keys) = (Ok(0), Ok(None));
    }
    snapshot
}
