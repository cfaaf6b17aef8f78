//! Addresses that the nodes hold for each other, and that no longer lead there.

use std::collections::{BTreeSet, HashMap};

use super::{Absent, Address, Contact, Member, NodeEntry, NodeId, Snapshot};

/// `viewer` lists `subject` without an address, or at one where it is not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct StaleEntry {
    pub viewer: NodeId,
    pub subject: NodeId,
}

/// The members for which some address is old.
#[derive(Debug, Clone)]
pub struct Misplaced {
    /// Other nodes list them at an old address, or at none.
    pub listed: Vec<NodeId>,
    /// They give their clients an address that does not lead to them.
    pub announced: Vec<NodeId>,
    /// They dial their masters at an old address.
    pub dialling: Vec<NodeId>,
}

impl Misplaced {
    pub fn nodes(&self) -> Vec<NodeId> {
        Vec::from_iter(BTreeSet::from_iter(
            [&self.listed, &self.announced, &self.dialling].into_iter().flatten().copied(),
        ))
    }
}

impl Member {
    fn has_heard_since_start(&self, id: NodeId) -> bool {
        let started_by = self.vitals().and_then(|vitals| vitals.started_by);
        self.view.get(id).is_some_and(|entry| started_by.is_ok_and(|start| entry.pong_received > start))
    }

    /// Whether this node may have lost keys in a restart since it last heard from a node that it lists.
    pub fn may_have_rolled_back_without(&self, id: NodeId) -> bool {
        self.lists(id)
            && !self.has_heard_since_start(id)
            && self.vitals().is_ok_and(|vitals| vitals.started_by.is_ok() && !vitals.has_append_only_file)
    }
}

impl Snapshot {
    fn listings_of(&self, id: NodeId) -> impl Iterator<Item = &NodeEntry> {
        self.members.iter().filter(move |peer| peer.id() != id).filter_map(move |peer| peer.view.get(id))
    }

    /// Where its peers are in contact with a member, or else where we reached it. A listing alone is
    /// not to be trusted: a MEET to an old address may reach a node of another cluster.
    pub fn working_address<'a>(&'a self, member: &'a Member) -> &'a Address {
        let listings = || self.listings_of(member.id());
        if listings().any(|entry| entry.address.as_ref() == Some(&member.address)) {
            return &member.address;
        }
        let in_contact = listings().filter(|entry| entry.is_in_contact());
        in_contact.filter_map(|entry| entry.address.as_ref()).next().unwrap_or(&member.address)
    }

    /// Whether `subject` itself has answered a ping of `viewer` since `before`. A time that came by
    /// gossip is in whole seconds.
    pub fn has_answered_since(&self, before: &Self, viewer: NodeId, subject: NodeId) -> bool {
        let pong = |snapshot: &Self| Some(snapshot.member(viewer)?.view.get(subject)?.pong_received);
        pong(self).zip(pong(before)).is_some_and(|(now, then)| now > then && now % 1000 != 0)
    }

    pub fn stale_entries(&self) -> Vec<StaleEntry> {
        let mut stale = Vec::new();
        for subject in self.insiders() {
            let (id, address) = (subject.id(), self.working_address(subject));
            let is_stale = |entry: &NodeEntry| match &entry.address {
                None => true,
                Some(listed) => {
                    (listed != address || entry.has_other_bus_port_than(subject.own()))
                        && (!entry.is_linked || entry.is_suspected())
                }
            };
            let viewers = self.members.iter().filter(|viewer| viewer.id() != id);
            let viewers = viewers.filter(|viewer| viewer.view.get(id).is_some_and(is_stale));
            stale.extend(viewers.map(|viewer| StaleEntry { viewer: viewer.id(), subject: id }));
        }
        stale
    }

    /// The entries that neither have their node's place, nor have had an answer since `before`. A link
    /// proves nothing: it shows as connected while it waits on an address that swallows packets.
    /// A listed address that has had an answer becomes the node's place.
    pub fn unconfirmed_entries(
        &self,
        before: &Self,
        places: &mut HashMap<NodeId, Address>,
    ) -> Vec<StaleEntry> {
        let placed = Vec::from_iter(self.insiders().filter(|member| places.contains_key(&member.id())));
        let mut unconfirmed = Vec::new();
        for member in &placed {
            let subject = member.id();
            let viewers = placed.iter().filter(|viewer| viewer.id() != subject);
            let entries = viewers.filter_map(|viewer| Some((viewer.id(), viewer.view.get(subject)?)));
            let (answered, silent): (Vec<_>, Vec<_>) =
                entries.partition(|&(viewer, _)| self.has_answered_since(before, viewer, subject));
            places.extend(answered.iter().find_map(|(_, entry)| Some((subject, entry.address.clone()?))));
            let is_elsewhere = |entry: &NodeEntry| {
                entry.address.as_ref() != places.get(&subject) || entry.has_other_bus_port_than(member.own())
            };
            unconfirmed.extend(
                silent
                    .iter()
                    .filter(|(_, entry)| is_elsewhere(entry))
                    .map(|&(viewer, _)| StaleEntry { viewer, subject }),
            );
        }
        unconfirmed
    }

    /// The one answer to "which nodes have moved?". Only a look that tries addresses finds all of them.
    pub fn misplaced(&self) -> Misplaced {
        let ids = |chosen: fn(&Member) -> bool| {
            self.members.iter().filter(|it| chosen(it)).map(Member::id).collect()
        };
        let has_master = |id: &NodeId| self.member(self.shard_of(*id)).is_some_and(Member::is_master);
        let mut dialling: Vec<NodeId> = ids(|it| it.link.is_ok_and(|link| it.is_misdirected_with(link)));
        dialling.retain(has_master);
        Misplaced {
            listed: Vec::from_iter(BTreeSet::from_iter(
                self.stale_entries().iter().map(|stale| stale.subject),
            )),
            announced: ids(|it| it.is_misannounced == Ok(true)),
            dialling,
        }
    }

    /// Whether a member has come back at another address, or is not known to have heard from any node. The nodes
    /// that it misses may then be alive at addresses that it does not know.
    pub fn may_have_moved(&self) -> bool {
        let has_heard =
            |member: &Member| member.vitals().and_then(|vitals| vitals.has_heard_a_peer) == Ok(true);
        self.members.iter().any(|it| it.is_misannounced == Ok(true) || !(it.is_alone() || has_heard(it)))
    }

    /// Whether a member has heard from the node since that member started. A node that restarted at a new address
    /// tells the others, unless they have moved too.
    pub fn was_heard_since_start(&self, id: NodeId) -> bool {
        self.members.iter().any(|member| member.has_heard_since_start(id))
    }

    /// Whether a node could be at an address that none of the members has learned.
    pub fn may_run_elsewhere(&self, absent: &Absent) -> bool {
        absent.contact != Contact::Silent && !self.was_heard_since_start(absent.id())
    }

    /// The address that a member gives its clients for itself, if its peers know it by another.
    pub fn own_address_in_doubt<'a>(&self, member: &'a Member) -> Option<&'a Address> {
        let own = member.own().address.as_ref()?;
        let is_agreed = own.host == self.working_address(member).host;
        (!is_agreed && !member.is_alone()).then_some(own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, snapshot};

    #[test]
    fn an_entry_is_stale_without_an_address_or_at_one_that_leads_nowhere() {
        let cluster = snapshot(&[
            "A a:1 myself,master - 0 0 1 connected\nB :0@0 master,noaddr - 0 0 2 disconnected",
            "B b:1 myself,master - 0 0 2 connected\nA old:1 master - 9 0 1 disconnected",
            "C c:1 myself,master - 0 0 3 connected\nA a:1 master - 9 0 1 disconnected\nB b2:1 master - 0 0 2 connected",
        ]);
        let stale = |viewer, subject| StaleEntry { viewer: id(viewer), subject: id(subject) };
        assert_eq!(cluster.stale_entries(), [stale('b', 'a'), stale('a', 'b')]);
        assert_eq!(cluster.working_address(&cluster.members[1]).host, "b2");
    }
}
