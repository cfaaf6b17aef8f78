//! What stands against stopping some nodes now. `ok-to-stop` reports it, and `rolling-restart` asks before each node.

use indicatif::HumanCount;

use super::{Examination, Finding};
use crate::error::Suggestion;
use crate::plan::roles::failover::{Promotion, Refusal};
use crate::topology::{Link, Member, MinReplicas, NodeId};

/// The kinds of finding that a restart may be allowed to go past.
pub const SERVES_SLOTS: &str = "serves-slots";
pub const LOSES_MAJORITY: &str = "loses-majority";
pub const MIN_REPLICAS: &str = "min-replicas";
pub const ONLY_COPY: &str = "only-copy";
pub const STALE_SUCCESSOR: &str = "stale-successor";

impl Examination {
    /// What would be lost if these nodes stopped now, or could not be ruled out. `host` is the name by which
    /// they were chosen, if they are all of a host's.
    pub fn objections_to_stopping(&self, nodes: &[NodeId], host: Option<&str>) -> Vec<Finding> {
        let stop = Stop { case: self, nodes, host };
        let mut findings = Vec::from_iter(nodes.iter().filter_map(|&node| stop.of_node(node)));
        findings.extend(self.stale_successors(nodes));
        findings.extend(self.snapshot.owners().filter_map(|master| stop.min_replicas(master)));
        findings.extend(stop.majority(findings.first()));
        findings
    }

    /// The findings for masters that would be left without an online replica, but with one that has old keys and could
    /// be elected.
    pub fn stale_successors(&self, leaving: &[NodeId]) -> Vec<Finding> {
        let is_stale = |replica: &&Member| {
            let has_old_keys =
                self.links.get(&replica.id()).is_some_and(|link| link.has_synced() && !link.is_online());
            has_old_keys && !replica.own().never_fails_over() && !leaving.contains(&replica.id())
        };
        let finding = |master: NodeId| {
            let (stale, master) =
                (self.snapshot.replicas_of(master).find(is_stale)?, self.snapshot.label(master));
            let what = format!(
                "Master {master} would be left with replica {} alone, which has no link. If it were elected, the latest writes would be lost.",
                stale.address
            );
            Some(Finding::serious(
                STALE_SUCCESSOR,
                vec![stale.id()],
                what,
                Suggestion::new("First let it sync. For the cause, run", "doctor", &[]),
            ))
        };
        self.masters_left_alone(leaving).into_iter().filter_map(finding).collect()
    }

    /// The masters that would go on serving without an online replica, and have one now.
    pub fn masters_left_alone(&self, nodes: &[NodeId]) -> Vec<NodeId> {
        let stop = Stop { case: self, nodes, host: None };
        let is_left = |&master: &NodeId| matches!(stop.online_replicas(master), (0, 1..));
        self.snapshot
            .owners()
            .map(Member::id)
            .filter(|master| !nodes.contains(master))
            .filter(is_left)
            .collect()
    }

    /// The finding for a replica that has keys which its master may lack.
    pub fn only_copy(&self, replica: &Member) -> Option<Finding> {
        let (snapshot, master) = (&self.snapshot, replica.own().master?);
        let (node, of) = (&replica.address, snapshot.label(master));
        let (why, remedy) = match self.ahead.get(&replica.id()) {
            Some(pair) => {
                let why = format!(
                    "has {} keys and seems to have lost writes, while this replica has {} keys and no link",
                    HumanCount(pair.master_keys),
                    HumanCount(pair.keys)
                );
                let first = "Keep it running, and do not repair its link yet: it would copy its master.";
                let remedy = match pair.can_replace_master() {
                    true => Suggestion::new(format!("{first} Promote it"), "rejoin", &[]),
                    false => {
                        let next = "Have it save its keys, copy its RDB file away, and load that with import --from-file. \
                            Where both have a key, --skip-existing keeps the master's value, and --replace the replica's";
                        Suggestion::call_on(format!("{first} {next}"), &node.to_string(), &["bgsave"])
                    }
                };
                (why, remedy)
            }
            None if snapshot.member(master).is_some() || snapshot.slots_left_with(master).is_empty() => {
                return None;
            }
            None => (
                snapshot.state_words(master),
                Suggestion::new("Keep it running. For the next step, run", "doctor", &[]),
            ),
        };
        let what = format!("Replica {node} may hold the only copy of keys of {of}, which {why}.");
        Some(Finding::serious(ONLY_COPY, vec![replica.id()], what, remedy))
    }
}

struct Stop<'a> {
    case: &'a Examination,
    nodes: &'a [NodeId],
    host: Option<&'a str>,
}

impl Stop<'_> {
    fn of_node(&self, id: NodeId) -> Option<Finding> {
        let snapshot = &self.case.snapshot;
        let Some(node) = snapshot.member(id) else { return self.unread(id) };
        if !node.is_master() {
            return self.case.only_copy(node);
        }
        let is_awaited = snapshot.masters().any(|other| other.own().migrating.values().any(|&to| to == id));
        let (kind, what, remedy) = match self.case.vitals.get(&id).map(|vitals| vitals.keys) {
            _ if node.is_moving_slots() || is_awaited => (
                "moving-slots",
                "has slots on the move, whose keys may be split between two nodes".to_owned(),
                Suggestion::new("Let the move end, or finish it", "fix", &[]),
            ),
            _ if !node.slots().is_empty() => (
                SERVES_SLOTS,
                format!(
                    "serves {} slots. They would be down, and its latest writes may not have reached a replica",
                    node.slots().len()
                ),
                self.hand_over(id),
            ),
            Some(0) => return None,
            Some(keys) => (
                "stray-keys",
                format!("holds {} key(s) of slots that it does not own", HumanCount(keys)),
                Suggestion::new("Move them to their owners", "fix", &["--search-multiple-owners"]),
            ),
            None => (
                "not-checked",
                "did not tell whether it holds keys".to_owned(),
                Suggestion::look_again("Let this user run INFO there"),
            ),
        };
        Some(Finding::serious(kind, vec![id], format!("Master {} {what}.", node.address), remedy))
    }

    /// A node that shows no life, and is credited with no slot, has stopped already.
    fn unread(&self, id: NodeId) -> Option<Finding> {
        let snapshot = &self.case.snapshot;
        let is_gone = snapshot.absent(id).is_some_and(|absent| !snapshot.state_of(absent).is_alive());
        (!is_gone || snapshot.absent_holders().contains(&id)).then(|| {
            let what =
                format!("{} We could not tell what stopping it would lose.", snapshot.describe_unread(id));
            Finding::serious(
                "not-checked",
                vec![id],
                what,
                Suggestion::new("For the next step, run", "doctor", &[]),
            )
        })
    }

    /// The command that gives a master's slots to a replica that stays.
    fn hand_over(&self, master: NodeId) -> Suggestion {
        let (case, label) = (self.case, |id| self.case.snapshot.label(id));
        let unfit = case.unfit_replicas();
        let planner = case.failover_planner(&unfit);
        let is_fit = |step: &Promotion| !unfit.contains(&step.replica);
        if let Some(host) = self.host
            && planner.away_from(self.nodes).is_ok_and(|all| all.iter().all(is_fit))
        {
            return Suggestion::new("Fail over first", "failover", &["--host", host]);
        }
        match planner.replace(master, self.nodes, &[]) {
            Ok(Promotion { replica, .. }) => match case.objections_to(replica).into_iter().next() {
                None => Suggestion::new("Fail over first", "failover", &[&label(replica)]),
                Some(Finding { what, remedy, .. }) => Suggestion {
                    advice: format!("It cannot fail over yet. {what} {}", remedy.advice),
                    ..remedy
                },
            },
            Err(Refusal::NoReplica { .. }) => Suggestion::new(
                "No replica of it would be left to take over. Add one elsewhere, then ask again",
                "add-node",
                &["--slave", "--master-id", &label(master)],
            ),
            Err(refusal) => {
                let why = &refusal.explain(&case.snapshot).what;
                Suggestion::new(
                    format!("It cannot fail over yet. {why} For the next step, run"),
                    "doctor",
                    &[],
                )
            }
        }
    }

    /// How many of a master's online replicas stay, and how many stop.
    fn online_replicas(&self, master: NodeId) -> (u64, u64) {
        let replicas = self.case.snapshot.replicas_of(master).map(Member::id);
        let online = replicas.filter(|id| self.case.links.get(id).is_some_and(Link::is_online));
        online.fold(
            (0, 0),
            |(stay, stop), id| if self.nodes.contains(&id) { (stay, stop + 1) } else { (stay + 1, stop) },
        )
    }

    fn min_replicas(&self, master: &Member) -> Option<Finding> {
        let (staying, stopping) = self.online_replicas(master.id());
        if stopping == 0 || self.nodes.contains(&master.id()) {
            return None;
        }
        let needed = self.case.vitals.get(&master.id()).map_or(MinReplicas::Unknown, |it| it.min_replicas);
        let why = match needed {
            MinReplicas::Needs(least) if staying >= least => return None,
            MinReplicas::Needs(least) => format!("would refuse writes: its min-replicas-to-write is {least}"),
            MinReplicas::Unknown => {
                "may refuse writes: we could not read its min-replicas-to-write".to_owned()
            }
        };
        let what = format!("With {staying} replica(s) left, master {} {why}.", master.address);
        let words = ["--slave", "--master-id", &master.address.to_string()];
        let remedy =
            Suggestion::new("Lower that setting meanwhile, or add a replica elsewhere", "add-node", &words);
        Some(Finding::serious(MIN_REPLICAS, vec![master.id()], what, remedy))
    }

    /// `first` is an earlier finding, whose remedy moves a vote elsewhere too.
    fn majority(&self, first: Option<&Finding>) -> Option<Finding> {
        let snapshot = &self.case.snapshot;
        if !snapshot.has_majority() {
            let what = "We reach no majority of the masters. Beyond a partition, these nodes may be needed.";
            let remedy = Suggestion::new("Stop nothing. For the next step, run", "doctor", &[]);
            return Some(Finding::serious("no-majority", Vec::new(), what.to_owned(), remedy));
        }
        let (stopping, staying): (Vec<_>, Vec<_>) =
            snapshot.owners().map(Member::id).partition(|id| self.nodes.contains(id));
        let holders = snapshot.absent_holders();
        let unread =
            snapshot.absent_alive().filter(|it| holders.contains(&it.id()) && !self.nodes.contains(&it.id()));
        let (left, all) = (staying.len() + unread.count(), stopping.len() + staying.len() + holders.len());
        let remedy = first.filter(|_| !stopping.is_empty() && left * 2 <= all)?.remedy.clone();
        let what = format!("Only {left} of {all} masters would be left, so the whole cluster would be down.");
        Some(Finding::serious(LOSES_MAJORITY, stopping, what, remedy))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::testing::{any_nodes, examination};

    proptest! {
        #[test]
        fn a_stop_passes_just_if_every_slot_stays_served_and_writable(
            cluster in any_nodes(6),
            chosen in proptest::collection::vec(proptest::bool::weighted(0.2), 32),
            needed in 0u64..3,
        ) {
            let mut case = examination(&cluster);
            case.vitals.values_mut().for_each(|vitals| vitals.min_replicas = MinReplicas::Needs(needed));
            let snapshot = &case.snapshot;
            let nodes = Vec::from_iter(snapshot.members.iter().zip(chosen).filter(|(_, is)| *is).map(|(it, _)| it.id()));
            let is_unharmed = |master: &Member| {
                let (gone, left): (Vec<_>, Vec<_>) = snapshot.replicas_of(master.id()).partition(|it| nodes.contains(&it.id()));
                !nodes.contains(&master.id()) && (gone.is_empty() || left.len() as u64 >= needed)
            };
            let findings = case.objections_to_stopping(&nodes, None);
            prop_assert_eq!(findings.is_empty(), snapshot.owners().all(is_unharmed));
            // No advice promotes a node that is about to stop.
            for finding in findings.iter().filter(|finding| finding.remedy.subcommand == "failover") {
                prop_assert!(nodes.iter().all(|&node| snapshot.label(node) != finding.remedy.words[0]));
            }
        }
    }
}
