//! Stands in for a service manager: the command of a rolling restart asks the test to restart one of its servers.

use std::fs;

use tempfile::TempDir;
use testbed::{Cluster, Outcome, Running, Server, eventually};

use crate::support::trib;

pub struct Supervisor {
    directory: TempDir,
    /// The nodes that the command was run for, in order.
    pub asked: Vec<usize>,
}

/// Without persistence, so that only a replica can have kept the keys.
pub fn crash_and_start(server: &mut Server) {
    server.kill();
    fs::remove_file(server.directory().join("dump.rdb")).ok();
    server.start();
}

impl Supervisor {
    pub fn new() -> Self {
        Self { directory: TempDir::new().unwrap(), asked: Vec::new() }
    }

    /// A script that asks, waits for the answer, and exits with it.
    pub fn script(&self) -> String {
        let path = self.directory.path().join("restart");
        let script = r#"cd "$(dirname "$0")" && echo "$TRIB_HOST:$TRIB_PORT $TRIB_NODE_ID" > asking && mv asking request
            while [ -e request ]; do sleep 0.01; done
            echo "restarted $TRIB_PORT" && exit "$(cat code)""#;
        fs::write(&path, script).unwrap();
        format!("'sh {}'", path.display())
    }

    /// Runs a rolling restart to its end.
    pub fn run(
        &mut self,
        cluster: &mut Cluster,
        options: &str,
        mut restart: impl FnMut(&mut Server),
    ) -> Outcome {
        self.serve(self.spawn(cluster, options), cluster, |cluster, node, _| {
            restart(&mut cluster[node]);
            0
        })
    }

    pub fn spawn(&self, cluster: &Cluster, options: &str) -> Running {
        trib(&format!("rolling-restart {} --exec {} --yes {options}", cluster.entry(), self.script())).spawn()
    }

    /// `answer` gets each node that is asked for, and gives the command's exit code.
    pub fn serve(
        &mut self,
        mut run: Running,
        cluster: &mut Cluster,
        mut answer: impl FnMut(&mut Cluster, usize, &mut Running) -> u8,
    ) -> Outcome {
        let request = self.directory.path().join("request");
        loop {
            eventually("the next node is asked for", || request.exists() || run.has_ended());
            let Ok(line) = fs::read_to_string(&request) else { return run.finish() };
            let node = cluster
                .servers
                .iter()
                .position(|it| line.starts_with(&format!("{} ", it.address())))
                .unwrap();
            if let Ok(redis::Value::BulkString(id)) = cluster[node].try_run("cluster myid") {
                assert_eq!(line, format!("{} {}\n", cluster[node].address(), id.escape_ascii()));
            }
            self.asked.push(node);
            let code = answer(cluster, node, &mut run);
            fs::write(self.directory.path().join("code"), code.to_string()).unwrap();
            fs::remove_file(&request).unwrap();
        }
    }
}
