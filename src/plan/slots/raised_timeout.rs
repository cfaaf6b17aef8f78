//! The `cluster-node-timeout` under which a big key moves. All values are in milliseconds.
//!
//! A raised value tells the one that it replaced, so that `fix` can put that back after a kill: it is the
//! usual value plus 1, times a factor. Its last two digits are then that factor.

use std::time::Duration;

/// No product of these is a value that a person would choose.
const FACTORS: [u64; 4] = [13, 29, 59, 97];
/// The timeout that we reckon with where a node does not tell. Hardly any cluster has a lower one.
const LOWEST_LIKELY: u64 = 2000;

fn times(stall: Duration, margin: u64) -> u64 {
    u64::try_from(stall.as_millis()).unwrap_or(u64::MAX).saturating_mul(margin)
}

/// The timeout to set for a stall, or `None` if `usual` is ample. On a busy machine, a stall can last several
/// times as long as expected.
pub fn raised(usual: u64, stall: Duration) -> Option<u64> {
    let with = |factor: u64| usual.div_ceil(100).saturating_mul(100).saturating_add(1).saturating_mul(factor);
    let ample = FACTORS.into_iter().map(with).find(|&raised| raised >= times(stall, 16));
    (usual < times(stall, 8)).then(|| ample.unwrap_or(with(FACTORS[FACTORS.len() - 1])))
}

/// The value that `timeout` replaced, rounded up to 100 ms, if it is a raised one.
pub fn replaced_by(timeout: u64) -> Option<u64> {
    let factor =
        FACTORS.into_iter().find(|&factor| timeout % 100 == factor && timeout.is_multiple_of(factor))?;
    Some(timeout / factor - 1).filter(|&usual| usual > 0 && usual.is_multiple_of(100))
}

/// Whether a node with this timeout may take a stall for a failure. `None` is a timeout that is not known.
pub fn is_too_short(timeout: Option<u64>, stall: Duration) -> bool {
    timeout.unwrap_or(LOWEST_LIKELY) < times(stall, 2)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_a_stall_near_the_timeout_raises_it() {
        let [short, long] = [1800, 5000].map(Duration::from_millis);
        assert_eq!(
            [raised(15_000, short), raised(15_000, long), raised(3000, long)],
            [None, Some(195_013), Some(87_029)]
        );
        assert_eq!([Some(15_000), Some(3000), None].map(|it| is_too_short(it, short)), [false, true, true]);
    }

    proptest! {
        #[test]
        fn a_raised_value_tells_the_usual_one_and_a_round_one_is_not_raised(usual in 1u64..100_000, stall in 1u64..1_000_000) {
            if let Some(raised) = raised(usual, Duration::from_millis(stall)) {
                prop_assert!(raised > usual);
                prop_assert_eq!(replaced_by(raised), Some(usual.div_ceil(100) * 100));
            }
            prop_assert_eq!(replaced_by(usual * 5), None);
        }
    }
}
