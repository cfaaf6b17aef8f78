//! What is shipped, on a Docker engine of this machine. `scripts/test-containers` sets these tests up.

mod compose;
mod engine;
mod release_files;
mod stand_ins;

use testbed::Program;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

const KEYS: usize = 1000;

/// `redis_cli` must follow redirections, and read its commands from its input.
fn write_keys(redis_cli: Program) {
    let commands: String = (0..KEYS).map(|number| format!("SET key:{number} {number}\n")).collect();
    assert_eq!(replies(redis_cli, commands), ["OK"; KEYS]);
}

#[track_caller]
fn assert_keys_are_kept(redis_cli: Program) {
    let commands: String = (0..KEYS).map(|number| format!("GET key:{number}\n")).collect();
    assert_eq!(replies(redis_cli, commands), Vec::from_iter((0..KEYS).map(|number| number.to_string())));
}

fn replies(redis_cli: Program, commands: String) -> Vec<String> {
    let output = redis_cli.input(commands).run().exits(0).stdout;
    output.lines().filter(|line| !line.starts_with("-> Redirected")).map(str::to_owned).collect()
}
