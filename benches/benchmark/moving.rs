//! Reshard.

use std::ops::Range;
use std::time::{Duration, Instant};

use testbed::{Cluster, Flavour, Gate, PATIENCE, Setup, THIRDS, numbered_key, slot_of};

use crate::clients::{with_busy_client, with_bystander, with_multi_key_client};
use crate::libraries::with_libraries;
use crate::measure::{OURS, REDIS_CLI, REDIS_CLI_1000, Sample, Tool, time};
use crate::table::Bench;

pub const MILLION: usize = 1_000_000;
const MOVING: Range<usize> = 0..4096;
const STAYING: Range<usize> = 4096..5461;
const GENTLE: Tool = Tool::Ours("--cluster-max-load 10");
const NO_MOVE: Tool = Tool::Other("no move");
const BARE: Tool = Tool::Other("CLUSTER MIGRATESLOTS");
const BARE_MIGRATES: Tool = Tool::Other("the MIGRATE commands alone, in one pipeline");
const BY_KEYS: Tool = Tool::Ours("--cluster-engine keys");

pub fn setup(flavour: Option<&str>) -> Setup {
    Setup::plain(flavour.map_or_else(Flavour::under_test, Flavour::named)).with("repl-diskless-sync-delay 0")
}

pub fn run(bench: &mut Bench) {
    let three = |flavour| Cluster::start(&setup(flavour), &THIRDS);
    let replicated = |flavour| Cluster::replicated(&setup(flavour));
    let distant = || Cluster::proxied(&setup(None), &THIRDS, Duration::from_millis(2), &Gate::default());

    bench.row("reshard", &[OURS, REDIS_CLI, REDIS_CLI_1000, BARE_MIGRATES], |tool| {
        reshard(tool, &three(None), MILLION, 100)
    });
    bench.row("reshard-empty", &[OURS, REDIS_CLI], |tool| reshard(tool, &three(None), 0, 100));
    bench.row("reshard-replicas", &[OURS, REDIS_CLI], |tool| reshard(tool, &replicated(None), MILLION, 100));
    bench.row("reshard-16kb", &[OURS, REDIS_CLI], |tool| reshard(tool, &three(None), MILLION / 20, 16 << 10));
    bench.row("reshard-10m", &[OURS], |tool| reshard(tool, &three(None), 10 * MILLION, 100));
    bench.row("reshard-valkey-9", &[OURS, BARE], |tool| {
        reshard(tool, &three(Some("valkey-9.1")), MILLION, 100)
    });
    bench.row("reshard-valkey-9-replicas", &[OURS, BY_KEYS], |tool| {
        reshard(tool, &replicated(Some("valkey-9.1")), MILLION, 100)
    });
    bench.row("reshard-2ms", &[OURS, REDIS_CLI], |tool| reshard(tool, &distant(), MILLION, 100));
    bench.row("reshard-busy", &[OURS, GENTLE, REDIS_CLI], |tool| {
        reshard_under(tool, |cluster, work| with_busy_client(&cluster[0], &numbers_in(STAYING), work))
    });
    bench.row("reshard-multi-key", &[OURS, REDIS_CLI], |tool| {
        reshard_under(tool, |cluster, work| with_multi_key_client(cluster, &numbers_in(MOVING), work))
    });
    bench.row("reshard-libraries", &[OURS, REDIS_CLI, NO_MOVE], |tool| {
        reshard_under(tool, |cluster, work| with_libraries(cluster, MOVING, work))
    });
}

fn numbers_in(slots: Range<usize>) -> Vec<usize> {
    (0..MILLION).filter(|&number| slots.contains(&slot_of(&numbered_key(number)))).collect()
}

fn reshard(tool: Tool, cluster: &Cluster, keys: usize, bytes: usize) -> Sample {
    cluster.fill(keys, bytes);
    cluster.await_replication();
    let sample = match tool {
        BARE_MIGRATES => migrate_keys(cluster, keys),
        _ => with_bystander(&cluster[0], || move_slots(tool, cluster)),
    };
    assert_outcome(tool, cluster, keys, bytes);
    sample
}

fn reshard_under(tool: Tool, clients: impl FnOnce(&Cluster, &dyn Fn() -> Sample) -> Sample) -> Sample {
    let cluster = Cluster::start(&setup(None), &THIRDS);
    cluster.fill(MILLION, 100);
    let sample = clients(&cluster, &|| move_slots(tool, &cluster));
    assert_outcome(tool, &cluster, MILLION, 100);
    sample
}

/// Moves the first 4096 slots, which hold a quarter of the keys, from the first master to the second.
fn move_slots(tool: Tool, cluster: &Cluster) -> Sample {
    let (entry, source, target) = (cluster.entry(), cluster[0].id(), cluster[1].id());
    let arguments = format!(
        "reshard {entry} --cluster-from {source} --cluster-to {target} --cluster-slots 4096 --cluster-yes"
    );
    match tool {
        BARE => migrate_slots(cluster),
        NO_MOVE => {
            let pause = Duration::from_secs(3);
            std::thread::sleep(pause);
            Sample { seconds: pause.as_secs_f64(), ..Sample::default() }
        }
        _ => time(tool.program(&arguments), &cluster.servers),
    }
}

fn assert_outcome(tool: Tool, cluster: &Cluster, keys: usize, bytes: usize) {
    cluster.await_health();
    assert_eq!(cluster[0].slots(), if tool == NO_MOVE { "0-5460" } else { "4096-5460" });
    cluster.assert_filled(keys, bytes);
}

/// The least that any key-by-key move can take. Opening, listing and handing over are not timed.
fn migrate_keys(cluster: &Cluster, most_keys: usize) -> Sample {
    let set_slots = |node: usize, state: &str, peer: usize| {
        let (mut commands, peer) = (redis::pipe(), cluster[peer].id());
        MOVING.for_each(|slot| _ = commands.cmd("CLUSTER").arg(("SETSLOT", slot, state, &peer)));
        commands.exec(&mut cluster[node].connect()).unwrap();
    };
    set_slots(1, "IMPORTING", 0);
    set_slots(0, "MIGRATING", 1);
    let (mut source, mut migrates) = (cluster[0].connect(), redis::pipe());
    for slot in MOVING {
        let listing = ("GETKEYSINSLOT", slot, most_keys);
        let keys: Vec<Vec<u8>> = redis::cmd("CLUSTER").arg(listing).query(&mut source).unwrap();
        migrates.cmd("MIGRATE").arg(("127.0.0.1", cluster[1].port.number, "", 0, 60_000, "KEYS", keys));
    }
    let started = Instant::now();
    migrates.exec(&mut source).unwrap();
    let seconds = started.elapsed().as_secs_f64();
    [1, 0].into_iter().for_each(|node| set_slots(node, "NODE", 1));
    Sample { seconds, ..Sample::default() }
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
