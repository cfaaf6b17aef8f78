//! What the operator's tool sees of the simulated servers. It sees no more than its look asks for.

use crate::simulator::world::{Status, World, keys_of, vitals_of};
use crate::topology::testing::places;
use crate::topology::{
    Absent, Contact, Counted, Fact, Look, Member, NodeId, OldKeys, Origin, Overlap, Slot, SlotKeys, Snapshot,
    Unknown, Unlinked, total,
};

impl World {
    /// The node that the operator starts from.
    pub fn entry(&self) -> Option<NodeId> {
        let usable = self.members.iter().filter(|it| !it.is_alone() && self.answers(it.id()));
        usable.map(Member::id).next()
    }

    fn answers(&self, id: NodeId) -> bool {
        self.servers.get(&id).is_some_and(|it| !it.is_away() && !it.refuses_operator)
    }

    /// Whether a server answers at an address that the entry node does not have.
    pub fn runs_elsewhere(&self, id: NodeId) -> bool {
        self.answers(id) && !self.reached(&[]).contains(&id)
    }

    /// The servers that answer a command which was also given the addresses of these.
    pub fn reached(&self, given: &[NodeId]) -> Vec<NodeId> {
        let mut nodes = self.entry().map(|entry| self.neighbours(entry)).unwrap_or_default();
        nodes.extend(given.iter().filter(|id| !nodes.contains(id)).collect::<Vec<_>>());
        nodes.retain(|&id| self.answers(id));
        nodes
    }

    /// A snapshot of these members, in which the other nodes that they list are absent.
    pub fn with_absent(&self, members: Vec<Member>) -> Snapshot {
        let mut snapshot = Snapshot { members, ..Snapshot::default() };
        let mut absent: Vec<Absent> = Vec::new();
        for entry in snapshot.members.iter().flat_map(|member| member.view.peers()) {
            if snapshot.member(entry.id).is_none() && absent.iter().all(|it| it.id() != entry.id) {
                let contact = match self.servers.get(&entry.id) {
                    Some(server) if server.is_beyond => Contact::NoRoute,
                    Some(server) if server.status == Status::Frozen => Contact::Silent,
                    Some(server)
                        if server.status == Status::Running && server.refuses_operator && entry.is_linked =>
                    {
                        Contact::RefusesLogin
                    }
                    _ => Contact::Closed,
                };
                absent.push(Absent {
                    entry: entry.clone(),
                    contact,
                    first_pong: snapshot.last_pong(entry.id),
                    was_failed: entry.is_failed(),
                });
            }
        }
        snapshot.absent = absent;
        snapshot
    }

    pub fn look(&self, given: &[NodeId], look: &Look) -> Snapshot {
        let mut snapshot =
            self.with_absent(self.reached(given).into_iter().map(|id| self.member(id).clone()).collect());
        snapshot.places = look.zones.as_ref().map(|_| places(&snapshot)).unwrap_or_default();
        let (in_question, is_serving) =
            (snapshot.slots_in_question(), snapshot.has_majority() && snapshot.absent_holders().is_empty());
        for position in 0..snapshot.members.len() {
            let member = &snapshot.members[position];
            if !snapshot.is_within(&look.scope, member) {
                let Member { address, view, run_id, .. } = member.clone();
                snapshot.members[position] = Member { run_id, ..Member::new(address, view) };
                continue;
            }
            let slots = snapshot.slots_to_count(member, &in_question, look);
            let counted = Counted { keys: member.keys_in(&slots).unwrap(), slots };
            let (unlinked, old_keys) =
                (self.unlinked(&snapshot, member), self.old_keys(&snapshot, member, &counted));
            let has_heard_a_peer = member
                .view
                .peers()
                .any(|peer| peer.pong_received > self.servers[&member.id()].started * 1000);
            let member = &mut snapshot.members[position];
            (member.counted, member.unlinked, member.old_keys, member.hidden_keys) =
                (Ok(counted), unlinked, Ok(old_keys), Ok(0));
            (vitals_of(member).has_heard_a_peer, vitals_of(member).is_serving) =
                (Ok(has_heard_a_peer), Ok(is_serving));
        }
        snapshot
    }

    fn unlinked(&self, snapshot: &Snapshot, replica: &Member) -> Fact<Box<Unlinked>> {
        let master = snapshot.master_of(replica).filter(|master| master.has_slots() && replica.is_offline());
        let master = self.member(master.ok_or(Unknown::NotAsked)?.id());
        let origin = |id| Origin {
            uptime_seconds: Some(self.now - self.servers[&id].started),
            ..self.servers[&id].origin.clone()
        };
        Ok(Box::new(Unlinked {
            replica: origin(replica.id()),
            keys: total(&replica.keys_in(master.slots())?),
            down_seconds: replica.vitals()?.link_down_seconds,
            master: origin(master.id()),
            master_keys: master.keys()?,
        }))
    }

    fn old_keys(&self, snapshot: &Snapshot, holder: &Member, counted: &Counted) -> Option<OldKeys> {
        let server = &self.servers[&holder.id()];
        let foreign = SlotKeys::from_iter(
            counted
                .keys
                .iter()
                .filter(|(slot, _)| !holder.slots().contains(**slot))
                .map(|(&slot, &keys)| (slot, keys)),
        );
        let is_served = |slot: &&Slot| {
            snapshot.owners().any(|owner| {
                owner.slots().contains(**slot) && keys_of(self.member(owner.id())).contains_key(slot)
            })
        };
        let overlap = Overlap { sampled: foreign.len(), served: foreign.keys().filter(is_served).count() };
        (holder.is_master()
            && !foreign.is_empty()
            && server.origin.loaded_keys > Some(0)
            && !server.has_imported)
            .then(|| OldKeys { count: total(&foreign), slots: foreign.into_keys().collect(), overlap })
    }
}
