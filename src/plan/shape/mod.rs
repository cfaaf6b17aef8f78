//! The steps that give a healthy cluster, or empty nodes, the shape that `apply` declares.
//!
//! Whichever of them have run, planning again goes on toward the same end. A cluster in that shape gets no step,
//! whoever its masters are and whatever slots they own.

mod bookmark;
mod replicas;
mod roles;
mod slots;
pub mod sorting;
#[cfg(test)]
mod tests;

use self::bookmark::Bookmark;
use self::replicas::Following;
use self::roles::{Kept, Roles};
use self::slots::Filling;
use crate::error::{Allowed, Result};
use crate::plan::repair::coverage;
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::roles::joining;
use crate::plan::{Holding, Meeting, Move, Plan, Purpose, Refusal, RemovalAction, Step};
use crate::topology::{Absent, Member, NodeId, SlotSet, Snapshot, known};

pub use self::roles::{FEWEST_MASTERS, Shape};

/// What was asked for. Every node in it is a member of the snapshot, also one that has yet to join.
#[derive(Debug, Clone, Default)]
pub struct Declaration {
    /// In the order in which they were given.
    pub listed: Vec<NodeId>,
    /// Those of them that have yet to join, and of those the ones that must be reset first.
    pub joining: Vec<NodeId>,
    pub to_reset: Vec<NodeId>,
    /// Whether there is no cluster yet.
    pub is_unformed: bool,
    /// `None` keeps the present number.
    pub replicas: Option<usize>,
    pub prune: bool,
    pub allowed: Allowed,
}

pub struct Shaping {
    pub shape: Shape,
    /// The nodes that are masters in the end.
    pub masters: Vec<NodeId>,
    pub plan: Plan,
    /// How many replicas are left close to their masters, since there is no spare to stand in for them.
    pub blocked_swaps: usize,
}

impl Declaration {
    /// The nodes of the cluster that are not listed, those that are down first and masters last.
    pub fn unlisted(&self, snapshot: &Snapshot) -> Vec<NodeId> {
        let mut live = Vec::from_iter(snapshot.members.iter().filter(|it| !self.listed.contains(&it.id())));
        live.sort_by_key(|member| (member.is_master(), &member.address));
        snapshot.absent.iter().map(Absent::id).chain(live.into_iter().map(Member::id)).collect()
    }
}

pub fn plan(snapshot: &Snapshot, declared: &Declaration) -> Result<Shaping, Refusal> {
    let roles = Roles::choose(snapshot, declared)?;
    let following = Following::plan(snapshot, declared, &roles);
    following.require_logins(snapshot)?;

    let blocked_swaps = following.spread.blocked.len();
    let steps = match declared.is_unformed {
        true => form(snapshot, declared, &roles, following),
        false => reshape(snapshot, declared, &roles, following)?,
    };
    Ok(Shaping { shape: roles.shape, masters: roles.masters().collect(), plan: Plan(steps), blocked_swaps })
}

fn holding(snapshot: &Snapshot, id: NodeId, owner: NodeId) -> Holding {
    Holding { id, slots: snapshot.member(owner).map(|it| it.slots().clone()).unwrap_or_default() }
}

/// Makes a cluster. If an earlier run had other counts, the next plan corrects what that has left.
fn form(snapshot: &Snapshot, declared: &Declaration, roles: &Roles, following: Following) -> Vec<Step> {
    let is_master = |id: &NodeId| snapshot.member(*id).is_some_and(Member::is_master);
    let masters = Vec::from_iter(roles.masters().filter(is_master).map(|id| holding(snapshot, id, id)));
    let shares = masters.iter().zip(coverage::deal(&masters, &snapshot.uncovered()));
    let owners = shares.filter(|(_, slots)| !slots.is_empty()).map(|(master, slots)| (master.id, slots));
    let (nodes, mut followers) = (declared.listed.clone(), following.empty);
    followers.retain(|it| is_master(&it.master) && !roles.dropped.contains(&it.replica));
    vec![
        Step::AssignSlots { owners: owners.collect() },
        Step::AssignEpochs { nodes: nodes.clone() },
        Step::Meet(Meeting::NewCluster { nodes: nodes.clone(), followers: followers.clone() }),
        Step::Replicate { followers },
        Step::AwaitAgreement { joining: nodes, serving: true },
    ]
}

fn reshape(
    snapshot: &Snapshot,
    declared: &Declaration,
    roles: &Roles,
    following: Following,
) -> Result<Vec<Step>, Refusal> {
    let is_replica = |id: &NodeId| snapshot.member(*id).is_some_and(|it| !it.is_master());
    let converted = roles.new.iter().copied().filter(|id| is_replica(id) && !declared.to_reset.contains(id));
    let converted = Vec::from_iter(converted);
    let leaving = if declared.prune { declared.unlisted(snapshot) } else { Vec::new() };
    let mut resets = [&declared.to_reset[..], &converted].concat();
    // A replica cannot forget its master.
    resets.sort_by_key(|id| !is_replica(id));
    let mut steps = Vec::from_iter(resets.iter().map(|&node| Step::Reset { node }));
    for &node in &roles.new {
        steps.extend(
            missing_libraries(snapshot, node)?.map(|libraries| Step::LoadFunctions { node, libraries }),
        );
    }
    let joining = [&declared.joining[..], &converted].concat();
    steps.extend((!joining.is_empty()).then_some(Step::Meet(Meeting::Nodes { nodes: joining })));

    // Every later step counts on the replicas that the masters have.
    let is_counted = |&(replica, master): &(NodeId, NodeId)| {
        let is_master = roles.kept.iter().any(|shard| shard.owner == master) || roles.new.contains(&master);
        is_master && roles.staying.contains(&replica) && !resets.contains(&replica)
    };
    let unsynced = snapshot
        .followers()
        .filter(is_counted)
        .filter(|(id, _)| !snapshot.member(*id).is_some_and(Member::is_online));
    steps.extend(unsynced.map(|(replica, _)| Step::AwaitSync { replica }));
    for &Kept { master: replica, owner } in roles.kept.iter().filter(|shard| shard.master != shard.owner) {
        let promotion = Promotion { replica, master: owner, mode: Mode::Coordinated };
        steps.push(Step::promote(snapshot, promotion, Purpose::Failover));
        // The shard's other replicas may be moved next, which counts on those that stay.
        let others = snapshot.followers().filter(is_counted).filter(|&(id, of)| of == owner && id != replica);
        steps.extend(others.map(|(replica, _)| Step::AwaitSync { replica }));
        steps.extend(following.counts_on_leavers.then_some(Step::AwaitSync { replica: owner }));
    }

    // A new master gets its replicas before its keys, and a dropped one keeps its own until it is empty.
    let is_in_dropped_shard = |id: &NodeId| roles.dropped.contains(&snapshot.shard_of(*id));
    let (replicas, moves) = (following.steps(declared), move_slots(snapshot, roles));
    match roles.staying.iter().any(is_in_dropped_shard) {
        true => steps.extend(moves.into_iter().chain(replicas)),
        false => steps.extend(replicas.into_iter().chain(moves)),
    }
    steps.extend(leaving.into_iter().flat_map(|node| remove(snapshot, node)));
    Ok(steps)
}

fn move_slots(snapshot: &Snapshot, roles: &Roles) -> Vec<Step> {
    let kept = roles.kept.iter().map(|shard| holding(snapshot, shard.master, shard.owner));
    let mut kept =
        Vec::from_iter(kept.chain(roles.new.iter().map(|&id| Holding { id, slots: SlotSet::default() })));
    // In one order for every stage, so that the moves are those that were shown.
    kept.sort_by_key(|master| roles.staying.iter().position(|&id| id == master.id));
    let dropped = Vec::from_iter(roles.dropped.iter().map(|&id| holding(snapshot, id, id)));
    let filling = |master: &Holding| {
        let owner =
            roles.kept.iter().find(|shard| shard.master == master.id).map_or(master.id, |it| it.owner);
        // After a failover, the bookmark is that of a replica.
        let shard = [owner].into_iter().chain(snapshot.replicas_of(owner).map(Member::id));
        let bookmark = shard.map(Bookmark::of).find(|bookmark| bookmark.is_held_with(&master.slots))?;
        Some(Filling { master: master.id, bookmark })
    };
    slots::steps(&kept, &dropped, &Vec::from_iter(kept.iter().filter_map(filling)))
}

/// The code of the cluster's function libraries that a new master lacks, if there are any.
fn missing_libraries(snapshot: &Snapshot, node: NodeId) -> Result<Option<Vec<Vec<u8>>>, Refusal> {
    let Some(shared) = snapshot.shared_libraries() else { return Ok(None) };
    let own = snapshot.vitals(node).and_then(|vitals| known(&vitals.libraries));
    let missing =
        joining::missing_libraries(node, own.map_err(|why| Refusal::Unknown { node, why })?, shared)?;
    Ok((!missing.is_empty()).then_some(missing))
}

/// A removed node is reset and not shut down: whatever runs it would start it again, with its old nodes.conf.
fn remove(snapshot: &Snapshot, node: NodeId) -> Vec<Step> {
    match snapshot.member(node) {
        Some(member) if member.is_master() => vec![Step::AwaitRedirects { node }, Step::Prune { node }],
        Some(_) => vec![Step::Prune { node }],
        None => vec![
            Step::ConfirmRemovable { node },
            Step::Forget { node, resyncs: Vec::new() },
            Step::Dismiss { node, action: RemovalAction::Reset },
        ],
    }
}

/// The steps to take before planning again. A reset changes a node's ID, and a move takes long enough for a failover.
pub fn first_stage(Plan(mut steps): Plan) -> Plan {
    let resets = steps.iter().take_while(|step| matches!(step, Step::Reset { .. })).count();
    let moves = steps.iter().position(|step| matches!(step, Step::MoveSlots { .. }));
    steps.truncate(if resets > 0 { resets } else { moves.map_or(usize::MAX, |position| position + 1) });
    Plan(steps)
}

/// Whether these moves set a bookmark or give one back. No other slots can move in their place.
pub fn moves_bookmark(moves: &[Move]) -> bool {
    moves.iter().any(|step| is_bookmark(&step.slots, step.target) || is_bookmark(&step.slots, step.source))
}

pub fn is_bookmark(slots: &SlotSet, node: NodeId) -> bool {
    (slots - &Bookmark::of(node).slots).is_empty()
}
