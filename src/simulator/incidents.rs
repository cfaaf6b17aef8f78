//! The clusters that are drawn, and what goes wrong with them.

use rand::RngExt;

use crate::plan::roles::joining;
use crate::plan::{Move, Step};
use crate::planners::{Arithmetic, layout};
use crate::simulator::ledger::KEYS_PER_SLOT;
use crate::simulator::world::{Files, Status, World, keys_of, set_flag, vitals_of};
use crate::topology::testing::place;
use crate::topology::{Libraries, MasterLogin, Member, NodeId, Slot, SlotSet};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Incident {
    Death,
    Freeze,
    Partition,
    /// A node starts again from its files before the others have missed it.
    Crash,
    /// A replica loses its masterauth, and so its link.
    BrokenLink,
    /// A master crashes, and its replicas cannot log in afterwards.
    CrashAndBrokenLinks,
    /// All nodes start again at new addresses.
    NewAddresses,
    /// A move was killed with a slot open.
    OpenSlot,
    /// A master holds some keys of another's slot, and no mark tells.
    StrayKeys,
    /// A slot has moved, clients have deleted its keys, and its former owner starts from an older file.
    OldKeys,
    /// A master has dropped some of its slots, and kept their keys.
    DroppedSlots,
    RefusedLogin,
    NoFailover,
    /// A replica has too little memory to take over.
    SmallReplica,
    /// Only one master has a function library.
    OwnLibrary,
}

impl Incident {
    /// The likelier ones come more than once.
    pub const DRAWN: [Self; 19] = [
        Self::Death,
        Self::Death,
        Self::Death,
        Self::Freeze,
        Self::Freeze,
        Self::Partition,
        Self::Crash,
        Self::BrokenLink,
        Self::BrokenLink,
        Self::CrashAndBrokenLinks,
        Self::NewAddresses,
        Self::OpenSlot,
        Self::StrayKeys,
        Self::OldKeys,
        Self::DroppedSlots,
        Self::RefusedLogin,
        Self::NoFailover,
        Self::SmallReplica,
        Self::OwnLibrary,
    ];
}

impl World {
    pub fn create(&mut self) {
        let files = self.pick(&[Files::None, Files::Rdb, Files::Rdb, Files::AppendOnly]).unwrap();
        let (masters, replicas) = (self.random.random_range(3..=4), self.pick(&[0, 1, 1, 1, 2, 2]).unwrap());
        self.create_with(files, masters, replicas);
        self.are_elections_slow = self.chance(0.3);
    }

    /// Makes a cluster with the real planner, and fills it. The RDB files lack the last writes.
    pub fn create_with(&mut self, files: Files, masters: usize, replicas: usize) {
        let nodes = Vec::from_iter((0..masters * (replicas + 1)).map(|_| self.start_server(files)));
        self.note(|_| format!("{masters} masters with {replicas} replica(s) each, and the files {files:?}"));
        let minds_hosts = self.chance(0.5);
        self.change(&nodes, |snapshot| {
            let place_of =
                |member: &Member| place(if minds_hosts { &member.address.host } else { "unknown" });
            let places = Vec::from_iter(snapshot.members.iter().map(place_of));
            let plan = joining::create(&snapshot, &layout::plan(&places, replicas, Arithmetic::C).unwrap());
            snapshot.after_all(&plan.0)
        });
        self.pass_time();
        self.write(3);
        nodes.into_iter().for_each(|node| self.save(node));
        self.write(2);
    }

    /// An incident for which the cluster has no fit node does nothing.
    pub fn strike(&mut self, incident: Incident) {
        self.note(|_| format!("{incident:?}"));
        self.cause(incident);
        self.pass_time();
        self.accept_incident();
    }

    fn pick_running(&mut self, chosen: impl Fn(&Member) -> bool) -> Option<NodeId> {
        let node = self.pick(&self.running(chosen))?;
        self.note(|_| format!("  on {node}"));
        Some(node)
    }

    pub fn kill(&mut self, node: NodeId) {
        self.server(node).status = Status::Stopped;
    }

    pub fn break_link(&mut self, replica: NodeId) {
        vitals_of(self.member_mut(replica)).master_login = Ok(MasterLogin::Missing);
    }

    /// A master that reaches another, a closed slot of it with keys, and that other.
    fn pick_move(&mut self) -> Option<(NodeId, Slot, NodeId)> {
        let source = self.pick_running(Member::has_slots)?;
        let (member, neighbours) = (self.member(source), self.neighbours(source));
        let is_whole =
            |(slot, keys): &(&Slot, &u64)| member.slots().contains(**slot) && **keys == KEYS_PER_SLOT;
        let slots = Vec::from_iter(keys_of(member).iter().filter(is_whole).map(|(&slot, _)| slot));
        let target =
            self.pick_running(|it| it.has_slots() && it.id() != source && neighbours.contains(&it.id()))?;
        Some((source, self.pick(&slots)?, target))
    }

    fn cause(&mut self, incident: Incident) -> Option<()> {
        match incident {
            Incident::Death => self.pick_running(|_| true).map(|node| self.kill(node))?,
            Incident::Freeze => {
                self.pick_running(|_| true).map(|node| self.server(node).status = Status::Frozen)?
            }
            Incident::Partition => {
                for _ in 0..self.random.random_range(1..=4) {
                    self.pick_running(|_| true).map(|node| self.server(node).is_beyond = true)?;
                }
            }
            Incident::Crash => self.pick_running(|_| true).map(|node| self.restart(node))?,
            Incident::BrokenLink => {
                self.pick_running(|it| !it.is_master()).map(|node| self.break_link(node))?
            }
            Incident::CrashAndBrokenLinks => {
                let master = self.pick_running(Member::has_slots)?;
                self.running(|it| it.master() == Some(master))
                    .into_iter()
                    .for_each(|replica| self.break_link(replica));
                self.restart(master);
            }
            Incident::NewAddresses => {
                // Once both have started from files, nothing tells a replica that was ahead from one that was behind.
                let unlinked = self.running(|it| it.is_offline() && self.is_running(it.shard()));

                for node in Vec::from_iter(self.servers.keys().copied()) {
                    if self.is_running(node) && self.chance(0.5) {
                        self.save(node);
                    }
                    if self.servers[&node].status != Status::Stopped {
                        self.restart(node);
                    }
                    let name = self.new_name();
                    self.server(node).group = name;
                    self.member_mut(node).address.port = name as u16;
                }
                self.accept_consent(&SlotSet::all(), &unlinked);
                // No look counts a replica's keys in other slots than its master's.
                self.accept_consent(&self.ledger.moved.clone(), &self.running(|it| !it.is_master()));
            }
            Incident::OpenSlot | Incident::StrayKeys => {
                let (source, slot, target) = self.pick_move()?;
                let moved = self.random.random_range(0..=KEYS_PER_SLOT);
                self.put(source, slot, KEYS_PER_SLOT - moved);
                self.put(target, slot, moved);
                self.note_move(&Move { source, target, slots: SlotSet::from_iter([slot]) });
                if incident == Incident::OpenSlot {
                    self.member_mut(source).view.own_mut().migrating.insert(slot, target);
                    self.member_mut(target).view.own_mut().importing.insert(slot, source);
                }
            }
            Incident::OldKeys => {
                let (source, slot, target) =
                    self.pick_move().filter(|&(source, ..)| self.servers[&source].files == Files::Rdb)?;
                self.save(source);
                let step =
                    Step::move_slots(vec![Move { source, target, slots: SlotSet::from_iter([slot]) }], None);
                self.change(&self.neighbours(source), |snapshot| snapshot.after(&step));
                self.put(target, slot, 0);
                self.ledger.owed.remove(&slot);
                self.ledger.deleted.insert(slot);
                self.write_histories();
                self.restart(source);
            }
            Incident::DroppedSlots => {
                let master = self.pick_running(|it| it.slots().len() > 2000)?;
                let dropped = self.member_mut(master).view.own_mut().slots.take_lowest(2000);
                self.ledger.moved |= &dropped;
                self.accept_consent(&dropped, &self.running(|it| it.master() == Some(master)));
            }
            Incident::RefusedLogin => {
                self.pick_running(|_| true).map(|node| self.server(node).refuses_operator = true)?
            }
            Incident::NoFailover => {
                for replica in self.running(|it| !it.is_master()) {
                    set_flag(self.member_mut(replica).view.own_mut(), "nofailover", true);
                }
            }
            Incident::SmallReplica => {
                let replica = self.pick_running(|it| !it.is_master())?;
                let vitals = vitals_of(self.member_mut(replica));
                (vitals.limit_bytes, vitals.used_bytes) = (Some(1), 2);
            }
            Incident::OwnLibrary => {
                let master = self.pick_running(Member::has_slots)?;
                vitals_of(self.member_mut(master)).libraries =
                    Ok(Libraries::from([(b"own".to_vec(), Vec::new())]));
            }
        }
        Some(())
    }
}
