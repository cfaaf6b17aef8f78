//! Which keys the clients are owed, and who is to blame when one goes.
//!
//! Each write fills a slot of its own with two keys, so a slot's count tells which keys a node has. What an incident
//! destroys is written off. What goes in a step, on advice, or because a step has left it exposed, is a breach.

use crate::plan::Move;
use std::collections::BTreeMap;

use rand::RngExt;

use crate::simulator::world::{Status, World, keys_of, set_keys};
use crate::topology::{Member, NodeId, Slot, SlotKeys, SlotSet, Snapshot};

pub const KEYS_PER_SLOT: u64 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breach {
    KeysLost,
    DeletedKeysAreBack,
    LibraryLost,
    /// The first command that `doctor` gave was refused, although nothing had changed.
    AdviceRefused,
    NotHealed,
}

#[derive(Default)]
pub struct Ledger {
    pub owed: SlotKeys,
    pub deleted: SlotSet,
    /// The slots whose keys have gone to another shard, or which their owner has dropped.
    pub moved: SlotSet,

    /// Keys that the operator has saved to a file, on advice.
    pub backup: SlotKeys,
    /// The slots whose keys would have outlived their master when the present command began.
    pub entrusted: SlotSet,
    pub breach: Option<Breach>,
}

/// For each slot, the most keys that these nodes have. Shards add up, since an open slot's keys are split between two.
fn held_by<'a>(nodes: impl Iterator<Item = &'a Member>) -> SlotKeys {
    let mut shards = BTreeMap::new();
    for (shard, (&slot, &keys)) in
        nodes.flat_map(|node| keys_of(node).iter().map(|count| (node.shard(), count)))
    {
        shards.entry((slot, shard)).and_modify(|most: &mut u64| *most = keys.max(*most)).or_insert(keys);
    }
    let mut held = SlotKeys::new();
    shards.into_iter().for_each(|((slot, _), keys)| *held.entry(slot).or_default() += keys);
    held
}

impl World {
    pub fn breach(&mut self, breach: Breach, why: impl FnOnce() -> String) {
        self.note(|_| format!("!!! {breach:?}: {}", why()));
        self.ledger.breach.get_or_insert(breach);
    }

    fn live(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|it| self.servers[&it.id()].status != Status::Stopped)
    }

    /// The slots of which fewer keys are `held` or saved than are owed, each with how many are.
    fn short_of(&self, held: &SlotKeys, together: fn(u64, u64) -> u64) -> SlotKeys {
        let count = |slot| {
            [held, &self.ledger.backup]
                .into_iter()
                .filter_map(|keys| keys.get(slot).copied())
                .fold(0, together)
        };
        self.ledger
            .owed
            .iter()
            .filter(|(slot, owed)| count(*slot) < **owed)
            .map(|(slot, _)| (*slot, count(slot)))
            .collect()
    }

    fn require(&mut self, held: &SlotKeys) {
        let lost = self.short_of(held, u64::saturating_add);
        if !lost.is_empty() {
            self.breach(Breach::KeysLost, || format!("{lost:?}"));
        }
    }

    /// Writes off what is not `held`, unless the present command has exposed it.
    fn write_off(&mut self, held: &SlotKeys, among: &SlotSet) {
        // The saved keys may be the same as those that are held.
        let lost = SlotKeys::from_iter(
            self.short_of(held, u64::max).into_iter().filter(|(slot, _)| among.contains(*slot)),
        );
        if lost.keys().any(|&slot| self.ledger.entrusted.contains(slot)) {
            self.breach(Breach::KeysLost, || format!("exposed by the command: {lost:?}"));
        }
        self.ledger.owed.extend(lost);
    }

    /// Requires that some live node still has each key.
    pub fn audit(&mut self) {
        self.require(&held_by(self.live()));
    }

    /// Requires that the owner of each slot has its keys.
    pub fn audit_service(&mut self) {
        let served = self.running(Member::has_slots).into_iter().map(|id| self.member(id));
        self.require(&served.flat_map(|owner| owner.keys_in(owner.slots()).unwrap()).collect());
    }

    /// Writes off what an incident has destroyed. That includes the keys of a replica which is out of reach and is about
    /// to copy a live master without them.
    pub fn accept_incident(&mut self) {
        let reached = self.reached(&self.running(|_| true));
        let counts = |node: &&Member| {
            node.master().is_none_or(|master| reached.contains(&node.id()) || !self.is_running(master))
        };
        self.write_off(&held_by(self.live().filter(counts)), &SlotSet::all());
    }

    /// Writes off what the cluster's own choice of a replica has given up.
    pub fn accept_election(&mut self, winner: NodeId) {
        let slots = self.member(winner).slots().clone();
        let is_replaced = |node: &Member| node.id() != winner && !(node.slots() & &slots).is_empty();
        self.write_off(&held_by(self.live().filter(|node| node.is_master() && !is_replaced(node))), &slots);
    }

    /// Writes off the keys of these slots that only the nodes which are `given_up` have. The operator has agreed to that.
    pub fn accept_consent(&mut self, slots: &SlotSet, given_up: &[NodeId]) {
        self.ledger.entrusted = &self.ledger.entrusted - slots;
        self.write_off(&held_by(self.live().filter(|node| !given_up.contains(&node.id()))), slots);
    }

    /// Notes which keys would outlive their master now.
    pub fn entrust(&mut self, snapshot: &Snapshot) {
        let safe = |master: &Member| {
            let offset = |replica: &Member| replica.link.ok().map(|link| link.offset);
            let successor = snapshot.elected_replica(master.id(), &[]).filter(|it| it.is_online())?;
            snapshot
                .electable_replicas(master.id())
                .all(|it| it.is_online() || offset(it) < offset(successor))
                .then_some(())?;
            let has_all = |(slot, keys): &(&Slot, &u64)| {
                master.slots().contains(**slot) && self.ledger.owed.get(slot) == Some(keys)
            };
            Some(
                keys_of(self.member(successor.id()))
                    .iter()
                    .filter(has_all)
                    .map(|(&slot, _)| slot)
                    .collect::<Vec<_>>(),
            )
        };
        self.ledger.entrusted = snapshot.owners().filter_map(safe).flatten().collect();
    }

    pub fn note_move(&mut self, Move { source, target, slots }: &Move) {
        self.server(*target).has_imported = true;
        self.ledger.moved |= slots;
        // A replica or a former master that misses a move keeps copies that no one would look for. Keys that the move
        // has not brought still count.
        let lacking = self.short_of(keys_of(self.member(*target)), u64::max).into_keys().collect();
        let kept = &SlotSet::all() - &(slots - &lacking);

        let has_missed = |it: &&mut Member| {
            (it.master() == Some(*source) || !(it.slots() & slots).is_empty())
                && (it.is_offline() || self.servers[&it.id()].is_away())
        };
        for replica in self.members.iter_mut().filter(has_missed) {
            set_keys(replica, replica.keys_in(&kept).unwrap());
        }
    }

    pub fn back_up(&mut self, node: NodeId) {
        self.note(|_| format!("  the operator saves the keys of {node}"));
        for (slot, keys) in keys_of(self.member(node)).clone() {
            self.ledger.backup.entry(slot).and_modify(|saved| *saved = keys.max(*saved)).or_insert(keys);
        }
    }

    /// Clients write to each master that has a majority with it.
    pub fn write(&mut self, slots_per_master: usize) {
        for master in self.running(Member::has_slots) {
            let (member, nodes) = (self.member(master), self.neighbours(master));
            let owners = Vec::from_iter(member.view.nodes().filter(|entry| !entry.slots.is_empty()));
            if owners.iter().filter(|owner| nodes.contains(&owner.id)).count() * 2 <= owners.len() {
                continue;
            }
            let ranges = Vec::from_iter(member.slots().ranges());
            for _ in 0..slots_per_master {
                let (first, last) = self.pick(&ranges).unwrap();
                let slot = Slot::new(self.random.random_range(first.index()..=last.index())).unwrap();
                if !self.ledger.owed.contains_key(&slot) && !self.ledger.deleted.contains(slot) {
                    self.ledger.owed.insert(slot, KEYS_PER_SLOT);
                    self.put(master, slot, KEYS_PER_SLOT);
                }
            }
        }
        self.write_histories();
    }

    /// Sets the count of a slot on a master, and on the replicas that hear of it.
    pub fn put(&mut self, master: NodeId, slot: Slot, keys: u64) {
        for node in self.running(|it| it.id() == master || (it.master() == Some(master) && it.is_online())) {
            let mut all = keys_of(self.member(node)).clone();
            all.insert(slot, keys);
            all.retain(|_, keys| *keys > 0);
            set_keys(self.member_mut(node), all);
        }
    }
}
