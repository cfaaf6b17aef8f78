//! The server process behind a node.

use super::Capabilities;

#[derive(Debug, Clone)]
pub struct Process {
    pub release: Capabilities,
    pub run_id: String,
    /// In seconds since 1970, by this machine's clock. `None` if it does not tell.
    pub started: Option<i64>,
    /// Whether it is known to have asked for votes since it started.
    pub has_stood_for_election: bool,
}
