//! Which of the nodes that were found belong together, and what introducing them would cost.

use std::collections::{BTreeSet, HashMap};

use serde::Serialize;

use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Meeting, Plan, Purpose, Step};
use crate::topology::{Member, NodeId, SlotSet, Snapshot, Unlinked};

/// Why a node is not met.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stranger {
    /// The cluster does not list its ID, and it lists none of the cluster's.
    Foreign,
    /// It lists the cluster's nodes, and they have all forgotten it.
    Forgotten,
    /// The cluster lists it, but it has been reset, or has joined another cluster since.
    Reset,
}

fn lists(viewer: &Member, subject: &Member) -> bool {
    viewer.view.get(subject.id()).is_some()
}

/// The nodes that are linked to `first` by pairs that list each other.
pub fn group_of<'a>(first: &'a Member, found: &'a [Member]) -> Vec<&'a Member> {
    let mut group = vec![first];
    let mut others: Vec<&Member> = found.iter().filter(|other| other.id() != first.id()).collect();
    let mut next = 0;
    while let Some(&member) = group.get(next) {
        group.extend(others.extract_if(.., |other| lists(member, other) && lists(other, member)));
        next += 1;
    }
    group
}

/// For each node that was found, why it is left out, if it is. The cluster is that of the first node,
/// if the operator chose that node and it knows others. Otherwise it is the largest one.
pub fn strangers(found: &[Member], first_is_chosen: bool) -> Vec<Option<Stranger>> {
    let has_peers = |member: &&Member| !member.is_alone();
    let chosen = found.first().filter(|first| first_is_chosen && has_peers(first));
    let largest =
        || found.iter().rev().max_by_key(|member| (has_peers(member), group_of(member, found).len()));
    let group = chosen.or_else(largest).map_or_else(Vec::new, |first| group_of(first, found));
    let claimed: SlotSet = group.iter().map(|member| member.slots()).collect();
    let is_needed = |node: &Member| !node.slots().is_empty() && (node.slots() & &claimed).is_empty();
    let verdict = |node: &Member| match () {
        () if group.iter().any(|member| member.id() == node.id()) => None,
        () if group.iter().any(|member| lists(member, node)) => Some(Stranger::Reset),
        () if group.iter().any(|member| lists(node, member)) => {
            // It was forgotten by mistake, if nobody has taken its slots.
            (!is_needed(node)).then_some(Stranger::Forgotten)
        }
        () => Some(Stranger::Foreign),
    };
    found.iter().map(verdict).collect()
}

/// A master that has come back empty or with an older file, and its replica that is furthest ahead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rescue {
    pub master: NodeId,
    pub replica: NodeId,
    pub keys: u64,
    pub is_master_empty: bool,
}

/// The replicas that are `ahead`, and can take over from their masters without a loss.
pub fn rescues(snapshot: &Snapshot, ahead: &HashMap<NodeId, Unlinked>) -> Vec<Rescue> {
    let rescue = |master: &Member| {
        let replicas =
            snapshot.replicas_of(master.id()).filter_map(|replica| ahead.get_key_value(&replica.id()));
        let (&replica, pair) = replicas.max_by_key(|(_, pair)| (pair.replica.history.offset, pair.keys))?;
        pair.can_replace_master().then(|| Rescue {
            master: master.id(),
            replica,
            keys: pair.keys,
            is_master_empty: pair.master_keys == 0,
        })
    };
    snapshot.owners().filter(|master| !is_deposed(snapshot, master)).filter_map(rescue).collect()
}

/// Whether a master will lose its slots, and its replicas will follow another, once the nodes have met.
pub fn is_deposed(snapshot: &Snapshot, master: &Member) -> bool {
    snapshot.owners().any(|other| outranks(other, master))
}

fn outranks(rival: &Member, master: &Member) -> bool {
    rival.id() != master.id()
        && rival.own().epoch >= master.own().epoch
        && !(rival.slots() & master.slots()).is_empty()
}

/// The slots of `master` that it would lose to a node that was never its replica, and whose keys it
/// would then delete.
pub fn slots_given_away(snapshot: &Snapshot, master: &Member) -> SlotSet {
    let was_replica =
        |rival: &Member| master.view.get(rival.id()).is_some_and(|seen| seen.master == Some(master.id()));
    let rivals = snapshot.owners().filter(|rival| outranks(rival, master) && !was_replica(rival));
    master.slots() & &rivals.map(Member::slots).collect()
}

impl Rescue {
    /// What would happen without it.
    pub fn describe(&self, snapshot: &Snapshot) -> String {
        let (master, replica, keys) = (snapshot.label(self.master), snapshot.label(self.replica), self.keys);
        match self.is_master_empty {
            true => format!(
                "Master {master} has come back empty, and would empty its replica {replica}, which has {keys} keys."
            ),
            false => format!(
                "Master {master} has come back with an older file, and would undo the later writes on its replica {replica}."
            ),
        }
    }
}

/// The rescues come first, while their replicas are still out of their masters' reach.
pub fn plan(snapshot: &Snapshot, rescues: &[Rescue]) -> Plan {
    let stale: BTreeSet<NodeId> = snapshot.stale_entries().iter().map(|stale| stale.subject).collect();
    let meeting = [Step::UpdateAddresses { nodes: stale.into_iter().collect() }, Step::Meet(Meeting::Rejoin)];
    Plan(rescues.iter().copied().map(Step::from).chain(meeting).collect())
}

impl From<Rescue> for Step {
    fn from(Rescue { master, replica, keys, is_master_empty }: Rescue) -> Self {
        Self::Promote {
            promotion: Promotion { replica, master, mode: Mode::Takeover },
            purpose: Purpose::Rescue { keys, is_master_empty },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, snapshot};

    #[test]
    fn only_nodes_that_list_each_other_belong_together() {
        let line = |node: char| format!("\n{node} h:1 master - 0 0 1 connected");
        let view = |own: char, peers: &str| {
            format!(
                "{own} h:1 myself,master - 0 0 1 connected{}",
                peers.chars().map(line).collect::<String>()
            )
        };
        let views = [view('F', "E"), view('A', "BC"), view('B', "A"), view('C', ""), view('D', "A")];
        let found = snapshot(&views.each_ref().map(String::as_str)).members;
        let expected =
            [Some(Stranger::Foreign), None, None, Some(Stranger::Reset), Some(Stranger::Forgotten)];
        assert_eq!(strangers(&found, false), expected);
        assert_eq!(strangers(&found, true)[..2], [None, Some(Stranger::Foreign)]);
    }

    #[test]
    fn a_failover_costs_no_keys_and_a_cover_does() {
        let cluster = snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 0-9\nB h:2 slave A 0 0 1 connected",
            "B h:2 myself,master - 0 0 2 connected 0-4",
            "C h:3 myself,master - 0 0 3 connected 5-6",
        ]);
        assert_eq!(slots_given_away(&cluster, &cluster.members[0]).to_string(), "5-6");
        assert!(slots_given_away(&cluster, &cluster.members[2]).is_empty());
    }

    #[test]
    fn the_fullest_replica_of_an_empty_master_is_promoted() {
        let cluster = snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 0-9",
            "B h:2 myself,slave A 0 0 1 connected",
            "C h:3 myself,slave A 0 0 1 connected",
        ]);
        let pair = |keys, master_keys| Unlinked { keys, master_keys, ..Unlinked::default() };
        let keys = |master| HashMap::from([(id('b'), pair(3, master)), (id('c'), pair(7, master))]);
        assert_eq!(
            rescues(&cluster, &keys(0)),
            [Rescue { master: id('a'), replica: id('c'), keys: 7, is_master_empty: true }]
        );
        assert_eq!(rescues(&cluster, &keys(1)), []);
    }
}
