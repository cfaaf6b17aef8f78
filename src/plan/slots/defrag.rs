//! Gives each master one range, in the order and with the borders that leave most slots in place.

use super::moves::Move;
use super::rebalance::{self, Goal, NoWeight};
use crate::plan::Holding;
use crate::topology::{NodeId, Slot, SlotSet};

/// The best order is found among all 2^N subsets up to here; beyond, a good one is improved on.
const MOST_MASTERS_SEARCHED: usize = 16;

struct RangeOwner<'a> {
    master: &'a Holding,
    size: usize,
    share: i64,
    /// The master's slots in order, to count those within a range quickly.
    slots: Vec<usize>,
}

impl RangeOwner<'_> {
    fn keeps(&self, start: usize, size: usize) -> usize {
        let below = |end| self.slots.partition_point(|&slot| slot < end);
        below(start + size) - below(start)
    }
}

/// Plans the moves that leave one range for each master. Sizes are those that a plain rebalance would leave,
/// give or take its threshold.
pub fn plan(masters: &[Holding], goal: &Goal) -> Result<Vec<Move>, NoWeight> {
    let balancing = rebalance::plan(masters, goal)?.map(|plan| plan.moves).unwrap_or_default();
    let count = |chosen: &dyn Fn(&Move) -> bool| -> usize {
        balancing.iter().filter(|step| chosen(step)).map(|step| step.slots.len()).sum()
    };
    let involved = masters.iter().filter(|master| goal.involves(master));
    let owners = involved.zip(goal.shares(masters)?.1).map(|(master, share)| RangeOwner {
        master,
        size: master.slots.len() + count(&|step| step.target == master.id)
            - count(&|step| step.source == master.id),
        share,
        slots: master.slots.iter().map(Slot::index).collect(),
    });
    let owners: Vec<RangeOwner> = owners.filter(|owner| owner.size > 0).collect();
    let mut row = if owners.len() <= MOST_MASTERS_SEARCHED { best_order(owners) } else { good_order(owners) };
    while goal.threshold > 0.0 && shift_borders(&mut row, goal) {}

    let mut free = SlotSet::all();
    let mut moves = Vec::new();
    for owner in &row {
        moves.extend(super::scale::hand_to(masters, owner.master.id, &free.take_lowest(owner.size)));
    }
    let start_of = |position: usize| row[..position].iter().map(|owner| owner.size).sum();
    let displaced =
        row.iter().enumerate().filter(|&(position, owner)| owner.keeps(start_of(position), owner.size) == 0);
    Ok(give_last_slots_last(moves, displaced.map(|(_, owner)| owner.master.id)))
}

fn best_order(owners: Vec<RangeOwner>) -> Vec<RangeOwner> {
    // For each subset placed at the front: its length, the most that it keeps, and who then comes last.
    let mut best = vec![(0, 0, 0); 1 << owners.len()];
    for subset in 1..best.len() {
        let choices =
            owners.iter().enumerate().filter(|(last, _)| subset >> last & 1 == 1).map(|(last, owner)| {
                let (start, kept, _) = best[subset ^ 1 << last];
                (start + owner.size, kept + owner.keeps(start, owner.size), last)
            });
        best[subset] = choices.max().unwrap_or_default();
    }
    let mut owners: Vec<Option<RangeOwner>> = owners.into_iter().map(Some).collect();
    let (mut subset, mut row) = (best.len() - 1, Vec::new());
    while subset != 0 {
        let (_, _, last) = best[subset];
        row.extend(owners[last].take());
        subset ^= 1 << last;
    }
    row.reverse();
    row
}

/// Orders the masters. By median slot, then with neighbours swapped for as long as that keeps more.
fn good_order(mut row: Vec<RangeOwner>) -> Vec<RangeOwner> {
    row.sort_by_key(|owner| owner.slots.get(owner.slots.len() / 2).copied());
    let mut improved = true;
    while std::mem::take(&mut improved) {
        let mut start = 0;
        for second in 1..row.len() {
            let kept =
                |a: &RangeOwner, b: &RangeOwner| a.keeps(start, a.size) + b.keeps(start + a.size, b.size);
            if kept(&row[second], &row[second - 1]) > kept(&row[second - 1], &row[second]) {
                row.swap(second - 1, second);
                improved = true;
            }
            start += row[second - 1].size;
        }
    }
    row
}

/// Puts each border where most slots stay, within the threshold. Returns whether any moved.
fn shift_borders(row: &mut [RangeOwner], goal: &Goal) -> bool {
    let (mut start, mut has_shifted) = (0, false);
    for second in 1..row.len() {
        let (a, b) = (&row[second - 1], &row[second]);
        let both = a.size + b.size;
        let kept = |size: usize| a.keeps(start, size) + b.keeps(start + size, both - size);
        let allowed =
            (1..both).filter(|&size| !goal.rejects(a.share, size) && !goal.rejects(b.share, both - size));
        if let Some(size) = allowed.max_by_key(|&size| kept(size)).filter(|&size| kept(size) > kept(a.size)) {
            (row[second - 1].size, row[second].size, has_shifted) = (size, both - size, true);
        }
        start += row[second - 1].size;
    }
    has_shifted
}

/// Orders the moves so that no master is ever empty. A master that keeps none of its slots holds one back
/// until it has others; see [`super::moves::phases`].
fn give_last_slots_last(mut moves: Vec<Move>, displaced: impl Iterator<Item = NodeId>) -> Vec<Move> {
    let hold_back = |id| {
        let step = moves.iter_mut().filter(|step| step.source == id).max_by_key(|step| step.slots.len())?;
        Some(Move { slots: step.slots.take_lowest(1), ..*step })
    };
    let mut held: Vec<Move> = displaced.filter_map(hold_back).collect();
    moves.retain(|step| !step.slots.is_empty());
    while !held.is_empty() {
        let has_received = |last: &Move| moves.iter().any(|step| step.target == last.source);
        moves.push(held.remove(held.iter().position(has_received).unwrap_or(0)));
    }
    moves
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;

    use super::*;
    use crate::plan::Arithmetic;
    use crate::plan::slots::moves;
    use crate::plan::testing::{apply, holdings};
    use crate::topology::SLOT_COUNT;
    use crate::topology::testing::numbered_id;

    fn goal(threshold: f64) -> Goal {
        Goal { weights: HashMap::new(), use_empty_masters: false, threshold, arithmetic: Arithmetic::C }
    }

    /// Equal pieces, dealt to the masters that `owners` names.
    fn scattered(owners: &[usize]) -> Vec<Holding> {
        let pieces = holdings(&vec![SLOT_COUNT / owners.len(); owners.len()]);
        let of = |number| {
            pieces
                .iter()
                .zip(owners)
                .filter(|&(_, &owner)| owner == number)
                .map(|(piece, _)| &piece.slots)
                .collect()
        };
        (0..=*owners.iter().max().unwrap())
            .map(|number| Holding { id: numbered_id(number), slots: of(number) })
            .collect()
    }

    fn moved(moves: &[Move]) -> usize {
        moves.iter().map(|step| step.slots.len()).sum()
    }

    #[test]
    fn a_few_stray_slots_go_to_their_neighbour_and_nothing_else_moves() {
        let mut masters = holdings(&[5461, 5462, 5461]);
        let stray =
            Move { source: numbered_id(0), target: numbered_id(2), slots: "100-119".parse().unwrap() };
        apply(&mut masters, std::slice::from_ref(&stray));
        assert_eq!(
            plan(&masters, &goal(2.0)),
            Ok(vec![Move { source: stray.target, target: stray.source, ..stray }])
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn each_master_ends_with_one_range_and_is_never_empty(
            owners in (2usize..24).prop_flat_map(|masters| proptest::collection::vec(0..masters, 32)),
            threshold in prop_oneof![Just(0.0), Just(2.0), Just(30.0)],
        ) {
            let mut masters = scattered(&owners);
            masters.retain(|master| !master.slots.is_empty());
            let moves = plan(&masters, &goal(threshold)).unwrap();
            for phase in moves::phases(&moves) {
                apply(&mut masters, &phase.iter().map(|&step| moves[step].clone()).collect::<Vec<_>>());
                prop_assert!(masters.iter().all(|master| !master.slots.is_empty()));
            }
            prop_assert!(masters.iter().all(|master| master.slots.ranges().count() == 1));
            prop_assert_eq!(plan(&masters, &goal(threshold)), Ok(Vec::new()));
        }

        #[test]
        fn no_order_of_four_masters_moves_fewer_slots(owners in Just([0, 1, 2, 3].repeat(4)).prop_shuffle()) {
            let masters = scattered(&owners);
            let orders = (0..256usize).map(|code| [0, 2, 4, 6].map(|shift| code >> shift & 3));
            let cost = |order: [usize; 4]| owners.iter().enumerate().filter(|&(piece, &owner)| order[piece / 4] != owner).count();
            let fewest = orders.filter(|order| (0..4).all(|master| order.contains(&master))).map(cost).min().unwrap();
            prop_assert_eq!(moved(&plan(&masters, &goal(0.0)).unwrap()), fewest * 1024);
        }
    }
}
