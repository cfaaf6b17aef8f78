//! Made-up clusters for the planners' tests.

use proptest::prelude::*;

use super::*;
use crate::plan::roles::failover::Promotion;
use crate::topology::testing::{examined, numbered_id, places};
use crate::topology::{SLOT_COUNT, View};

pub fn holdings(sizes: &[usize]) -> Vec<Holding> {
    let mut free = SlotSet::all();
    let holding = |(number, &size)| Holding { id: numbered_id(number), slots: free.take_lowest(size) };
    sizes.iter().enumerate().map(holding).collect()
}

/// Up to `most` masters, some perhaps empty, that cover every slot.
pub fn any_cluster(most: usize) -> impl Strategy<Value = Vec<Holding>> {
    let cut = prop_oneof![9 => 0..=SLOT_COUNT, 1 => Just(0)];
    proptest::collection::vec(cut, 1..most).prop_map(|mut cuts| {
        cuts.extend([0, SLOT_COUNT]);
        cuts.sort_unstable();
        holdings(&cuts.windows(2).map(|pair| pair[1] - pair[0]).collect::<Vec<_>>())
    })
}

pub fn any_arithmetic() -> impl Strategy<Value = Arithmetic> {
    prop_oneof![Just(Arithmetic::Ruby), Just(Arithmetic::C)]
}

/// Applies moves as the servers would, refusing a slot that its source does not own.
pub fn apply(masters: &mut [Holding], moves: &[Move]) {
    for step in moves {
        assert!(step.source != step.target && !step.slots.is_empty());
        let source = masters.iter_mut().find(|master| master.id == step.source).unwrap();
        assert_eq!(&source.slots & &step.slots, step.slots);
        source.slots = &source.slots - &step.slots;
        masters.iter_mut().find(|master| master.id == step.target).unwrap().slots |= &step.slots;
    }
    assert_eq!(masters.iter().map(|master| master.slots.len()).sum::<usize>(), SLOT_COUNT);
    assert_eq!(masters.iter().map(|master| &master.slots).collect::<SlotSet>(), SlotSet::all());
}

/// A node of a made-up cluster.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    pub id: NodeId,
    pub host: usize,
    pub master: Option<NodeId>,
    pub slots: SlotSet,
}

/// These nodes, all in agreement and in sync.
pub fn examination(nodes: &[Node]) -> Snapshot {
    let member = |own: &Node| {
        let line = |(port, Node { id, host, master, slots }): (usize, &Node)| {
            let myself = if *id == own.id { "myself," } else { "" };
            let role = master.map_or("master -".to_owned(), |master| format!("slave {master}"));
            format!(
                "{id} h{host}:{port} {myself}{role} 0 0 1 connected {}\n",
                slots.to_string().replace(',', " ")
            )
        };
        let view = View::parse(&(1..).zip(nodes).map(line).collect::<String>()).unwrap();
        Member::new(view.own().address.clone().unwrap(), view)
    };
    let snapshot = Snapshot { members: nodes.iter().map(member).collect(), ..Snapshot::default() };
    examined(Snapshot { places: places(&snapshot), ..snapshot })
}

/// Up to `most` masters on four hosts, some perhaps empty, each with up to three replicas.
pub fn any_nodes(most: usize) -> impl Strategy<Value = Vec<Node>> {
    let hosts = proptest::collection::vec(proptest::collection::vec(0usize..4, 1..5), most);
    (any_cluster(most), hosts).prop_map(|(masters, hosts)| {
        let mut nodes = Vec::new();
        for (Holding { id, slots }, hosts) in masters.into_iter().zip(hosts) {
            nodes.push(Node { id, host: hosts[0], master: None, slots });
            for &host in &hosts[1..] {
                nodes.push(Node {
                    id: numbered_id(100 + nodes.len()),
                    host,
                    master: Some(id),
                    slots: SlotSet::default(),
                });
            }
        }
        nodes
    })
}

/// Has a replica take over, and the rest of its shard follow it.
pub fn promote(nodes: &mut [Node], Promotion { replica, master, .. }: Promotion) {
    assert!(nodes.iter().any(|node| node.id == replica && node.master == Some(master)));
    let slots = std::mem::take(&mut nodes.iter_mut().find(|node| node.id == master).unwrap().slots);
    for node in nodes.iter_mut().filter(|node| node.id == master || node.master == Some(master)) {
        node.master = (node.id != replica).then_some(replica);
        node.slots = if node.id == replica { slots.clone() } else { SlotSet::default() };
    }
}
