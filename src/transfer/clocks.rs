//! Keys keep their expiry times, which only works where the two sides agree on what time it is.

use crate::cluster::Router;
use crate::error::NodeError;
use crate::node::now_in_milliseconds;

/// Clocks that are no further apart, in milliseconds, count as equal. Measuring them is not exact.
const TOLERANCE: i64 = 1000;

/// The clock of a server, or of a cluster's first master.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    /// By how many milliseconds it is ahead of this machine's. `None` if the server does not tell.
    lead: Option<i64>,
}

impl Clock {
    pub fn of(router: &mut Router) -> Result<Self, NodeError> {
        let read = |router: &mut Router| match router.masters().first() {
            Some(master) => router.node(master)?.clock_lead(),
            None => Ok(None),
        };
        router.retry(|_| true, read).map(|lead| Self { lead })
    }

    pub fn now(self) -> i64 {
        now_in_milliseconds().saturating_add(self.lead.unwrap_or(0))
    }

    /// What to add to a time of this clock, so that a key lives as long under the `other`.
    pub fn shift_to(self, other: Self) -> i64 {
        let apart = other.lead.zip(self.lead).map(|(theirs, ours)| theirs.saturating_sub(ours));
        apart.filter(|apart| !(-TOLERANCE..=TOLERANCE).contains(apart)).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_clocks_that_are_known_to_differ_shift_a_time() {
        let shift = |source, target| Clock { lead: source }.shift_to(Clock { lead: target });
        assert_eq!([shift(Some(60_000), Some(60_003)), shift(None, Some(60_000))], [0, 0]);
        assert_eq!([shift(Some(0), Some(60_000)), shift(Some(60_000), Some(0))], [60_000, -60_000]);
    }
}
