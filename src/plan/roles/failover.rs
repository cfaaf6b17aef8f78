//! Which replica takes over from which master, and by what means.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::topology::{Link, LinkState, NodeId, Places, Snapshot, State};

/// In order of risk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// The master pauses its writers until the replica has all of their writes.
    Coordinated,
    /// The other masters elect the replica without its master.
    Force,
    /// The replica appoints itself.
    Takeover,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Promotion {
    pub replica: NodeId,
    pub master: NodeId,
    pub mode: Mode,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    UnreadReplica {
        node: NodeId,
    },
    NoSlots {
        master: NodeId,
    },
    NoReplica {
        master: NodeId,
    },
    OpenSlots {
        master: NodeId,
    },
    NotCurrent {
        replica: NodeId,
        state: LinkState,
    },
    NeverSynced {
        replica: NodeId,
    },
    /// It has never heard of its dead master's slots.
    UnknownSlots {
        replica: NodeId,
    },
    Needs {
        master: NodeId,
        mode: Mode,
    },
    /// It is alive, and in no state to hand over.
    Alive {
        master: NodeId,
    },
    /// It could hand over, but we cannot check it or its replica first.
    Unread {
        master: NodeId,
    },
    /// It is alive, and too few masters are left to vote.
    NoVoters {
        master: NodeId,
    },
}

pub struct Planner<'a> {
    pub snapshot: &'a Snapshot,
    pub links: &'a HashMap<NodeId, Link>,
    pub places: &'a Places,
    /// The riskiest mode that the operator accepts. A safer one is used where it works.
    pub allowed: Mode,
    /// Whether a master that we cannot read may be asked to hand over.
    pub may_be_unread: bool,
    /// Replicas to pass over where another is as current.
    pub unfit: &'a HashSet<NodeId>,
}

impl Planner<'_> {
    /// Promotes a replica, or a master's most current one.
    pub fn for_node(&self, node: NodeId) -> Result<Promotion, Refusal> {
        match self.snapshot.member(node).map(|member| member.own().master) {
            Some(Some(master)) => self.promote(node, master),
            None if !self.snapshot.entries_about(node).any(|entry| entry.is_master()) => {
                Err(Refusal::UnreadReplica { node })
            }
            _ => self.replace(node, &[], &[]),
        }
    }

    /// Promotes a replica elsewhere for every master with slots among `nodes`, or for none.
    pub fn away_from(&self, nodes: &[NodeId]) -> Result<Vec<Promotion>, Refusal> {
        let mut promotions = Vec::new();
        for &master in nodes.iter().filter(|&&node| self.has_slots(node)) {
            promotions.push(self.replace(master, nodes, &promotions)?);
        }
        Ok(promotions)
    }

    fn has_slots(&self, id: NodeId) -> bool {
        match self.snapshot.member(id) {
            Some(member) => !member.slots().is_empty(),
            None => !self.snapshot.slots_left_with(id).is_empty(),
        }
    }

    /// Promotes the best replica of `master` that is not `excluded`, after the `planned` promotions.
    pub fn replace(
        &self,
        master: NodeId,
        excluded: &[NodeId],
        planned: &[Promotion],
    ) -> Result<Promotion, Refusal> {
        let masters = || {
            self.snapshot
                .owners()
                .map(|owner| owner.id())
                .filter(|&id| id != master)
                .chain(planned.iter().map(|step| step.replica))
        };
        let rank = |&replica: &NodeId| {
            let link = self.links.get(&replica);
            // Replicas that are current differ in offset only by when they were asked.
            let is_current = link.is_some_and(|link| link.state == LinkState::Current);
            let offset = link.and_then(|link| link.offset).filter(|_| !is_current);
            let crowd = self.places.crowd(replica, masters().filter(|other| !excluded.contains(other)));
            (!is_current, Reverse(offset), self.unfit.contains(&replica), crowd, replica)
        };
        let replicas = self.snapshot.replicas_of(master).map(|replica| replica.id());
        match replicas.filter(|replica| !excluded.contains(replica)).min_by_key(rank) {
            Some(replica) => self.promote(replica, master),
            None if self.has_slots(master) => {
                let mut unread =
                    self.snapshot.absent_alive().filter(|absent| !excluded.contains(&absent.id()));
                let replica = unread.find(|absent| absent.entry.master == Some(master));
                Err(replica.map_or(Refusal::NoReplica { master }, |absent| Refusal::UnreadReplica {
                    node: absent.id(),
                }))
            }
            None => Err(Refusal::NoSlots { master }),
        }
    }

    fn promote(&self, replica: NodeId, master: NodeId) -> Result<Promotion, Refusal> {
        if !self.has_slots(master) {
            return Err(Refusal::NoSlots { master });
        }
        let link = self.links.get(&replica).copied().unwrap_or(Link { state: LinkState::Down, offset: None });
        let state = self.snapshot.absent(master).map(|absent| self.snapshot.state_of(absent));
        let mode = match (self.snapshot.member(master), state) {
            (Some(live), _) if live.is_moving_slots() => {
                return Err(Refusal::OpenSlots { master });
            }
            (Some(_), _) if link.state != LinkState::Current => {
                return Err(Refusal::NotCurrent { replica, state: link.state });
            }
            (_, Some(State::Loading | State::Busy | State::CutOff)) => return Err(Refusal::Alive { master }),
            (_, Some(State::Refusing | State::OutOfReach)) if !self.may_be_unread => {
                return Err(Refusal::Unread { master });
            }
            (Some(_), _) | (_, Some(State::Refusing | State::OutOfReach)) => {
                match self.snapshot.has_majority() {
                    true => Mode::Coordinated,
                    false => return Err(Refusal::NoVoters { master }),
                }
            }
            _ if self.snapshot.member(replica).is_some_and(|it| !it.knows_slots_of(master)) => {
                return Err(Refusal::UnknownSlots { replica });
            }
            _ if !link.has_synced() && self.allowed != Mode::Takeover => {
                return Err(Refusal::NeverSynced { replica });
            }
            _ if self.snapshot.has_majority() => Mode::Force,
            _ => Mode::Takeover,
        };
        if mode > self.allowed {
            Err(Refusal::Needs { master, mode })
        } else {
            Ok(Promotion { replica, master, mode })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Contact;
    use crate::topology::testing::{id, places, snapshot, with_absent};

    const NODES: [&str; 5] = [
        "A x:1 myself,master - 0 0 1 connected 0",
        "B y:2 myself,master - 0 0 2 connected 1\nA x:1 master - 9 0 1 disconnected 0",
        "C z:3 myself,master - 0 0 3 connected 2",
        "D x:4 myself,slave A 0 0 1 connected\nC z:3 master - 9 0 3 disconnected 2
         A x:1 master - 9 0 1 disconnected 0",
        "E y:5 myself,slave A 0 0 1 connected",
    ];

    /// With the nodes in `down` absent, and the links of D and E.
    fn decide<T>(down: &str, states: [(LinkState, u64); 2], allowed: Mode, ask: impl Fn(&Planner) -> T) -> T {
        decide_on((down, Contact::Closed), states, allowed, ask)
    }

    fn decide_on<T>(
        (down, contact): (&str, Contact),
        states: [(LinkState, u64); 2],
        allowed: Mode,
        ask: impl Fn(&Planner) -> T,
    ) -> T {
        let places = places(&snapshot(&NODES));
        let cluster = with_absent(snapshot(&NODES), down, contact);
        let links = states.map(|(state, offset)| Link { state, offset: Some(offset) });
        let links = [id('d'), id('e')].into_iter().zip(links).collect();
        ask(&Planner {
            snapshot: &cluster,
            links: &links,
            places: &places,
            allowed,
            may_be_unread: false,
            unfit: &HashSet::new(),
        })
    }

    fn promotion(replica: char, mode: Mode) -> Promotion {
        Promotion { replica: id(replica), master: id('a'), mode }
    }

    #[test]
    fn a_live_master_hands_over_only_to_a_current_replica_whatever_is_allowed() {
        let behind = LinkState::Behind { bytes: 5 };
        let ask = |node| {
            decide("", [(behind, 5), (LinkState::Current, 10)], Mode::Takeover, |planner| {
                planner.for_node(id(node))
            })
        };
        assert_eq!(ask('a'), Ok(promotion('e', Mode::Coordinated)));
        assert_eq!(ask('d'), Err(Refusal::NotCurrent { replica: id('d'), state: behind }));
        assert_eq!(ask('b'), Err(Refusal::NoReplica { master: id('b') }));
    }

    #[test]
    fn a_dead_master_needs_force_and_a_lost_majority_a_takeover() {
        let ask = |down, allowed| {
            decide(down, [(LinkState::Down, 9), (LinkState::Down, 5)], allowed, |planner| {
                planner.for_node(id('a'))
            })
        };
        assert_eq!(ask("a", Mode::Coordinated), Err(Refusal::Needs { master: id('a'), mode: Mode::Force }));
        assert_eq!(ask("a", Mode::Takeover), Ok(promotion('d', Mode::Force)));
        assert_eq!(ask("ac", Mode::Force), Err(Refusal::Needs { master: id('a'), mode: Mode::Takeover }));
        assert_eq!(ask("ac", Mode::Takeover), Ok(promotion('d', Mode::Takeover)));
    }

    #[test]
    fn a_master_that_shows_life_is_never_replaced_by_force() {
        let ask = |contact| {
            decide_on(("a", contact), [(LinkState::Down, 9); 2], Mode::Takeover, |planner| {
                planner.for_node(id('a'))
            })
        };
        assert_eq!(ask(Contact::Busy), Err(Refusal::Alive { master: id('a') }));
        assert_eq!(ask(Contact::RefusesLogin), Err(Refusal::Unread { master: id('a') }));
    }

    #[test]
    fn a_host_is_left_for_another_or_not_at_all() {
        let ask = |nodes: &str| {
            let nodes: Vec<NodeId> = nodes.chars().map(id).collect();
            decide("", [(LinkState::Current, 1); 2], Mode::Coordinated, |planner| planner.away_from(&nodes))
        };
        assert_eq!(ask("ad"), Ok(vec![promotion('e', Mode::Coordinated)]));
        assert_eq!(ask("ab"), Err(Refusal::NoReplica { master: id('b') }));
    }
}
