//! Runs a command-line program with a clean environment and a deadline.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::{PATIENCE, eventually, pause_since};

pub struct Program {
    pub command: Command,
    input: Vec<u8>,
    repeats_input: bool,
    holds_input: bool,
    closes_output: bool,
    patience: Duration,
}

impl Program {
    /// `arguments` are split as a shell would split them.
    pub fn new(path: impl AsRef<Path>, arguments: &str) -> Self {
        let mut command = Command::new(path.as_ref());
        command
            .args(shlex::split(arguments).unwrap())
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        Self {
            command,
            input: Vec::new(),
            repeats_input: false,
            holds_input: false,
            closes_output: false,
            patience: PATIENCE,
        }
    }

    /// As if started through a link of this name.
    pub fn named(mut self, name: &str) -> Self {
        self.command.arg0(name);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn input(mut self, input: impl Into<Vec<u8>>) -> Self {
        self.input = input.into();
        self
    }

    /// `yes yes | ...`
    pub fn endless_yes(mut self) -> Self {
        self.repeats_input = true;
        self.input("yes\n")
    }

    /// Input stays open, for [`Running::answer`].
    pub fn held_input(mut self) -> Self {
        self.holds_input = true;
        self
    }

    /// `... | true`
    pub fn closed_output(mut self) -> Self {
        self.closes_output = true;
        self
    }

    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    pub fn spawn(mut self) -> Running {
        let started =
            self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = started.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", self.command));
        if let Some(mut stdin) = child.stdin.take_if(|_| !self.holds_input) {
            thread::spawn(move || while stdin.write_all(&self.input).is_ok() && self.repeats_input {});
        }
        let stdout = Capture::of(child.stdout.take().filter(|_| !self.closes_output));
        Running { stdout, stderr: Capture::of(child.stderr.take()), child, patience: self.patience }
    }

    #[track_caller]
    pub fn run(self) -> Outcome {
        self.spawn().finish()
    }
}

struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn of(stream: Option<impl Read + Send + 'static>) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let shared = bytes.clone();
        let read = |mut stream: Box<dyn Read + Send>| {
            thread::spawn(move || {
                let mut buffer = vec![0; 64 << 10];
                while let Ok(length @ 1..) = stream.read(&mut buffer) {
                    shared.lock().unwrap().extend(&buffer[..length]);
                }
            })
        };
        Self { bytes, reader: stream.map(|stream| read(Box::new(stream))) }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into_owned()
    }

    fn whole(&mut self) -> String {
        self.reader.take().map(JoinHandle::join);
        self.text()
    }
}

pub struct Running {
    child: Child,
    stdout: Capture,
    stderr: Capture,
    patience: Duration,
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    pub fn answer(&mut self, text: &str) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    pub fn output(&self) -> String {
        self.stdout.text()
    }

    #[track_caller]
    pub fn await_output(&mut self, text: &str) {
        eventually(&format!("'{text}' is printed"), || self.stdout.text().contains(text) || self.has_ended());
        if self.has_ended() {
            let (stdout, stderr) = (self.stdout.whole(), self.stderr.whole());
            assert!(
                stdout.contains(text),
                "it ended without printing '{text}':\n{}",
                Outcome { code: None, stdout, stderr }.brief()
            );
        }
    }

    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        let started = Instant::now();
        while !self.has_ended() {
            assert!(
                started.elapsed() < self.patience,
                "it hangs, after printing:\n{}{}",
                self.stdout.text(),
                self.stderr.text()
            );
            pause_since(started);
        }
        Outcome {
            code: self.child.wait().unwrap().code(),
            stdout: self.stdout.whole(),
            stderr: self.stderr.whole(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    pub fn brief(&self) -> String {
        let text = self.text();
        let lines: Vec<String> = text.lines().map(|line| line.chars().take(400).collect()).collect();
        lines[lines.len().saturating_sub(40)..].join("\n")
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}", self.brief());
        self
    }

    /// Exit 0, and nothing on stderr.
    #[track_caller]
    pub fn succeeds(self) -> Self {
        assert_eq!(self.stderr, "", "\n{}", self.brief());
        self.exits(0)
    }

    #[track_caller]
    pub fn fails(self, saying: &str) -> Self {
        self.exits(1).says(saying)
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.text().contains(text), "'{text}' is not in:\n{}", self.brief());
        self
    }

    #[track_caller]
    pub fn omits(self, text: &str) -> Self {
        assert!(!self.text().contains(text), "'{text}' is in:\n{}", self.brief());
        self
    }
}
