//! What every subcommand has at hand, and how it looks at the cluster.

mod apply;
mod job;

use std::time::Duration;

use super::args::{Entry, KeyArgs, MoveArgs};
use crate::cli::{Access, Conventions, GeneralArgs, Password};
use crate::cluster::{ClusterManager, Lease};
use crate::error::{Allowed, Code, Details, Guard, Problem, Remedy, Result};
use crate::execute::{Memory, Outcome};
use crate::explain;
use crate::migrate::{self, Engine, MoveOptions};
use crate::net::{Audience, Connector, Login, Settings, Wait, Wire};
use crate::plan::{Move, Step};
use crate::rules::Verdict;
use crate::signals::Signals;
use crate::topology::{
    Certainty, Health, Look, Lookup, Member, NodeId, NodeName, Scope, Slot, Snapshot, State,
};
use crate::ui::reports::{BigKeys, Check, Coverage, KeyCounts, Listing, Unread};
use crate::ui::{Announcement, MoveStyle, Narrator, Ui};

pub use apply::{Flow, Manner, Stop};
pub use job::{Job, Round};

pub struct Context<'a> {
    pub ui: &'a mut Ui,
    pub allowed: Allowed,
    pub conventions: Conventions,
    pub connector: Connector,
    pub signals: Signals,
    pub access: Access,
    /// Private, so that no command can have a branch of its own for `--simulate`.
    general: GeneralArgs,
    moving: MoveOptions,
    move_style: MoveStyle,
    /// Why a simulation cannot test moves, if it cannot.
    obstacle_to_tests: Option<&'static str>,
    /// The steps that a simulation has shown.
    skipped: Vec<Step>,
    memory: Memory,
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
            ui.show(&Announcement::PasswordIsUnsafe);
        }
        let signals = Signals::install()?;
        let login = match &access.password {
            Some(Password::Ask) => {
                let (password, wire) =
                    (ui.ask_password("Please input password", &signals)?, Wire::with_tls(access.uses_tls));
                Some(Login::new(access.user.clone(), password, Audience::WholeSide, wire))
            }
            Some(Password::Given(login)) => Some(login.clone()),
            None => None,
        };
        let connector = Connector::new(Settings {
            login,
            tls: access.uses_tls.then(|| access.tls.clone()),
            family: access.family,
            timeouts: access.timeouts,
            map: access.map.clone(),
            is_read_only: general.simulate,
        })?;
        let allowed = Allowed::new(general.force, &general.allow);
        let moving = MoveOptions {
            engine: Engine::Keys,
            replace: false,
            allowed,
            parallel: None,
            max_load: None,
            max_stall: MoveOptions::DEFAULT_MAX_STALL,
            keys_per_migrate: None,
            max_keys_per_second: None,
            migrate_timeout: access.migrate_timeout,
        };
        Ok(Self {
            ui,
            allowed,
            conventions,
            connector,
            signals,
            access,
            general,
            moving,
            move_style: MoveStyle::PerMove,
            obstacle_to_tests: None,
            skipped: Vec::new(),
            memory: Memory::default(),
            lease: None,
        })
    }

    /// Sets how this run moves keys one by one.
    pub fn use_key_options(&mut self, args: &KeyArgs) {
        self.moving = MoveOptions {
            replace: args.replace,
            parallel: args.parallel,
            max_load: args.max_load,
            max_stall: args.max_stall,
            keys_per_migrate: args.pipeline,
            max_keys_per_second: args.max_keys_per_second,
            ..self.moving
        };
    }

    /// Like [`Self::use_key_options`], with the choice of engine.
    pub fn use_move_options(&mut self, args: &MoveArgs) -> Result<()> {
        self.use_key_options(&args.keys);
        self.moving.engine = if args.use_atomic_slot_migration { Engine::Atomic } else { args.engine };
        if self.moving.engine == Engine::Atomic && self.moving.is_throttled() {
            let remedy =
                Remedy::options("Leave out --max-keys-per-second and --max-load, or use --engine keys.");
            return Err(Problem::new(Code::Usage, "An atomic migration cannot be throttled.", remedy));
        }
        Ok(())
    }

    /// Changes the moves to take other slots of equal `load` than those with big keys, and says so. An atomic
    /// migration sends such keys in pieces, and is left as it is.
    pub fn avoid_big_keys(
        &mut self,
        cluster: &mut ClusterManager,
        moves: &mut [Move],
        load: impl Fn(Slot) -> u64,
    ) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        let pairs = migrate::pairs_moving_by_keys(cluster, moves, &self.moving)?;
        let by_keys = |step: &Move| pairs.contains(&(step.source, step.target));
        self.ui.show_search();
        let avoided = cluster.avoid_big_keys(moves, by_keys, load, self.moving.max_load);
        self.ui.hide_progress();
        self.ui.show(&BigKeys::Avoided(&avoided?));
        Ok(())
    }

    /// Has moves shown with a line for each slot, as the originals' `reshard` and `fix` show them.
    pub fn show_each_slot(&mut self) {
        self.move_style = MoveStyle::PerSlot;
    }

    /// Reads the cluster and prints nothing of it.
    pub fn load(&mut self, entry: &Entry) -> Result<ClusterManager> {
        self.ui.set_entry(&entry.address);
        Ok(ClusterManager::load(&self.connector, &entry.address)?)
    }

    /// Reads the cluster, and names the nodes that could not be read.
    pub fn look(&mut self, entry: &Entry) -> Result<ClusterManager> {
        self.load(entry).inspect(|cluster| self.ui.show(&Unread::of(cluster)))
    }

    /// Like [`Self::load`], as the only run that changes this cluster.
    pub fn load_to_change(&mut self, entry: &Entry, action: &str) -> Result<ClusterManager> {
        let mut cluster = self.load(entry)?;
        self.outlast_loading(&mut cluster, Snapshot::absent_holders)?;
        self.take_lease(&mut cluster, action)?;
        Ok(cluster)
    }

    pub fn look_to_change(&mut self, entry: &Entry, action: &str) -> Result<ClusterManager> {
        self.load_to_change(entry, action).inspect(|cluster| self.ui.show(&Unread::of(cluster)))
    }

    /// Waits for those of the `chosen` absent nodes that are loading. One that still is when the time is up stays absent.
    pub fn outlast_loading(
        &mut self,
        cluster: &mut ClusterManager,
        chosen: fn(&Snapshot) -> Vec<NodeId>,
    ) -> Result<()> {
        let mut has_waited = false;
        let have_loaded = Wait::up_to(self.access.timeouts.wait).until(|_| {
            if has_waited {
                cluster.retry_absent()?;
            }
            let snapshot = cluster.snapshot();
            let is_loading =
                |id: &NodeId| snapshot.absent(*id).is_some_and(|it| snapshot.state_of(it) == State::Loading);
            let Some(id) = chosen(snapshot).into_iter().find(is_loading) else {
                return Ok::<_, Problem>(true);
            };
            self.ui.note(format!("{} Waiting for it.", snapshot.describe_unread(id)));
            has_waited = true;
            Ok(false)
        })?;
        // Its peers may have flagged it while it was down.
        if has_waited && have_loaded { self.gather_evidence(cluster, Certainty::Verdict) } else { Ok(()) }
    }

    /// Waits until enough is known of the unread nodes.
    pub fn gather_evidence(&mut self, cluster: &mut ClusterManager, certainty: Certainty) -> Result<()> {
        cluster.gather_evidence(certainty, &mut |limit| self.announce_wait(limit))
    }

    /// Looks at the cluster. In a simulation, it is as the steps that were shown would leave it.
    pub fn examine(&mut self, cluster: &mut ClusterManager, look: &Look) -> Result<Snapshot> {
        // The model needs the keys and the roles of all nodes.
        let look = &Look {
            scope: if self.skipped.is_empty() { look.scope.clone() } else { Scope::All },
            ..look.clone()
        };
        Ok(self.memory.examine(cluster, look)?.after_all(&self.skipped))
    }

    /// Refuses for the violations that are not waived, and warns of the others.
    pub fn enforce(&mut self, snapshot: &Snapshot, verdict: &Verdict) -> Result<()> {
        let mut narrator = Narrator::new(self.ui, self.move_style, false);
        self.memory.enforce(snapshot, verdict, self.allowed, &mut |event| narrator.tell(event))
    }

    /// Waits for, or checks, what the steps so far have done. A simulation that has left some out skips it.
    pub fn after_acting(&mut self, check: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.skipped.is_empty() { check(self) } else { Ok(()) }
    }

    /// Has slots move key by key while `work` lasts. No atomic job takes a slot that is open.
    pub fn by_keys<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let engine = std::mem::replace(&mut self.moving.engine, Engine::Keys);
        let outcome = work(self);
        self.moving.engine = engine;
        outcome
    }

    /// Has suggested commands name a node that is up, if the one that was given is not.
    pub fn suggest_live_entry(&mut self, cluster: &ClusterManager) {
        let members = &cluster.snapshot().members;
        let given = members.iter().find(|member| Some(&member.address) == self.ui.entry());
        given.or(members.first()).into_iter().for_each(|member| self.ui.set_entry(&member.address));
    }

    pub fn announce_wait(&mut self, limit: Duration) {
        self.ui.note(format!(
            "Waiting up to {} s for the cluster to decide whether the missing nodes have failed.",
            limit.as_secs()
        ));
    }

    pub fn take_lease(&mut self, cluster: &mut ClusterManager, action: &str) -> Result<()> {
        if self.general.simulate {
            if Lease::holder(cluster)?.is_some() {
                // A trial MIGRATE could really deliver its key, into a slot which that run opens just then.
                self.obstacle_to_tests = Some("another run is changing the cluster");
                self.ui.note(
                    "Another redis-trib run is changing this cluster. Until it ends, a real run is refused.",
                );
            }
            return Ok(());
        }
        let lease = self.lease.insert(Lease::take(cluster, action, self.allowed.has(Guard::OtherRun))?);
        if !lease.excludes_others() {
            self.ui.note("Could not tell whether another run is changing this cluster: CLIENT SETNAME or CLIENT LIST is denied.");
        }
        // The last holder may have been changing it while we first looked.
        cluster.refresh()?;
        self.memory.begin(cluster);
        Ok(())
    }

    /// Waives a guard for which another option stands.
    pub fn allow(&mut self, guard: Guard) {
        self.allowed = self.allowed.and(guard);
        self.moving.allowed = self.allowed;
    }

    /// Names the differences between nodes that no rule is to refuse.
    pub fn accept_changes(&mut self, names: &[String]) {
        self.memory.meant_changes = names.to_vec();
    }

    /// Fails if a node has not saved a setting that it took, unless the original that we stand in for would not.
    pub fn require_saved(&self, outcome: &Outcome) -> Result<()> {
        let Some(first) = outcome.unsaved.first().filter(|_| self.conventions.unsaved_settings_fail) else {
            return Ok(());
        };
        let what = format!("{} node(s) took the change, and could not save it.", outcome.unsaved.len());
        let next = format!(
            "{first}. Make the same change in each such node's configuration, or it is lost in the next restart."
        );
        Err(Problem::new(Code::PartlyDone, what, next).with(Details::Reported))
    }

    pub fn show_key_counts(&mut self, cluster: &mut ClusterManager) -> Result<()> {
        let keys = cluster.key_totals()?;
        self.ui.show(&KeyCounts::new(cluster.snapshot(), keys));
        Ok(())
    }

    /// Shows the check, and gives its findings.
    pub fn check(&mut self, cluster: &ClusterManager, listing: Listing) -> Health {
        let health = Health::of(cluster.snapshot());
        self.ui.show(&Check { snapshot: cluster.snapshot(), health: &health, listing });
        self.ui.show(&Coverage { uncovered: &health.uncovered });
        health
    }

    /// Refuses a cluster that fails its check. One that passes prints nothing.
    pub fn require_health(&mut self, cluster: &ClusterManager) -> Result<()> {
        if Health::of(cluster.snapshot()).is_good() {
            return Ok(());
        }
        self.check(cluster, Listing::FindingsOnly);
        Err(explain::fix_first(cluster.snapshot()))
    }

    pub fn find(&mut self, cluster: &ClusterManager, name: &NodeName) -> Option<NodeId> {
        match cluster.look_up(name) {
            Lookup::Found(id) => Some(id),
            Lookup::Unknown => None,
            Lookup::Ambiguous(ids) => {
                let nodes: Vec<_> =
                    ids.iter().map(|&id| format!("{id} ({})", cluster.snapshot().label(id))).collect();
                self.ui.hint(format!(
                    "'{name}' fits {} nodes: {}. Give more of the ID.",
                    ids.len(),
                    nodes.join(", ")
                ));
                None
            }
        }
    }

    /// Like [`Self::find`], failing if there is none.
    pub fn require_node(&mut self, cluster: &ClusterManager, name: &NodeName) -> Result<NodeId> {
        self.find(cluster, name).ok_or_else(|| no_such_node(format!("No such node ID {name}")))
    }

    pub fn find_master(&mut self, cluster: &ClusterManager, name: &NodeName) -> Option<NodeId> {
        self.find(cluster, name).filter(|&id| cluster.snapshot().member(id).is_some_and(Member::is_master))
    }
}

pub fn no_such_node(what: String) -> Problem {
    Problem::new(Code::NoSuchNode, what, Remedy::check("List the nodes and their roles with"))
        .quiet_in_pipes()
}
