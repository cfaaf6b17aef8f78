//! Failover and drain, under a writing client.

use std::time::Instant;

use testbed::{Cluster, Role, eventually};

use crate::clients::with_writer;
use crate::measure::{OURS, Sample, Tool, time};
use crate::moving::{MILLION, setup};
use crate::table::Bench;

const BARE: Tool = Tool::Other("CLUSTER FAILOVER");
const QUARTERS: [&str; 4] = ["0-4095", "4096-8191", "8192-12287", "12288-16383"];

pub fn run(bench: &mut Bench) {
    bench.row("failover", &[OURS, BARE], failover);
    bench.row("drain", &[OURS], drain);
}

fn filled(cluster: Cluster) -> Cluster {
    cluster.fill(MILLION, 100);
    cluster.await_replication();
    cluster
}

fn failover(tool: Tool) -> Sample {
    let cluster = filled(Cluster::replicated(&setup(None)));
    let replica = &cluster[3];
    let sample = with_writer(&cluster, MILLION, || {
        if tool != BARE {
            return time(
                tool.program(&format!("failover {} {} --cluster-yes", cluster.entry(), replica.id())),
                &cluster.servers,
            );
        }
        let started = Instant::now();
        replica.run("cluster failover");
        eventually("the replica is elected", || replica.master().is_none());
        Sample { seconds: started.elapsed().as_secs_f64(), ..Sample::default() }
    });
    cluster.await_health();
    assert_eq!(replica.slots(), "0-5460");
    cluster.assert_filled(MILLION, 100);
    sample
}

/// Removes the last of four masters. Its replica stays, and follows another.
fn drain(tool: Tool) -> Sample {
    let roles = [QUARTERS.map(Role::Master), [0, 1, 2, 3].map(Role::ReplicaOf)].concat();
    let mut cluster = filled(Cluster::start(&setup(None), &roles));
    let arguments = format!("del-node {} {} --cluster-drain --cluster-yes", cluster.entry(), cluster[3].id());
    let sample = with_writer(&cluster, MILLION, || time(tool.program(&arguments), &cluster.servers));
    cluster.servers.remove(3);
    cluster.await_health();
    cluster.assert_filled(MILLION, 100);
    sample
}
