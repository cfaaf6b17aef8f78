//! Turns measured traffic into loads to balance.

use std::time::Duration;

use crate::topology::Usage;

/// The part of its memory that a node may be filled to. `doctor` calls any more serious.
const FULLEST: f64 = 0.9;

/// What a whole cluster takes in a second, below which a few commands decide the figures.
const NEGLIGIBLE: Usage = Usage { microseconds: 200, bytes: 4 << 10 };

pub fn is_negligible(loads: &[u64], figure: fn(&Usage) -> u64, time: Duration) -> bool {
    loads.iter().map(|&load| load as f64).sum::<f64>() < figure(&NEGLIGIBLE) as f64 * time.as_secs_f64()
}

/// One slot's load over several equal times. A command's time includes any pause of the server, so one time
/// counts for at most twice the usual. A slot that is mostly idle has no usual load, and counts in full.
pub fn steady_sum(mut parts: Vec<u64>) -> u64 {
    parts.sort_unstable();
    let most =
        parts.get(parts.len() / 2).filter(|&&usual| usual > 0).map_or(u64::MAX, |it| it.saturating_mul(2));
    parts.into_iter().fold(0, |sum, part| sum.saturating_add(part.min(most)))
}

/// The bytes of keys that a node can still take.
pub fn room(used: u64, limit: u64) -> u64 {
    ((limit as f64 * FULLEST) as u64).saturating_sub(used)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_pause_does_not_make_a_slot_hot_and_a_rare_command_still_counts() {
        assert_eq!(steady_sum(vec![10, 11, 90_000, 9, 10]), 60);
        assert_eq!(steady_sum(vec![0, 0, 70, 0, 0]), 70);
    }
}
