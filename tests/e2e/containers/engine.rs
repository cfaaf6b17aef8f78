//! The `docker` command, and the removal of all that a test makes with it.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use testbed::Program;

/// A program that needs this user's environment, and may have something to download or compile.
pub fn tool(name: &str, arguments: &str) -> Program {
    let mut program = Program::new(name, arguments).patience(Duration::from_mins(20));
    program.command.envs(std::env::vars_os());
    program
}

pub fn docker(arguments: &str) -> Program {
    tool("docker", arguments)
}

#[track_caller]
pub fn output_of(program: Program) -> String {
    program.run().exits(0).stdout.trim().to_owned()
}

/// Owns the networks and volumes whose names contain its own, and the images and containers that have it as a
/// label. They inherit that from the stand-ins.
pub struct Scope {
    pub name: String,
    /// Removes them when its input ends, so also if the test is killed.
    watchdog: Child,
}

impl Scope {
    pub fn new() -> Self {
        let name = format!("redis-trib-test-{:08x}", rand::random::<u32>());
        let script = format!(
            "trap '' INT TERM HUP; read -r _
             docker ps -aq --filter label={name} | xargs -r docker rm --force --volumes
             docker network ls -q --filter name={name} | xargs -r docker network rm
             docker volume ls -q --filter name={name} | xargs -r docker volume rm
             docker image prune --all --force --filter label={name}"
        );
        let watchdog =
            Command::new("sh").args(["-c", &script]).stdin(Stdio::piped()).stdout(Stdio::null()).spawn();
        Self { name, watchdog: watchdog.unwrap() }
    }

    /// The name for one of its images, containers or networks.
    pub fn named(&self, part: &str) -> String {
        format!("{}-{part}", self.name)
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        self.watchdog.wait().unwrap();
        if !std::thread::panicking() {
            for list in ["ps -a", "network ls", "volume ls", "image ls"] {
                docker(list).run().exits(0).omits(&self.name);
            }
        }
    }
}
