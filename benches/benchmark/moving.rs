//! Reshard.

use std::ops::Range;
use std::time::{Duration, Instant};

use testbed::{Cluster, Flavour, Gate, PATIENCE, Setup, THIRDS, numbered_key, slot_of};

use crate::clients::{with_busy_client, with_bystander, with_multi_key_client};
use crate::libraries::with_libraries;
use crate::measure::{OURS, REDIS_CLI, REDIS_CLI_1000, Sample, Tool, time};
use crate::table::Bench;

pub const MILLION: usize = 1_000_000;
/// How many keys, and the bytes of each value.
const SMALL_VALUES: (usize, usize) = (MILLION, 100);
const LARGE_VALUES: (usize, usize) = (MILLION / 20, 16 << 10);
const MOVING: Range<usize> = 0..4096;
const STAYING: Range<usize> = 4096..5461;
/// About as many as the tool lists and sizes at a time.
const WINDOW_SLOTS: usize = 256;
const GENTLE: Tool = Tool::Ours("--cluster-max-load 10");
const NO_MOVE: Tool = Tool::Other("no move");
const BARE: Tool = Tool::Other("CLUSTER MIGRATESLOTS");
const BARE_MIGRATES: Tool = Tool::Other("the MIGRATE commands alone, in one pipeline");
const BARE_WITH_SIZES: Tool = Tool::Other("the same with the listing and sizing of the keys");
const BY_KEYS: Tool = Tool::Ours("--cluster-engine keys");

pub fn setup(flavour: Option<&str>) -> Setup {
    Setup::plain(flavour.map_or_else(Flavour::under_test, Flavour::named)).with("repl-diskless-sync-delay 0")
}

pub fn run(bench: &mut Bench) {
    let three = |flavour| Cluster::start(&setup(flavour), &THIRDS);
    let replicated = |flavour| Cluster::replicated(&setup(flavour));
    let distant = || Cluster::proxied(&setup(None), &THIRDS, Duration::from_millis(2), &Gate::default());

    bench.row("reshard", &[OURS, REDIS_CLI, REDIS_CLI_1000, BARE_MIGRATES, BARE_WITH_SIZES], |tool| {
        reshard(tool, &three(None), SMALL_VALUES)
    });
    bench.row("reshard-empty", &[OURS, REDIS_CLI], |tool| reshard(tool, &three(None), (0, 100)));
    bench.row("reshard-replicas", &[OURS, REDIS_CLI], |tool| reshard(tool, &replicated(None), SMALL_VALUES));
    bench.row("reshard-16kb", &[OURS, REDIS_CLI], |tool| reshard(tool, &three(None), LARGE_VALUES));
    bench.row("reshard-10m", &[OURS], |tool| reshard(tool, &three(None), (10 * MILLION, 100)));
    bench.row("reshard-valkey-9", &[OURS, BARE], |tool| {
        reshard(tool, &three(Some("valkey-9.1")), SMALL_VALUES)
    });
    bench.row("reshard-valkey-9-replicas", &[OURS, BY_KEYS], |tool| {
        reshard(tool, &replicated(Some("valkey-9.1")), SMALL_VALUES)
    });
    bench.row("reshard-2ms", &[OURS, REDIS_CLI], |tool| reshard(tool, &distant(), SMALL_VALUES));
    let busy = |tool, (keys, bytes)| {
        reshard_under(tool, &three(None), (keys, bytes), |cluster, work| {
            with_busy_client(&cluster[0], &numbers_in(STAYING, keys), bytes, work)
        })
    };
    bench.row("reshard-busy", &[OURS, GENTLE, REDIS_CLI], |tool| busy(tool, SMALL_VALUES));
    bench.row("reshard-busy-16kb", &[OURS, REDIS_CLI], |tool| busy(tool, LARGE_VALUES));
    bench.row("reshard-busy-100kb", &[OURS, REDIS_CLI], |tool| busy(tool, (20_000, 100_000)));
    let multi_key = |tool, cluster: Cluster| {
        reshard_under(tool, &cluster, SMALL_VALUES, |cluster, work| {
            with_multi_key_client(cluster, &numbers_in(MOVING, MILLION), work)
        })
    };
    bench.row("reshard-multi-key", &[OURS, REDIS_CLI], |tool| multi_key(tool, three(None)));
    bench.row("reshard-multi-key-valkey-8", &[OURS, REDIS_CLI], |tool| {
        multi_key(tool, replicated(Some("valkey-8.0")))
    });
    bench.row("reshard-libraries", &[OURS, REDIS_CLI, NO_MOVE], |tool| {
        reshard_under(tool, &three(None), SMALL_VALUES, |cluster, work| with_libraries(cluster, MOVING, work))
    });
}

fn numbers_in(slots: Range<usize>, keys: usize) -> Vec<usize> {
    (0..keys).filter(|&number| slots.contains(&slot_of(&numbered_key(number)))).collect()
}

fn reshard(tool: Tool, cluster: &Cluster, data: (usize, usize)) -> Sample {
    reshard_under(tool, cluster, data, |cluster, work| match tool {
        BARE_MIGRATES | BARE_WITH_SIZES => migrate_keys(cluster, data.0, tool == BARE_WITH_SIZES),
        _ => with_bystander(&cluster[0], work),
    })
}

fn reshard_under(
    tool: Tool,
    cluster: &Cluster,
    (keys, bytes): (usize, usize),
    clients: impl FnOnce(&Cluster, &dyn Fn() -> Sample) -> Sample,
) -> Sample {
    cluster.fill(keys, bytes);
    cluster.await_replication();
    let sample = clients(cluster, &|| move_slots(tool, cluster));
    cluster.await_health();
    assert_eq!(cluster[0].slots(), if tool == NO_MOVE { "0-5460" } else { "4096-5460" });
    cluster.assert_filled(keys, bytes);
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

/// The least that any key-by-key move can take, or `with_sizes` any that looks for big keys first. The commands are
/// prepared in advance. Opening and handing over are not timed.
fn migrate_keys(cluster: &Cluster, most_keys: usize, with_sizes: bool) -> Sample {
    let set_slots = |node: usize, state: &str, peer: usize| {
        let (mut commands, peer) = (redis::pipe(), cluster[peer].id());
        MOVING.for_each(|slot| _ = commands.cmd("CLUSTER").arg(("SETSLOT", slot, state, &peer)));
        commands.exec(&mut cluster[node].connect()).unwrap();
    };
    set_slots(1, "IMPORTING", 0);
    set_slots(0, "MIGRATING", 1);
    let (mut source, mut commands) = (cluster[0].connect(), redis::pipe());
    // Reading the replies would add our own time.
    commands.cmd("CLIENT").arg(("REPLY", "OFF"));
    let listing = |slot: &usize| redis::cmd("CLUSTER").arg(("GETKEYSINSLOT", slot, most_keys)).clone();
    for window in Vec::from_iter(MOVING).chunks(WINDOW_SLOTS) {
        let slots: Vec<Vec<Vec<u8>>> =
            window.iter().map(|slot| listing(slot).query(&mut source).unwrap()).collect();
        if with_sizes {
            window.iter().for_each(|slot| _ = commands.add_command(listing(slot)));
            slots.iter().flatten().for_each(|key| _ = commands.cmd("MEMORY").arg(("USAGE", key)));
        }
        for keys in slots {
            commands.cmd("MIGRATE").arg(("127.0.0.1", cluster[1].port.number, "", 0, 60_000, "KEYS", keys));
        }
    }
    let packed = commands.cmd("CLIENT").arg(("REPLY", "ON")).get_packed_pipeline();
    let started = Instant::now();
    source.send(&packed).unwrap();
    assert_eq!(source.receive().unwrap(), redis::Value::Okay);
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
