//! Data in and out.

use testbed::{Cluster, THIRDS};

use crate::measure::{Bench, OURS, REDIS_CLI, Sample, Tool, time};
use crate::moving::setup;

pub fn run(bench: &mut Bench) {
    bench.row("import", &[OURS, REDIS_CLI], |tool| import(tool, 200_000));
}

fn import(tool: Tool, keys: usize) -> Sample {
    let mut cluster = Cluster::start(&setup(None), &THIRDS);
    let source = setup(None).standalone().start();
    source.fill(&Vec::from_iter(0..keys), 100);
    let program = tool.program(&format!("import {} --cluster-from {}", cluster.entry(), source.address()));
    cluster.servers.push(source);
    let sample = time(program, &cluster.servers);
    assert_eq!(cluster.servers.pop().unwrap().key_count(), 0);
    cluster.assert_filled(keys, 100);
    sample
}
