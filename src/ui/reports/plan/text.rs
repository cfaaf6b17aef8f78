//! A plan as text.

use indicatif::{HumanBytes, HumanCount};

use super::{Detail, OldTimeout, PlanReport, PlannedMove, PlannedPromotion, PlannedResync};
use crate::cluster::Estimate;
use crate::explain;
use crate::explain::{FORCE_RISK, TAKEOVER_RISK};
use crate::plan::data::{Existing, FileLoad};
use crate::plan::repair::rejoin::Rescue;
use crate::plan::roles::failover::Mode;
use crate::plan::{Meeting, Move, Purpose, RemovalAction, Step};
use crate::topology::NodeId;
use crate::ui::reports::plan::outline::held;
use crate::ui::reports::{Repairs, heading, outline_of, route};
use crate::ui::{Report, Ui};

const RANGES_SHOWN: usize = 4;

impl Report for PlanReport<'_> {
    fn write(&self, ui: &mut Ui) {
        if self.detail == Detail::OriginalRebalance {
            let lines = |step: &Move| {
                format!(
                    "{}\n{}",
                    heading(step.slots.len(), &route(self.snapshot, step)),
                    "#".repeat(step.slots.len())
                )
            };
            return ui.lines(self.plan.moves().map(lines));
        }
        if self.detail == Detail::Outline {
            return self.write_outline(ui);
        }
        let mut last_kind = None;
        for step in &self.plan.0 {
            let kind = Some(std::mem::discriminant(step));
            if let Step::LoadFiles(load) = step {
                write_load(ui, load);
            } else if self.detail != Detail::Brief {
                Repairs::of_step(self.snapshot, step).iter().for_each(|repair| ui.show(repair));
                self.write_step(ui, step, std::mem::replace(&mut last_kind, kind) != kind);
            }
        }
    }
}

impl PlanReport<'_> {
    /// Shows one step. `is_first` is whether no step of its kind came just before it.
    fn write_step(&self, ui: &mut Ui, step: &Step, is_first: bool) {
        let label = |id: &NodeId| self.snapshot.label(*id);
        let count = self
            .plan
            .0
            .iter()
            .filter(|other| std::mem::discriminant(*other) == std::mem::discriminant(step))
            .count();
        match step {
            Step::AssignSlots { owners } => {
                ui.heading(format!("Plan: assign the slots of {} master(s)", owners.len()))
            }
            Step::Meet(Meeting::NewCluster { nodes, .. }) => {
                ui.line(format!("    {} nodes meet", nodes.len()))
            }
            Step::Meet(Meeting::NewMaster { node }) => {
                ui.heading(format!("Plan: {} joins as a master", label(node)))
            }
            Step::Meet(Meeting::NewReplica { node }) => {
                ui.heading(format!("Plan: {} joins as a replica", label(node)))
            }
            Step::LoadFunctions { node, libraries } if !libraries.is_empty() => {
                ui.heading(format!("Plan: load {} function libraries on {}", libraries.len(), label(node)));
            }
            Step::Replicate { followers } => ui.lines(
                followers
                    .iter()
                    .map(|it| format!("    {} follows {}", label(&it.replica), label(&it.master))),
            ),
            Step::MoveSlots { holding, .. } => {
                self.write_moves(ui);
                ui.lines(held(self.snapshot, holding));
            }
            Step::RaiseEpoch { .. } | Step::JoinShard { .. } => {
                outline_of(self.snapshot, step).iter().for_each(|line| ui.heading(format!("Plan: {line}")))
            }
            Step::Promote { purpose: Purpose::Failover, .. } if is_first => self.write_failovers(ui),
            Step::Promote { promotion, purpose: Purpose::Cover, .. } => {
                ui.heading(format!(
                    "Plan: {} takes over from {}",
                    label(&promotion.replica),
                    label(&promotion.master)
                ));
            }
            Step::Promote { promotion, purpose: Purpose::Rescue { keys, is_master_empty }, .. } => ui
                .warning(format!(
                    "{} So the replica takes over first; {} lets it copy its master instead.",
                    explain::rescue(
                        self.snapshot,
                        Rescue {
                            master: promotion.master,
                            replica: promotion.replica,
                            keys: *keys,
                            is_master_empty: *is_master_empty
                        }
                    ),
                    ui.spelled("--allow empty-master")
                )),
            Step::Resync { may_leave_gap, .. } if is_first => {
                ui.heading(format!("Plan: {count} resync(s), one after another"));
                ui.lines(self.lists.resyncs.iter().flatten().map(PlannedResync::line));
                if *may_leave_gap {
                    ui.warning("Masters will be without a synced replica until their new one has synced.");
                }
            }
            Step::Forget { .. } => {
                if self.detail == Detail::Simulation && self.lists.moves.is_none() {
                    ui.heading("Sending CLUSTER FORGET messages to the cluster...");
                }
                ui.lines(self.lists.resyncs.iter().flatten().map(PlannedResync::line));
            }
            Step::Dismiss { node, action } => {
                let end = if *action == RemovalAction::Shutdown { "shut down" } else { "reset" };
                ui.line(format!("    {} is forgotten by all nodes, and {end}", label(node)));
            }
            Step::DiscardKeys { node, slots, .. } => ui.heading(format!(
                "Plan: delete the old keys that {} has in {} slot(s) of other masters",
                label(node),
                slots.len()
            )),
            Step::CopyConfig { from, to, users, masterauth, functions } => {
                ui.heading(format!("Plan: copy from {} to {}", label(from), label(to)));
                ui.lines(users.iter().map(|names| format!("    the ACL users {}", names.join(", "))));
                ui.lines(masterauth.then(|| "    masterauth and masteruser".to_owned()));
                ui.lines(functions.then(|| "    the function libraries".to_owned()));
            }
            Step::SetNodeTimeout { milliseconds, .. } => {
                ui.lines(self.lists.timeouts.iter().flatten().map(|OldTimeout { address, before }| {
                    let before =
                        before.map_or_else(|| "an unknown value".to_owned(), |before| format!("{before} ms"));
                    format!("{address} would go from {before} to {milliseconds} ms")
                }))
            }
            Step::PutBackNodeTimeouts { usual } => {
                ui.heading("Plan: put back the cluster-node-timeout that a move of a big key left raised");
                ui.lines(
                    usual.iter().map(|(id, usual)| format!("    {} goes back to {usual} ms", label(id))),
                );
            }
            Step::Call { nodes, .. } => ui.lines(nodes.iter().map(|node| format!("{node}: (not called)"))),
            Step::SaveBackup { directory, files, .. } => {
                ui.lines(files.iter().map(|file| {
                    format!(
                        "{} would be saved to '{}'",
                        label(&file.from),
                        directory.join(&file.name).display()
                    )
                }));
            }
            Step::ImportKeys { source, deletes_from_source: true, .. } => {
                ui.heading(format!("Plan: move the keys, deleting them from {source}"))
            }
            Step::ImportKeys { source, .. } => {
                ui.heading(format!("Plan: copy the keys, leaving them on {source}"))
            }
            Step::FollowSource { source } => {
                ui.heading(format!("Plan: copy the keys of {source}, then its changes until interrupted"))
            }
            // Waits and checks change nothing, and repairs are shown in the originals' words.
            _ => {}
        }
    }

    fn write_moves(&self, ui: &mut Ui) {
        let moves = self.lists.moves.as_deref().unwrap_or_default();
        let slots: usize = moves.iter().map(|step| step.slot_count).sum();
        ui.heading(format!(
            "Plan: move {slots} slots, {}",
            about(Estimate::sum(moves.iter().flat_map(|step| &step.estimate)))
        ));
        ui.lines(moves.iter().map(|PlannedMove { source, target, slots, slot_count, estimate }| {
            let ranges = slots.ranges().count();
            let ranges = if ranges > RANGES_SHOWN { format!("{ranges} ranges") } else { slots.to_string() };
            format!(
                "    {slot_count} slots from {source} to {target}\n        {ranges}: {}",
                about(estimate.unwrap_or_default())
            )
        }));
    }

    fn write_failovers(&self, ui: &mut Ui) {
        let promotions = self.lists.promotions.as_deref().unwrap_or_default();
        ui.heading(format!("Plan: promote {} replica(s)", promotions.len()));
        ui.lines(promotions.iter().map(|PlannedPromotion { replica, master, mode }| {
            format!("    {replica} takes over from {master} ({})", format!("{mode:?}").to_lowercase())
        }));
        let riskiest = promotions.iter().map(|step| step.mode).max();
        if riskiest > Some(Mode::Coordinated) {
            ui.warning(FORCE_RISK);
        }
        if riskiest == Some(Mode::Takeover) {
            ui.warning(TAKEOVER_RISK);
        }
    }
}

pub(super) fn about(Estimate { keys, bytes }: Estimate) -> String {
    format!("about {} keys and {}", HumanCount(keys), HumanBytes(bytes))
}

fn write_load(ui: &mut Ui, FileLoad { keys, expired, libraries, existing }: &FileLoad) {
    let existing = match existing {
        Existing::Refuse => "Nothing is loaded if the cluster has any of them.",
        Existing::Replace => "Those that the cluster has are overwritten.",
        Existing::Skip => "Those that the cluster has are skipped.",
    };
    ui.heading(format!("Plan: load {keys} keys and {libraries} function libraries\n    {existing}"));
    if *expired > 0 {
        ui.note(format!("{expired} more keys have expired, and are left out."));
    }
}
