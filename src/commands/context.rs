//! What every subcommand has at hand, and the steps that they share.

use anyhow::Result;

use crate::cli::{Access, Conventions, Entry, GeneralArgs, KeyArgs, MoveArgs, Password};
use crate::cluster::{ClusterManager, Lease};
use crate::error::{Allowed, Guard, Problem};
use crate::migrate::{self, Engine, MoveOptions};
use crate::net::{Connector, Login, Settings, Wait};
use crate::node::MemoryGuard;
use crate::plan::Move;
use crate::signals::Signals;
use crate::topology::{Certainty, Health, Lookup, Member, NodeId, NodeName, State};
use crate::ui::{Detail, MoveStyle, Ui};

pub struct Context<'a> {
    pub ui: &'a mut Ui,
    pub general: GeneralArgs,
    pub allowed: Allowed,
    pub conventions: Conventions,
    pub connector: Connector,
    pub signals: Signals,
    pub access: Access,
    /// Held until the run ends.
    lease: Option<Lease>,
}

impl<'a> Context<'a> {
    pub fn new(
        ui: &'a mut Ui,
        general: GeneralArgs,
        access: Access,
        conventions: Conventions,
    ) -> Result<Self> {
        ui.configure(&general, access.repeated.clone());
        if access.warns_of_password {
            ui.password_warning();
        }
        let signals = Signals::install()?;
        let password = match &access.password {
            Some(Password::Ask) => Some(ui.ask_password("Please input password", &signals)?),
            Some(Password::Given(password)) => Some(password.clone()),
            None => None,
        };
        let connector = Connector::new(Settings {
            login: password.map(|password| Login { user: access.user.clone(), password }),
            tls: access.uses_tls.then(|| access.tls.clone()),
            family: access.family,
            timeouts: access.timeouts,
            map: access.map.clone(),
        })?;
        let allowed = Allowed::new(general.force, &general.allow);
        Ok(Self { ui, general, allowed, conventions, connector, signals, access, lease: None })
    }

    /// Reads the cluster and prints nothing of it.
    pub fn load(&mut self, entry: &Entry) -> Result<ClusterManager> {
        self.ui.set_entry(&entry.address);
        Ok(ClusterManager::load(&self.connector, &entry.address)?)
    }

    pub fn look(&mut self, entry: &Entry) -> Result<ClusterManager> {
        self.load(entry).inspect(|cluster| self.ui.loaded(cluster))
    }

    /// Like [`Self::load`], as the only run that changes this cluster.
    pub fn load_to_change(&mut self, entry: &Entry, action: &str) -> Result<ClusterManager> {
        let mut cluster = self.load(entry)?;
        self.await_loading_masters(&mut cluster)?;
        self.take_lease(&mut cluster, action)?;
        Ok(cluster)
    }

    pub fn look_to_change(&mut self, entry: &Entry, action: &str) -> Result<ClusterManager> {
        self.load_to_change(entry, action).inspect(|cluster| self.ui.loaded(cluster))
    }

    /// One that is still loading when the time is up stays absent.
    fn await_loading_masters(&mut self, cluster: &mut ClusterManager) -> Result<()> {
        let (mut wait, mut has_waited) = (Wait::up_to(self.access.timeouts.wait), false);
        loop {
            let snapshot = cluster.snapshot();
            let is_loading =
                |id: &NodeId| snapshot.absent(*id).is_some_and(|it| snapshot.state_of(it) == State::Loading);
            match snapshot.absent_holders().into_iter().find(is_loading) {
                Some(id) if wait.again() => self.ui.awaiting_load(snapshot, id),
                // Its peers may have flagged it while it was down.
                None if has_waited => return self.await_evidence(cluster, Certainty::Verdict).map(drop),
                _ => return Ok(()),
            }
            has_waited = true;
            cluster.retry_absent()?;
        }
    }

    /// False if the time ran out first.
    pub fn await_evidence(&mut self, cluster: &mut ClusterManager, certainty: Certainty) -> Result<bool> {
        Ok(cluster.await_evidence(certainty, &mut |limit| self.ui.awaiting_evidence(limit))?)
    }

    pub fn take_lease(&mut self, cluster: &mut ClusterManager, action: &str) -> Result<()> {
        if !self.general.simulate {
            let lease = self.lease.insert(Lease::take(cluster, action, self.allowed.has(Guard::OtherRun))?);
            if !lease.excludes_others() {
                self.ui.no_lease();
            }
            // The last holder may have been changing it while we first looked.
            cluster.refresh()?;
        }
        Ok(())
    }

    /// Refuses, unless the guard is waived.
    pub fn guard(&self, guard: Guard, what: impl Into<String>, next: impl Into<String>) -> Result<()> {
        if self.allowed.has(guard) { Ok(()) } else { Err(Problem::guarded(guard, what, next).into()) }
    }

    /// For a step that must not be taken on a guess. `is_certain` is what [`Self::await_evidence`] gave.
    pub fn require_certainty(&self, is_certain: bool) -> Result<()> {
        let what = "The cluster has yet to decide whether the missing nodes have failed.";
        let next = "Run this again, or allow more time with --wait-timeout.";
        if is_certain { Ok(()) } else { self.guard(Guard::NoMajority, what, next) }
    }

    /// For replicas, each with the master that it is to follow.
    pub fn require_can_follow(
        &self,
        cluster: &mut ClusterManager,
        pairs: impl IntoIterator<Item = (NodeId, NodeId)>,
    ) -> Result<()> {
        if self.allowed.has(Guard::Version) { Ok(()) } else { cluster.require_can_follow(pairs) }
    }

    pub fn check(&mut self, cluster: &ClusterManager, detail: Detail) -> Health {
        let health = Health::of(cluster.snapshot());
        self.ui.check(cluster.snapshot(), &health, detail);
        health
    }

    /// For commands with no original, which need not print a check that passes.
    pub fn require_health(&mut self, cluster: &ClusterManager) -> Result<()> {
        if Health::of(cluster.snapshot()).is_good() {
            return Ok(());
        }
        self.check(cluster, Detail::FindingsOnly);
        Err(self.ui.fix_first())
    }

    pub fn show_moves(&mut self, cluster: &mut ClusterManager, moves: &[Move]) -> Result<()> {
        let estimates = cluster.estimate(moves)?;
        self.ui.move_plan(cluster.snapshot(), moves, &estimates);
        Ok(())
    }

    pub fn confirm_plan(&mut self) -> Result<()> {
        self.confirm("Go ahead with this plan?")
    }

    /// Ends a load: evictions fail it, unless they were accepted beforehand.
    pub fn require_no_evictions(&mut self, memory: &mut MemoryGuard) -> Result<()> {
        self.ui.evictions(&memory.finish()?);
        Ok(())
    }

    /// Shows the moves, asks, and carries them out.
    pub fn offer_moves(
        &mut self,
        cluster: &mut ClusterManager,
        moves: &[Move],
        options: &MoveOptions,
    ) -> Result<()> {
        self.show_moves(cluster, moves)?;
        self.confirm_plan()?;
        if self.proceeds() {
            self.move_slots(cluster, moves, options, MoveStyle::PerMove)?;
            self.ui.slots_arrived(moves);
        }
        Ok(())
    }

    /// Whether to carry out the plan that has been shown. A simulation ends here, in success.
    pub fn proceeds(&mut self) -> bool {
        if self.general.simulate {
            self.ui.simulated();
        }
        !self.general.simulate
    }

    pub fn confirm(&mut self, question: &str) -> Result<()> {
        if self.general.yes || self.general.simulate || self.ui.confirm(question) {
            Ok(())
        } else {
            Err(self.ui.declined())
        }
    }

    pub fn find(&mut self, cluster: &ClusterManager, name: &NodeName) -> Option<NodeId> {
        match cluster.look_up(name) {
            Lookup::Found(id) => Some(id),
            Lookup::Unknown => None,
            Lookup::Ambiguous(ids) => {
                self.ui.ambiguous(name, &ids, cluster.snapshot());
                None
            }
        }
    }

    /// Like [`Self::find`], failing if there is none.
    pub fn require_node(&mut self, cluster: &ClusterManager, name: &NodeName) -> Result<NodeId> {
        self.find(cluster, name).ok_or_else(|| self.ui.no_such_node(name))
    }

    pub fn find_master(&mut self, cluster: &ClusterManager, name: &NodeName) -> Option<NodeId> {
        self.find(cluster, name).filter(|&id| cluster.snapshot().member(id).is_some_and(Member::is_master))
    }

    pub fn key_options(&self, args: &KeyArgs) -> MoveOptions {
        MoveOptions {
            engine: Engine::Keys,
            replace: args.replace,
            allowed: self.allowed,
            parallel: args.parallel,
            max_stall: args.max_stall,
            keys_per_migrate: args.pipeline,
            max_keys_per_second: args.max_keys_per_second,
            migrate_timeout: self.access.migrate_timeout,
        }
    }

    pub fn move_options(&self, args: &MoveArgs) -> Result<MoveOptions, Problem> {
        let engine = if args.use_atomic_slot_migration { Engine::Atomic } else { args.engine };
        if engine == Engine::Atomic && args.keys.max_keys_per_second.is_some() {
            return Err(Problem::new(
                "An atomic migration cannot be throttled.",
                "Leave out --max-keys-per-second, or use --engine keys.",
            ));
        }
        Ok(MoveOptions { engine, ..self.key_options(&args.keys) })
    }

    pub fn move_slots(
        &mut self,
        cluster: &mut ClusterManager,
        moves: &[Move],
        options: &MoveOptions,
        style: MoveStyle,
    ) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        let mut display = self.ui.watch_moves(cluster.snapshot(), moves, style);
        let outcome =
            migrate::move_slots(cluster, moves, options, &self.signals, &mut |event| display.show(event));
        drop(display);
        self.ui.state(cluster.snapshot());
        outcome
    }
}
