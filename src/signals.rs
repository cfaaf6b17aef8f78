//! Turns the first SIGINT, SIGTERM or SIGHUP into a request to stop at the next safe point.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;
use signal_hook::low_level::{emulate_default_handler, exit};

use crate::error::{Code, Problem, Result};

const STOPPING: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];
const WATCH: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct Signals {
    fatal: Arc<AtomicBool>,
    /// How many [`Deferral`]s are alive.
    deferrals: Arc<AtomicUsize>,
    /// The number of the last signal, or 0.
    received: Arc<AtomicUsize>,
    /// Which of [`STOPPING`] have come.
    kinds: [Arc<AtomicBool>; 3],
}

impl Signals {
    pub fn install() -> io::Result<Self> {
        let signals = Self {
            fatal: Arc::new(AtomicBool::new(true)),
            deferrals: Arc::default(),
            received: Arc::default(),
            kinds: Default::default(),
        };
        for (signal, has_come) in STOPPING.into_iter().zip(&signals.kinds) {
            if is_ignored(signal) {
                continue;
            }
            // Handlers run in this order, so a deferred signal makes the next one fatal.
            match is_process_one() {
                true => {
                    flag::register_conditional_shutdown(signal, exit_code_for(signal), signals.fatal.clone())?
                }
                false => flag::register_conditional_default(signal, signals.fatal.clone())?,
            };
            flag::register(signal, signals.fatal.clone())?;
            flag::register(signal, has_come.clone())?;
            flag::register_usize(signal, signals.received.clone(), signal as usize)?;
        }
        Ok(signals)
    }

    /// Defers signals. While the guard lives, the first signal only sets [`Signals::received`].
    pub fn defer(&self) -> Deferral<'_> {
        self.fatal.store(self.received(), Ordering::SeqCst);
        self.deferrals.fetch_add(1, Ordering::SeqCst);
        Deferral(self)
    }

    pub fn received(&self) -> bool {
        let last = self.received.load(Ordering::SeqCst);
        // Two signals that are handled at once, on two threads, can each take itself for the first.
        if last != 0 && self.kinds.iter().filter(|has_come| has_come.load(Ordering::SeqCst)).count() > 1 {
            end_by(last as i32);
        }
        last != 0
    }

    /// Fails once a signal has come. For a point at which nothing is half done.
    pub fn require_none(&self) -> Result<()> {
        if self.received() {
            let what = "Stopped by a signal, between two steps.";
            return Err(Problem::new(Code::Interrupted, what, "Run the command again for the rest."));
        }
        Ok(())
    }

    /// Runs `work`. A signal meanwhile still ends the program, but only after `tidy`.
    pub fn tidying<T>(&self, tidy: impl Fn() + Send, work: impl FnOnce() -> T) -> T {
        let _deferral = self.defer();
        let (working, ended) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                while ended.recv_timeout(WATCH) == Err(RecvTimeoutError::Timeout) && !self.received() {}
                if self.received() {
                    tidy();
                    end_by(self.received.load(Ordering::SeqCst) as i32);
                }
            });
            let _working = working;
            work()
        })
    }
}

/// Whether we are the first process of a container, which no signal's default action ends.
fn is_process_one() -> bool {
    std::process::id() == 1
}

/// What a shell reports for a process that this signal has ended.
fn exit_code_for(signal: i32) -> i32 {
    128 + signal
}

/// Ends the program as the signal would have.
fn end_by(signal: i32) {
    if is_process_one() {
        exit(exit_code_for(signal));
    }
    emulate_default_handler(signal).ok();
}

/// Whether a signal was ignored when we started. `nohup` starts us with SIGHUP ignored, and a handler would
/// undo that. Where the system does not say, SIGHUP is left alone.
fn is_ignored(signal: i32) -> bool {
    signal == SIGHUP && ignored_signals().is_none_or(|mask| mask >> (SIGHUP - 1) & 1 == 1)
}

fn ignored_signals() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    u64::from_str_radix(mask.trim(), 16).ok()
}

pub struct Deferral<'a>(&'a Signals);

impl Drop for Deferral<'_> {
    fn drop(&mut self) {
        if self.0.deferrals.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.0.fatal.store(true, Ordering::SeqCst);
        }
    }
}
