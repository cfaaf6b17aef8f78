//! Applications on real client libraries, which `scripts/bench` installs.
//!
//! Each is given a node's host and port and the hash tags to use, and prints `ready`. At SIGINT it prints
//! a line for each error that it met, and last the number of its requests.

use std::ops::Range;
use std::path::Path;

use testbed::{Client, Cluster, PATIENCE, Program, Running, Signal, key_in};

use crate::measure::Sample;

struct Library {
    name: &'static str,
    interpreter: &'static str,
    script: &'static str,
    search_path: &'static str,
}

const LIBRARIES: [Library; 2] = [
    Library { name: "redis-py", interpreter: "python3", script: "redis_py.py", search_path: "PYTHONPATH" },
    Library { name: "node-redis", interpreter: "node", script: "node_redis.js", search_path: "NODE_PATH" },
];

impl Library {
    fn start(&self, cluster: &Cluster, tags: &[String]) -> Running {
        let script =
            Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/benchmark/libraries").join(self.script);
        let search_path =
            std::env::var_os(self.search_path).expect("scripts/bench says where the libraries are");
        let mut program = Program::new(self.interpreter, "").env(self.search_path, search_path);
        program
            .command
            .arg(script)
            .arg(&cluster[0].setup.host)
            .arg(cluster[0].port.number.to_string())
            .args(tags);
        let mut running = program.spawn();
        running.await_output("ready");
        running
    }

    fn add_costs(&self, sample: Sample, running: Running) -> Sample {
        let output = running.finish().exits(0).stdout;
        let errors = output.lines().filter(|line| line.starts_with("error")).count();
        let requests = output.lines().last().unwrap().parse().unwrap();
        sample
            .with_cost(&format!("{} errors", self.name), errors as f64, 0)
            .with_cost("requests", requests, 0)
    }
}

/// The applications use the keys `a` and `b` of a tag in each of `slots`, which the first master owns.
pub fn with_libraries(cluster: &Cluster, slots: Range<usize>, work: impl FnOnce() -> Sample) -> Sample {
    let tags: Vec<String> = slots.map(|slot| key_in(slot, "")).collect();
    let mut client = Client::new(cluster, PATIENCE);
    tags.iter().for_each(|tag| client.get(&format!("mset {tag}a 0 {tag}b 0")));

    let mut applications = LIBRARIES.map(|library| library.start(cluster, &tags));
    let sample = work();
    applications.iter_mut().for_each(|running| running.signal(Signal::INT));
    let sample = (LIBRARIES.iter().zip(applications))
        .fold(sample, |sample, (library, running)| library.add_costs(sample, running));

    for tag in tags {
        let (a, b): (u64, u64) = client.get(&format!("mget {tag}a {tag}b"));
        assert_eq!(a, b, "the keys of {tag} are only ever changed together");
        client.get::<()>(&format!("del {tag}a {tag}b"));
    }
    sample
}
