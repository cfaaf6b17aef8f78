//! How many masters a declaration asks for, and which nodes they are.

use std::cmp::Reverse;

use serde::Serialize;

use super::Declaration;
use crate::error::Result;
use crate::plan::Refusal;
use crate::topology::{Member, NodeId, SLOT_COUNT, Snapshot};

pub const FEWEST_MASTERS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Shape {
    pub nodes: usize,
    pub masters: usize,
    /// For each master. Nodes that are left over are replicas too.
    pub replicas: usize,
}

/// A shard that stays.
pub struct Kept {
    pub master: NodeId,
    /// The node that has its slots now. It differs from `master` where it leaves, and a replica takes over.
    pub owner: NodeId,
}

pub struct Roles {
    pub shape: Shape,
    /// The nodes that the cluster will have. An unlisted master without slots is left as it is, and is not counted.
    pub staying: Vec<NodeId>,
    pub kept: Vec<Kept>,
    /// The masters that get their first slots.
    pub new: Vec<NodeId>,
    /// The masters whose slots go to others.
    pub dropped: Vec<NodeId>,
}

impl Roles {
    pub fn choose(snapshot: &Snapshot, declared: &Declaration) -> Result<Self, Refusal> {
        let is_listed = |id: NodeId| declared.listed.contains(&id);
        let unlisted = snapshot.members.iter().filter(|it| !is_listed(it.id()) && !declared.prune);
        let mut unlisted =
            Vec::from_iter(unlisted.filter(|it| !it.is_master() || !it.slots().is_empty()).map(Member::id));
        unlisted.sort_unstable();
        let staying = [&declared.listed[..], &unlisted].concat();
        let shape = shape(snapshot, declared, staying.len())?;

        // A drain makes its master the smallest, so a second run drops the same one.
        let mut owners = Vec::from_iter(snapshot.owners());
        owners.sort_by_key(|it| {
            (!unlisted.contains(&it.id()), !staying.contains(&it.id()), Reverse(it.slots().len()), it.id())
        });
        let mut roles = Self { shape, staying, kept: Vec::new(), new: Vec::new(), dropped: Vec::new() };
        for owner in owners.into_iter().map(Member::id) {
            match roles.master_of_shard(snapshot, owner).filter(|_| roles.kept.len() < shape.masters) {
                Some(master) => roles.kept.push(Kept { master, owner }),
                None if unlisted.contains(&owner) && shape.masters >= FEWEST_MASTERS => {
                    return Err(Refusal::NeedsUnlisted { shape, node: owner });
                }
                None => roles.dropped.push(owner),
            }
        }
        // A cluster that is smaller already may keep the masters that it has.
        if shape.masters < FEWEST_MASTERS
            && (declared.is_unformed || !roles.dropped.is_empty() || roles.kept.len() < shape.masters)
        {
            return Err(Refusal::TooFewMasters(shape));
        }
        while roles.masters().count() < shape.masters {
            let Some(master) = roles.next_master(snapshot, declared) else {
                let spare = unlisted.iter().copied().find(|&id| !roles.masters().any(|master| master == id));
                return Err(Refusal::NeedsUnlisted { shape, node: spare.unwrap_or(roles.staying[0]) });
            };
            roles.new.push(master);
        }
        Ok(roles)
    }

    pub fn masters(&self) -> impl Iterator<Item = NodeId> {
        self.kept.iter().map(|shard| shard.master).chain(self.new.iter().copied())
    }

    /// The owner if it stays, or else its best replica that does. A failover is quicker than a drain.
    fn master_of_shard(&self, snapshot: &Snapshot, owner: NodeId) -> Option<NodeId> {
        if self.staying.contains(&owner) {
            return Some(owner);
        }
        let stays = |replica: &Member| self.staying.contains(&replica.id());
        snapshot.best_replica(owner, stays, &Vec::from_iter(self.masters())).map(Member::id)
    }

    /// An empty master, or else a replica of the shard that has the most; where there are the fewest masters.
    fn next_master(&self, snapshot: &Snapshot, declared: &Declaration) -> Option<NodeId> {
        let is_free = |id: &NodeId| self.staying.contains(id) && !self.masters().any(|master| master == *id);
        let followers = |master| snapshot.replicas_of(master).map(Member::id).filter(is_free).count();
        let rank = |&id: &NodeId| {
            let followed = snapshot
                .member(id)
                .and_then(|it| it.own().master)
                .filter(|_| !declared.to_reset.contains(&id));
            let spare = followed.map(|master| match self.kept.iter().any(|shard| shard.owner == master) {
                true => Reverse(followers(master)),
                false => Reverse(usize::MAX),
            });
            // One with a replica was chosen by an earlier run.
            (spare, followers(id) == 0, snapshot.places.crowd(id, self.masters()))
        };
        let has_no_slots = |id: &NodeId| snapshot.member(*id).is_some_and(|it| it.slots().is_empty());
        declared.listed.iter().copied().filter(is_free).filter(has_no_slots).min_by_key(rank)
    }
}

fn shape(snapshot: &Snapshot, declared: &Declaration, nodes: usize) -> Result<Shape, Refusal> {
    let replicas = declared.replicas.map_or_else(|| present_replicas(snapshot, declared), Ok)?;
    let owners = snapshot.owners().count();
    // A node that is down may be missing from the list for just that reason, as from a DNS name. That is no
    // reason to drain a master.
    let down = if declared.prune { 0 } else { snapshot.absent.len() };
    let masters = (nodes / (replicas + 1)).max(owners.min((nodes + down) / (replicas + 1))).min(SLOT_COUNT);
    Ok(Shape { nodes, masters, replicas })
}

/// The replicas that each master has now, if that is plain to see.
fn present_replicas(snapshot: &Snapshot, declared: &Declaration) -> Result<usize, Refusal> {
    let count = |master: &Member| {
        let down = snapshot.absent.iter().filter(|absent| absent.entry.master == Some(master.id()));
        snapshot.replicas_of(master.id()).count() + down.count()
    };
    let counts = Vec::from_iter(snapshot.owners().map(count));
    let (least, most) =
        (counts.iter().copied().min().unwrap_or(0), counts.iter().copied().max().unwrap_or(0));
    // An interrupted run may have given the other masters the replicas that are meant for an empty one.
    let has_empty_master =
        snapshot.masters().any(|it| it.slots().is_empty() && !declared.joining.contains(&it.id()));
    if (least == most || (least > 0 && most == least + 1)) && (least < 2 || !has_empty_master) {
        return Ok(least);
    }
    Err(Refusal::UnclearReplicas)
}
