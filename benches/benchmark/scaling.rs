//! Rebalance, onto masters that are still empty.

use std::collections::HashMap;
use std::time::Duration;

use testbed::{Client, Cluster, Gate, PATIENCE, Role, THIRDS, key_in};

use crate::clients::with_bystander;
use crate::measure::{OURS, REDIS_CLI, REDIS_CLI_1000, Sample, Tool, time};
use crate::moving::{MILLION, setup};
use crate::table::Bench;

const EMPTY: Role = Role::Master("");
/// Among the first that a rebalance takes from the first master, unless it looks at the keys.
const BIG_KEY_SLOT: usize = 10;
const BIG_KEY_FIELDS: usize = 2 * MILLION;

pub fn run(bench: &mut Bench) {
    let six = |flavour| Cluster::thirds(&setup(flavour), &[EMPTY; 3]);
    let four = || Cluster::thirds(&setup(None), &[EMPTY]);
    let distant = || {
        let roles = [&THIRDS[..], &[EMPTY]].concat();
        Cluster::proxied(&setup(None), &roles, Duration::from_millis(1), &Gate::default())
    };

    bench.row("rebalance", &[OURS, REDIS_CLI, REDIS_CLI_1000], |tool| scale_out(tool, &six(None)));
    bench.row("rebalance-redis-8", &[OURS, REDIS_CLI], |tool| scale_out(tool, &six(Some("redis-8.10"))));
    bench.row("rebalance-big-key", &[OURS, REDIS_CLI], |tool| scale_out_past_big_key(tool, &four()));
    bench.row("scale-out", &[OURS, REDIS_CLI], |tool| scale_out(tool, &four()));
    bench.row("scale-out-1ms", &[OURS, REDIS_CLI], |tool| scale_out(tool, &distant()));
}

fn scale_out(tool: Tool, cluster: &Cluster) -> Sample {
    cluster.fill(MILLION, 100);
    let sample = rebalance(tool, cluster);
    cluster.assert_filled(MILLION, 100);
    sample
}

fn scale_out_past_big_key(tool: Tool, cluster: &Cluster) -> Sample {
    cluster.fill(MILLION, 100);
    let (key, mut connection) = (key_in(BIG_KEY_SLOT, "big"), cluster[0].connect());
    let fields: Vec<(usize, usize)> = (0..BIG_KEY_FIELDS).map(|field| (field, field)).collect();
    for chunk in fields.chunks(10_000) {
        redis::cmd("HSET").arg(&key).arg(chunk).exec(&mut connection).unwrap();
    }
    let sample = rebalance(tool, cluster);
    let mut client = Client::new(cluster, PATIENCE);
    assert!(client.get::<HashMap<usize, usize>>(&format!("hgetall {key}")) == HashMap::from_iter(fields));
    client.get::<()>(&format!("unlink {key}"));
    cluster.assert_filled(MILLION, 100);
    sample
}

fn rebalance(tool: Tool, cluster: &Cluster) -> Sample {
    let program = tool.program(&format!("rebalance {} --cluster-use-empty-masters", cluster.entry()));
    let sample = with_bystander(&cluster[0], || time(program, &cluster.servers));
    cluster.await_health();
    let even = 16384_usize.div_ceil(cluster.servers.len());
    assert!(cluster.slot_counts().iter().all(|slots| slots.abs_diff(even) <= 2));
    sample
}
