//! The planners, for more masters than one machine can run.

use std::collections::HashMap;
use std::time::Instant;

use redis_trib::planners::rebalance::{self, Goal};
use redis_trib::planners::{Arithmetic, Holding, Place, SlotSet, coverage, layout, moves, reshard};

use crate::measure::{Sample, Tool};
use crate::table::Bench;

const MASTERS: usize = 1000;

pub fn run(bench: &mut Bench) {
    bench.row(
        "plan-1000",
        &[Tool::Other("create, rebalance, reshard and fix's coverage, one after another")],
        |_| {
            let started = Instant::now();
            plan_everything();
            Sample { seconds: started.elapsed().as_secs_f64(), ..Sample::default() }
        },
    );
}

fn plan_everything() {
    let places: Vec<Place> =
        (0..2 * MASTERS).map(|node| Place { host: format!("host{}", node % 7 % 4), zone: None }).collect();
    let layout = layout::plan(&places, 1, Arithmetic::C).unwrap();
    let holding =
        |(node, slots): (usize, SlotSet)| Holding { id: format!("{node:040x}").parse().unwrap(), slots };
    let masters: Vec<Holding> = layout.masters.into_iter().map(holding).collect();
    assert_eq!(masters.len(), MASTERS);

    let weights: HashMap<_, _> = masters.iter().step_by(2).map(|master| (master.id, 3.0)).collect();
    let goal = Goal { weights, use_empty_masters: true, threshold: 2.0, arithmetic: Arithmetic::C };
    assert_eq!(moves::phases(&rebalance::plan(&masters, &goal).unwrap().unwrap().moves).len(), 1);
    assert!(reshard::plan(&masters[1..], masters[0].id, 8000, Arithmetic::C).is_ok());

    let (lost, kept) = masters.split_at(MASTERS / 4);
    let uncovered =
        lost.iter().flat_map(|master| master.slots.iter()).map(|slot| (slot, Vec::new())).collect();
    assert_eq!(coverage::plan(kept, &uncovered, |_, _| false).len(), 1);
}
