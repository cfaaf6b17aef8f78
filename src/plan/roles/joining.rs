//! The steps by which nodes form a cluster, or join one.

use super::layout::Layout;
use crate::plan::{Follower, Meeting, Move, Plan, Refusal, Step};
use crate::topology::{Address, Libraries, Member, NodeId, SlotSet, Snapshot};

/// What keeps a node from joining a cluster as a new one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JoinBlockers {
    pub peers: usize,
    pub slots: SlotSet,
    pub keys: u64,
    pub is_replica: bool,
}

/// How a node that is not empty relates to the cluster that it was to join.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Belonging {
    Joined,
    /// It belongs to the nodes at these addresses, which have lost each other.
    Lost(Vec<Address>),
    /// It has lost its nodes.conf, and holds an old copy of keys that the cluster serves.
    OldCopy,
    /// The cluster has forgotten it.
    Removed,
    /// It has only some slots and no peer, as after it has lost its nodes.conf. `are_all` if that is true of every node.
    Remnant {
        are_all: bool,
        is_old_copy: bool,
    },
    Foreign,
}

impl JoinBlockers {
    pub fn of(member: &Member, keys: u64) -> Self {
        Self {
            peers: member.view.peers().count(),
            slots: member.slots().clone(),
            keys,
            is_replica: !member.is_master(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.peers == 0 && self.slots.is_empty() && self.keys == 0
    }

    pub fn refusal(self, node: &Address, belonging: Belonging) -> Refusal {
        Refusal::NotEmpty { node: node.clone(), blockers: self, belonging }
    }
}

/// The members of `snapshot` are the new nodes, in the layout's order. What a stopped run has done is left out.
pub fn create(snapshot: &Snapshot, layout: &Layout) -> Plan {
    let nodes: Vec<NodeId> = snapshot.members.iter().map(Member::id).collect();
    let unassigned = layout.masters.iter().filter(|(master, _)| snapshot.members[*master].slots().is_empty());
    let followers: Vec<Follower> = layout
        .replicas
        .iter()
        .map(|placed| Follower { replica: nodes[placed.replica], master: nodes[placed.master] })
        .collect();
    let is_waiting = |follower: &Follower| snapshot.member(follower.replica).is_some_and(Member::is_master);
    Plan(vec![
        // Slots come first: a master waits up to 5 s from getting them before it serves.
        Step::AssignSlots {
            owners: unassigned.map(|(master, slots)| (nodes[*master], slots.clone())).collect(),
        },
        Step::AssignEpochs { nodes: nodes.clone() },
        Step::Meet(Meeting::NewCluster { nodes: nodes.clone(), followers: followers.clone() }),
        Step::Replicate { followers: followers.into_iter().filter(is_waiting).collect() },
        Step::AwaitAgreement { joining: nodes, serving: true },
    ])
}

/// A node to add. It is among the members of the snapshot already.
pub struct Newcomer {
    pub id: NodeId,
    /// False if an earlier run has joined it, and only slots are left to move.
    pub must_join: bool,
    /// The master that it is to follow.
    pub master: Option<NodeId>,
    /// The code of the function libraries that it lacks, if the cluster has functions.
    pub libraries: Option<Vec<Vec<u8>>>,
    /// What gives it its share of the slots, if it is to get one.
    pub moves: Vec<Move>,
}

pub fn add_node(newcomer: Newcomer) -> Plan {
    let Newcomer { id: node, must_join, master, libraries, moves } = newcomer;
    let mut steps = Vec::from_iter(libraries.map(|libraries| Step::LoadFunctions { node, libraries }));
    if must_join {
        steps.push(Step::Meet(if master.is_some() {
            Meeting::NewReplica { node }
        } else {
            Meeting::NewMaster { node }
        }));
        steps.extend(
            master.map(|master| Step::Replicate { followers: vec![Follower { replica: node, master }] }),
        );
        steps.push(Step::ConfirmJoined { node, master });
    }
    steps.extend(Plan::moving(moves).0);
    Plan(steps)
}

/// The code of those `shared` function libraries that a new master lacks.
pub fn missing_libraries(node: NodeId, own: &Libraries, shared: &Libraries) -> Result<Vec<Vec<u8>>, Refusal> {
    if own.iter().any(|(name, code)| shared.get(name) != Some(code)) {
        return Err(Refusal::OwnFunctions { node });
    }
    Ok(shared.iter().filter(|(name, _)| !own.contains_key(*name)).map(|(_, code)| code.clone()).collect())
}

/// Whether a node is as an interrupted `add-node` leaves it.
pub fn is_half_joined(snapshot: &Snapshot, node: &Member, keys: u64, wants_replica: bool) -> bool {
    let is_acquainted = |other: &Member| other.lists(node.id()) && node.lists(other.id());
    keys == 0
        && !node.has_slots()
        && node.is_master()
        && node.view.peers().all(|peer| snapshot.lists(peer.id))
        && (wants_replica || !snapshot.members.iter().all(is_acquainted))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Arithmetic;
    use crate::plan::roles::layout;
    use crate::topology::testing::{place, snapshot};

    #[test]
    fn a_create_that_is_run_again_assigns_no_slot_and_no_replica_twice() {
        let layout = layout::plan(&["a", "b"].map(place), 1, Arithmetic::C).unwrap();
        let work_left = |views: [&str; 2]| match &create(&snapshot(&views), &layout).0[..] {
            [Step::AssignSlots { owners }, _, Step::Meet(_), Step::Replicate { followers }, _] => {
                (owners.len(), followers.len())
            }
            other => panic!("{other:?}"),
        };
        let [empty, spare, master] = [
            "A a:1 myself,master - 0 0 0 connected",
            "B b:1 myself,master - 0 0 0 connected",
            "A a:1 myself,master - 0 0 1 connected 0-16383",
        ];
        assert_eq!(work_left([empty, spare]), (1, 1));
        assert_eq!(work_left([master, spare]), (0, 1));
        assert_eq!(work_left([master, "B b:1 myself,slave A 0 0 1 connected"]), (0, 0));
    }
}
