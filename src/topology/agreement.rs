//! Which nodes have not yet heard what another says of itself.

use std::collections::HashSet;

use super::{Member, NodeId, SlotSet, Snapshot};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LagKind {
    Unknown,
    Stale,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Lag {
    pub viewer: NodeId,
    pub subject: NodeId,
    pub kind: LagKind,
}

impl Snapshot {
    /// The news that has yet to reach some member. Everyone must know the owners of slots and the `joining`
    /// nodes. Other strangers are left alone, since an operator may be half-way through a CLUSTER FORGET.
    pub fn lags(&self, joining: &[NodeId]) -> Vec<Lag> {
        let joining: HashSet<_> = joining.iter().collect();
        let lag = |viewer: &Member, subject: &Member| {
            let own = subject.own();
            let kind = match viewer.view.get(own.id) {
                Some(seen)
                    if seen.slots == own.slots
                        && seen.master == own.master
                        && seen.is_master() == own.is_master() =>
                {
                    return None;
                }
                Some(_) => LagKind::Stale,
                None if !own.slots.is_empty()
                    || joining.contains(&own.id)
                    || joining.contains(&viewer.id()) =>
                {
                    LagKind::Unknown
                }
                None => return None,
            };
            Some(Lag { viewer: viewer.id(), subject: own.id, kind })
        };
        let members = &self.members;
        members
            .iter()
            .flat_map(|viewer| members.iter().filter_map(move |subject| lag(viewer, subject)))
            .collect()
    }

    /// Whether some member credits a master with a higher epoch than its own.
    pub fn is_overrated(&self, master: NodeId) -> bool {
        let own = self.member(master).filter(|it| it.is_master()).map(Member::own);
        own.is_some_and(|own| {
            self.entries_about(master).any(|seen| seen.is_master() && seen.epoch > own.epoch)
        })
    }

    pub fn overrated_master(&self) -> Option<NodeId> {
        self.insiders().map(Member::id).find(|&id| self.is_overrated(id))
    }

    /// Whether the master's slots are beyond doubt its own. Otherwise a higher epoch could make a wrong claim win.
    pub fn may_raise_epoch_of(&self, master: NodeId) -> bool {
        self.is_trusted(master) && self.lags(&[]).is_empty() && self.absent_holders().is_empty()
    }

    /// The members that have yet to hear of a master's present epoch.
    pub fn lags_behind_epoch_of(&self, subject: NodeId) -> Vec<Lag> {
        let epoch = self.member(subject).filter(|it| it.is_master()).map_or(0, |it| it.own().epoch);
        let is_behind = |viewer: &&Member| viewer.view.get(subject).is_some_and(|seen| seen.epoch < epoch);
        let viewers = self.members.iter().filter(is_behind);
        viewers.map(|viewer| Lag { viewer: viewer.id(), subject, kind: LagKind::Stale }).collect()
    }

    pub fn has_handshakes(&self) -> bool {
        self.members_in_handshake().next().is_some()
    }

    /// Those that still list a MEET between members, which other tools would take for a node.
    pub fn members_in_handshake(&self) -> impl Iterator<Item = &Member> {
        let listed =
            self.members.iter().flat_map(|member| member.view.peers().filter(|peer| !peer.is_suspected()));
        let mut addresses: HashSet<_> = self.members.iter().map(|member| &member.address).collect();
        if self.members.iter().any(|member| member.view.handshakes().next().is_some()) {
            addresses.extend(listed.filter_map(|peer| peer.address.as_ref()));
        }
        self.members.iter().filter(move |member| {
            let mut greeted = member.view.handshakes().filter_map(|entry| entry.address.as_ref());
            greeted.any(|address| addresses.contains(address))
        })
    }

    /// The entry node, and the members that know another member. The rest were reset, or have joined another cluster.
    pub fn insiders(&self) -> impl Iterator<Item = &Member> {
        let knows_us = |member: &&Member| member.view.peers().any(|peer| self.member(peer.id).is_some());
        self.members.iter().take(1).chain(self.members.iter().skip(1).filter(knows_us))
    }

    /// Some other member, if all of them have forgotten the entry node and need none of its slots.
    pub fn member_that_removed_entry(&self) -> Option<&Member> {
        let (entry, others) = self.members.split_first()?;
        let claimed: SlotSet = others.iter().map(Member::slots).collect();
        let is_removed = self.entries_about(entry.id()).count() == 1 && (entry.slots() - &claimed).is_empty();
        others.iter().find(|other| is_removed && !other.slots().is_empty())
    }

    /// Members that know no other member, yet have peers or slots: they serve another cluster.
    pub fn members_of_other_clusters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().skip(1).filter(|member| {
            let has_peers_or_slots = !member.is_alone() || !member.slots().is_empty();
            has_peers_or_slots && member.view.peers().all(|peer| self.member(peer.id).is_none())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Contact;
    use crate::topology::testing::{id, snapshot, with_absent};

    /// A has the epoch 1. `seen` is how B lists it, after the address.
    fn two_masters(seen: &str) -> Snapshot {
        snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 0-99\nB h:2 master - 0 0 2 connected 100-16383",
            &format!("A h:1 {seen}\nB h:2 myself,master - 0 0 2 connected 100-16383"),
        ])
    }

    #[test]
    fn a_higher_epoch_than_its_own_overrates_a_master_and_a_lower_one_lags() {
        let [lower, same, higher] =
            [0, 1, 2].map(|epoch| two_masters(&format!("master - 0 0 {epoch} connected 0-99")));
        assert_eq!([&lower, &same, &higher].map(Snapshot::overrated_master), [None, None, Some(id('a'))]);
        assert_eq!([&lower, &same, &higher].map(|it| it.lags_behind_epoch_of(id('a')).len()), [1, 0, 0]);
    }

    #[test]
    fn an_epoch_is_not_raised_while_an_owner_is_in_doubt() {
        let agreed = || two_masters("master - 0 0 2 connected 0-99");
        assert!(agreed().may_raise_epoch_of(id('a')));
        for doubtful in [
            two_masters("master,fail? - 0 0 2 connected 0-99"),
            two_masters("master - 0 0 2 connected 0-98"),
            with_absent(agreed(), "b", Contact::Closed),
        ] {
            assert!(!doubtful.may_raise_epoch_of(id('a')));
        }
    }

    #[test]
    fn a_stale_role_lags() {
        let cluster = snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 0-16383\nB h:2 master - 0 0 2 connected",
            "A h:1 master - 0 0 1 connected 0-16383\nB h:2 myself,slave A 0 0 2 connected",
        ]);
        assert_eq!(cluster.lags(&[]), [Lag { viewer: id('a'), subject: id('b'), kind: LagKind::Stale }]);
    }

    #[test]
    fn a_forgotten_spare_lags_only_when_it_is_joining() {
        let cluster = snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 0-16383",
            "A h:1 master - 0 0 1 connected 0-16383\nB h:2 myself,master - 0 0 2 connected",
        ]);
        assert_eq!(cluster.lags(&[]), []);
        assert_eq!(
            cluster.lags(&[id('b')]),
            [Lag { viewer: id('a'), subject: id('b'), kind: LagKind::Unknown }]
        );
    }
}
