//! The commands for atomic slot migration, which Redis and Valkey each have their own of.

use std::collections::HashMap;

use redis::{FromRedisValue, Value};

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;
use crate::topology::{Capability, Job, JobApi, JobState, NodeId, SlotSet};

impl ClusterNode {
    /// The kind of job that its release has. Asking an older server would count among its errors.
    fn possible_job_api(&mut self) -> Result<Option<JobApi>, NodeError> {
        Ok(match self.identity() {
            Ok(server) => server.capabilities().job_api(),
            Err(error) if error.refusal().is_some() => None,
            Err(error) => return Err(error),
        })
    }

    /// The kind of job that this server offers our user, if any.
    pub fn job_api(&mut self) -> Result<Option<JobApi>, NodeError> {
        Ok(self.job_list()?.map(|(api, _)| api))
    }

    fn job_list(&mut self) -> Result<Option<(JobApi, Vec<Job>)>, NodeError> {
        let Some(api) = self.possible_job_api()? else { return Ok(None) };
        let listing = match api {
            JobApi::Redis => command!("CLUSTER", "MIGRATION", "STATUS", "ALL"),
            JobApi::Valkey => command!("CLUSTER", "GETSLOTMIGRATIONS"),
        };
        let records: Option<Vec<HashMap<String, Value>>> = self.optional(listing)?;
        Ok(records.map(|records| (api, records.iter().map(job_from).collect())))
    }

    /// Whether the server may be running jobs that our user may not list.
    pub fn hides_jobs(&mut self) -> Result<bool, NodeError> {
        Ok(self.has(Capability::AtomicMigration)? && self.job_list()?.is_none())
    }

    /// Running jobs and recent ones.
    pub fn jobs(&mut self) -> Result<Vec<Job>, NodeError> {
        Ok(self.job_list()?.map(|(_, jobs)| jobs).unwrap_or_default())
    }

    pub fn active_jobs(&mut self) -> Result<Vec<Job>, NodeError> {
        Ok(self.jobs()?.into_iter().filter(Job::is_active).collect())
    }

    /// Starts an atomic migration. To be sent to the node that runs the job.
    pub fn start_job(&mut self, api: JobApi, slots: &SlotSet, target: NodeId) -> Result<(), NodeError> {
        let ranges: Vec<_> = slots.ranges().collect();
        self.run(match api {
            JobApi::Redis => command!("CLUSTER", "MIGRATION", "IMPORT", ranges),
            JobApi::Valkey => command!("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", ranges, "NODE", target),
        })
    }

    /// Cancels an atomic migration. Valkey can only cancel all of a node's exports at once, and objects if it
    /// has none.
    pub fn cancel_job(&mut self, job: &Job) -> Result<(), NodeError> {
        let cancel = match self.possible_job_api()? {
            Some(JobApi::Valkey) => command!("CLUSTER", "CANCELSLOTMIGRATIONS"),
            _ => command!("CLUSTER", "MIGRATION", "CANCEL", "ID", &job.name),
        };
        self.optional::<Value>(cancel).map(drop)
    }

    /// Redis keeps the source's half of a job that broke off, even once the target's is cancelled.
    pub fn cancel_leftover_jobs(&mut self) -> Result<(), NodeError> {
        let mut leftovers = self.jobs()?.into_iter().filter(|job| job.state == JobState::Leftover);
        leftovers.try_for_each(|job| self.cancel_job(&job))
    }
}

fn job_from(record: &HashMap<String, Value>) -> Job {
    let field = |names: &[&str]| {
        let value = names.iter().find_map(|&name| record.get(name));
        value.and_then(|value| String::from_redis_value_ref(value).ok()).unwrap_or_default()
    };
    let is_redis = record.contains_key("retries");
    let state = match field(&["state"]).as_str() {
        "completed" | "success" => JobState::Done,
        "canceled" | "cancelled" => JobState::Abandoned,
        "failed" if is_redis && field(&["operation"]) == "import" => JobState::Retrying,
        "failed" if is_redis => JobState::Leftover,
        "failed" => JobState::Abandoned,
        _ if is_redis && field(&["retries"]) != "0" => JobState::Retrying,
        _ => JobState::Running,
    };
    Job {
        name: field(&["id", "name"]),
        source: field(&["source", "source_node"]).parse().ok(),
        target: field(&["dest", "target_node"]).parse().ok(),
        slots: field(&["slots", "slot_ranges"]).parse().unwrap_or_default(),
        state,
        message: field(&["last_error", "message"]),
    }
}
