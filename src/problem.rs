//! A failure in the operator's terms: what went wrong, and what to do next.

#[derive(Debug, Clone, thiserror::Error)]
#[error("{what}")]
pub struct Problem {
    pub what: String,
    pub next: String,
}

impl Problem {
    pub fn new(what: impl Into<String>, next: impl Into<String>) -> Self {
        Self { what: what.into(), next: next.into() }
    }
}
