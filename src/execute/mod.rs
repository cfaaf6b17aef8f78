//! Carries out a [`Plan`]: one function for each kind of [`Step`]. It makes no choices and prints
//! nothing; what happens is told as [`Event`]s.

mod checks;
mod data;
mod event;
mod membership;
mod preflight;
mod repair;
mod restart;
mod rights;
mod roles;
mod settings;
mod shell;
mod slots;

use std::time::Instant;

use crate::cluster::ClusterManager;
use crate::error::{NodeError, Result};
use crate::migrate;
use crate::migrate::MoveOptions;
use crate::node::SlotState;
use crate::plan::{Plan, Purpose, Step};
use crate::signals::Signals;
use crate::topology::{Address, Member, NodeId};
use crate::transfer::backup::Backup;

pub use checks::Memory;
pub use data::Input;
pub use event::Event;
pub use preflight::Depth;
pub use restart::{Restart, Stage};

pub struct Executor<'a> {
    cluster: &'a mut ClusterManager,
    /// How slots move, and which guards are waived.
    options: &'a MoveOptions,
    signals: &'a Signals,
    memory: &'a mut Memory,
    input: Input<'a>,
    /// When the replicas to promote can stand for election.
    rested_at: Option<Instant>,
    /// The node that was last forgotten, until it is dismissed.
    leaver: Option<membership::Leaver>,
    first_members: Vec<NodeId>,
    outcome: Outcome,
}

/// What the steps have found out, short of a failure.
#[derive(Default)]
pub struct Outcome {
    /// The nodes on which the operator's command failed.
    pub failed_calls: Vec<Address>,
    /// The nodes that took a setting, and could not save it.
    pub unsaved: Vec<NodeError>,
}

pub type Events<'a> = &'a mut dyn FnMut(Event);

impl<'a> Executor<'a> {
    pub fn new(
        cluster: &'a mut ClusterManager,
        options: &'a MoveOptions,
        signals: &'a Signals,
        memory: &'a mut Memory,
        input: Input<'a>,
    ) -> Self {
        let first_members = cluster.snapshot().members.iter().map(Member::id).collect();
        Self {
            cluster,
            options,
            signals,
            memory,
            input,
            rested_at: None,
            leaver: None,
            first_members,
            outcome: Outcome::default(),
        }
    }

    pub fn cluster(&mut self) -> &mut ClusterManager {
        self.cluster
    }

    /// Takes the steps in order. To be called after [`Self::preflight`]. It ends at the first step that
    /// fails.
    pub fn run(mut self, plan: &Plan, events: Events) -> Result<Outcome> {
        let outcome = self.take_all(plan, events);
        if !plan.0.iter().any(Step::reshapes) {
            return outcome.map(|()| self.outcome);
        }
        match outcome {
            Ok(()) => self.count_at_the_end(events).map(|()| self.outcome),
            Err(problem) => {
                let problem = self.explain_failure(problem, events);
                Err(self.cluster.with_lasting_bars(problem))
            }
        }
    }

    fn take_all(&mut self, plan: &Plan, events: Events) -> Result<()> {
        let is_rolling = plan.0.iter().any(|step| {
            matches!(step, Step::Restart { .. } | Step::Promote { purpose: Purpose::HandBack, .. })
        });
        for (position, step) in plan.0.iter().enumerate() {
            // A forgotten node is still dismissed, and a restarted master still gets its role back.
            let is_due =
                self.leaver.is_some() || matches!(step, Step::Promote { purpose: Purpose::HandBack, .. });
            if position > 0 && !is_due {
                self.signals.require_none()?;
            }
            self.check_step(step, is_rolling, events)?;
            tracing::info!(event = "step", number = position + 1, json = serde_json::to_string(step).ok());
            events(Event::Begun(step, self.cluster.snapshot()));
            let outcome = self.take(step, events);
            events(Event::Ended { step, snapshot: self.cluster.snapshot(), succeeded: outcome.is_ok() });
            outcome?;
        }
        self.lift_election_bars()
    }

    fn take(&mut self, step: &Step, events: Events) -> Result<()> {
        // These let the servers settle who owns what, and a master that loses slots drops their keys.
        if matches!(step, Step::SettleJobs | Step::UpdateAddresses { .. } | Step::ReleaseClaim(_)) {
            let masters = self.cluster.snapshot().masters();
            masters.for_each(|master| self.memory.census.accept_departure(master.id(), u64::MAX));
        }
        match step {
            Step::AssignSlots { owners } => self.assign_slots(owners),
            Step::AssignEpochs { nodes } => self.assign_epochs(nodes),
            Step::LoadFunctions { node, libraries } => self.load_functions(*node, libraries),
            Step::Meet(meeting) => self.meet(meeting, events),
            Step::Replicate { followers } => self.replicate(followers),
            Step::ConfirmJoined { node, master } => self.confirm_joined(*node, *master),
            Step::AwaitAgreement { joining, serving } => self.await_agreement(joining, *serving, events),
            Step::Resync { resync, may_leave_gap } => self.resync(resync, *may_leave_gap),
            Step::AwaitSync { replica } => self.await_sync(*replica),
            Step::Restart { node, procedure, .. } => self.restart(*node, procedure, events),
            Step::Reset { node } => self.reset(*node),
            Step::Prune { node } => self.prune(*node, events),
            Step::Promote { promotion, purpose } => self.promote(*promotion, *purpose),
            Step::MoveSlots { moves, leaving } => self.move_slots(moves, *leaving, events),
            Step::ConfirmRemovable { node } => self.confirm_removable(*node),
            Step::Forget { node, resyncs } => self.forget(*node, resyncs),
            Step::AwaitRedirects { node } => {
                self.await_redirects(*node);
                Ok(())
            }
            Step::Dismiss { action, .. } => self.dismiss(*action, events),
            Step::UpdateAddresses { .. } => self.cluster.update_addresses(),
            Step::SettleJobs => migrate::settle_jobs(self.cluster),
            Step::ReleaseClaim(claim) => Ok(self.cluster.node(claim.source)?.release(claim)?),
            Step::Rebind(binding) => self.cluster.rebind(binding),
            Step::ConfirmStillDown { nodes } => self.confirm_still_down(nodes),
            Step::Cover { owners, promoted, .. } => self.cover(owners, promoted),
            Step::CloseSlots { node, slots } => self.mark(*node, slots, SlotState::Stable),
            Step::MarkImporting(step) => {
                self.mark(step.target, &step.slots, SlotState::Importing(step.source))
            }
            Step::GatherKeys { gather, open } => self.gather_keys(gather, open, events),
            Step::DiscardKeys { node, owner, slots } => self.discard_keys((*node, *owner), slots, events),
            Step::SetNodeTimeout { milliseconds, .. } => self.set_node_timeout(*milliseconds, events),
            Step::PutBackNodeTimeouts { .. } => self.put_back_timeouts(events),
            Step::CopyConfig { from, to, users, masterauth, functions } => {
                self.copy_config((*from, *to), users.as_deref(), (*masterauth, *functions), events)
            }
            Step::Call { nodes, words } => {
                self.call(nodes, words, events);
                Ok(())
            }
            Step::SaveBackup { directory, files, per_host } => Backup { directory, per_host: *per_host }
                .take(self.cluster, files, self.signals, &mut |event| events(Event::Data(event))),
            Step::ImportKeys { .. } => self.import_keys(events),
            Step::FollowSource { .. } => self.follow_source(events),
            Step::LoadFiles(_) => self.load_files(events),
        }
    }
}
