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
