//! What each listed node is: a member of the one cluster, or a node that can join it. Any other is refused.

use std::cmp::Reverse;

use crate::error::Result;
use crate::plan::Refusal;
use crate::plan::repair::rejoin::group_of;
use crate::plan::roles::joining::{Belonging, JoinBlockers};
use crate::topology::{Member, NodeEntry, NodeId, SlotSet, Snapshot};

/// A listed node.
pub struct Found {
    pub member: Member,
    pub keys: u64,
    /// Whether it has been in a cluster.
    pub has_past: bool,
    /// Whether it is a replica with a link to its master.
    pub is_linked: bool,
    /// Whether it knows no other node, and holds keys that the cluster serves.
    pub is_old_copy: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Member,
    New,
    /// It has nothing to lose, but the cluster may ban its ID, or count it toward its former shard.
    NeedsReset,
}

/// Whether the nodes are empty, or as an interrupted creation leaves them: without keys, known to no other node,
/// and with slots that make no whole cluster and that none claims twice.
pub fn are_unformed(found: &[Found]) -> bool {
    let members = || found.iter().map(|node| &node.member);
    let claimed: SlotSet = members().map(Member::slots).collect();
    let is_accounted_for =
        |peer: &NodeEntry| members().any(|it| it.id() == peer.id && (&peer.slots - it.slots()).is_empty());
    let core = core(found);
    let core: SlotSet = members().filter(|it| core.contains(&it.id())).map(Member::slots).collect();
    found.iter().all(|node| node.keys == 0 && node.member.view.peers().all(is_accounted_for))
        && members().map(|member| member.slots().len()).sum::<usize>() == claimed.len()
        && core != SlotSet::all()
}

/// The nodes that make the cluster: the largest group that list each other and know of slots.
pub fn core(found: &[Found]) -> Vec<NodeId> {
    let members = Vec::from_iter(found.iter().map(|node| node.member.clone()));
    let mut groups: Vec<Vec<&Member>> = Vec::new();
    for member in &members {
        if !groups.iter().flatten().any(|it| it.id() == member.id()) {
            groups.push(group_of(member, &members));
        }
    }
    let rank = |group: &Vec<&Member>| {
        let knows_slots = group.iter().flat_map(|it| it.view.nodes()).any(|entry| !entry.slots.is_empty());
        Reverse((group.iter().any(|it| !it.slots().is_empty()), knows_slots, group.len()))
    };
    groups.into_iter().min_by_key(rank).into_iter().flatten().map(Member::id).collect()
}

/// Refuses a node that has keys, and neither slots nor peers.
pub fn require_no_loose_keys(Found { member, keys, .. }: &Found) -> Result<(), Refusal> {
    let blockers = JoinBlockers::of(member, *keys);
    if blockers.keys > 0 && blockers.peers == 0 && blockers.slots.is_empty() {
        return Err(blockers.refusal(&member.address, Belonging::Foreign));
    }
    Ok(())
}

/// How a node outside the [`core`] stands to the `cluster`. `others` are all nodes outside it.
pub fn standing(node: &Found, others: &[Found], cluster: &Snapshot) -> Result<Standing, Refusal> {
    let Found { member, keys, has_past, is_linked, .. } = node;

    let is_new_too = |id| others.iter().any(|it| it.member.id() == id && it.member.slots().is_empty());
    let peers = || member.view.peers();
    let was_forgotten = peers().any(|peer| !peer.slots.is_empty() && cluster.lists(peer.id));
    let is_live_copy =
        *is_linked && member.own().master.is_some_and(|master| cluster.member(master).is_some());
    if !member.slots().is_empty() {
        // It was forgotten by mistake, if nobody has taken its slots.
        if was_forgotten && (member.slots() & &cluster.covered()).is_empty() {
            return Ok(Standing::Member);
        }
    } else if was_forgotten && (*keys == 0 || is_live_copy) {
        return Ok(Standing::NeedsReset);
    } else if *keys == 0 && peers().all(|peer| is_new_too(peer.id)) {
        let is_untouched = peers().next().is_some() || !has_past;
        let is_followed = cluster.replicas_of(member.id()).next().is_some();
        return Ok(if is_untouched || is_followed { Standing::New } else { Standing::NeedsReset });
    }
    Err(refusal(node, was_forgotten, cluster))
}

fn refusal(
    Found { member, keys, is_old_copy, .. }: &Found,
    was_forgotten: bool,
    cluster: &Snapshot,
) -> Refusal {
    // A server that finds keys in its files claims their slots.
    let is_remnant = member.is_alone() && *member.slots() != SlotSet::all();
    let belonging = match () {
        () if was_forgotten => Belonging::Removed,
        () if !is_remnant && member.view.nodes().any(|entry| !entry.slots.is_empty()) => {
            return Refusal::OtherCluster { node: member.address.clone() };
        }
        () if is_remnant => Belonging::Remnant {
            are_all: cluster.members.iter().all(Member::is_alone),
            is_old_copy: *is_old_copy,
        },
        () => Belonging::Foreign,
    };
    JoinBlockers::of(member, *keys).refusal(&member.address, belonging)
}
