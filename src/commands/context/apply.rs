//! What becomes of every plan: it is tested, shown, accepted and carried out. A simulation ends after the showing.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Context;
use crate::cli::GeneralArgs;
use crate::cluster::ClusterManager;
use crate::error::{Code, Details, Problem, Remedy, Result};
use crate::execute::{Depth, Executor, Input, Outcome};
use crate::plan::{Move, Plan, Step};
use crate::topology::{Absent, Member, NodeId, Snapshot};
use crate::ui::reports::{Detail, PlanReport};
use crate::ui::{Narrator, Question, Ui};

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

/// Whether a plan needs the operator's consent.
#[derive(Debug, Clone, Copy)]
pub enum Manner {
    /// The plan is shown, and must be accepted.
    Ask,
    /// The command has shown the originals' listing, and their question follows.
    AskAsOriginals(Question),
    Run,
    /// Like `Run`. Into a pipe, a simulation prints the originals' lines alone, since scripts compare them.
    RunAsRebalance,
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
    pub fn apply_with<'a>(
        &mut self,
        cluster: &'a mut ClusterManager,
        plan: &Plan,
        manner: Manner,
        input: Input<'a>,
    ) -> Flow<Outcome> {
        let outcome = self.carry_out(cluster, plan, manner, input)?;
        if self.detail_for(manner) == Detail::OriginalRebalance {
            return Err(Stop::Simulated);
        }
        self.end_of_plan().map(|()| outcome)
    }

    /// Carries out one part of a plan, where the next depends on what this one leaves. A simulation goes
    /// on, and plans the next part from the cluster as it is.
    pub fn apply_part(&mut self, cluster: &mut ClusterManager, plan: &Plan) -> Result<Outcome> {
        self.carry_out(cluster, plan, Manner::Run, Input::None)
    }

    /// Follows the last [`Self::apply_part`]. A simulation ends here.
    pub fn end_of_plan(&mut self) -> Flow {
        if self.general.simulate {
            self.ui.note("Simulation: nothing was changed.");
            return Err(Stop::Simulated);
        }
        Ok(())
    }

    /// Repeats `round` until it gives true, and at most `most` times. Gives whether it did.
    /// A simulation takes one round as enough, since the next would find the same.
    pub fn repeat(&mut self, most: usize, mut round: impl FnMut(&mut Self) -> Result<bool>) -> Result<bool> {
        for _ in 0..most {
            if round(self)? || self.general.simulate {
                return Ok(true);
            }
        }
        Ok(false)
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
        confirm(self.ui, &self.general, question)
    }

    fn detail_for(&self, manner: Manner) -> Detail {
        match (manner, self.general.simulate) {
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
        input: Input,
    ) -> Result<Outcome> {
        if plan.is_empty() {
            return Ok(Outcome::default());
        }
        log_plan(cluster.snapshot(), plan);
        let question = match manner {
            Manner::Ask => Some(Question::Plan),
            Manner::AskAsOriginals(question) => Some(question),
            Manner::Run | Manner::RunAsRebalance => None,
        };
        let (is_simulated, detail) = (self.general.simulate, self.detail_for(manner));
        // A person should hear of a refusal before being asked. A script gets it at the same point anyway.
        let asks_a_person = question.is_some() && !self.general.yes && self.ui.is_interactive();
        let depth = match self.obstacle_to_tests {
            Some(why) => Depth::WithoutMoves(why),
            None if is_simulated || asks_a_person => Depth::Everything,
            None => Depth::BeforeRunning,
        };
        let (options, signals, moves) =
            (self.moving.clone(), self.signals.clone(), Vec::from_iter(plan.moves().cloned()));

        let mut executor = Executor::new(cluster, &options, &signals, &mut self.memory, input);
        let mut narrator = Narrator::new(self.ui, self.move_style);
        let verdict = executor.preflight(plan, depth, &mut |event| narrator.tell(event));
        self.ui.hide_progress();
        if verdict.is_ok() || is_simulated {
            let estimates = match detail {
                Detail::Full | Detail::Simulation | Detail::Outline => executor.cluster().estimate(&moves)?,
                Detail::Brief | Detail::OriginalRebalance => Vec::new(),
            };
            self.ui.show(&PlanReport::new(plan, executor.cluster().snapshot(), &estimates, detail));
        }
        verdict?;
        if is_simulated {
            if plan.0.iter().any(Step::unblocks_moves) {
                self.obstacle_to_tests.get_or_insert("the repairs above must come first");
            }
            return Ok(Outcome::default());
        }
        question.map_or(Ok(()), |question| confirm(self.ui, &self.general, question))?;
        let mut narrator = Narrator::new(self.ui, self.move_style);
        executor.run(plan, &mut |event| narrator.tell(event))
    }
}

fn confirm(ui: &mut Ui, general: &GeneralArgs, question: Question) -> Result<()> {
    if general.yes || general.simulate || ui.confirm(question) {
        return Ok(());
    }
    let remedy = Remedy::options("Nothing was changed. --yes accepts the plan.");
    Err(Problem::new(Code::Declined, "The plan was not accepted.", remedy)
        .with(Details::Reported)
        .quiet_in_pipes())
}

pub(super) fn log_plan(snapshot: &Snapshot, steps: &Plan) {
    let ids = snapshot.members.iter().map(Member::id).chain(snapshot.absent.iter().map(Absent::id));
    tracing::info!(
        event = "plan",
        json =
            serde_json::to_string(&Logged { steps, nodes: ids.map(|id| (id, snapshot.label(id))).collect() })
                .ok()
    );
}
