//! Which slots a reshard takes from which source.

use std::cmp::Reverse;

use super::moves::Move;
use crate::plan::{Arithmetic, Holding};
use crate::topology::NodeId;

#[derive(Debug, PartialEq, Eq)]
pub struct TooFewSlots {
    pub owned: usize,
}

/// Plans a reshard. Each source gives its lowest slots, in proportion to what it owns.
pub fn plan(
    sources: &[Holding],
    target: NodeId,
    count: usize,
    arithmetic: Arithmetic,
) -> Result<Vec<Move>, TooFewSlots> {
    let owned: usize = sources.iter().map(|source| source.slots.len()).sum();
    if count > owned {
        return Err(TooFewSlots { owned });
    }
    let mut sources = sources.to_vec();
    sources.sort_by_key(|source| Reverse(source.slots.len()));

    let fraction = arithmetic.narrow(count as f64 / owned as f64);
    let mut left = count;
    let mut quotas = Vec::new();
    for (rank, source) in sources.iter().enumerate() {
        let share = arithmetic.narrow(fraction * source.slots.len() as f64);
        let rounded = if rank == 0 { share.ceil() } else { share.floor() };
        let quota = (rounded as usize).min(source.slots.len()).min(left);
        left -= quota;
        quotas.push(quota);
    }
    // The originals stop here, short of the count. Those rounded down make up for it first.
    for rank in (0..sources.len()).cycle().skip(1) {
        if left == 0 {
            break;
        }
        if quotas[rank] < sources[rank].slots.len() {
            quotas[rank] += 1;
            left -= 1;
        }
    }

    let givers = sources.into_iter().zip(quotas).filter(|&(_, quota)| quota > 0);
    Ok(givers
        .map(|(mut source, quota)| Move { source: source.id, target, slots: source.slots.take_lowest(quota) })
        .collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::testing::{any_arithmetic, any_cluster, apply, holdings};
    use crate::topology::testing::id;

    fn table(count: usize) -> Vec<String> {
        let moves = plan(&holdings(&[5461, 5462, 5461]), id('d'), count, Arithmetic::C).unwrap();
        moves.iter().map(|step| step.slots.to_string()).collect()
    }

    #[test]
    fn the_largest_source_goes_first_and_rounds_up() {
        assert_eq!(table(1000), ["5461-5794", "0-332", "10923-11255"]);
    }

    #[test]
    fn rounding_does_not_shorten_the_plan() {
        assert_eq!(table(11), ["5461-5464", "0-3", "10923-10925"]);
    }

    proptest! {
        #[test]
        fn exactly_the_count_moves(mut masters in any_cluster(12), count in 1usize..=16384, arithmetic in any_arithmetic()) {
            let (target, sources) = masters.split_first().unwrap();
            let before = target.slots.len();
            match plan(sources, target.id, count, arithmetic) {
                Ok(moves) => {
                    apply(&mut masters, &moves);
                    prop_assert_eq!(masters[0].slots.len(), before + count);
                }
                Err(TooFewSlots { owned }) => prop_assert!(owned == 16384 - before && owned < count),
            }
        }
    }
}
