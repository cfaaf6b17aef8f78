//! What can go wrong, and what the operator can do about it.

mod guard;
mod node;
mod problem;

pub use guard::{Allowed, Guard};
pub use node::{Cause, NodeError, unless_refused};
pub use problem::Problem;
