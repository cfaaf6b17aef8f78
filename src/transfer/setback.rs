//! Why a value was not read or built in pieces, or an import stopped.

use crate::error::{Code, NodeError, Problem};

#[derive(Debug)]
pub enum Setback {
    /// The key has changed on the side that was read.
    Changed,
    /// Some of what was built in the cluster is gone, or may be. The text says how that showed.
    Lost(String),
    /// A command is not available to our user.
    Denied(NodeError),
    /// The cluster cannot hold this value. The text says why.
    Unfit(String),
    /// A failure that is not about this key.
    Fatal(Problem),
}

impl From<Problem> for Setback {
    fn from(problem: Problem) -> Self {
        Self::Fatal(problem)
    }
}

/// For a command that reads.
impl From<NodeError> for Setback {
    fn from(error: NodeError) -> Self {
        match error.code() {
            _ if error.is_denied() => Self::Denied(error),
            Some("WRONGTYPE" | "NOGROUP") => Self::Changed,
            _ if error.refusal() == Some("ERR no such key") => Self::Changed,
            _ => Self::Fatal(error.into()),
        }
    }
}

/// The end of an import at a signal. `when` says what it was doing.
pub fn import_stopped(when: &str) -> Problem {
    Problem::new(
        Code::Interrupted,
        format!("Stopped by a signal, {when}."),
        "Run the import again for the rest.",
    )
}
