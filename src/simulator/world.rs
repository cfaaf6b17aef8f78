//! The simulated servers, and what they do by themselves. Their state is that of the model, with all facts known.

use std::collections::BTreeMap;

use rand::prelude::IndexedRandom;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::simulator::ledger::Ledger;
use crate::topology::testing::{numbered_id, vitals};
use crate::topology::{
    Counted, History, Link, LinkState, MasterLogin, Member, NodeEntry, NodeId, Origin, SlotKeys, SlotSet,
    Snapshot, Users, View, Vitals, total,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Running,
    Frozen,
    Stopped,
}

/// What a server comes back with after a crash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Files {
    None,
    Rdb,
    AppendOnly,
}

/// What the model does not follow of a server.
#[derive(Debug, Clone)]
pub struct Server {
    pub status: Status,
    /// Whether a partition has it on the other side than the operator.
    pub is_beyond: bool,
    pub has_restarted_beyond: bool,

    /// Servers of different groups hold old addresses for each other.
    pub group: usize,
    pub refuses_operator: bool,
    pub files: Files,
    /// Its RDB file.
    pub saved: (SlotKeys, History),
    pub origin: Origin,
    /// Whether a MIGRATE has brought it keys since it started.
    pub has_imported: bool,
    pub started: u64,
    pub link_lost: Option<u64>,
    /// Whether it was a master, and its keys, when its history was last written.
    pub last: (bool, SlotKeys),
}

impl Server {
    pub fn is_away(&self) -> bool {
        self.status != Status::Running || self.is_beyond
    }
}

pub struct World {
    /// Every server's state, also that of one which is stopped, in the order of their IDs.
    pub members: Vec<Member>,
    pub servers: BTreeMap<NodeId, Server>,
    /// In seconds.
    pub now: u64,
    /// How many steps the commands have taken, apart from introducing nodes.
    pub steps: u64,
    /// Whether the elections that are due have yet to be won.
    pub are_elections_slow: bool,
    pub ledger: Ledger,
    pub random: SmallRng,
    /// What has happened, if the round is told.
    pub diary: Option<Vec<String>>,
    names: usize,
    ids: usize,
}

pub fn keys_of(member: &Member) -> &SlotKeys {
    &member.counted.as_ref().unwrap().keys
}

pub fn vitals_of(member: &mut Member) -> &mut Vitals {
    member.vitals.as_mut().unwrap()
}

pub fn set_keys(member: &mut Member, keys: SlotKeys) {
    vitals_of(member).keys = total(&keys);
    member.counted = Ok(Counted { slots: SlotSet::all(), keys });
}

pub fn set_flag(entry: &mut NodeEntry, flag: &str, is_set: bool) {
    if entry.flags.split(',').any(|it| it == flag) != is_set {
        let others = entry.flags.split(',').filter(|&it| it != flag);
        entry.flags = Vec::from_iter(others.chain(is_set.then_some(flag))).join(",");
    }
}

impl World {
    pub fn new(seed: u64, is_told: bool) -> Self {
        Self {
            members: Vec::new(),
            servers: BTreeMap::new(),
            now: 1000,
            steps: 0,
            are_elections_slow: false,
            ledger: Ledger::default(),
            random: SmallRng::seed_from_u64(seed),
            diary: is_told.then(Vec::new),
            names: 0,
            ids: 0,
        }
    }

    pub fn note(&mut self, line: impl FnOnce(&Self) -> String) {
        if let Some(line) = self.diary.is_some().then(|| line(self)) {
            self.diary.iter_mut().for_each(|diary| diary.push(line.replace(&"0".repeat(38), "#")));
        }
    }

    /// A number that nothing in this world has yet.
    pub fn new_name(&mut self) -> usize {
        self.names += 1;
        self.names
    }

    pub fn pick<T: Clone>(&mut self, among: &[T]) -> Option<T> {
        among.choose(&mut self.random).cloned()
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    pub fn member(&self, id: NodeId) -> &Member {
        self.members.iter().find(|member| member.id() == id).unwrap()
    }

    pub fn member_mut(&mut self, id: NodeId) -> &mut Member {
        self.members.iter_mut().find(|member| member.id() == id).unwrap()
    }

    pub fn server(&mut self, id: NodeId) -> &mut Server {
        self.servers.get_mut(&id).unwrap()
    }

    pub fn is_running(&self, id: NodeId) -> bool {
        self.servers.get(&id).is_some_and(|server| server.status == Status::Running)
    }

    pub fn running(&self, chosen: impl Fn(&Member) -> bool) -> Vec<NodeId> {
        self.members.iter().filter(|it| self.is_running(it.id()) && chosen(it)).map(Member::id).collect()
    }

    /// Starts an empty server, which has the same login as all others.
    pub fn start_server(&mut self, files: Files) -> NodeId {
        let name = self.new_name();
        self.ids += 1;
        let (id, host) = (numbered_id(self.ids), self.random.random_range(0..5));
        let view = View::parse(&format!("{id} h{host}:{name} myself,master - 0 0 0 connected")).unwrap();
        let mut member = Member::new(view.own().address.clone().unwrap(), view);
        let password = "#password".to_owned();
        member.run_id = Ok(name.to_string());
        member.vitals = Ok(Box::new(Vitals {
            users: Ok(Users::from([("default".to_owned(), vec!["on".to_owned(), password.clone()])])),
            asks_for_login: true,
            master_login: Ok(MasterLogin::Given { user: None, rule: password }),
            is_persistent: Ok(files != Files::None),
            has_append_only_file: files == Files::AppendOnly,
            started_by: Ok(self.now * 1000),
            ..vitals()
        }));
        set_keys(&mut member, SlotKeys::new());
        self.members.push(member);
        let history = History { id: Some(name.to_string()), ..History::default() };
        let origin = Origin {
            history,
            has_append_only_file: files == Files::AppendOnly,
            loaded_keys: Some(0),
            ..Origin::default()
        };
        self.servers.insert(
            id,
            Server {
                status: Status::Running,
                is_beyond: false,
                has_restarted_beyond: false,

                group: self.entry().map_or(0, |entry| self.servers[&entry].group),
                refuses_operator: false,
                files,
                saved: Default::default(),
                origin,
                has_imported: false,
                started: self.now,
                link_lost: None,
                last: (true, SlotKeys::new()),
            },
        );
        id
    }

    pub fn remove(&mut self, id: NodeId) {
        self.members.retain(|member| member.id() != id);
        self.servers.remove(&id);
    }

    pub fn save(&mut self, id: NodeId) {
        let keys = keys_of(self.member(id)).clone();
        let server = self.server(id);
        server.saved = (keys, server.origin.history.clone());
    }

    /// Starts a server again, with what its files have.
    pub fn restart(&mut self, id: NodeId) {
        for replica in self.members.iter_mut().filter(|it| it.master() == Some(id)) {
            replica.link.iter_mut().for_each(|link| link.state = LinkState::Down);
        }
        self.now += 1;
        let (name, now, is_master) = (self.new_name().to_string(), self.now, self.member(id).is_master());
        let keys = match self.servers[&id].files {
            Files::None => SlotKeys::new(),
            Files::Rdb => self.servers[&id].saved.0.clone(),
            Files::AppendOnly => keys_of(self.member(id)).clone(),
        };
        let server = self.server(id);
        let saved = Some(server.saved.1.clone()).filter(|_| server.files == Files::Rdb).unwrap_or_default();
        let history = match is_master {
            true => History {
                id: Some(name.clone()),
                offset: saved.offset,
                former: saved.id.map(|id| (id, saved.offset)),
            },
            false => History { id: saved.id.or(Some(name.clone())), offset: saved.offset, former: None },
        };
        let (offset, loaded_keys) =
            (history.offset, Some(if server.files == Files::Rdb { total(&keys) } else { 0 }));
        server.origin = Origin {
            history,
            loaded_keys,
            has_led_its_shard: false,
            may_have_writes: false,
            ..server.origin
        };
        (server.status, server.started, server.link_lost) = (Status::Running, now, None);
        server.has_restarted_beyond = server.is_beyond;
        (server.has_imported, server.last) = (false, (is_master, keys.clone()));

        let member = self.member_mut(id);
        member.run_id = Ok(name);
        vitals_of(member).started_by = Ok(now * 1000);
        member.link =
            member.link.map(|_| Link { state: LinkState::Down, has_synced: false, offset, dialled: None });
        // A master marks the slots of others in which its files have keys.
        let owner =
            |slot| member.view.peers().find(|peer| peer.slots.contains(slot)).map(|peer| (slot, peer.id));
        let marks = Vec::from_iter(keys.keys().copied().filter(|_| is_master).filter_map(owner));
        member.view.own_mut().importing.extend(marks);
        set_keys(member, keys);
    }

    /// The running servers that reach this one on the cluster bus.
    pub fn neighbours(&self, id: NodeId) -> Vec<NodeId> {
        let side = |id: NodeId| (self.servers[&id].is_beyond, self.servers[&id].group);
        let is_in_cluster = !self.member(id).is_alone();
        self.running(|it| it.id() == id || (side(it.id()) == side(id) && is_in_cluster && !it.is_alone()))
    }

    /// Lets the model change some servers, which see all others as absent.
    pub fn change(&mut self, nodes: &[NodeId], change: impl FnOnce(Snapshot) -> Snapshot) {
        let members = Vec::from_iter(self.members.extract_if(.., |member| nodes.contains(&member.id())));
        let snapshot = change(self.with_absent(members));
        self.members.extend(snapshot.members);
        self.members.sort_by_key(Member::id);
    }

    /// Lets time pass, in which the servers hear of each other, sync and hold elections.
    pub fn pass_time(&mut self) {
        self.now += 10;
        self.write_histories();
        let mut left = self.running(|_| true);
        while let Some(&first) = left.first() {
            let nodes = self.neighbours(first);
            left.retain(|id| !nodes.contains(id));
            let (now, are_slow, mut elected) = (self.now, self.are_elections_slow, Vec::new());
            self.change(&nodes, |mut snapshot| {
                gossip(&mut snapshot, now);
                let failed =
                    if !are_slow && snapshot.has_majority() { snapshot.absent_holders() } else { Vec::new() };
                for master in failed {
                    if let Some(replica) = snapshot
                        .elected_replica(master, &[])
                        .filter(|it| it.knows_slots_of(master))
                        .map(Member::id)
                    {
                        snapshot.promote(replica, master);
                        snapshot.spread_news();
                        elected.push(replica);
                    }
                }
                snapshot
            });
            self.write_histories();
            for replica in elected {
                self.note(|_| format!("  the cluster elects {replica}"));
                self.accept_election(replica);
            }
        }
    }

    /// Brings each running server's replication history, link and memory in line with its role and its keys.
    pub fn write_histories(&mut self) {
        for id in self.running(Member::is_master) {
            let name = self.new_name().to_string();
            let has_replica = !self.running(|it| it.master() == Some(id) && it.is_online()).is_empty();
            let member = self.members.iter_mut().find(|member| member.id() == id).unwrap();
            let server = self.servers.get_mut(&id).unwrap();
            let history = &mut server.origin.history;
            if !server.last.0 {
                history.former = history.id.replace(name).map(|former| (former, history.offset));
                // It ignored its maxmemory as a replica.
                if vitals_of(member).is_over_its_limit() {
                    let mut kept = keys_of(member).clone();
                    kept.extract_if(.., |slot, _| member.slots().contains(*slot)).next();
                    set_keys(member, kept);
                }
            }
            server.origin.has_led_its_shard |= has_replica || !server.last.0;
            if server.last.1 != *keys_of(member) {
                history.offset += 1;
                server.origin.may_have_writes = true;
            }
            (server.last, server.link_lost) = ((true, keys_of(member).clone()), None);
        }
        for id in self.running(|it| !it.is_master()) {
            let (member, now) = (self.member(id), self.now);
            let masters = member
                .is_online()
                .then(|| self.servers.get(&member.shard()).map(|it| it.origin.history.clone()))
                .flatten();
            let (keys, has_synced) = (keys_of(member).clone(), member.link.is_ok_and(|link| link.has_synced));
            let server = self.server(id);
            server.link_lost =
                (masters.is_none() && has_synced).then(|| server.link_lost.unwrap_or(now - 10));
            // A full sync loads an RDB file too.
            if masters.as_ref().is_some_and(|history| history.id != server.origin.history.id) {
                server.origin.loaded_keys = Some(total(&keys));
            }
            server.origin.history = masters.unwrap_or_else(|| server.origin.history.clone());
            server.last = (false, keys);
            let (offset, down) = (server.origin.history.offset, server.link_lost.map(|lost| now - lost));
            let member = self.member_mut(id);
            member.link = member.link.map(|link| Link { offset, ..link });
            vitals_of(member).link_down_seconds = down;
        }
    }
}

/// What servers that reach each other do without an election.
fn gossip(snapshot: &mut Snapshot, now: u64) {
    let present = Vec::from_iter(snapshot.members.iter().map(Member::id));
    let unknown =
        snapshot.members.iter().filter(|it| snapshot.members.iter().any(|viewer| !viewer.lists(it.id())));
    for entry in
        Vec::from_iter(unknown.map(|it| NodeEntry { address: Some(it.address.clone()), ..it.own().clone() }))
    {
        snapshot
            .members
            .iter_mut()
            .filter(|viewer| !viewer.lists(entry.id))
            .for_each(|viewer| viewer.view.insert(entry.clone()));
    }
    // A replica follows the node that has got its master's slots.
    let successor = |replica: &Member| {
        let slots = &replica.view.get(replica.master()?)?.slots;
        let has_them = |owner: &&Member| !slots.is_empty() && (slots - owner.slots()).is_empty();
        let owner = snapshot.owners().filter(has_them).max_by_key(|owner| owner.own().epoch)?;
        Some((replica.id(), owner.id())).filter(|_| owner.id() != replica.shard())
    };
    for (replica, master) in Vec::from_iter(snapshot.members.iter().filter_map(successor)) {
        snapshot.follow(replica, master);
    }
    hear_of_successors(snapshot);
    snapshot.settle_claims();
    snapshot.spread_news();

    let voters = snapshot.owners().count();
    let has_majority =
        voters > snapshot.absent.iter().filter(|it| !snapshot.slots_left_with(it.id()).is_empty()).count();
    for entry in snapshot.members.iter_mut().flat_map(|member| member.view.entries_mut()) {
        let is_present = present.contains(&entry.id);
        (entry.is_linked, entry.ping_sent) = (is_present, u64::from(!is_present));
        entry.pong_received = if is_present { now * 1000 + 1 } else { entry.pong_received };
        let is_failed = !is_present && (has_majority || entry.is_failed());
        set_flag(entry, "fail", is_failed);
        set_flag(entry, "fail?", !is_present && !is_failed);
    }
    for (replica, master) in Vec::from_iter(snapshot.followers()) {
        match snapshot.member(master).is_some_and(Member::is_master) {
            true => snapshot.sync(replica),
            false => snapshot
                .member_mut(replica)
                .into_iter()
                .flat_map(|it| &mut it.link)
                .for_each(|it| it.state = LinkState::Down),
        }
    }
}

/// A node learns from the others that one which is absent has got its shard's slots, and follows that.
fn hear_of_successors(snapshot: &mut Snapshot) {
    let successor = |node: &Member| {
        let head = node.view.get(node.shard()).filter(|head| !head.slots.is_empty())?;
        let entries = snapshot.absent.iter().flat_map(|absent| snapshot.entries_about(absent.id()));
        let mut newer = entries.filter(|entry| entry.id != head.id && entry.epoch > head.epoch);
        Some((
            node.id(),
            head.id,
            newer.find(|entry| (&head.slots & &entry.slots).len() * 2 > head.slots.len())?.clone(),
        ))
    };
    for (node, former, entry) in Vec::from_iter(snapshot.members.iter().filter_map(successor)) {
        snapshot.follow(node, entry.id);
        let view = &mut snapshot.member_mut(node).unwrap().view;
        view.entries_mut().filter(|it| it.id == former).for_each(|it| it.slots = SlotSet::default());
        view.insert(entry);
    }
}
