//! Timing, and the table.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use testbed::{Flavour, Program, Server};

const PATIENCE: Duration = Duration::from_secs(3600);
const TICKS_PER_SECOND: f64 = 100.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tool {
    /// With extra options.
    Ours(&'static str),
    RedisCli(&'static str),
    /// Something else that a row measures against.
    Other(&'static str),
}

pub const OURS: Tool = Tool::Ours("");
pub const REDIS_CLI: Tool = Tool::RedisCli("");
pub const REDIS_CLI_1000: Tool = Tool::RedisCli("--cluster-pipeline 1000");

impl Tool {
    /// `arguments` follow `--cluster`.
    pub fn program(self, arguments: &str) -> Program {
        let (path, options) = match self {
            Tool::Ours(options) => (env!("CARGO_BIN_EXE_redis-trib").into(), options),
            Tool::RedisCli(options) => (Flavour::directory("redis-8.10").join("redis-cli"), options),
            Tool::Other(name) => unreachable!("{name} is no cluster tool"),
        };
        Program::new(path, &format!("--cluster {arguments} {options}")).patience(PATIENCE)
    }

    fn name(self) -> String {
        match self {
            Tool::Ours(options) => format!("redis-trib {options}"),
            Tool::RedisCli(options) => format!("redis-cli {options}"),
            Tool::Other(name) => name.to_owned(),
        }
    }
}

#[derive(Default)]
pub struct Sample {
    pub seconds: f64,
    pub ping_p99: Option<f64>,
    pub server_cpu: Option<f64>,
    pub tool_cpu: Option<f64>,
    pub peak_megabytes: Option<f64>,
}

pub struct Bench {
    rows: Vec<String>,
    runs: usize,
    is_ours_only: bool,
}

impl Bench {
    pub fn from_arguments() -> Self {
        let mut bench = Self { rows: Vec::new(), runs: 3, is_ours_only: false };
        let mut arguments = std::env::args().skip(1);
        while let Some(argument) = arguments.next() {
            match argument.as_str() {
                "--bench" => {}
                "--ours" => bench.is_ours_only = true,
                "--runs" => {
                    bench.runs =
                        arguments.next().and_then(|runs| runs.parse().ok()).expect("--runs takes a number")
                }
                _ => bench.rows.push(argument),
            }
        }
        bench
    }

    /// The tools take turns, so that a change in the machine's speed touches all alike.
    pub fn row(&mut self, name: &str, tools: &[Tool], mut once: impl FnMut(Tool) -> Sample) {
        if !self.rows.is_empty() && !self.rows.iter().any(|row| row == name) {
            return;
        }
        let tools = tools.iter().filter(|tool| !self.is_ours_only || !matches!(tool, Tool::RedisCli(_)));
        let mut results: Vec<(Tool, Vec<Sample>)> = tools.map(|&tool| (tool, Vec::new())).collect();
        for _ in 0..self.runs {
            results.iter_mut().for_each(|(tool, samples)| samples.push(once(*tool)));
        }
        for (tool, samples) in results {
            let column = |digits: usize, field: fn(&Sample) -> Option<f64>| {
                quantile(samples.iter().filter_map(field).collect(), 0.5)
                    .map_or_else(String::new, |median| format!("{median:.digits$}"))
            };
            let all: Vec<String> = samples.iter().map(|sample| format!("{:.2}", sample.seconds)).collect();
            println!(
                "| {name} | {} | {} ({}) | {} | {} | {} | {} |",
                tool.name().trim_end(),
                column(3, |sample| Some(sample.seconds)),
                all.join(", "),
                column(1, |sample| sample.ping_p99),
                column(2, |sample| sample.server_cpu),
                column(2, |sample| sample.tool_cpu),
                column(0, |sample| sample.peak_megabytes),
            );
        }
    }
}

pub fn quantile(mut values: Vec<f64>, fraction: f64) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get((values.len() as f64 * fraction) as usize).copied()
}

/// User and system time from `/proc/PID/stat`: the process's own, or that of its ended children.
fn cpu_seconds(process: &str, of_children: bool) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let ticks = stat.rsplit_once(") ").unwrap().1.split(' ').skip(if of_children { 13 } else { 11 }).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}

pub fn peak_megabytes(pid: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(kilobytes.trim_end_matches("kB").trim().parse::<f64>().ok()? / 1000.0)
}

/// Runs a program to its successful end.
pub fn time(program: Program, servers: &[Server]) -> Sample {
    let server_cpu = || {
        servers
            .iter()
            .map(|server| server.pid().to_string())
            .flat_map(|pid| [false, true].map(|of| cpu_seconds(&pid, of)))
            .sum::<f64>()
    };
    let (servers_before, tool_before) = (server_cpu(), cpu_seconds("self", true));
    let started = Instant::now();
    let mut running = program.spawn();
    let mut peak = None;
    for poll in 0.. {
        if poll % 8 == 0 {
            peak = peak_megabytes(running.pid()).or(peak);
        }
        if running.has_ended() {
            break;
        }
        thread::sleep((started.elapsed() / 200).clamp(Duration::from_millis(1), Duration::from_millis(10)));
    }
    let seconds = started.elapsed().as_secs_f64();
    running.finish().exits(0);
    Sample {
        seconds,
        server_cpu: Some(server_cpu() - servers_before),
        tool_cpu: Some(cpu_seconds("self", true) - tool_before),
        peak_megabytes: peak,
        ping_p99: None,
    }
}

/// Runs `work` while another client pings `server`, pausing 1 ms after each reply.
pub fn with_bystander(server: &Server, work: impl FnOnce() -> Sample) -> Sample {
    let (mut connection, is_done) = (server.connect(), AtomicBool::new(false));
    thread::scope(|scope| {
        let pings = scope.spawn(|| {
            let mut waits = Vec::new();
            while !is_done.load(Ordering::Relaxed) {
                let sent = Instant::now();
                redis::cmd("PING").exec(&mut connection).unwrap();
                waits.push(sent.elapsed().as_secs_f64() * 1000.0);
                thread::sleep(Duration::from_millis(1));
            }
            waits
        });
        let sample = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_done.store(true, Ordering::Relaxed);
        Sample { ping_p99: quantile(pings.join().unwrap(), 0.99), ..sample.unwrap() }
    })
}
