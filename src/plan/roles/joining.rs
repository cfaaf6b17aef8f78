//! The steps by which nodes form a cluster, or join one.

use super::layout::Layout;
use crate::error::{Code, Problem, Remedy, Suggestion};

use crate::plan::{Follower, Meeting, Move, Plan, Step};
use crate::topology::{Address, Member, NodeId, SlotSet, Snapshot};

/// What keeps a node from joining a cluster as a new one.
#[derive(Debug, Clone)]
pub struct JoinBlockers {
    pub peers: usize,
    pub slots: SlotSet,
    pub keys: u64,
    pub is_replica: bool,
}

/// How a node that is not empty relates to the cluster that it was to join.
pub enum Belonging {
    Joined,
    /// It belongs to the nodes at these addresses, which have lost each other.
    Lost(Vec<Address>),
    /// It has lost its nodes.conf, and holds an old copy of keys that the cluster serves.
    OldCopy,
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

    pub fn refusal(&self, node: &Address, belonging: &Belonging) -> Problem {
        let causes = [
            (self.peers > 0).then(|| format!("knows {} other node(s)", self.peers)),
            (!self.slots.is_empty()).then(|| format!("owns {} slot(s)", self.slots.len())),
            (self.keys > 0).then(|| format!("holds {} key(s)", self.keys)),
        ];
        let causes = format!("{node} {}.", causes.into_iter().flatten().collect::<Vec<_>>().join(" and "));
        let next = match belonging {
            Belonging::Joined => "It is already part of this cluster, so there is nothing to do.".into(),
            Belonging::Lost(addresses) => Remedy::from(Suggestion {
                entry: addresses.first().cloned(),
                words: addresses.iter().skip(1).map(Address::to_string).collect(),
                ..Suggestion::new(
                    "It is part of this cluster, at a new address. Keep its keys with",
                    "rejoin",
                    &[],
                )
            }),
            Belonging::OldCopy => {
                let on_it = |advice, words| Suggestion::call_on(advice, &node.to_string(), words).at(node);
                Remedy::from(on_it(
                    "The cluster serves these keys, so they are an old copy. Discard them with",
                    &["flushall"],
                ))
                .then(on_it("Then give up their slots with", &["cluster", "reset"]))
                .then("Only if the cluster has lost keys that this node still has, do this first.")
                .then(Remedy::keep_keys(node))
            }
            Belonging::Foreign if self.keys > 0 && !self.is_replica => Remedy::keep_keys(node)
                .then("Once they are saved, or if they can go, run FLUSHALL and then CLUSTER RESET on it."),
            Belonging::Foreign => "If no cluster needs it, run CLUSTER RESET on it.".into(),
        };
        let what = format!(
            "Node {node} is not empty. Either the node already knows other nodes (check with CLUSTER NODES) \
             or contains some key in database 0."
        );
        Problem::new(Code::NodeNotEmpty, what, causes).then(next)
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
