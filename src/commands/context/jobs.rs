//! For a command whose plan is accepted as a whole, and which has more to do between asking and the end.

use super::Context;
use super::apply::log_plan;
use crate::cluster::ClusterManager;
use crate::error::Result;
use crate::execute::{Depth, Executor, Input};
use crate::migrate::Engine;
use crate::plan::{Plan, Step};
use crate::topology::Member;
use crate::ui::reports::{Detail, PlanReport};
use crate::ui::{Narrator, Question};

impl Context<'_> {
    /// Tests a plan, shows it and asks.
    pub fn propose(&mut self, cluster: &mut ClusterManager, plan: &Plan) -> Result<()> {
        let is_master = |id| cluster.member(id).is_ok_and(Member::is_master);
        let is_testable = plan.moves().all(|step| is_master(step.source) && is_master(step.target));
        let depth = if is_testable { Depth::Everything } else { Depth::BeforeRoleChanges };
        let depth = self.obstacle_to_tests.map_or(depth, Depth::WithoutMoves);
        let (options, mut narrator) = (self.moving.clone(), Narrator::new(self.ui, self.move_style));
        let verdict = Executor::new(cluster, &options, &self.signals, &mut self.memory, Input::None)
            .preflight(plan, depth, &mut |event| narrator.tell(event));
        self.ui.hide_progress();
        if verdict.is_ok() || self.general.simulate {
            self.announce(cluster, plan)?;
        }
        verdict.and_then(|()| self.confirm(Question::Plan))
    }

    /// Shows a plan.
    pub fn announce(&mut self, cluster: &mut ClusterManager, plan: &Plan) -> Result<()> {
        let estimates = cluster.estimate(&Vec::from_iter(plan.moves().cloned()))?;
        self.ui.show(&PlanReport::new(plan, cluster.snapshot(), &estimates, Detail::Outline));
        if self.general.simulate {
            log_plan(cluster.snapshot(), plan);
            self.has_skipped_steps = true;
            if plan.0.iter().any(|step| step.unblocks_moves() || matches!(step, Step::MoveSlots { .. })) {
                self.obstacle_to_tests.get_or_insert("the repairs above must come first");
            }
        }
        Ok(())
    }

    /// Carries out steps that were accepted, and stops between two of them on a signal. A simulation does nothing.
    pub fn carry_on(&mut self, cluster: &mut ClusterManager, plan: &Plan) -> Result<()> {
        if self.general.simulate || plan.is_empty() {
            return Ok(());
        }
        let _deferral = self.signals.defer();
        self.signals.require_none()?;
        log_plan(cluster.snapshot(), plan);
        let mut narrator = Narrator::new(self.ui, self.move_style).outlined();

        let mut executor = Executor::new(cluster, &self.moving, &self.signals, &mut self.memory, Input::None);
        executor.preflight(plan, Depth::Accepted, &mut |event| narrator.tell(event))?;
        executor.run(plan, &mut |event| narrator.tell(event)).map(drop)
    }

    /// Like [`Self::carry_on`], for repairs. No atomic job takes a slot that is open.
    pub fn carry_on_by_keys(&mut self, cluster: &mut ClusterManager, plan: &Plan) -> Result<()> {
        let engine = std::mem::replace(&mut self.moving.engine, Engine::Keys);
        let outcome = self.carry_on(cluster, plan);
        self.moving.engine = engine;
        outcome
    }

    /// Runs a check that counts on the steps so far. A simulation that has left some out skips it.
    pub fn check_effects(&mut self, check: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.has_skipped_steps { Ok(()) } else { check(self) }
    }

    /// Has suggested commands name a node that is up, if the one that was given is not.
    pub fn suggest_live_entry(&mut self, cluster: &ClusterManager) {
        let members = &cluster.snapshot().members;
        let given = members.iter().find(|member| Some(&member.address) == self.ui.entry());
        given.or(members.first()).into_iter().for_each(|member| self.ui.set_entry(&member.address));
    }
}
