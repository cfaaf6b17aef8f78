//! A failure in the operator's terms: what went wrong, and what to do next.

use super::Guard;

#[derive(Debug, Clone, thiserror::Error)]
#[error("{what}")]
pub struct Problem {
    pub what: String,
    pub next: String,
    /// The guard that refused, if the operator may waive it.
    pub guard: Option<Guard>,
}

impl Problem {
    pub fn new(what: impl Into<String>, next: impl Into<String>) -> Self {
        Self { what: what.into(), next: next.into(), guard: None }
    }

    pub fn guarded(guard: Guard, what: impl Into<String>, next: impl Into<String>) -> Self {
        Self { guard: Some(guard), ..Self::new(what, next) }
    }
}
