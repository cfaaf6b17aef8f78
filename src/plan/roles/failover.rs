//! Which replica takes over from which master, and by what means.

use serde::Serialize;

use crate::plan::repair::rounds;
use crate::plan::{Plan, Purpose, Refusal, Step};
use crate::topology::{Absent, Contact, Member, NodeId, Snapshot, State};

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

pub struct Planner<'a> {
    pub snapshot: &'a Snapshot,
    /// Whether a replica may appoint itself. A safer way is used where it works.
    pub may_take_over: bool,
}

impl Planner<'_> {
    /// Promotes a replica, or a master's best one.
    pub fn for_node(&self, node: NodeId) -> Result<Promotion, Refusal> {
        match self.snapshot.member(node) {
            Some(replica) if !replica.is_master() => self.promote(replica),
            None if !self.snapshot.entries_about(node).any(|entry| entry.is_master()) => {
                Err(Refusal::UnreadReplica { node })
            }
            _ => self.replace(node, &[], &[]),
        }
    }

    /// Promotes a replica elsewhere for every master with slots among `nodes`, or for none.
    pub fn away_from(&self, nodes: &[NodeId]) -> Result<Vec<Promotion>, Refusal> {
        let mut promotions = Vec::new();
        for &master in nodes.iter().filter(|&&node| !self.snapshot.slots_of(node).is_empty()) {
            promotions.push(self.replace(master, nodes, &promotions)?);
        }
        Ok(promotions)
    }

    /// Promotes the best replica of `master` that is not `excluded`, after the `planned` promotions.
    pub fn replace(
        &self,
        master: NodeId,
        excluded: &[NodeId],
        planned: &[Promotion],
    ) -> Result<Promotion, Refusal> {
        let masters = self.snapshot.owners().map(Member::id).chain(planned.iter().map(|step| step.replica));
        let masters = Vec::from_iter(masters.filter(|id| *id != master && !excluded.contains(id)));
        match self.snapshot.best_replica(master, |replica| !excluded.contains(&replica.id()), &masters) {
            Some(replica) => self.promote(replica),
            None if self.snapshot.slots_of(master).is_empty() => Err(Refusal::NoSlots { master }),
            None => {
                let mut unread =
                    self.snapshot.absent_alive().filter(|absent| !excluded.contains(&absent.id()));
                let replica = unread.find(|absent| absent.entry.master == Some(master));
                Err(replica
                    .map_or(Refusal::NoReplica { master }, |it| Refusal::UnreadReplica { node: it.id() }))
            }
        }
    }

    fn promote(&self, replica: &Member) -> Result<Promotion, Refusal> {
        let (snapshot, master) = (self.snapshot, replica.shard());
        let has_synced = || snapshot.has_synced(replica).map_err(Refusal::unknown(replica));
        let mode = match snapshot.absent(master).map(|absent| snapshot.state_of(absent)) {
            _ if snapshot.slots_of(master).is_empty() => return Err(Refusal::NoSlots { master }),
            Some(State::Loading | State::Busy | State::CutOff) => return Err(Refusal::Alive { master }),
            state if snapshot.member(master).is_some() || state.is_some_and(State::is_alive) => {
                snapshot.has_majority().then_some(Mode::Coordinated).ok_or(Refusal::NoVoters { master })?
            }
            _ if !replica.knows_slots_of(master) => {
                return Err(Refusal::UnknownSlots { replica: replica.id() });
            }
            _ if !has_synced()? && !self.may_take_over => {
                return Err(Refusal::NeverSynced { replica: replica.id() });
            }
            _ if snapshot.has_majority() => Mode::Force,
            _ if self.may_take_over => Mode::Takeover,
            _ => return Err(Refusal::NeedsTakeover),
        };
        Ok(Promotion { replica: replica.id(), master, mode })
    }
}

pub fn plan(snapshot: &Snapshot, promotions: &[Promotion]) -> Plan {
    Plan(promotions.iter().map(|&promotion| Step::promote(snapshot, promotion, Purpose::Failover)).collect())
}

/// The replica that has the keys of a master which the majority holds failed, and which has left its address.
pub fn successor_of_dead(snapshot: &Snapshot, master: NodeId) -> Result<Option<&Member>, Refusal> {
    let is_dead = |it: &Absent| snapshot.state_of(it) == State::Failed && it.has_left_its_address();
    if snapshot.absent(master).is_some_and(is_dead) { rounds::successor(snapshot, master) } else { Ok(None) }
}

/// Promotes the replica of each master whose address another server has taken, as when a pod has lost its volume.
/// The cluster never fails such a master over by itself, and the replica is about to copy that other server.
pub fn of_replaced_masters(snapshot: &Snapshot) -> Result<Plan, Refusal> {
    let is_replaced = |id: &NodeId| {
        snapshot.absent(*id).is_some_and(|it| matches!(it.contact, Contact::Replaced | Contact::NoAddress))
    };
    let is_ready =
        |replica: &&Member| snapshot.has_synced(replica) == Ok(true) && !replica.own().never_fails_over();
    let mut steps = Vec::new();
    for master in snapshot.absent_holders().into_iter().filter(is_replaced) {
        if let Some(replica) = successor_of_dead(snapshot, master)?.filter(is_ready) {
            let promotion = Promotion { replica: replica.id(), master, mode: Mode::Force };
            steps.push(Step::promote(snapshot, promotion, Purpose::MasterReplaced));
        }
    }
    Ok(Plan(steps))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::{Violation, check_plan};
    use crate::topology::Contact;
    use crate::topology::LinkState;
    use crate::topology::testing::{examined, id, link, snapshot, with_absent};

    const NODES: [&str; 5] = [
        "A x:1 myself,master - 0 0 1 connected 0",
        "B y:2 myself,master - 0 0 2 connected 1\nA x:1 master - 9 0 1 disconnected 0",
        "C z:3 myself,master - 0 0 3 connected 2",
        "D x:4 myself,slave A 0 0 1 connected\nC z:3 master - 9 0 3 disconnected 2
         A x:1 master - 9 0 1 disconnected 0",
        "E y:5 myself,slave A 0 0 1 connected",
    ];

    /// With the nodes in `down` absent, and the links of D and E.
    fn cluster(down: &str, contact: Contact, links: [(LinkState, u64); 2]) -> Snapshot {
        let mut cluster = examined(snapshot(&NODES));
        for (replica, (state, offset)) in cluster.members[3..].iter_mut().zip(links) {
            replica.link = Ok(link(state, offset));
        }
        with_absent(cluster, down, contact)
    }

    /// The promotion, and the first thing that the rules have against it.
    fn decide(
        snapshot: &Snapshot,
        may_take_over: bool,
        node: char,
    ) -> Result<(Promotion, Option<Violation>), Refusal> {
        let promotion = Planner { snapshot, may_take_over }.for_node(id(node))?;
        Ok((promotion, check_plan(snapshot, &plan(snapshot, &[promotion])).violations.into_iter().next()))
    }

    fn promotion(replica: char, mode: Mode) -> Promotion {
        Promotion { replica: id(replica), master: id('a'), mode }
    }

    #[test]
    fn a_live_master_hands_over_only_to_a_current_replica_whatever_is_allowed() {
        let behind = LinkState::Behind { bytes: 5 };
        let ask =
            |node| decide(&cluster("", Contact::Closed, [(behind, 5), (LinkState::Current, 10)]), true, node);
        assert!(matches!(ask('a'), Ok((it, None)) if it == promotion('e', Mode::Coordinated)));
        assert!(matches!(ask('d'), Ok((_, Some(it @ Violation::NotCurrent { .. }))) if it.guard().is_none()));
        assert_eq!(ask('b').unwrap_err(), Refusal::NoReplica { master: id('b') });
    }

    #[test]
    fn a_dead_master_needs_force_and_a_lost_majority_a_takeover() {
        let links = [(LinkState::Down, 9), (LinkState::Down, 5)];
        let ask = |down, may_take_over| decide(&cluster(down, Contact::Closed, links), may_take_over, 'a');
        for may_take_over in [false, true] {
            let is_forced = |it| it == promotion('d', Mode::Force);
            assert!(
                matches!(ask("a", may_take_over), Ok((it, Some(Violation::DeadMaster { .. }))) if is_forced(it))
            );
        }
        assert_eq!(ask("ac", false).unwrap_err(), Refusal::NeedsTakeover);
        assert_eq!(ask("ac", true).unwrap().0, promotion('d', Mode::Takeover));
    }

    #[test]
    fn a_master_that_shows_life_is_never_replaced_by_force() {
        let ask = |contact| decide(&cluster("a", contact, [(LinkState::Down, 9); 2]), true, 'a');
        assert_eq!(ask(Contact::Busy).unwrap_err(), Refusal::Alive { master: id('a') });
        let (promotion, violation) = ask(Contact::RefusesLogin).unwrap();
        assert!(
            promotion.mode == Mode::Coordinated && matches!(violation, Some(Violation::UnreadMaster { .. }))
        );
    }

    #[test]
    fn a_host_is_left_for_another_or_not_at_all() {
        let snapshot = &cluster("", Contact::Closed, [(LinkState::Current, 1); 2]);
        let ask = |nodes: &str| {
            Planner { snapshot, may_take_over: false }.away_from(&Vec::from_iter(nodes.chars().map(id)))
        };
        assert_eq!(ask("ad"), Ok(vec![promotion('e', Mode::Coordinated)]));
        assert_eq!(ask("ab"), Err(Refusal::NoReplica { master: id('b') }));
    }
}
