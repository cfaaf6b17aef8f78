//! What is known of a listed node that we cannot read: from its own answer, and from its peers.

use std::collections::HashSet;

use super::{Member, NodeEntry, NodeId, Snapshot};

/// What we met at a node's address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Contact {
    RefusesLogin,
    RefusesTls,
    /// Any other error reply, such as for too many clients.
    Refuses,
    Loading {
        percent: Option<u8>,
    },
    Busy,
    /// It answered as itself, but the entry node holds it failed.
    Answered,
    /// Some other server has the address.
    Replaced,
    /// The host is up, and nothing listens on the port.
    Closed,
    /// The port takes connections and does not answer, as with a frozen process.
    Silent,
    /// No word from the host.
    NoRoute,
    NoAddress,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Refusing,
    Loading,
    Busy,
    /// It answers us, and its peers hold it failed.
    CutOff,
    /// Its peers are in contact with it, and we are not.
    OutOfReach,
    /// A majority of the masters holds it failed.
    Failed,
    /// Its peers have lost it, and have yet to agree on that.
    Suspected,
    /// We may be on the minority side of a partition.
    Unknown,
}

impl State {
    pub fn is_alive(self) -> bool {
        !matches!(self, Self::Failed | Self::Suspected | Self::Unknown)
    }

    /// Its name, which programs rely on.
    pub fn name(self) -> &'static str {
        match self {
            Self::Refusing => "refusing",
            Self::Loading => "loading",
            Self::Busy => "busy",
            Self::CutOff => "cut-off",
            Self::OutOfReach => "out-of-reach",
            Self::Failed => "failed",
            Self::Suspected => "suspected",
            Self::Unknown => "unknown",
        }
    }
}

/// How much must be known of the absent nodes before a command goes on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Certainty {
    /// Each has shown life, or no member is in contact with it.
    Silence,
    /// Each has shown life, or the cluster has said all that it can.
    Verdict,
}

/// A listed node that is not among the members.
#[derive(Debug, Clone)]
pub struct Absent {
    pub entry: NodeEntry,
    pub contact: Contact,
    /// The members' latest word from it when we first missed it. A later one proves life.
    pub first_pong: u64,
    /// Whether it was held failed already when we first missed it.
    pub was_failed: bool,
}

impl Absent {
    pub fn id(&self) -> NodeId {
        self.entry.id
    }

    /// Whether we saw for ourselves that no such process runs at its address.
    pub fn has_left_its_address(&self) -> bool {
        matches!(self.contact, Contact::Closed | Contact::Replaced | Contact::NoAddress)
    }

    /// Its master when it was last heard, or itself.
    pub fn shard(&self) -> NodeId {
        self.entry.master.unwrap_or(self.id())
    }
}

impl Snapshot {
    /// Whether a node's shard has had a failover without it. Nothing tells which shard it is of then.
    pub fn has_lost_its_shard(&self, absent: &Absent) -> bool {
        self.slots_of(absent.shard()).is_empty()
    }

    pub fn absent(&self, id: NodeId) -> Option<&Absent> {
        self.absent.iter().find(|absent| absent.id() == id)
    }

    /// When any member last heard from the node, in milliseconds by the members' clocks.
    pub fn last_pong(&self, id: NodeId) -> u64 {
        self.entries_about(id).map(|entry| entry.pong_received).max().unwrap_or(0)
    }

    fn has_any_contact(&self, id: NodeId) -> bool {
        self.entries_about(id).any(NodeEntry::is_in_contact)
    }

    /// Whether a member has heard from the node since we missed it. Only the latest pong of all counts:
    /// gossip carries older ones around after a node has died.
    fn is_heard(&self, absent: &Absent) -> bool {
        self.last_pong(absent.id()) > absent.first_pong && self.has_any_contact(absent.id())
    }

    /// Whether the members are in contact with the node. One member's word is not enough, since a link shows
    /// as connected during each try to open it.
    fn is_seen_by_peers(&self, absent: &Absent) -> bool {
        let entries = || self.entries_about(absent.id());
        let in_contact = entries().filter(|entry| entry.is_in_contact()).count();
        self.is_heard(absent) || (in_contact * 2 > entries().count() && self.is_trusted(absent.id()))
    }

    /// Whether the masters that we read, with those that they are in contact with, could elect a replica.
    pub fn has_majority(&self) -> bool {
        // Spares a large cluster the comparing of every view.
        if self.absent.iter().filter(|absent| absent.entry.is_master()).count() < self.owners().count() {
            return true;
        }
        let holders = self.absent.iter().filter(|absent| !self.slots_left_with(absent.id()).is_empty());
        let silent = holders.clone().filter(|absent| !self.is_seen_by_peers(absent)).count();
        silent == 0 || silent * 2 < self.owners().count() + holders.count()
    }

    pub fn state_of(&self, absent: &Absent) -> State {
        let entries = || self.entries_about(absent.id());
        match absent.contact {
            Contact::RefusesLogin | Contact::RefusesTls | Contact::Refuses => State::Refusing,
            Contact::Loading { .. } => State::Loading,
            Contact::Busy => State::Busy,
            Contact::Answered => State::CutOff,
            _ if self.is_seen_by_peers(absent) => State::OutOfReach,
            _ if !self.has_majority() => State::Unknown,
            // Servers never ping a node without an address, and so never flag it.
            _ if entries().any(NodeEntry::is_failed) || entries().all(|entry| entry.address.is_none()) => {
                State::Failed
            }
            _ => State::Suspected,
        }
    }

    /// Whether a node that we have not read shows no sign of life.
    pub fn is_down(&self, id: NodeId) -> bool {
        self.absent(id).is_some_and(|absent| !self.state_of(absent).is_alive())
    }

    /// Whether a member has lost another on the cluster bus.
    pub fn is_split(&self) -> bool {
        self.lost_by_peers().next().is_some()
    }

    pub fn absent_alive(&self) -> impl Iterator<Item = &Absent> {
        self.absent.iter().filter(|absent| self.state_of(absent).is_alive())
    }

    /// Whether more waiting would tell nothing that `certainty` asks for.
    fn is_certain_of(&self, absent: &Absent, certainty: Certainty) -> bool {
        let is_given_up = |entry: &NodeEntry| entry.is_suspected() || entry.address.is_none();
        match self.state_of(absent) {
            State::Refusing | State::Loading | State::Busy | State::Failed => true,
            // Peers clear the flag of a master that is back only after two node timeouts.
            State::CutOff => {
                certainty == Certainty::Silence
                    || !self.has_any_link(absent.id())
                    || self.is_trusted(absent.id())
            }
            State::OutOfReach => self.is_heard(absent),
            _ if certainty == Certainty::Silence => !self.has_any_contact(absent.id()),
            State::Suspected => false,
            State::Unknown => self.entries_about(absent.id()).all(is_given_up),
        }
    }

    fn has_any_link(&self, id: NodeId) -> bool {
        self.entries_about(id).any(|entry| entry.is_linked && entry.ping_sent == 0)
    }

    /// Whether no member flags the node as `fail?` or `fail`.
    pub fn is_trusted(&self, id: NodeId) -> bool {
        !self.entries_about(id).any(NodeEntry::is_suspected)
    }

    /// Whether a node answers us while a member suspects it. It is cut off, or has only just come back.
    pub fn has_live_suspect(&self) -> bool {
        let is_suspect =
            |absent: &Absent| absent.contact == Contact::Answered && !self.is_trusted(absent.id());
        self.absent.iter().any(is_suspect) || self.lost_by_peers().next().is_some()
    }

    /// Each ping between members that has no answer and no verdict yet: who sent it, to whom, and when.
    pub fn open_pings(&self) -> HashSet<(NodeId, NodeId, u64)> {
        let members: HashSet<NodeId> = self.insiders().map(Member::id).collect();
        let is_open = |entry: &&NodeEntry| {
            entry.ping_sent != 0
                && entry.address.is_some()
                && !entry.is_suspected()
                && members.contains(&entry.id)
        };
        let pings = self.insiders().flat_map(|viewer| {
            viewer.view.peers().filter(is_open).map(|entry| (viewer.id(), entry.id, entry.ping_sent))
        });
        pings.collect()
    }

    /// Members that another member has lost on the cluster bus although it has their address, each
    /// with one such member.
    pub fn lost_by_peers(&self) -> impl Iterator<Item = (NodeId, NodeId)> {
        self.insiders().filter_map(|member| {
            let address = Some(self.working_address(member));
            let is_lost = |entry: &NodeEntry| {
                entry.is_suspected()
                    && entry.address.as_ref() == address
                    && !entry.has_other_bus_port_than(member.own())
            };
            let suspects_it = |peer: &&Member| peer.view.get(member.id()).is_some_and(is_lost);
            Some((member.id(), self.members.iter().find(suspects_it)?.id()))
        })
    }

    /// Like [`Self::is_certain_of`], for all nodes.
    pub fn is_certain(&self, certainty: Certainty) -> bool {
        let is_back = |(id, peer)| {
            let entry = self.member(peer).and_then(|peer| peer.view.get(id));
            entry.is_some_and(|entry| entry.is_linked && entry.ping_sent == 0)
        };
        self.absent.iter().all(|absent| self.is_certain_of(absent, certainty))
            && (certainty == Certainty::Silence || !self.lost_by_peers().any(is_back))
    }

    /// The state in words that follow the node's name.
    pub fn describe(&self, absent: &Absent) -> String {
        let words = match (self.state_of(absent), absent.contact) {
            (_, Contact::Loading { percent: Some(percent) }) => {
                return format!("is up, and loading its data ({percent}% done)");
            }
            (State::Refusing, Contact::RefusesLogin) => "is up, but refuses this login",
            (State::Refusing, Contact::RefusesTls) => "is up, but TLS with it fails",
            (State::Refusing, _) => "is up, but refuses our commands",
            (State::Loading, _) => "is up, and loading its data",
            (State::Busy, _) => "is up, but BUSY with a script",
            (State::CutOff, _) => "is up and answers us, but its peers hold it failed",
            (State::OutOfReach, _) => "is out of our reach: its peers see it, we cannot",
            (State::Failed, Contact::Silent) => {
                "may be frozen: its port is open, but the majority holds it failed"
            }
            (State::Failed, Contact::NoRoute) => "is down or cut off: the majority holds it failed",
            (State::Failed, Contact::NoAddress | Contact::Replaced) => {
                "is down: another server has its address, and the majority has lost it"
            }
            (State::Failed, _) => "is down: the majority holds it failed",
            (State::Suspected, _) => "answers neither us nor its peers, but is not yet held failed",
            (State::Unknown, _) => {
                "may be down, or this may be a partition: we reach no majority of the masters"
            }
        };
        words.to_owned()
    }

    /// A sentence about a node that was silent, if only its peers say that it no longer is. That is enough to
    /// refuse on, but no proof: a peer that restarts gives its start time as the last pong of every node.
    pub fn describe_reported_return(&self, id: NodeId) -> Option<String> {
        self.absent(id).filter(|absent| self.state_of(absent) == State::OutOfReach)?;
        Some(format!("Node {} may be back: we cannot reach it, but a peer reports contact.", self.label(id)))
    }

    /// A sentence about a node that is not a member.
    pub fn describe_unread(&self, id: NodeId) -> String {
        format!("Node {} {}.", self.label(id), self.state_words(id))
    }

    pub fn state_words(&self, id: NodeId) -> String {
        self.absent(id).map_or_else(|| "was not read".to_owned(), |absent| self.describe(absent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, snapshot, with_absent};

    /// C as A and B both see it, where we first missed it at pong 100.
    fn state(seen: &str, contact: Contact) -> (State, [bool; 2]) {
        let cluster = snapshot(&[
            &format!("A h:1 myself,master - 0 0 1 connected 0\nC h:3 {seen} 2"),
            &format!("B h:2 myself,master - 0 0 2 connected 1\nC h:3 {seen} 2"),
        ]);
        let mut cluster = with_absent(cluster, "c", contact);
        cluster.absent[0].first_pong = 100;
        let certain = [Certainty::Silence, Certainty::Verdict]
            .map(|certainty| cluster.is_certain_of(&cluster.absent[0], certainty));
        (cluster.state_of(&cluster.absent[0]), certain)
    }

    #[test]
    fn a_nodes_own_answer_beats_its_peers_word() {
        let failed = "master,fail - 9 100 3 disconnected";
        assert_eq!(state(failed, Contact::RefusesLogin).0, State::Refusing);
        assert_eq!(state(failed, Contact::Busy).0, State::Busy);
        assert_eq!(state(failed, Contact::Answered), (State::CutOff, [true, true]));
        assert_eq!(state(failed, Contact::Closed), (State::Failed, [true, true]));
    }

    #[test]
    fn only_a_later_pong_proves_life_and_only_the_flag_proves_failure() {
        let ask = |seen| state(seen, Contact::NoRoute);
        assert_eq!(ask("master - 0 100 3 connected"), (State::OutOfReach, [false, false]));
        assert_eq!(ask("master - 0 101 3 connected"), (State::OutOfReach, [true, true]));
        assert_eq!(ask("master - 9 101 3 connected"), (State::Suspected, [true, false]));
        assert_eq!(ask("master,fail? - 9 100 3 disconnected"), (State::Suspected, [true, false]));
    }

    #[test]
    fn the_pong_of_a_peer_that_has_just_restarted_is_not_told_as_a_return() {
        let told = |contact| {
            let cluster = snapshot(&[
                "A h:1 myself,master - 0 0 1 connected 0\nC h:3 master - 9 100 3 disconnected 2",
                "B h:2 myself,master - 0 0 2 connected 1\nC h:3 master - 0 500 3 connected 2",
            ]);
            let mut cluster = with_absent(cluster, "c", contact);
            cluster.absent[0].first_pong = 100;
            assert!(cluster.state_of(&cluster.absent[0]).is_alive());
            cluster.describe_reported_return(id('c'))
        };
        assert!(told(Contact::Closed).unwrap().contains("h:3 may be back"));
        assert_eq!(told(Contact::Busy), None);
    }

    #[test]
    fn a_minority_knows_nothing_even_of_a_node_that_is_flagged() {
        let cluster = snapshot(&["A h:1 myself,master - 0 0 1 connected 0
             B h:2 master,fail - 9 1 2 disconnected 1
             C h:3 master,fail? - 9 1 3 disconnected 2"]);
        let cluster = with_absent(cluster, "bc", Contact::Closed);
        assert!(!cluster.has_majority());
        assert_eq!(cluster.state_of(cluster.absent(id('b')).unwrap()), State::Unknown);
    }
}
