//! The one loop: look, plan, check, act and count, until the plan is empty.

use super::{ClusterManager, Context};
use crate::commands::{Flow, Manner};
use crate::error::{Code, Problem, Result};
use crate::execute::Input;
use crate::plan::{Plan, Step};
use crate::topology::Snapshot;

/// How often a server may refuse a repair that gossip can have overtaken.
const MOST_LOST_RACES: usize = 3;

/// A plan, and what it was made from.
pub struct Round {
    pub snapshot: Snapshot,
    pub plan: Plan,
    pub manner: Manner,
}

/// Work that takes rounds, since each plan depends on what the one before it has left.
pub trait Job {
    fn cluster(&mut self) -> &mut ClusterManager;

    /// Looks, and plans the next round. `None` once nothing is left to do. It fails if the rounds do not end.
    fn next(&mut self, context: &mut Context) -> Flow<Option<Round>>;

    /// The steps of an accepted plan that are taken before the next look.
    fn stage(&mut self, _: &mut Context, plan: Plan) -> Flow<Plan> {
        Ok(plan)
    }

    /// What becomes of the failure of a stage. `Ok` leads to the next round.
    fn recover(&mut self, _: &mut Context, _: &Plan, problem: Problem) -> Result<()> {
        Err(problem)
    }
}

impl Context<'_> {
    pub fn converge(&mut self, job: &mut impl Job) -> Flow {
        let (signals, mut deferral, mut lost_races) = (self.signals.clone(), None, 0);
        while let Some(round) = job.next(self)? {
            let manner = round.manner;
            // A question must end at a signal.
            deferral.take_if(|_| manner == Manner::AskOutlined);
            let plan = self.review(job.cluster(), round, Input::None)?;
            // From the first change on, a signal waits for the end of a step, also if it comes during a look.
            if manner.is_outlined() {
                deferral.get_or_insert_with(|| signals.defer());
            }
            let stage = job.stage(self, plan)?;
            match self.act(job.cluster(), &stage, manner, Input::None) {
                Err(problem)
                    if problem.code == Code::ServerError
                        && stage.0.iter().all(Step::may_lose_to_gossip)
                        && lost_races < MOST_LOST_RACES =>
                {
                    lost_races += 1
                }
                Err(problem) => job.recover(self, &stage, problem)?,
                Ok(_) => {}
            }
        }
        Ok(())
    }
}
