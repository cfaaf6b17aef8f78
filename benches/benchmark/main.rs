//! The benchmark behind `docs/performance.md`. Run it with `scripts/bench`.

mod clients;
mod forming;
mod libraries;
mod measure;
mod moving;
mod planning;
mod roles;
mod scaling;
mod steal;
mod table;
mod transfer;

#[allow(unused, reason = "the planners need it")]
#[path = "../../src/error/mod.rs"]
mod error;
#[allow(unused, reason = "only the planners are timed")]
#[path = "../../src/plan/mod.rs"]
mod plan;
#[allow(unused, reason = "the planners need it")]
#[path = "../../src/topology/mod.rs"]
mod topology;

use table::{Bench, HEADER};

fn main() {
    let mut bench = Bench::from_arguments();
    println!("{HEADER}");
    moving::run(&mut bench);
    scaling::run(&mut bench);
    roles::run(&mut bench);
    transfer::run(&mut bench);
    forming::run(&mut bench);
    planning::run(&mut bench);
}
