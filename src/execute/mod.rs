//! Carries out a [`Plan`]: one function for each kind of [`Step`]. What to do comes from `plan/`, and whether it may be
//! done from `rules/`. It prints nothing; what happens is told as [`Event`]s.

mod addresses;
mod checks;
mod comeback;
mod data;
mod event;
mod following;
mod joining;
mod membership;
mod ownership;
mod preflight;
mod promotion;
mod restart;
mod rights;
mod settings;
mod shell;
mod slots;

pub use addresses::{require_working_addresses, silent_where_listed};
pub use checks::Memory;
pub use data::Input;
pub use event::Event;
pub use preflight::Depth;
pub use promotion::settle_shard;
pub use restart::{Restart, Stage};

use following::wait_for_sync;

use crate::cluster::{Agreement, ClusterManager};
use crate::error::{NodeError, Result};
use crate::migrate::MoveOptions;
use crate::node::SlotState;
use crate::plan::{Plan, Step, support};
use crate::signals::Signals;
use crate::topology::{Address, Member, NodeId, Snapshot};
use crate::transfer::backup::Backup;
use crate::{migrate, rules};

pub struct Executor<'a> {
    cluster: &'a mut ClusterManager,
    /// How slots move, and which guards are waived.
    options: &'a MoveOptions,
    signals: &'a Signals,
    memory: &'a mut Memory,
    input: Input<'a>,
    /// The replicas that we keep out of elections until they have synced.
    election_bars: Vec<(NodeId, following::ElectionBar)>,
    /// False once a master has refused to raise its epoch.
    can_raise_epochs: bool,
    /// The position in the plan of the step under way, from 1.
    number: usize,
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
            election_bars: Vec::new(),
            can_raise_epochs: true,
            number: 0,
            leaver: None,
            first_members,
            outcome: Outcome::default(),
        }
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
                Err(self.with_lasting_bars(problem))
            }
        }
    }

    fn take_all(&mut self, plan: &Plan, events: Events) -> Result<()> {
        // A signal must not come between a move and the steps that its emptied shards wait for.
        let _deferral =
            plan.0.iter().any(|step| matches!(step, Step::JoinShard { .. })).then(|| self.signals.defer());
        for (position, step) in plan.0.iter().enumerate() {
            if position.checked_sub(1).is_some_and(|previous| !step.outlasts_a_signal(&plan.0[previous])) {
                self.signals.require_none()?;
            }
            self.number = position + 1;
            self.perform(step, events)?;
        }
        self.lift_election_bars()
    }

    /// Takes a step, with those that the cluster turns out to need before and after it.
    fn perform(&mut self, step: &Step, events: Events) -> Result<()> {
        self.prepare(step)?;
        self.perform_support(|snapshot| support::step_before(snapshot, step), events)?;
        if !self.check_step(step, events)? {
            return Ok(());
        }
        tracing::info!(event = "step", number = self.number, json = serde_json::to_string(step).ok());
        events(Event::Begun(step, self.cluster.snapshot()));
        let outcome = self.take(step, events);
        events(Event::Ended { step, snapshot: self.cluster.snapshot(), succeeded: outcome.is_ok() });
        outcome?;
        self.perform_support(|snapshot| support::step_after(snapshot, step), events)
    }

    /// One at a time: all must hear of a new epoch before the next, or two masters could take the same one.
    fn perform_support(&mut self, next: impl Fn(&Snapshot) -> Option<Step>, events: Events) -> Result<()> {
        for _ in 0..self.cluster.snapshot().members.len() {
            let Some(step) = next(self.cluster.snapshot()).filter(|_| self.can_raise_epochs) else { break };
            self.perform(&step, events)?;
        }
        Ok(())
    }

    /// Waits for what must have come about before a step is judged, and reads the cluster again.
    fn prepare(&mut self, step: &Step) -> Result<()> {
        self.cluster.require_lease()?;
        if !rules::is_checked(step) {
            return Ok(());
        }
        match *step {
            Step::Promote { promotion, purpose, .. } => self.prepare_election(promotion, purpose)?,
            _ => self.cluster.refresh()?,
        }
        if let Some(node) = step.awaits_clearing() {
            self.let_keys_clear(node)?;
        }
        if self.cluster.snapshot().overrated_master().is_some()
            && matches!(step, Step::RaiseEpoch { .. } | Step::MoveSlots { .. })
        {
            self.cluster.allow_for_gossip()?;
        }
        Ok(())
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
            Step::AwaitAgreement { joining, serving } => self
                .cluster
                .settle_with(&Agreement { serving: *serving, ..Agreement::on_joining(joining) }, &mut || {
                    events(Event::Waiting)
                }),
            Step::Resync { resync, .. } => self.resync(resync),
            Step::JoinShard { nodes, master } => self.join_shard(nodes, *master),
            Step::RaiseEpoch { node } => self.raise_epoch(*node),
            // A signal ends the wait, and the sync goes on without us.
            Step::AwaitSync { replica } => {
                wait_for_sync(self.cluster, *replica, &mut || self.signals.require_none())
            }
            Step::Restart { node, procedure, .. } => self.restart(*node, procedure, events),
            Step::Reset { node } => self.reset(*node),
            Step::Prune { node } => self.prune(*node, events),
            Step::Promote { promotion, purpose, .. } => self.promote(step, *promotion, *purpose, events),
            Step::MoveSlots { moves, holding, .. } => self.move_slots(moves, holding, events),
            // The rules have just been asked, which is all that these are for.
            Step::ConfirmRemovable { .. } | Step::ConfirmStillDown { .. } => Ok(()),
            Step::Forget { node, resyncs } => self.forget(*node, resyncs),
            Step::AwaitRedirects { node } => {
                self.let_clients_move_on(*node);
                Ok(())
            }
            Step::Dismiss { action, .. } => self.dismiss(*action, events),
            Step::UpdateAddresses { .. } => addresses::update(self.cluster),
            Step::SettleJobs => migrate::settle_jobs(self.cluster),
            Step::ReleaseClaim(claim) => self.release(claim),
            Step::Rebind(binding) => self.rebind(binding),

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
