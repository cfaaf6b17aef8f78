//! The benchmark behind `docs/performance.md`. Run it with `scripts/bench [ROW...] [--ours] [--runs N]`.

mod forming;
mod measure;
mod moving;
mod planning;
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

use measure::Bench;

fn main() {
    let mut bench = Bench::from_arguments();
    println!(
        "| Row | Tool | Seconds: median (all runs) | PING p99, ms | Server CPU, s | Tool CPU, s | Tool peak, MB |"
    );
    println!("|---|---|---|---|---|---|---|");
    moving::run(&mut bench);
    transfer::run(&mut bench);
    forming::run(&mut bench);
    planning::run(&mut bench);
}
