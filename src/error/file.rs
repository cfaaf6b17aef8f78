//! Failures of this machine's files and folders. `anyhow` adds what was being done to the cause.

use super::code::Code;
use super::problem::Problem;
use super::remedy::Remedy;

pub trait OrAdvise<T> {
    /// Turns a failure into a [`Code::File`] problem, which says `CONTEXT: CAUSE` and then what to do `next`.
    fn or_advise(self, next: impl Into<Remedy>) -> Result<T, Problem>;
}

impl<T> OrAdvise<T> for anyhow::Result<T> {
    fn or_advise(self, next: impl Into<Remedy>) -> Result<T, Problem> {
        self.map_err(|error| Problem::new(Code::File, format!("{error:#}"), next))
    }
}
