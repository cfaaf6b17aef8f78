//! One server process.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use redis::{FromRedisValue, RedisResult, Value};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{Connection, PATIENCE, Port, eventually};

/// A server program and its version.
#[derive(Debug, Clone)]
pub struct Flavour {
    pub path: PathBuf,
    pub is_valkey: bool,
    pub version: (u32, u32),
}

impl Flavour {
    /// `TRIB_TEST_SERVER`, or the `redis-server` on PATH.
    pub fn under_test() -> Self {
        Self::at(std::env::var_os("TRIB_TEST_SERVER").map_or("redis-server".into(), PathBuf::from))
    }

    /// One of those that `scripts/get-servers` fetches, such as `valkey-9.1`.
    pub fn named(name: &str) -> Self {
        Self::at(Self::directory(name).join("redis-server"))
    }

    pub fn directory(name: &str) -> PathBuf {
        assert_declared(name);
        let default = || std::env::home_dir().unwrap().join(".cache/trib-servers");
        std::env::var_os("TRIB_SERVERS").map_or_else(default, PathBuf::from).join(name)
    }

    pub fn at(path: PathBuf) -> Self {
        let output = Command::new(&path).arg("--version").output();
        let output = output.unwrap_or_else(|error| {
            panic!("cannot run {}: {error}; scripts/test sets the servers up", path.display())
        });
        let text = String::from_utf8(output.stdout).unwrap();
        let mut numbers = text.split_once("v=").unwrap().1.split('.').map(|number| number.parse().unwrap());
        Self {
            is_valkey: text.contains("Valkey"),
            version: (numbers.next().unwrap(), numbers.next().unwrap()),
            path,
        }
    }

    pub fn has_atomic_migration(&self) -> bool {
        self.version >= if self.is_valkey { (9, 0) } else { (8, 4) }
    }
}

/// `scripts/test` skips a test whose server cannot be fetched, and knows that server from the test's `ignore`
/// attribute. It passes those on, as lines of `TEST NEED...`.
fn assert_declared(server: &str) {
    let thread = std::thread::current();
    let Some(test) = thread.name().filter(|name| name.contains("::")) else { return };
    let Ok(needs) = std::env::var("TRIB_TEST_NEEDS") else { return };
    let line = needs.lines().find(|line| line.split(' ').next() == Some(test)).unwrap_or_default();
    assert!(
        line.split(' ').any(|need| need == server),
        "add {server} to the test's #[ignore = \"needs ...\"]"
    );
}

/// How servers are configured.
#[derive(Debug, Clone)]
pub struct Setup {
    pub flavour: Flavour,
    pub host: String,
    pub password: Option<String>,
    pub is_cluster: bool,
    lines: Vec<String>,
}

impl Default for Setup {
    fn default() -> Self {
        Self::of(Flavour::under_test())
    }
}

impl Setup {
    /// With the server's own defaults.
    pub fn plain(flavour: Flavour) -> Self {
        Self { flavour, host: "127.0.0.1".to_owned(), password: None, is_cluster: true, lines: Vec::new() }
    }

    /// Replicas sync at once, and stay with their masters.
    pub fn of(flavour: Flavour) -> Self {
        Self::plain(flavour).with("repl-diskless-sync-delay 0").with("cluster-migration-barrier 99")
    }

    pub fn with(mut self, line: impl Into<String>) -> Self {
        self.lines.push(line.into());
        self
    }

    pub fn on(mut self, host: &str) -> Self {
        host.clone_into(&mut self.host);
        self
    }

    pub fn password(mut self, password: &str) -> Self {
        self.password = Some(password.to_owned());
        self.with(format!("requirepass {password:?}"))
    }

    pub fn standalone(mut self) -> Self {
        self.is_cluster = false;
        self
    }

    pub fn start(&self) -> Server {
        let mut server = self.prepare(Port::reserve());
        server.start();
        server
    }

    pub fn start_many(&self, count: usize) -> Vec<Server> {
        let mut servers: Vec<Server> = (0..count).map(|_| self.prepare(Port::reserve())).collect();
        servers.iter_mut().for_each(Server::spawn);
        servers.iter().for_each(Server::await_start);
        servers
    }

    pub fn prepare(&self, port: Port) -> Server {
        let directory = tempfile::Builder::new().prefix("redis-trib-test-").tempdir().unwrap();
        let mut lines = vec![
            format!("port {}", port.number),
            format!("bind {}", self.host),
            format!("dir {:?}", directory.path()),
            // Nodes on other loopback addresses count as remote.
            "protected-mode no".to_owned(),
            "logfile log".to_owned(),
            "save \"\"".to_owned(),
        ];
        if self.is_cluster {
            lines.push("cluster-enabled yes".to_owned());
        }
        if self.host.starts_with("127.") && self.host != "127.0.0.1" {
            // Peers learn a node's address from its connections, which must come from that address.
            lines.extend((self.flavour.version >= (7, 0)).then(|| format!("bind-source-addr {}", self.host)));
        }
        lines.extend(self.lines.iter().cloned());
        fs::write(directory.path().join("redis.conf"), lines.join("\n") + "\n").unwrap();
        Server { announced_port: port.number, setup: self.clone(), port, directory, process: None }
    }
}

pub struct Server {
    pub setup: Setup,
    pub port: Port,
    /// Differs from `port` behind a proxy, or with TLS.
    pub announced_port: u16,
    directory: TempDir,
    /// The server, and a watchdog that kills it if we are killed.
    process: Option<(Child, Child)>,
}

impl Server {
    pub fn address(&self) -> String {
        format!("{}:{}", self.setup.host, self.announced_port)
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.directory().join("log")).unwrap()
    }

    pub fn spawn(&mut self) {
        let config = self.directory().join("redis.conf");
        let server = Command::new(&self.setup.flavour.path)
            .arg(config)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let script = format!("trap '' INT TERM HUP; read -r _; kill -9 {}", server.id());
        let watchdog = Command::new("sh")
            .args(["-c", &script])
            .stdin(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        self.process = Some((server, watchdog));
    }

    pub fn await_start(&self) {
        eventually(&format!("{} starts", self.address()), || self.try_run("ping").is_ok());
    }

    pub fn start(&mut self) {
        self.spawn();
        self.await_start();
    }

    /// For its next start. A later line overrides an earlier one.
    pub fn configure(&self, lines: &str) {
        let path = self.directory().join("redis.conf");
        fs::write(&path, format!("{}\n{lines}\n", fs::read_to_string(&path).unwrap())).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some((server, watchdog)) = self.process.take() {
            for mut child in [watchdog, server] {
                child.kill().ok();
                child.wait().ok();
            }
        }
    }

    pub fn is_running(&mut self) -> bool {
        let has_ended = self.process.as_mut().is_none_or(|(server, _)| server.try_wait().unwrap().is_some());
        if has_ended {
            self.kill();
        }
        !has_ended
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    /// Whether it has forked, to save a file or to send slots.
    pub fn has_child(&self) -> bool {
        let is_child = |stat: String| {
            stat.rsplit_once(") ").and_then(|(_, rest)| rest.split(' ').nth(1)?.parse().ok())
                == Some(self.pid())
        };
        fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter_map(|process| fs::read_to_string(process.path().join("stat")).ok())
            .any(is_child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.as_ref().unwrap().0), signal).unwrap();
    }

    pub fn try_connect(&self) -> RedisResult<Connection> {
        Connection::open(&self.setup.host, self.port.number, self.setup.password.as_deref(), PATIENCE)
    }

    pub fn connect(&self) -> Connection {
        self.try_connect().unwrap()
    }

    /// Runs shell-quoted commands, separated by `;` words, on one connection. Gives the last reply.
    pub fn try_run(&self, line: &str) -> RedisResult<Value> {
        let mut connection = self.try_connect()?;
        let words = shlex::split(line).unwrap();
        words
            .split(|word| word == ";")
            .try_fold(Value::Nil, |_, words| redis::Cmd::new().arg(words).query(&mut connection))
    }

    #[track_caller]
    pub fn get<T: FromRedisValue>(&self, line: &str) -> T {
        match self.try_run(line) {
            Ok(value) => T::from_redis_value(value).unwrap(),
            Err(error) => panic!("{line} on {}: {error}", self.address()),
        }
    }

    #[track_caller]
    pub fn run(&self, line: &str) {
        self.get::<Value>(line);
    }

    /// A field of INFO or CLUSTER INFO; empty if there is none, or no answer.
    pub fn field(&self, command: &str, name: &str) -> String {
        let text = self
            .try_run(command)
            .ok()
            .and_then(|value| String::from_redis_value(value).ok())
            .unwrap_or_default();
        text.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
            .unwrap_or_default()
            .to_owned()
    }

    /// CLUSTER NODES, split into fields.
    pub fn nodes(&self) -> Vec<Vec<String>> {
        let mut text = String::new();
        eventually("CLUSTER NODES is answered", || {
            self.try_run("cluster nodes").map(|value| text = String::from_redis_value(value).unwrap()).is_ok()
        });
        text.lines().map(|line| line.split(' ').map(str::to_owned).collect()).collect()
    }

    pub fn own_line(&self) -> Vec<String> {
        self.nodes().into_iter().find(|fields| fields[2].contains("myself")).unwrap()
    }

    pub fn id(&self) -> String {
        self.own_line().swap_remove(0)
    }

    /// Its ranges and open-slot marks, as it lists them.
    pub fn slots(&self) -> String {
        self.own_line()[8..].join(" ")
    }

    pub fn owned_slots(&self) -> Vec<usize> {
        self.own_line()[8..]
            .iter()
            .filter(|field| !field.starts_with('['))
            .flat_map(|range| parse_range(range))
            .collect()
    }

    pub fn master(&self) -> Option<String> {
        Some(self.own_line().swap_remove(3)).filter(|master| master != "-")
    }

    pub fn key_count(&self) -> usize {
        self.get("dbsize")
    }
}

pub fn parse_range(range: &str) -> std::ops::RangeInclusive<usize> {
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    first.parse().unwrap()..=last.parse().unwrap()
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.directory().join("log")).unwrap_or_default();
            let length = std::env::var("TRIB_LOG_LINES").map_or(6, |lines| lines.parse().unwrap_or(0));
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- log of {}\n{}",
                self.address(),
                lines[lines.len().saturating_sub(length)..].join("\n")
            );
        }
    }
}
