//! Turns the first SIGINT, SIGTERM or SIGHUP into a request to stop at the next safe point.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

#[derive(Clone)]
pub struct Signals {
    fatal: Arc<AtomicBool>,
    received: Arc<AtomicBool>,
}

impl Signals {
    pub fn install() -> io::Result<Self> {
        let signals = Self { fatal: Arc::new(AtomicBool::new(true)), received: Arc::default() };
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            if is_ignored(signal) {
                continue;
            }
            // Handlers run in this order, so a deferred signal makes the next one fatal.
            flag::register_conditional_default(signal, signals.fatal.clone())?;
            flag::register(signal, signals.fatal.clone())?;
            flag::register(signal, signals.received.clone())?;
        }
        Ok(signals)
    }

    /// While the guard lives, the first signal only sets [`Signals::received`].
    pub fn defer(&self) -> Deferral<'_> {
        self.fatal.store(self.received(), Ordering::SeqCst);
        Deferral(self)
    }

    pub fn received(&self) -> bool {
        self.received.load(Ordering::SeqCst)
    }
}

/// `nohup` starts us with SIGHUP ignored, and a handler would undo that. Where the system does not
/// say, SIGHUP is left alone.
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
        self.0.fatal.store(true, Ordering::SeqCst);
    }
}
