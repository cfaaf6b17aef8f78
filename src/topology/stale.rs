//! Addresses that the nodes hold for each other, and that no longer lead there.

use super::{Address, Member, NodeEntry, NodeId, Snapshot};

/// `viewer` lists `subject` without an address, or at one where it is not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct StaleEntry {
    pub viewer: NodeId,
    pub subject: NodeId,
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
