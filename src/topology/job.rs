use super::{NodeId, SlotSet};

/// An atomic slot migration, which the servers run on their own.
#[derive(Debug, Clone)]
pub struct Job {
    pub name: String,
    pub source: Option<NodeId>,
    pub target: Option<NodeId>,
    pub slots: SlotSet,
    pub state: JobState,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobState {
    Running,
    /// It has failed, and the server starts it again until it is cancelled.
    Retrying,
    Done,
    /// It has failed and does nothing more, but the server refuses SETSLOT until it is cancelled.
    Leftover,
    Abandoned,
}

impl Job {
    pub fn is_active(&self) -> bool {
        matches!(self.state, JobState::Running | JobState::Retrying)
    }
}

/// Which product's commands start and list jobs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobApi {
    /// The target runs the job.
    Redis,
    /// The source runs the job.
    Valkey,
}
