//! What can go wrong, and what the operator can do about it.

mod code;
mod details;
mod file;
mod guard;
mod node;
mod problem;
mod remedy;

pub use code::{Code, name_of};
pub use details::{Conflict, Details, Original, Taken, Unfinished};
pub use file::OrAdvise;
pub use guard::{Allowed, Guard};
pub use node::{Cause, NodeError, unless_refused, unless_unknown};
pub use problem::Problem;
pub use remedy::{Remedy, RemedyPart, Suggestion};

pub type Result<T, E = Problem> = std::result::Result<T, E>;
