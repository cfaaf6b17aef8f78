//! Reshard and rebalance.

use std::time::{Duration, Instant};

use testbed::{Cluster, Flavour, Gate, PATIENCE, Role, Setup, THIRDS};

use crate::measure::{Bench, OURS, REDIS_CLI, REDIS_CLI_1000, Sample, Tool, time, with_bystander};

pub const MILLION: usize = 1_000_000;
const BARE: Tool = Tool::Other("CLUSTER MIGRATESLOTS");
const BY_KEYS: Tool = Tool::Ours("--cluster-engine keys");
const ALL: [Tool; 3] = [OURS, REDIS_CLI, REDIS_CLI_1000];

pub fn setup(flavour: Option<&str>) -> Setup {
    Setup::plain(flavour.map_or_else(Flavour::under_test, Flavour::named)).with("repl-diskless-sync-delay 0")
}

pub fn run(bench: &mut Bench) {
    let three = |flavour| Cluster::start(&setup(flavour), &THIRDS);
    let replicated = |flavour| Cluster::replicated(&setup(flavour));
    let distant = || Cluster::proxied(&setup(None), &THIRDS, Duration::from_millis(2), &Gate::default());

    bench.row("reshard", &ALL, |tool| reshard(tool, &three(None), MILLION, 100));
    bench.row("reshard-empty", &[OURS, REDIS_CLI], |tool| reshard(tool, &three(None), 0, 100));
    bench.row("reshard-replicas", &[OURS, REDIS_CLI], |tool| reshard(tool, &replicated(None), MILLION, 100));
    bench.row("reshard-16kb", &[OURS, REDIS_CLI], |tool| reshard(tool, &three(None), MILLION / 20, 16 << 10));
    bench.row("reshard-10m", &[OURS], |tool| reshard(tool, &three(None), 10 * MILLION, 100));
    bench.row("rebalance", &ALL, |tool| rebalance(tool, None));
    bench.row("rebalance-redis-8", &[OURS, REDIS_CLI], |tool| rebalance(tool, Some("redis-8.10")));
    bench.row("reshard-valkey-9", &[OURS, BARE], |tool| {
        reshard(tool, &three(Some("valkey-9.1")), MILLION, 100)
    });
    bench.row("reshard-valkey-9-replicas", &[OURS, BY_KEYS], |tool| {
        reshard(tool, &replicated(Some("valkey-9.1")), MILLION, 100)
    });
    bench.row("reshard-2ms", &[OURS, REDIS_CLI], |tool| reshard(tool, &distant(), MILLION, 100));
}

/// Moves the first 4096 slots, which hold a quarter of the keys, from the first master to the second.
fn reshard(tool: Tool, cluster: &Cluster, keys: usize, bytes: usize) -> Sample {
    cluster.fill(keys, bytes);
    cluster.await_replication();
    let (source, target) = (cluster[0].id(), cluster[1].id());
    let arguments = format!(
        "reshard {} --cluster-from {source} --cluster-to {target} --cluster-slots 4096 --cluster-yes",
        cluster.entry()
    );
    let sample = with_bystander(&cluster[0], || {
        if tool == BARE { migrate_slots(cluster) } else { time(tool.program(&arguments), &cluster.servers) }
    });
    cluster.await_health();
    assert_eq!(cluster[0].slots(), "4096-5460");
    cluster.assert_filled(keys, bytes);
    sample
}

fn migrate_slots(cluster: &Cluster) -> Sample {
    let (mut connection, target) = (cluster[0].connect(), cluster[1].id());
    let started = Instant::now();
    cluster[0].run(&format!("cluster migrateslots slotsrange 0 4095 node {target}"));
    let mut jobs = || {
        format!("{:?}", redis::cmd("CLUSTER").arg("GETSLOTMIGRATIONS").query::<redis::Value>(&mut connection))
    };
    while !jobs().contains("success") {
        assert!(started.elapsed() < PATIENCE, "{}", jobs());
        std::thread::sleep(Duration::from_millis(2));
    }
    Sample { seconds: started.elapsed().as_secs_f64(), ..Sample::default() }
}

fn rebalance(tool: Tool, flavour: Option<&str>) -> Sample {
    let cluster = Cluster::thirds(&setup(flavour), &[Role::Master(""); 3]);
    cluster.fill(MILLION, 100);
    let program = tool.program(&format!("rebalance {} --cluster-use-empty-masters", cluster.entry()));
    let sample = with_bystander(&cluster[0], || time(program, &cluster.servers));
    cluster.await_health();
    assert!(cluster.slot_counts().iter().all(|slots| slots.abs_diff(2731) <= 2));
    cluster.assert_filled(MILLION, 100);
    sample
}
