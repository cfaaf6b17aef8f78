//! A plan of many kinds of steps, as a list with a line for each change.

use super::text::about;
use super::{PlanReport, PlannedMove};
use crate::explain;
use crate::explain::FORCE_RISK;
use crate::plan::repair::rejoin::Rescue;
use crate::plan::roles::failover::Mode;
use crate::plan::shape::is_bookmark;
use crate::plan::{Meeting, Purpose, Step};
use crate::topology::settings::REPLICA_MIGRATION;
use crate::topology::{NodeId, Snapshot};
use crate::ui::{NodeRef, Ui, join};

impl PlanReport<'_> {
    pub(super) fn write_outline(&self, ui: &mut Ui) {
        ui.heading("Plan:");
        let mut moves = self.lists.moves.iter().flatten();
        for step in &self.plan.0 {
            let lines = match step {
                Step::MoveSlots { moves: own, holding, .. } => moves
                    .by_ref()
                    .take(own.len())
                    .flat_map(move_lines)
                    .chain(held(self.snapshot, holding))
                    .collect(),
                _ => outline_of(self.snapshot, step),
            };
            lines.into_iter().for_each(|line| ui.paragraph(format!("  {line}")));
        }
    }
}

/// What a step changes, as orders without a capital. Moves have lines of their own.
pub fn outline_of(snapshot: &Snapshot, step: &Step) -> Vec<String> {
    let label = |id: &NodeId| snapshot.label(*id);
    let labels = |ids: &[NodeId]| join(ids.iter().map(label), ", ");
    let line = match step {
        Step::AssignSlots { owners } => {
            let mut owners = Vec::from_iter(owners);
            owners.sort_by_key(|(_, slots)| slots.iter().next());
            return owners
                .into_iter()
                .map(|(id, slots)| format!("give slots {slots} to {}", label(id)))
                .collect();
        }
        Step::Replicate { followers } => {
            let lines = followers
                .iter()
                .map(|it| format!("make {} a replica of {}", label(&it.replica), label(&it.master)));
            return lines.collect();
        }
        Step::Meet(Meeting::NewCluster { nodes, .. }) => format!("join the {} nodes", nodes.len()),
        Step::Meet(Meeting::Nodes { nodes }) => format!("join {} to the cluster", labels(nodes)),
        Step::LoadFunctions { node, libraries } => {
            format!("load {} function libraries on {}", libraries.len(), label(node))
        }
        Step::Resync { resync, may_leave_gap } => {
            let gap =
                if *may_leave_gap { ", which may leave a master without a replica meanwhile" } else { "" };
            format!(
                "move replica {} from {} to {}{gap}",
                label(&resync.replica),
                label(&resync.from),
                label(&resync.to)
            )
        }
        Step::Promote { promotion, purpose: Purpose::Rescue { keys, is_master_empty }, .. } => {
            let rescue = Rescue {
                master: promotion.master,
                replica: promotion.replica,
                keys: *keys,
                is_master_empty: *is_master_empty,
            };
            format!("promote {}. {}", label(&promotion.replica), explain::rescue(snapshot, rescue))
        }
        Step::Promote { promotion, purpose: Purpose::HandBack, .. } => {
            format!("fail back from {} to {}", label(&promotion.master), label(&promotion.replica))
        }
        Step::Promote { promotion, .. } if promotion.mode != Mode::Coordinated => format!(
            "promote {}, before it copies the server that has replaced its master. {FORCE_RISK}",
            label(&promotion.replica)
        ),
        Step::Promote { promotion, .. } => {
            format!("fail over from {} to {}", label(&promotion.master), label(&promotion.replica))
        }
        Step::RaiseEpoch { node } => {
            format!("give {} a new config epoch, since a peer credits it with a higher one", label(node))
        }
        Step::JoinShard { nodes, master } => format!("make {} replicas of {}", labels(nodes), label(master)),
        Step::Restart { node, is_alone: true, .. } => {
            format!("restart {}; its slots are down meanwhile", label(node))
        }
        Step::Restart { node, .. } => format!("restart {}", label(node)),
        Step::Reset { node } if snapshot.member(*node).is_some_and(|node| !node.is_master()) => {
            format!("reset replica {}, which drops its copy of its master's keys", label(node))
        }
        Step::Reset { node } => format!("give the empty node {} a new ID", label(node)),
        Step::Forget { node, .. } => format!("forget {}, which is down", label(node)),
        Step::Prune { node } => format!("remove {}, and reset it", label(node)),
        Step::UpdateAddresses { nodes } => format!("correct the addresses of {}", labels(nodes)),
        Step::PutBackNodeTimeouts { usual } => {
            format!("put back cluster-node-timeout on {} node(s)", usual.len())
        }
        Step::SettleJobs => "let atomic migrations finish, and cancel those that fail".to_owned(),
        Step::ReleaseClaim(claim) => format!(
            "have {} give up {} slot(s) that {} claims too",
            label(&claim.source),
            claim.slots.len(),
            label(&claim.target)
        ),
        Step::Rebind(wrong) => {
            format!(
                "tell {} that {} owns {} slot(s)",
                label(&wrong.viewer),
                label(&wrong.owner),
                wrong.slots.len()
            )
        }
        Step::CloseSlots { node, slots } => format!("close {} open slot(s) on {}", slots.len(), label(node)),
        Step::GatherKeys { gather, .. } => format!(
            "move the keys of {} open slot(s) from {} to {}",
            gather.keys.slots.len(),
            label(&gather.keys.source),
            label(&gather.keys.target)
        ),
        // Waits and checks change nothing, and other steps are parts of those above.
        _ => return Vec::new(),
    };
    vec![line]
}

fn move_lines(PlannedMove { source, target, slots, slot_count, estimate }: &PlannedMove) -> Vec<String> {
    if is_bookmark(slots, target.id) {
        return vec![format!("lend {target} {slot_count} slots, as a bookmark for a rerun")];
    }
    if is_bookmark(slots, source.id) {
        return vec![format!("move the bookmark of {source} to {target}")];
    }
    let size =
        estimate.filter(|estimate| estimate.keys > 0).map(|estimate| format!("    {}", about(estimate)));
    [format!("move {slot_count} slots from {source} to {target}")].into_iter().chain(size).collect()
}

/// The line for the nodes that a move keeps from changing their masters by themselves.
pub(super) fn held(snapshot: &Snapshot, nodes: &[NodeId]) -> Option<String> {
    let nodes = Some(NodeRef::sorted(snapshot, nodes)).filter(|nodes| !nodes.is_empty())?;
    Some(format!("    {REPLICA_MIGRATION} is off meanwhile on {}", join(nodes, ", ")))
}
