//! Create and check, on many nodes.

use std::time::{Duration, Instant};

use testbed::{Cluster, PATIENCE};

use crate::measure::{OURS, REDIS_CLI, Sample, Tool, time};
use crate::moving::setup;
use crate::table::Bench;

pub fn run(bench: &mut Bench) {
    bench.row("create-30", &[OURS, REDIS_CLI], |tool| create(tool, 30).1);
    let mut last = None;
    bench.row("create-100", &[OURS], |tool| {
        last = None;
        let (cluster, sample) = create(tool, 100);
        last = Some(cluster);
        sample
    });
    bench.row("check-100", &[OURS, REDIS_CLI], |tool| {
        let cluster = last.get_or_insert_with(|| create(OURS, 100).0);
        cluster.await_health();
        time(tool.program(&format!("check {}", cluster.entry())), &[])
    });
}

/// Until all nodes serve and agree, which may be well after the tool has returned.
fn create(tool: Tool, nodes: usize) -> (Cluster, Sample) {
    let cluster = Cluster::of(setup(None).start_many(nodes));
    // A node that has just started would add a delay of its own, of up to 2 s.
    std::thread::sleep(Duration::from_secs(3));
    let started = Instant::now();
    let mut sample = time(
        tool.program(&format!("create {} --cluster-replicas 1 --cluster-yes", cluster.addresses())),
        &cluster.servers,
    );
    while !(cluster.agrees()
        && cluster.servers.iter().all(|server| server.field("cluster info", "cluster_state") == "ok"))
    {
        assert!(started.elapsed() < PATIENCE);
        std::thread::sleep(Duration::from_millis(100));
        sample.seconds = started.elapsed().as_secs_f64();
    }
    assert_eq!(cluster.masters().count(), nodes / 2);
    (cluster, sample)
}
