//! Which of the nodes that were found belong together, and what introducing them would cost.

use serde::Serialize;

use crate::error::{Allowed, Guard};
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Meeting, Plan, Purpose, Step};
use crate::topology::{Member, NodeId, SlotSet, Snapshot};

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

/// The nodes that are linked to `first` by pairs that list each other.
pub fn group_of<'a>(first: &'a Member, found: &'a [Member]) -> Vec<&'a Member> {
    let mut group = vec![first];
    let mut others: Vec<&Member> = found.iter().filter(|other| other.id() != first.id()).collect();
    let mut next = 0;
    while let Some(&member) = group.get(next) {
        group.extend(others.extract_if(.., |other| member.lists(other.id()) && other.lists(member.id())));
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
        () if group.iter().any(|member| member.lists(node.id())) => Some(Stranger::Reset),
        () if group.iter().any(|member| node.lists(member.id())) => {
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

/// The replicas that are ahead of their masters, and can take over from them without a loss.
pub fn rescues(snapshot: &Snapshot) -> Vec<Rescue> {
    let rescue = |master: &Member| {
        let replica = snapshot.best_replica(master.id(), |replica| replica.ahead().is_some(), &[])?;
        replica.ahead().filter(|pair| pair.can_replace_master()).map(|pair| Rescue {
            master: master.id(),
            replica: replica.id(),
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

/// The slots of `master` that it would lose to a node without their keys, which it would then delete: to one that was
/// never its replica, or that has lost keys in a restart since.
pub fn slots_given_away(snapshot: &Snapshot, master: &Member) -> SlotSet {
    let was_replica =
        |rival: &Member| master.view.get(rival.id()).is_some_and(|seen| seen.master == Some(master.id()));
    let has_lost_keys = |rival: &Member| {
        rival.may_have_rolled_back_without(master.id()) && rival.keys().ok() < master.keys().ok()
    };
    let rivals = snapshot
        .owners()
        .filter(|rival| outranks(rival, master) && (!was_replica(rival) || has_lost_keys(rival)));
    master.slots() & &rivals.map(Member::slots).collect()
}

/// The promotions that come before any meeting, while their replicas are still out of their masters' reach.
/// `--allow empty-master` lets those replicas copy their masters instead.
pub fn rescue_steps(snapshot: &Snapshot, allowed: Allowed) -> Vec<Step> {
    let step = |Rescue { master, replica, keys, is_master_empty }| {
        Step::promote(
            snapshot,
            Promotion { replica, master, mode: Mode::Takeover },
            Purpose::Rescue { keys, is_master_empty },
        )
    };
    rescues(snapshot).into_iter().filter(|_| !allowed.has(Guard::EmptyMaster)).map(step).collect()
}

pub fn plan(snapshot: &Snapshot, allowed: Allowed) -> Plan {
    let meeting = [Step::UpdateAddresses { nodes: snapshot.misplaced().listed }, Step::Meet(Meeting::Rejoin)];
    Plan(rescue_steps(snapshot, allowed).into_iter().chain(meeting).collect())
}

/// Corrects the addresses that are old. With no peer to introduce it, a lone node's is left to `rejoin`.
pub fn update_addresses(snapshot: &Snapshot) -> Option<Step> {
    let nodes = snapshot.misplaced().nodes();
    (!nodes.is_empty() && snapshot.members.len() > 1).then_some(Step::UpdateAddresses { nodes })
}

/// Those of these members that another of them does not list.
pub fn forgotten<'a>(members: impl Iterator<Item = &'a Member> + Clone) -> Vec<NodeId> {
    members.clone().map(Member::id).filter(|&id| members.clone().any(|viewer| !viewer.lists(id))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::LinkState;
    use crate::topology::Unlinked;
    use crate::topology::testing::{examined, id, link, snapshot};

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
        let with_master_keys = |master_keys| {
            let mut cluster = examined(cluster.clone());
            for (replica, keys) in cluster.members[1..].iter_mut().zip([3, 7]) {
                replica.link = Ok(link(LinkState::Down, keys));
                replica.unlinked = Ok(Box::new(Unlinked { keys, master_keys, ..Unlinked::default() }));
            }
            cluster
        };
        assert_eq!(
            rescues(&with_master_keys(0)),
            [Rescue { master: id('a'), replica: id('c'), keys: 7, is_master_empty: true }]
        );
        assert_eq!(rescues(&with_master_keys(1)), []);
    }
}
