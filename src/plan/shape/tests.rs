//! Plays plans on a made-up cluster, under the servers' rules.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::plan::testing::{Node, any_nodes, examination, promote};
use crate::topology::SLOT_COUNT;
use crate::topology::testing::numbered_id;

struct World {
    nodes: Vec<Node>,
    declared: Declaration,
}

impl World {
    /// The cluster, of which the nodes that are `chosen` are listed, and empty nodes on the `new` hosts.
    fn new(mut nodes: Vec<Node>, chosen: &[bool], new: &[usize], replicas: usize) -> Self {
        let mut listed =
            Vec::from_iter(nodes.iter().zip(chosen).filter(|(_, is)| **is).map(|(node, _)| node.id));
        let joining = Vec::from_iter((500..).take(new.len()).map(numbered_id));
        nodes.extend(joining.iter().zip(new).map(|(&id, &host)| Node {
            id,
            host,
            master: None,
            slots: SlotSet::default(),
        }));
        listed.extend(&joining);
        let declared =
            Declaration { listed, joining, replicas: Some(replicas), prune: true, ..Declaration::default() };
        Self { nodes, declared }
    }

    /// The rules must have nothing against any plan.
    fn plan(&self) -> Result<Shaping, Refusal> {
        let snapshot = examination(&self.nodes);
        let shaping = plan(&snapshot, &self.declared)?;
        let violations = crate::rules::check_plan(&snapshot, &shaping.plan).violations;
        assert!(violations.is_empty(), "{violations:?} in {:?}", shaping.plan);
        Ok(shaping)
    }

    fn node(&mut self, id: NodeId) -> &mut Node {
        self.nodes.iter_mut().find(|node| node.id == id).unwrap()
    }

    fn replicas_of(&self, master: NodeId) -> usize {
        self.nodes.iter().filter(|node| node.master == Some(master)).count()
    }

    fn follow(&mut self, replica: NodeId, master: NodeId) {
        assert!(self.node(replica).slots.is_empty() && self.node(master).master.is_none());
        assert!(
            self.declared.is_unformed
                || !self.declared.joining.iter().any(|id| [replica, master].contains(id))
        );
        self.node(replica).master = Some(master);
    }

    /// Takes a step. Of a move it takes only the first `most` slots.
    fn take(&mut self, step: &Step, mut most: usize) {
        match step {
            Step::AssignSlots { owners } => {
                owners.iter().for_each(|(&id, slots)| self.node(id).slots |= slots)
            }
            Step::Reset { node } => {
                assert!(self.node(*node).slots.is_empty());
                self.node(*node).master = None;
                self.declared.joining.push(*node);
            }
            Step::Meet(Meeting::Nodes { nodes } | Meeting::NewCluster { nodes, .. }) => {
                self.declared.joining.retain(|id| !nodes.contains(id));
                self.declared.is_unformed = false;
            }
            Step::Promote { promotion, .. } => promote(&mut self.nodes, *promotion),
            Step::Replicate { followers } => {
                followers.iter().for_each(|it| self.follow(it.replica, it.master))
            }
            Step::Resync { resync, .. } => {
                assert_eq!(self.node(resync.replica).master, Some(resync.from));
                assert!(self.node(resync.from).slots.is_empty() || self.replicas_of(resync.from) > 1);
                self.follow(resync.replica, resync.to);
            }
            Step::MoveSlots { moves, leaving, .. } => {
                for step in moves {
                    let slots = step.slots.clone().take_lowest(most);
                    most -= slots.len();
                    let source = self.node(step.source);
                    assert_eq!(&source.slots & &slots, slots);
                    source.slots = &source.slots - &slots;
                    assert!(!source.slots.is_empty() || *leaving == Some(step.source));
                    assert!(
                        self.node(step.target).master.is_none()
                            && !self.declared.joining.contains(&step.target)
                    );
                    self.node(step.target).slots |= &slots;
                }
            }
            Step::Prune { node } | Step::Forget { node, .. } => {
                assert!(self.node(*node).slots.is_empty() && self.replicas_of(*node) == 0);
                assert!(self.declared.prune && !self.declared.listed.contains(node));
                self.nodes.retain(|it| it.id != *node);
            }
            _ => {}
        }
    }

    /// Runs until nothing is planned. The first runs are killed after so many steps, and so many slots of the next.
    fn settle(&mut self, kills: &[(usize, usize)]) {
        for &(steps, slots) in kills {
            let plan = self.plan().unwrap().plan.0;
            plan.iter().take(steps).for_each(|step| self.take(step, usize::MAX));
            plan.get(steps).into_iter().for_each(|step| self.take(step, slots));
        }
        for _ in 0..self.plan().unwrap().plan.0.len() + 2 {
            first_stage(self.plan().unwrap().plan).0.iter().for_each(|step| self.take(step, usize::MAX));
        }
        let left = self.plan().unwrap().plan;
        assert!(left.is_empty(), "{left:?} for {:?}", self.nodes);
    }

    fn owners(&self) -> Vec<&Node> {
        self.nodes.iter().filter(|node| !node.slots.is_empty()).collect()
    }

    fn assert_shape(&self) {
        let (owners, replicas) = (self.owners(), self.declared.replicas.unwrap());
        assert_eq!(
            (self.nodes.len(), owners.len()),
            (self.declared.listed.len(), self.nodes.len() / (replicas + 1))
        );
        assert!(owners.iter().all(|owner| self.replicas_of(owner.id) >= replicas));
        assert_eq!(
            owners.iter().map(|owner| self.replicas_of(owner.id) + 1).sum::<usize>(),
            self.nodes.len()
        );
        assert_eq!(owners.iter().map(|owner| &owner.slots).collect::<SlotSet>(), SlotSet::all());
    }
}

fn any_kills() -> impl Strategy<Value = Vec<(usize, usize)>> {
    vec((0usize..14, prop_oneof![0usize..6, 0usize..5000]), 0..4)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn any_cluster_gets_its_shape_wherever_runs_are_killed(
        nodes in any_nodes(6), chosen in vec(proptest::bool::weighted(0.8), 24), new in vec(0usize..5, 0..5),
        replicas in 0usize..3, kills in any_kills(),
    ) {
        let mut world = World::new(nodes, &chosen, &new, replicas);
        if let Err(refusal) = world.plan() {
            prop_assert!(world.declared.listed.len() / (replicas + 1) < FEWEST_MASTERS, "{refusal:?}");
            return Ok(());
        }
        world.settle(&kills);
        world.assert_shape();
    }

    #[test]
    fn a_cluster_that_is_made_and_then_grown_is_even_wherever_runs_are_killed(
        hosts in vec(0usize..4, 6..10), new in vec(0usize..5, 2..7), kills in any_kills(), first_id in 1000usize..1 << 40,
    ) {
        let mut world = World::new(Vec::new(), &[], &hosts, 1);
        world.declared.is_unformed = true;
        world.settle(&kills);
        for (id, host) in (first_id..).map(numbered_id).zip(new) {
            world.nodes.push(Node { id, host, master: None, slots: SlotSet::default() });
            world.declared.listed.push(id);
            world.declared.joining.push(id);
        }
        let places = Vec::from_iter(world.declared.joining.iter().map(|&id| Bookmark::of(id).place));
        prop_assume!(places.iter().collect::<SlotSet>().len() == places.iter().map(SlotSet::len).sum::<usize>());
        world.settle(&kills);
        world.assert_shape();
        // A kill while the bookmarks are given back can leave some of their slots where they are.
        let share = SLOT_COUNT / world.owners().len();
        prop_assert!(world.owners().iter().all(|owner| owner.slots.len().abs_diff(share) <= 16), "{:?}", world.owners());
    }

    #[test]
    fn a_cluster_in_shape_keeps_its_masters_and_their_slots(nodes in any_nodes(6), chosen in vec(any::<bool>(), 24)) {
        let owners = Vec::from_iter(nodes.iter().filter(|node| !node.slots.is_empty()).cloned());
        let mut world = World::new(owners.clone(), &[&[true], &chosen[..]].concat(), &[], 0);
        world.declared.prune = false;
        world.settle(&[]);
        prop_assert_eq!(world.nodes, owners);
    }
}
