//! What every subcommand has at hand, and the steps that they share.

use anyhow::Result;

use crate::cli::{Access, Conventions, Entry, GeneralArgs, KeyArgs, MoveArgs, Password};
use crate::cluster::{ClusterManager, Connector, Lease, Login, Settings};
use crate::migrate::{self, Engine, MoveOptions};
use crate::plan::Move;
use crate::problem::Problem;
use crate::signals::Signals;
use crate::topology::{Health, Lookup, Member, NodeId, NodeName};
use crate::transfer::Room;
use crate::ui::{Detail, MoveStyle, Ui};

pub struct Context<'a> {
    pub ui: &'a mut Ui,
    pub general: GeneralArgs,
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
        ui.configure(general, access.repeated.clone());
        if access.warns_of_password {
            ui.password_warning();
        }
        let password = match &access.password {
            Some(Password::Ask) => Some(ui.ask_password("Please input password")?),
            Some(Password::Given(password)) => Some(password.clone()),
            None => None,
        };
        let connector = Connector::new(Settings {
            login: password.map(|password| Login { user: access.user.clone(), password }),
            tls: access.uses_tls.then(|| access.tls.clone()),
            family: access.family,
            timeouts: access.timeouts,
        })?;
        Ok(Self { ui, general, conventions, connector, signals: Signals::install()?, access, lease: None })
    }

    fn load(&mut self, entry: &Entry) -> Result<ClusterManager> {
        self.ui.set_entry(&entry.address);
        Ok(ClusterManager::load(&self.connector, &entry.address)?)
    }

    pub fn look(&mut self, entry: &Entry) -> Result<ClusterManager> {
        self.load(entry).inspect(|cluster| self.ui.loaded(cluster))
    }

    /// Like [`Self::look`], as the only run that changes this cluster.
    pub fn look_to_change(&mut self, entry: &Entry, action: &str) -> Result<ClusterManager> {
        let mut cluster = self.load(entry)?;
        self.take_lease(&mut cluster, action)?;
        self.ui.loaded(&cluster);
        Ok(cluster)
    }

    pub fn take_lease(&mut self, cluster: &mut ClusterManager, action: &str) -> Result<()> {
        if !self.general.simulate {
            self.lease = Some(Lease::take(cluster, action, self.general.force)?);
            // The last holder may have been changing it while we first looked.
            cluster.refresh()?;
        }
        Ok(())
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

    /// Ends a load: evictions fail it, or with `--force` are only named.
    pub fn require_no_evictions(&mut self, room: &mut Room) -> Result<()> {
        self.ui.evictions(&room.evictors(), self.general.force)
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

    pub fn find_master(&mut self, cluster: &ClusterManager, name: &NodeName) -> Option<NodeId> {
        self.find(cluster, name).filter(|&id| cluster.snapshot().member(id).is_some_and(Member::is_master))
    }

    pub fn key_options(&self, args: &KeyArgs) -> MoveOptions {
        MoveOptions {
            engine: Engine::Keys,
            replace: args.replace,
            force: self.general.force,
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
