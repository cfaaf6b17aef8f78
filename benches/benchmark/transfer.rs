//! Data in and out.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use testbed::{Client, Cluster, Flavour, Program, Server, Signal, THIRDS};

use crate::measure::{OURS, REDIS_CLI, Sample, Tool, peak_megabytes, time};
use crate::moving::{MILLION, setup};
use crate::table::Bench;

const RELAY: Tool = Tool::Ours("--cluster-relay");
const PIPE: Tool = Tool::Other("redis-cli --pipe, one for each master, all at once");
const WRITES_PER_SECOND: u32 = 20_000;
const WRITES_PER_TURN: u32 = 100;
const WRITING_SECONDS: u32 = 15;

pub fn run(bench: &mut Bench) {
    bench.row("import", &[OURS, RELAY, REDIS_CLI], |tool| import(tool, 200_000));
    let mut backup = None;
    bench.row("restore", &[OURS, PIPE], |tool| {
        restore(tool, backup.get_or_insert_with(|| back_up(MILLION)), MILLION)
    });
    let mut backup = None;
    bench.row("restore-10m", &[OURS], |tool| {
        restore(tool, backup.get_or_insert_with(|| back_up(10 * MILLION)), 10 * MILLION)
    });
    bench.row("follow-lag", &[OURS], |_| follow(MILLION));
    bench.row("follow-lag-10m", &[OURS], |_| follow(10 * MILLION));
    bench.row("verify", &[OURS], |_| verify(MILLION));
}

fn three() -> Cluster {
    Cluster::start(&setup(None), &THIRDS)
}

fn source_with(keys: usize) -> Server {
    let source = setup(None).standalone().start();
    source.fill(&Vec::from_iter(0..keys), 100);
    source
}

fn import(tool: Tool, keys: usize) -> Sample {
    let (mut cluster, source) = (three(), source_with(keys));
    let program = tool.program(&format!("import {} --cluster-from {}", cluster.entry(), source.address()));
    cluster.servers.push(source);
    let sample = time(program, &cluster.servers);
    assert_eq!(cluster.servers.pop().unwrap().key_count(), 0);
    cluster.assert_filled(keys, 100);
    sample
}

fn back_up(keys: usize) -> TempDir {
    let (cluster, directory) = (three(), TempDir::new().unwrap());
    cluster.fill(keys, 100);
    OURS.program(&format!("backup {} {}", cluster.entry(), directory.path().display())).run().exits(0);
    directory
}

fn restore(tool: Tool, backup: &TempDir, keys: usize) -> Sample {
    let cluster = three();
    let sample = if tool == PIPE {
        pipe(&cluster, keys)
    } else {
        time(
            tool.program(&format!("restore {} {} --cluster-yes", cluster.entry(), backup.path().display())),
            &cluster.servers,
        )
    };
    cluster.assert_filled(keys, 100);
    sample
}

/// From files of SET commands that are written beforehand.
fn pipe(cluster: &Cluster, keys: usize) -> Sample {
    let (directory, program) = (TempDir::new().unwrap(), Flavour::directory("redis-8.10").join("redis-cli"));
    let mut script = String::new();
    for (master, numbers) in cluster.shares(keys) {
        let file = directory.path().join(master.port.number.to_string());
        std::fs::write(&file, testbed::filling(&numbers, 100).get_packed_pipeline()).unwrap();
        script += &format!("{program:?} -p {} --pipe <{file:?} & ", master.port.number);
    }
    time(Program::new("sh", &format!("-c '{script} wait'")), &cluster.servers)
}

/// The sample's seconds are the longest that a write to the source took to show in the cluster.
fn follow(keys: usize) -> Sample {
    let (cluster, source) = (three(), source_with(keys));
    let mut running = OURS
        .program(&format!("import {} --cluster-from {} --cluster-follow", cluster.entry(), source.address()))
        .spawn();
    while !running.output().contains("In sync") {
        assert!(!running.has_ended(), "{}", running.output());
        thread::sleep(Duration::from_millis(100));
    }
    let is_done = AtomicBool::new(false);
    let lags = thread::scope(|scope| {
        let lags = scope.spawn(|| probe_lags(&source, &cluster, &is_done));
        let took = write_steadily(&source, keys);
        is_done.store(true, Ordering::Relaxed);
        assert!(took.as_secs_f64() < f64::from(WRITING_SECONDS) * 1.02, "the writer fell behind");
        lags.join().unwrap()
    });
    source.run("del probe");
    let peak_megabytes = peak_megabytes(running.pid());
    running.signal(Signal::INT);
    running.finish().exits(0).omits("Scanning again");
    OURS.program(&format!("verify {} --cluster-from {}", cluster.entry(), source.address())).run().exits(0);
    Sample { seconds: lags.into_iter().fold(0.0, f64::max), peak_megabytes, ..Sample::default() }
}

/// Each write changes another key.
fn write_steadily(source: &Server, keys: usize) -> Duration {
    let (mut connection, started) = (source.connect(), Instant::now());
    for first in (0..WRITES_PER_SECOND * WRITING_SECONDS).step_by(WRITES_PER_TURN as usize) {
        thread::sleep(
            (Duration::from_secs(first.into()) / WRITES_PER_SECOND).saturating_sub(started.elapsed()),
        );
        let numbers: Vec<usize> =
            (first..first + WRITES_PER_TURN).map(|write| write as usize * 7 % keys).collect();
        testbed::filling(&numbers, 101).exec(&mut connection).unwrap();
    }
    started.elapsed()
}

fn probe_lags(source: &Server, cluster: &Cluster, is_done: &AtomicBool) -> Vec<f64> {
    let mut client = Client::new(cluster, testbed::PATIENCE);
    let lag = |number: u64| {
        let written = Instant::now();
        source.run(&format!("set probe {number}"));
        testbed::eventually("the write arrives", || client.get::<Option<u64>>("get probe") == Some(number));
        written.elapsed().as_secs_f64()
    };
    (0..).take_while(|_| !is_done.load(Ordering::Relaxed)).map(lag).collect()
}

fn verify(keys: usize) -> Sample {
    let (mut cluster, source) = (three(), source_with(keys));
    cluster.fill(keys, 100);
    let program = OURS.program(&format!("verify {} --cluster-from {}", cluster.entry(), source.address()));
    cluster.servers.push(source);
    time(program, &cluster.servers)
}
