//! The words for what `plan/` and `rules/` decide: what is wrong, and what to do next.

mod advice;
mod differences;
mod findings;
mod lost;
mod nodes;
mod refusals;
mod remarks;
mod slots;
mod violations;

use crate::error::Problem;
use crate::plan::Refusal;
use crate::topology::Snapshot;

pub use findings::finding;
pub use nodes::{check_fails, fix_first, for_absent, keys_unreadable, node_unread};
pub use refusals::{FORCE_RISK, TAKEOVER_RISK, never_synced, refusal};
pub use remarks::{remark, unchecked};
pub use slots::{traffic_unknown, turn_on_slot_statistics};
pub use violations::{rescue, sentences, violations};

impl Refusal {
    /// For `map_err` on what a planner gives.
    pub fn explained(snapshot: &Snapshot) -> impl Fn(Self) -> Problem {
        |it| refusal(snapshot, &it)
    }
}
