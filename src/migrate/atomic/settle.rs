//! Ends the jobs that an earlier run left behind.

use crate::cluster::ClusterManager;
use crate::error::{Code, Problem, Result};
use crate::net::Wait;
use crate::topology::{Health, JobState, Member};

/// Lets jobs that an earlier run left behind finish, and cancels those that fail or take too long.
pub fn settle_jobs(cluster: &mut ClusterManager) -> Result<()> {
    let patience = cluster.connector().settings().timeouts.wait;
    let mut wait = Wait::up_to(patience * 2);
    loop {
        let is_overdue = wait.elapsed() > patience;
        cluster.try_on(
            |member| !member.jobs.is_empty(),
            |node, member| {
                let mut to_cancel =
                    member.jobs.iter().filter(|job| is_overdue || job.state == JobState::Retrying);
                to_cancel.try_for_each(|job| node.cancel_job(job))
            },
        )?;
        cluster.refresh()?;
        let Some(job) = Health::of(cluster.snapshot()).jobs.into_iter().next() else {
            cluster.try_on(Member::is_master, |node, _| node.cancel_leftover_jobs())?;
            return Ok(());
        };
        if !wait.again() {
            let what = format!(
                "The atomic migration {} of slots {} neither ends nor can be cancelled.",
                job.name, job.slots
            );
            return Err(Problem::new(Code::TimedOut, what, "See the logs of its source and target."));
        }
    }
}
