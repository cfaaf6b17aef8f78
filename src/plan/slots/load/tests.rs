use proptest::prelude::*;

use super::*;
use crate::plan::Arithmetic;
use crate::plan::testing::{any_cluster, apply, holdings};
use crate::topology::testing::numbered_id;

fn goal(weights: &[(usize, f64)]) -> Goal {
    let weights: HashMap<_, _> =
        weights.iter().map(|&(number, weight)| (numbered_id(number), weight)).collect();
    Goal { weights, use_empty_masters: true, threshold: 2.0, arithmetic: Arithmetic::C }
}

#[test]
fn a_slot_above_every_share_is_named_and_stays_while_the_rest_is_divided() {
    let mut loads = vec![1; SLOT_COUNT];
    loads[7] = 100_000;
    let plan = plan(&holdings(&[5461, 5462, 5461]), &loads, None, &goal(&[])).unwrap();
    assert_eq!(plan.too_large, [(Slot::new(7).unwrap(), 100_000)]);
    assert!(plan.loads[0].after <= 100_001 && plan.loads[1].after.abs_diff(plan.loads[2].after) <= 1);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn small_slots_are_balanced_by_moving_only_the_surplus(
        mut masters in any_cluster(8),
        loads in proptest::collection::vec(0u64..20, SLOT_COUNT),
        first_weight in prop_oneof![Just(0.0), Just(1.0), Just(3.0)],
    ) {
        let goal = goal(&[(0, first_weight)]);
        let planned = plan(&masters, &loads, None, &goal).unwrap();
        let per_weight = loads.iter().sum::<u64>() as f64 / goal.shares(&masters).unwrap().0;
        let shares: Vec<f64> = masters.iter().map(|master| per_weight * goal.weight_of(master)).collect();
        let surplus: f64 = planned.loads.iter().zip(&shares).map(|(load, share)| (load.before as f64 - share).max(0.0)).sum();
        let moved: u64 = planned.moves.iter().flat_map(|step| step.slots.iter()).map(|slot| loads[slot.index()]).sum();
        prop_assert!(moved as f64 <= surplus + 200.0);
        prop_assert!(planned.loads.iter().zip(&shares).all(|(load, share)| (load.after as f64 - share).abs() <= share * 0.02));
        prop_assert!(planned.moves.iter().map(|step| step.slots.ranges().count()).sum::<usize>() < 400);
        apply(&mut masters, &planned.moves);
        prop_assert_eq!(masters[0].slots.is_empty(), first_weight == 0.0);
    }

    #[test]
    fn no_master_gets_more_than_fits_and_the_others_take_what_it_cannot(
        traffic in proptest::collection::vec((0u64..20, 1u64..100), 4096), room in 0u64..120_000,
    ) {
        let mut masters = holdings(&[4096; 4]);
        let (mut loads, mut bytes): (Vec<u64>, Vec<u64>) = traffic.into_iter().unzip();
        loads.resize(SLOT_COUNT, 0);
        bytes.resize(SLOT_COUNT, 50);
        let memory = Memory { bytes, room: HashMap::from([(numbered_id(1), room)]) };
        let planned = plan(&masters, &loads, Some(&memory), &goal(&[])).unwrap();
        apply(&mut masters, &planned.moves);
        let moved = || planned.moves.iter().flat_map(|step| step.slots.iter().map(|slot| (step.target, slot.index())));
        let arriving: u64 = moved().filter(|&(target, _)| target == numbered_id(1)).map(|(_, slot)| memory.bytes[slot]).sum();
        prop_assert!(arriving <= room && moved().all(|(_, slot)| loads[slot] > 0));
        let after = [0, 2, 3].map(|master| planned.loads[master].after as f64);
        prop_assert!(after.iter().all(|load| load / (after.iter().sum::<f64>() / 3.0) < 1.04), "{after:?}");
        prop_assert!(planned.too_large.is_empty() && (planned.out_of_memory.is_empty() || room < 70_000));
    }

    #[test]
    fn lumpy_loads_empty_no_master_and_settle_in_one_run(
        mut masters in any_cluster(8),
        lumps in proptest::collection::vec((0..SLOT_COUNT, 1u64..1_000_000), 1..40),
    ) {
        let mut loads = vec![0; SLOT_COUNT];
        lumps.into_iter().for_each(|(slot, load)| loads[slot] = load);
        let (before, planned) = (masters.clone(), plan(&masters, &loads, None, &goal(&[])).unwrap());
        apply(&mut masters, &planned.moves);
        prop_assert!(before.iter().zip(&masters).all(|(old, new)| old.slots.is_empty() || !(&old.slots & &new.slots).is_empty()));
        prop_assert!(planned.loads.iter().map(|load| load.after).max() <= planned.loads.iter().map(|load| load.before).max());
        prop_assert_eq!(plan(&masters, &loads, None, &goal(&[])).unwrap().moves, []);
    }
}
