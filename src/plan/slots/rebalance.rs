//! Evens out slot counts by weight, with the originals' rounding and pairing.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::moves::Move;
use crate::plan::{Arithmetic, Holding};
use crate::topology::{NodeId, SLOT_COUNT};

pub struct Goal {
    /// A master that is not named weighs 1.
    pub weights: HashMap<NodeId, f64>,
    pub use_empty_masters: bool,
    /// In percent. 0 asks for exact balance.
    pub threshold: f64,
    pub arithmetic: Arithmetic,
}

#[derive(Debug)]
pub struct Rebalance {
    pub total_weight: f64,
    pub has_given_weights: bool,
    /// Slots above each node's share, lowest first.
    pub balances: Vec<(NodeId, i64)>,
    pub moves: Vec<Move>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct NoWeight;

struct Share {
    master: Holding,
    weight: f64,
    expected: i64,
    balance: i64,
}

impl Goal {
    pub fn weight_of(&self, master: &Holding) -> f64 {
        self.arithmetic.narrow(self.weights.get(&master.id).copied().unwrap_or(1.0))
    }

    pub fn involves(&self, master: &Holding) -> bool {
        self.use_empty_masters || !master.slots.is_empty()
    }

    /// Whether a master with `owned` slots is too far from its `expected` share.
    pub(super) fn rejects(&self, expected: i64, owned: usize) -> bool {
        match (owned, self.arithmetic) {
            (0, Arithmetic::Ruby) => expected > 0,
            (0, Arithmetic::C) => expected > 1,
            (owned, arithmetic) => {
                let error = (100.0 - 100.0 * expected as f64 / owned as f64).abs();
                arithmetic.narrow(error) > arithmetic.narrow(self.threshold)
            }
        }
    }

    /// The total weight of the involved masters, and each one's share of the slots, rounded down.
    pub(super) fn shares(&self, masters: &[Holding]) -> Result<(f64, Vec<i64>), NoWeight> {
        let narrow = |value| self.arithmetic.narrow(value);
        let weights =
            || masters.iter().filter(|master| self.involves(master)).map(|master| self.weight_of(master));
        let total_weight = weights().fold(0.0, |total, weight| narrow(total + weight));
        if total_weight <= 0.0 {
            return Err(NoWeight);
        }
        let slots_per_weight = narrow(SLOT_COUNT as f64 / total_weight);
        Ok((total_weight, weights().map(|weight| narrow(slots_per_weight * weight) as i64).collect()))
    }
}

/// Plans the moves that even out the slot counts. `None` when every master is within the threshold.
pub fn plan(masters: &[Holding], goal: &Goal) -> Result<Option<Rebalance>, NoWeight> {
    let involved = || masters.iter().filter(|master| goal.involves(master));
    let (total_weight, expected) = goal.shares(masters)?;
    let share = |(master, expected): (&Holding, i64)| Share {
        master: master.clone(),
        weight: goal.weight_of(master),
        expected,
        balance: master.slots.len() as i64 - expected,
    };
    let mut shares: Vec<Share> = involved().zip(expected).map(share).collect();
    if goal.threshold > 0.0 {
        if !shares.iter().any(|share| goal.rejects(share.expected, share.master.slots.len())) {
            return Ok(None);
        }
        give_remainder_to_receivers(&mut shares, goal.arithmetic);
    }
    leave_remainder_in_place(&mut shares);

    shares.sort_by_key(|share| share.balance);
    let balances = shares.iter().map(|share| (share.master.id, share.balance)).collect();
    let moves = pair_up(&mut shares);
    let has_given_weights = involved().any(|master| goal.weights.contains_key(&master.id));
    Ok((!moves.is_empty()).then_some(Rebalance { total_weight, has_given_weights, balances, moves }))
}

/// How many slots have no place yet. Shares are rounded down, which leaves a few slots without a place.
fn remainder(shares: &[Share]) -> usize {
    shares.iter().map(|share| share.balance).sum::<i64>().try_into().unwrap_or(0)
}

fn deal(shares: &mut [Share], takers: &[usize]) {
    for &taker in takers.iter().cycle().take(remainder(shares)) {
        shares[taker].balance -= 1;
    }
}

/// The originals' rule, except that a weight of 0 never gets a slot.
fn give_remainder_to_receivers(shares: &mut [Share], arithmetic: Arithmetic) {
    let highest_balance = match arithmetic {
        Arithmetic::Ruby => -1,
        Arithmetic::C => 0,
    };
    let takes =
        |&position: &usize| shares[position].weight > 0.0 && shares[position].balance <= highest_balance;
    let takers: Vec<usize> = (0..shares.len()).filter(takes).collect();
    deal(shares, &takers);
}

/// One slot each for the fullest nodes, so that a second run finds nothing to move.
fn leave_remainder_in_place(shares: &mut [Share]) {
    let mut takers: Vec<usize> =
        (0..shares.len()).filter(|&position| shares[position].weight > 0.0).collect();
    takers.sort_by_key(|&position| Reverse(shares[position].balance));
    deal(shares, &takers);
}

/// Serves the neediest from the fullest, working inwards.
fn pair_up(mut shares: &mut [Share]) -> Vec<Move> {
    let mut moves = Vec::new();
    while let [receiver, .., giver] = shares {
        let count = (-receiver.balance).min(giver.balance).max(0);
        if count > 0 {
            let slots = giver.master.slots.take_lowest(count as usize);
            moves.push(Move { source: giver.master.id, target: receiver.master.id, slots });
        }
        receiver.balance += count;
        giver.balance -= count;
        let (start, cut) = (usize::from(receiver.balance >= 0), usize::from(giver.balance <= 0));
        let end = shares.len() - cut;
        shares = &mut shares[start..end];
    }
    moves
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::testing::{any_arithmetic, any_cluster, apply, holdings};
    use crate::topology::testing::numbered_id;

    fn goal(weights: &[f64], threshold: f64, arithmetic: Arithmetic) -> Goal {
        let weights =
            weights.iter().enumerate().map(|(number, &weight)| (numbered_id(number), weight)).collect();
        Goal { weights, use_empty_masters: true, threshold, arithmetic }
    }

    fn counts(sizes: &[usize], goal: &Goal) -> Vec<usize> {
        let planned = plan(&holdings(sizes), goal).unwrap();
        planned.iter().flat_map(|planned| &planned.moves).map(|step| step.slots.len()).collect()
    }

    #[test]
    fn each_original_places_the_remainder_its_own_way() {
        assert_eq!(counts(&[5701, 5461, 5222], &goal(&[], 2.0, Arithmetic::Ruby)), [240]);
        assert_eq!(counts(&[5701, 5461, 5222], &goal(&[], 2.0, Arithmetic::C)), [239, 1]);
    }

    #[test]
    fn weights_give_the_recorded_plan() {
        for arithmetic in [Arithmetic::Ruby, Arithmetic::C] {
            assert_eq!(counts(&[5461, 5462, 5461], &goal(&[2.0, 0.5], 2.0, arithmetic)), [3122, 780]);
        }
    }

    #[test]
    fn a_remainder_without_a_receiver_stays() {
        assert!(counts(&[5461, 5462, 5461], &goal(&[], 0.001, Arithmetic::Ruby)).is_empty());
    }

    #[test]
    fn all_zero_weights_are_refused() {
        assert_eq!(
            plan(&holdings(&[16384, 0]), &goal(&[0.0, 0.0], 2.0, Arithmetic::C)).unwrap_err(),
            NoWeight
        );
    }

    proptest! {
        #[test]
        fn planning_again_finds_nothing(
            mut masters in any_cluster(8),
            weights in proptest::collection::vec(prop_oneof![Just(0.0), 0.5..2.0], 0..8),
            threshold in prop_oneof![Just(0.0), 2.0..20.0],
            arithmetic in any_arithmetic(),
        ) {
            let goal = goal(&weights, threshold, arithmetic);
            if let Ok(Some(planned)) = plan(&masters, &goal) {
                apply(&mut masters, &planned.moves);
                prop_assert!(plan(&masters, &goal).unwrap().is_none());
                prop_assert_eq!(crate::plan::slots::moves::phases(&planned.moves).len(), 1);
                prop_assert!(masters.iter().zip(&weights).all(|(master, &weight)| weight > 0.0 || master.slots.is_empty()));
            }
        }

        #[test]
        fn a_threshold_of_zero_balances_to_one_slot(mut masters in any_cluster(200), arithmetic in any_arithmetic()) {
            if let Some(planned) = plan(&masters, &goal(&[], 0.0, arithmetic)).unwrap() {
                apply(&mut masters, &planned.moves);
            }
            let sizes = || masters.iter().map(|master| master.slots.len());
            prop_assert!(sizes().max().unwrap() - sizes().min().unwrap() <= 1);
        }
    }
}
