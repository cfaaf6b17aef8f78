//! What becomes of every plan: it is tested, shown, accepted and carried out. A simulation ends after the showing.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Context, Round};
use crate::cluster::ClusterManager;
use crate::error::{Code, Details, Problem, Remedy, Result};
use crate::execute::{Depth, Executor, Input, Outcome};
use crate::plan::{Move, Plan, Step, support};
use crate::rules;
use crate::topology::{Absent, Member, NodeId, Snapshot};
use crate::ui::reports::{Detail, PlanReport};
use crate::ui::{Narrator, Question};

/// Why a command ends before its last line.
pub enum Stop {
    Failed(Problem),
    /// The plan has been shown, and that is all that was asked for.
    Simulated,
}

impl<E: Into<Problem>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// The result of a command, or of a part of it that may end a simulation.
pub type Flow<T = ()> = Result<T, Stop>;

/// Whether a plan needs the operator's consent, and how it is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// The plan is shown, and must be accepted.
    Ask,
    /// The command has shown the originals' listing, and their question follows.
    AskAsOriginals(Question),
    Run,
    /// Like `Run`. Into a pipe, a simulation prints the originals' lines alone, since scripts compare them.
    RunAsRebalance,
    /// A plan of many kinds of steps is shown as an outline, and must be accepted. A signal stops it between two steps.
    AskOutlined,
    /// Like `AskOutlined`, where the operator has accepted an earlier plan that this one follows from.
    Outlined,
    /// Like `Outlined`, for steps that were shown already.
    Accepted,
}

impl Manner {
    pub(super) fn is_outlined(self) -> bool {
        matches!(self, Self::AskOutlined | Self::Outlined | Self::Accepted)
    }
}

/// The plan as the log has it.
#[derive(Serialize)]
struct Logged<'a> {
    steps: &'a Plan,
    nodes: BTreeMap<NodeId, String>,
}

impl Context<'_> {
    /// Carries out a command's whole plan, or its last part.
    pub fn apply(&mut self, cluster: &mut ClusterManager, plan: &Plan, manner: Manner) -> Flow<Outcome> {
        self.apply_with(cluster, plan, manner, Input::None)
    }

    /// Like [`Self::apply`], for steps that read keys from `input`.
    pub fn apply_with(
        &mut self,
        cluster: &mut ClusterManager,
        plan: &Plan,
        manner: Manner,
        input: Input,
    ) -> Flow<Outcome> {
        let outcome = self.carry_out(cluster, plan, manner, input)?;
        if self.detail_for(manner) == Detail::OriginalRebalance {
            return Err(Stop::Simulated);
        }
        self.end_of_plan().map(|()| outcome)
    }

    /// Carries out one part of a plan, where the next depends on what this one leaves. A simulation goes on.
    pub fn apply_part(
        &mut self,
        cluster: &mut ClusterManager,
        plan: &Plan,
        manner: Manner,
    ) -> Result<Outcome> {
        self.carry_out(cluster, plan, manner, Input::None)
    }

    /// Follows the last part of a plan. A simulation ends here.
    pub fn end_of_plan(&mut self) -> Flow {
        if self.general.simulate {
            self.ui.note("Simulation: nothing was changed.");
            return Err(Stop::Simulated);
        }
        Ok(())
    }

    /// Shows moves, asks, and carries them out.
    pub fn offer_moves(&mut self, cluster: &mut ClusterManager, moves: Vec<Move>) -> Flow {
        let plan = Plan::moving(moves);
        self.apply(cluster, &plan, Manner::Ask)?;
        self.confirm_arrival(&plan);
        Ok(())
    }

    pub fn confirm_arrival(&mut self, plan: &Plan) {
        let slots: usize = plan.moves().map(|step| step.slots.len()).sum();
        self.ui.ok(format!("{slots} slots were moved, and all nodes agree."));
    }

    /// Asks, unless an option has answered. A simulation asks nothing.
    pub fn is_accepted(&mut self, question: Question, is_answered: bool) -> bool {
        is_answered || self.general.simulate || self.ui.confirm(question)
    }

    /// Fails unless the operator, or `--yes`, says yes.
    pub fn confirm(&mut self, question: Question) -> Result<()> {
        if self.is_accepted(question, self.general.yes) {
            return Ok(());
        }
        let remedy = Remedy::options("Nothing was changed. --yes accepts the plan.");
        Err(Problem::new(Code::Declined, "The plan was not accepted.", remedy)
            .with(Details::Reported)
            .quiet_in_pipes())
    }

    fn detail_for(&self, manner: Manner) -> Detail {
        match (manner, self.general.simulate) {
            _ if manner.is_outlined() => Detail::Outline,
            (Manner::RunAsRebalance, true) if !self.general.dry_run && !self.ui.may_say_more() => {
                Detail::OriginalRebalance
            }
            (_, true) => Detail::Simulation,
            (Manner::Ask, false) => Detail::Full,
            (_, false) => Detail::Brief,
        }
    }

    fn carry_out(
        &mut self,
        cluster: &mut ClusterManager,
        plan: &Plan,
        manner: Manner,
        mut input: Input,
    ) -> Result<Outcome> {
        if plan.is_empty() {
            return Ok(Outcome::default());
        }
        let snapshot = match rules::judges(plan) {
            true => self.examine(cluster, &rules::look_for(&plan.0))?,
            false => cluster.snapshot().clone(),
        };
        let plan = self.review(cluster, Round { snapshot, plan: plan.clone(), manner }, input.lend())?;
        self.act(cluster, &plan, manner, input)
    }

    /// Completes a plan, tests it, shows it and asks. A simulation's later looks then show what it would leave.
    pub(super) fn review(
        &mut self,
        cluster: &mut ClusterManager,
        Round { snapshot, plan, manner }: Round,
        input: Input,
    ) -> Result<Plan> {
        let (plan, is_simulated) = (support::complete(&snapshot, plan), self.general.simulate);
        if is_simulated || !manner.is_outlined() {
            log_plan(&snapshot, &plan);
        }
        let question = match manner {
            Manner::Ask | Manner::AskOutlined => Some(Question::Plan),
            Manner::AskAsOriginals(question) => Some(question),
            _ => None,
        };
        // A person should hear of a refusal before being asked. A script gets it at the same point anyway.
        let asks_a_person = question.is_some() && !self.general.yes && self.ui.is_interactive();
        let is_master = |id| cluster.member(id).is_ok_and(Member::is_master);
        let depth = match self.obstacle_to_tests {
            Some(why) => Depth::WithoutMoves(why),
            None if manner.is_outlined() && question.is_none() => Depth::Accepted,
            None if manner.is_outlined()
                && !plan.moves().all(|it| is_master(it.source) && is_master(it.target)) =>
            {
                Depth::BeforeRoleChanges
            }
            None if is_simulated || asks_a_person || manner.is_outlined() => Depth::Everything,
            None => Depth::BeforeRunning,
        };
        let mut narrator =
            Narrator::new(self.ui, self.move_style, manner.is_outlined() && question.is_none());
        let verdict = Executor::new(cluster, &self.moving, &self.signals, &mut self.memory, input).preflight(
            &snapshot,
            &plan,
            depth,
            &mut |event| narrator.tell(event),
        );
        self.ui.hide_progress();

        if (verdict.is_ok() || is_simulated) && manner != Manner::Accepted {
            let detail = self.detail_for(manner);
            let estimates = match detail {
                Detail::Full | Detail::Simulation | Detail::Outline => {
                    cluster.estimate(&Vec::from_iter(plan.moves().cloned()))?
                }
                Detail::Brief | Detail::OriginalRebalance => Vec::new(),
            };
            self.ui.show(&PlanReport::new(&plan, &snapshot, &estimates, detail));
        }
        verdict?;
        question.map_or(Ok(()), |question| self.confirm(question))?;
        if is_simulated {
            self.skipped.extend(plan.0.iter().cloned());
            if plan.0.iter().any(Step::unblocks_moves) {
                self.obstacle_to_tests.get_or_insert("the repairs above must come first");
            }
        }
        Ok(plan)
    }

    /// Takes steps that were reviewed. A simulation takes none.
    pub(super) fn act(
        &mut self,
        cluster: &mut ClusterManager,
        plan: &Plan,
        manner: Manner,
        input: Input,
    ) -> Result<Outcome> {
        if self.general.simulate {
            return Ok(Outcome::default());
        }
        let _deferral = manner.is_outlined().then(|| self.signals.defer());
        if manner.is_outlined() {
            self.signals.require_none()?;
            log_plan(cluster.snapshot(), plan);
        }
        let mut narrator = Narrator::new(self.ui, self.move_style, manner.is_outlined());
        Executor::new(cluster, &self.moving, &self.signals, &mut self.memory, input)
            .run(plan, &mut |event| narrator.tell(event))
    }
}

fn log_plan(snapshot: &Snapshot, steps: &Plan) {
    let ids = snapshot.members.iter().map(Member::id).chain(snapshot.absent.iter().map(Absent::id));
    tracing::info!(
        event = "plan",
        json =
            serde_json::to_string(&Logged { steps, nodes: ids.map(|id| (id, snapshot.label(id))).collect() })
                .ok()
    );
}
