//! The model: what a step leaves of a cluster, once the nodes have heard of it.
//!
//! It follows roles, slots, marks, addresses and the keys that were counted. Of the keys that were not counted, it moves
//! a share that goes by the number of slots.

use std::collections::{BTreeMap, HashMap};

use super::{Move, Step};
use crate::topology::{
    Absent, Counted, Link, LinkState, Member, NodeEntry, NodeId, SlotSet, Snapshot, Unknown, Vitals, total,
};

impl Snapshot {
    pub fn after(mut self, step: &Step) -> Self {
        match step {
            Step::AssignSlots { owners } => {
                owners.iter().for_each(|(&owner, slots)| self.assign(owner, slots))
            }
            Step::LoadFunctions { node, .. } => {
                let shared = self.shared_libraries().cloned();
                self.change_vitals(*node, |vitals| vitals.libraries = shared.ok_or(Unknown::NotAsked));
            }
            Step::Meet(_) | Step::UpdateAddresses { .. } => self.meet(),

            Step::Replicate { .. } | Step::Resync { .. } | Step::JoinShard { .. } => {
                step.new_followers().iter().for_each(|it| self.follow(it.replica, it.master))
            }
            Step::AwaitSync { replica } => {
                self.sync(*replica);
                return self;
            }
            Step::Restart { node, .. } => {
                self.restarted.push(*node);
                self.copy_master(*node);
                // It may come back with any release.
                self.change_vitals(*node, |vitals| vitals.format.version = None);
            }
            Step::Reset { node } => self.reset(*node),
            Step::Prune { node } => self.forget(*node),
            Step::Forget { node, resyncs } => {
                resyncs.iter().for_each(|it| self.follow(it.replica, it.to));
                self.forget(*node);
            }
            Step::Promote { promotion, .. } => self.promote(promotion.replica, promotion.master),
            Step::RaiseEpoch { node } => self.raise_epoch(*node),
            Step::MoveSlots { moves, leaving, holding } => {
                moves.iter().for_each(|it| self.move_slots(it));
                for Move { source, target, .. } in moves.iter().rev() {
                    if Some(*source) != *leaving && !holding.contains(source) {
                        self.follow_if_emptied(*source, *target);
                    }
                }
            }
            Step::SettleJobs => self.members.iter_mut().for_each(|member| member.jobs.clear()),
            Step::ReleaseClaim(Move { source, target, slots }) => {
                self.change_own(*source, |own| own.slots = &own.slots - slots);
                self.mark_importing(*source, slots, *target);
            }
            Step::Rebind(_) | Step::AwaitAgreement { .. } => {}
            Step::Cover { owners, promoted, .. } => owners
                .iter()
                .filter(|(owner, _)| !promoted.contains(owner))
                .for_each(|(&owner, slots)| self.cover(owner, slots)),
            Step::CloseSlots { node, slots } => self.close(*node, slots),
            Step::MarkImporting(Move { source, target, slots }) => {
                self.mark_importing(*target, slots, *source)
            }
            Step::GatherKeys { gather, .. } => self.move_keys(&gather.keys),
            Step::DiscardKeys { node, slots, .. } => {
                self.take_keys(*node, slots);
                self.close(*node, slots);
            }
            Step::CopyConfig { from, to, masterauth, .. } => {
                let login = self.vitals(*from).and_then(|vitals| vitals.master_login.clone());
                if *masterauth {
                    self.change_vitals(*to, |vitals| vitals.master_login = login);
                    self.sync(*to);
                }
            }
            Step::SetNodeTimeout { milliseconds, .. } => {
                let all = self.members.iter_mut().flat_map(|member| &mut member.vitals);
                all.for_each(|vitals| vitals.node_timeout = Ok(u64::from(*milliseconds)));
            }
            Step::PutBackNodeTimeouts { usual } => {
                usual.iter().for_each(|(&node, &usual)| {
                    self.change_vitals(node, |vitals| vitals.node_timeout = Ok(usual))
                });
                return self;
            }
            // These wait, check, or change nothing that the model follows.
            Step::AssignEpochs { .. }
            | Step::ConfirmJoined { .. }
            | Step::ConfirmRemovable { .. }
            | Step::ConfirmStillDown { .. }
            | Step::AwaitRedirects { .. }
            | Step::Dismiss { .. }
            | Step::Call { .. }
            | Step::SaveBackup { .. }
            | Step::ImportKeys { .. }
            | Step::FollowSource { .. }
            | Step::LoadFiles(_) => return self,
        }
        self.spread_news();
        self
    }

    pub fn after_all<'a>(self, steps: impl IntoIterator<Item = &'a Step>) -> Self {
        steps.into_iter().fold(self, Self::after)
    }

    fn change_own(&mut self, id: NodeId, change: impl FnOnce(&mut NodeEntry)) {
        if let Some(member) = self.member_mut(id) {
            change(member.view.own_mut());
        }
    }

    fn change_vitals(&mut self, id: NodeId, change: impl FnOnce(&mut Vitals)) {
        if let Some(Ok(vitals)) = self.member_mut(id).map(|member| &mut member.vitals) {
            change(vitals);
        }
    }

    /// Has every member hear the role and the slots of the members that it lists.
    pub fn spread_news(&mut self) {
        let covered = self.covered();
        let owns = HashMap::<_, _>::from_iter(
            self.members.iter().map(|it| (it.id(), (it.master(), it.own().epoch, it.slots().clone()))),
        );
        for entry in self.members.iter_mut().flat_map(|viewer| viewer.view.entries_mut()) {
            match owns.get(&entry.id) {
                Some((master, epoch, slots)) => {
                    entry.set_master(*master);
                    entry.epoch = entry.epoch.max(*epoch);
                    entry.slots.clone_from(slots);
                }
                None => entry.slots = &entry.slots - &covered,
            }
        }
    }

    fn raise_epoch(&mut self, id: NodeId) {
        let heard = self.absent.iter().map(Absent::id).chain([id]).flat_map(|node| self.entries_about(node));
        let highest = self.members.iter().map(Member::own).chain(heard).map(|entry| entry.epoch).max();
        self.change_own(id, |own| own.epoch = highest.unwrap_or(0).saturating_add(1));
    }

    fn assign(&mut self, owner: NodeId, slots: &SlotSet) {
        self.change_own(owner, |own| own.slots |= slots);
    }

    /// All members come to list each other where they are, and hear what they have missed.
    fn meet(&mut self) {
        let as_listed = |member: &Member| NodeEntry {
            address: Some(self.working_address(member).clone()),
            ping_sent: 0,
            is_linked: true,
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            ..member.own().clone()
        };
        let entries = Vec::from_iter(self.members.iter().map(as_listed));
        let misplaced = self.misplaced().nodes();
        let unlinked =
            self.members.iter().filter(|it| misplaced.contains(&it.id()) || misplaced.contains(&it.shard()));
        let unlinked = Vec::from_iter(unlinked.map(Member::id));
        for member in &mut self.members {
            let id = member.id();
            for entry in entries.iter().filter(|entry| entry.id != id) {
                let pong_received = member.view.get(entry.id).map_or(0, |earlier| earlier.pong_received);
                member.view.insert(NodeEntry { pong_received, ..entry.clone() });
            }
            member.is_misannounced = Ok(false);
        }
        self.settle_claims();
        unlinked.into_iter().for_each(|replica| self.sync(replica));
    }

    /// Settles each slot that several masters claim, as gossip does: the highest epoch wins, and the others delete their
    /// keys of it. One that loses all of its slots follows the winner.
    pub fn settle_claims(&mut self) {
        let contested = self.contested();
        let rivals = self.owners().filter(|it| !(it.slots() & &contested).is_empty());
        let mut owners = Vec::from_iter(rivals.map(|it| (it.own().epoch, it.id())));
        owners.sort_unstable();
        while let Some((_, winner)) = owners.pop() {
            let won = self.slots_of(winner);
            for &(_, loser) in &owners {
                let lost = &won & &self.slots_of(loser);
                if !lost.is_empty() {
                    self.take_keys(loser, &lost);
                    self.change_own(loser, |own| own.slots = &own.slots - &lost);
                    self.follow_if_emptied(loser, winner);
                }
            }
        }
    }

    fn follow_if_emptied(&mut self, master: NodeId, successor: NodeId) {
        let follows = |it: &Member| {
            it.is_master() && !it.has_slots() && it.vitals().is_ok_and(|it| it.changes_shards == Ok(true))
        };
        if self.member(master).is_some_and(follows) {
            self.shard_ids(master).into_iter().for_each(|node| self.follow(node, successor));
        }
    }

    pub fn follow(&mut self, replica: NodeId, master: NodeId) {
        // That compared it with its former master.
        if let Some(member) = self.member_mut(replica).filter(|it| it.master() != Some(master)) {
            member.unlinked = Err(Unknown::NotAsked);
        }

        self.change_own(replica, |own| {
            own.set_master(Some(master));
            (own.slots, own.migrating, own.importing) = Default::default();
        });
        self.sync(replica);
    }

    /// A replica gets a link, unless its master is absent or turns it away.
    pub fn sync(&mut self, replica: NodeId) {
        let master = self.shard_of(replica);
        if self.member(master).is_some() && !self.refuses_login(master, replica) {
            return self.copy_master(replica);
        }
        if let Some(member) = self.member_mut(replica) {
            let link = member.link.unwrap_or(Link {
                state: LinkState::Down,
                has_synced: false,
                offset: 0,
                dialled: None,
            });
            member.link = Ok(Link { state: LinkState::Down, ..link });
        }
    }

    /// A replica drops its own keys, and gets those of its live master.
    fn copy_master(&mut self, replica: NodeId) {
        let Some(master) = self.member(replica).and_then(|it| self.master_of(it)) else { return };
        let (counted, keys) = (master.counted.clone(), master.keys());
        let libraries = master.vitals().and_then(|vitals| vitals.libraries.clone());
        let indexes = master.vitals().and_then(|vitals| vitals.search_indexes.clone());
        let offset =
            self.replicas_of(master.id()).filter_map(|it| it.link.ok()).map(|link| link.offset).max();
        self.change_vitals(replica, |vitals| {
            (vitals.keys, vitals.link_down_seconds) = (keys.unwrap_or(vitals.keys), None);
            (vitals.libraries, vitals.search_indexes) = (libraries, indexes);
        });
        if let Some(member) = self.member_mut(replica) {
            member.link = Ok(Link {
                state: LinkState::Current,
                has_synced: true,
                offset: offset.unwrap_or(0),
                dialled: None,
            });
            (member.counted, member.unlinked) = (counted, Err(Unknown::NotAsked));
        }
    }

    /// The master's marks are gone afterwards, unless its server has copied them to the replica.
    pub fn promote(&mut self, replica: NodeId, master: NodeId) {
        let (slots, shard) = (self.slots_of(master), self.shard_ids(master));
        if self.member(replica).is_some_and(Member::is_online) {
            self.copy_master(replica);
        }
        let others = &SlotSet::all() - &slots;
        if let Some(member) = self.member_mut(replica) {
            (member.link, member.unlinked) = (Err(Unknown::NotAsked), Err(Unknown::NotAsked));
            // No look counts a replica's keys in other slots than its master's, and mostly there are none.
            member.counted.iter_mut().for_each(|counted| counted.slots |= &others);
        }
        self.change_own(replica, |own| {
            own.set_master(None);
            own.slots = slots;
        });
        self.raise_epoch(replica);
        shard.into_iter().filter(|&node| node != replica).for_each(|node| self.follow(node, replica));
    }

    fn forget(&mut self, id: NodeId) {
        self.members.retain(|member| member.id() != id);
        self.absent.retain(|absent| absent.id() != id);
        self.members.iter_mut().for_each(|member| member.view.retain_peers(|peer| peer != id));
    }

    /// It keeps its ID here, since no one can know the new one.
    fn reset(&mut self, id: NodeId) {
        self.members.iter_mut().for_each(|member| {
            let own = member.id();
            member.view.retain_peers(|peer| own != id && peer != id)
        });
        self.change_own(id, |own| own.set_master(None));
        self.take_keys(id, &SlotSet::all());
        self.member_mut(id)
            .into_iter()
            .for_each(|it| (it.link, it.unlinked) = (Err(Unknown::NotAsked), Err(Unknown::NotAsked)));
    }

    fn move_slots(&mut self, step: &Move) {
        self.move_keys(step);
        self.close(step.target, &step.slots);
        self.change_own(step.source, |own| own.slots = &own.slots - &step.slots);
        self.assign(step.target, &step.slots);
        self.raise_epoch(step.target);
    }

    /// The source closes the slots afterwards.
    fn move_keys(&mut self, Move { source, target, slots }: &Move) {
        let (moved, keys) = self.take_keys(*source, slots);
        self.close(*source, slots);
        self.change_vitals(*target, |vitals| vitals.keys = vitals.keys.saturating_add(keys));
        if let Some(Ok(counted)) = self.member_mut(*target).map(|member| &mut member.counted) {
            counted.slots = &counted.slots - &(slots - &moved.slots);
            for (slot, keys) in moved.keys {
                counted.keys.entry(slot).and_modify(|held| *held = held.saturating_add(keys)).or_insert(keys);
            }
        }
        self.replicate(*target);
    }

    /// Takes a master's keys of these slots away. Gives those that were counted, and about how many there were in all.
    fn take_keys(&mut self, id: NodeId, slots: &SlotSet) -> (Counted, u64) {
        let Some(member) = self.member_mut(id) else { return Default::default() };
        let (mut taken, mut uncounted, mut rest) =
            (Counted::default(), member.slots().clone(), member.keys().unwrap_or(0));
        if let Ok(counted) = &mut member.counted {
            (uncounted, rest) = (&uncounted - &counted.slots, rest.saturating_sub(total(&counted.keys)));
            taken.slots = &counted.slots & slots;
            taken.keys = counted.keys.extract_if(.., |slot, _| slots.contains(*slot)).collect();
            counted.slots |= slots;
        }
        let share = match uncounted.len() {
            0 => f64::from(*slots == SlotSet::all()),
            all => (&uncounted & slots).len() as f64 / all as f64,
        };
        let keys = total(&taken.keys).saturating_add((rest as f64 * share) as u64);
        self.change_vitals(id, |vitals| vitals.keys = vitals.keys.saturating_sub(keys));
        self.replicate(id);
        (taken, keys)
    }

    /// Has a master's changes reach those of its replicas that have a link.
    fn replicate(&mut self, master: NodeId) {
        let online = Vec::from_iter(self.replicas_of(master).filter(|it| it.is_online()).map(Member::id));
        online.into_iter().for_each(|replica| self.copy_master(replica));
    }

    /// Other masters that have keys of these slots mark them, so that the next repair gathers those keys.
    fn cover(&mut self, owner: NodeId, slots: &SlotSet) {
        self.assign(owner, slots);
        self.raise_epoch(owner);
        let others = self.masters().filter(|master| master.id() != owner);
        for (holder, held) in
            Vec::from_iter(others.map(|master| (master.id(), &master.occupied_slots() & slots)))
        {
            self.mark_importing(holder, &held, owner);
        }
    }

    fn mark_importing(&mut self, node: NodeId, slots: &SlotSet, source: NodeId) {
        if let Some(member) = self.member_mut(node) {
            member.view.own_mut().importing.extend(slots.iter().map(|slot| (slot, source)));
        }
    }

    /// Valkey clears the marks of the master's replicas too.
    fn close(&mut self, master: NodeId, slots: &SlotSet) {
        for node in self.members.iter_mut().filter(|node| node.shard() == master) {
            let NodeEntry { migrating, importing, .. } = node.view.own_mut();
            [migrating, importing]
                .into_iter()
                .for_each(|marks| marks.retain(|&slot, _| !slots.contains(slot)));
        }
    }
}
