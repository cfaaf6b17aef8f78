//! Whether a run still holds its lease, which decides whether its commands are sent.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use redis::{Arg, Cmd};

use super::Wait;
use super::lock;
use crate::error::Cause;
use crate::topology::Address;

/// A holder stops short of the lapse, which leaves time for what it has sent to arrive.
const DOUBT: Duration = Duration::from_secs(4);

pub struct LeaseState {
    connection_name: String,
    /// When the latest renewal that a node confirmed was sent. The monotonic clock stops while a
    /// machine sleeps, so the wall clock is kept too.
    confirmed: Mutex<(Instant, SystemTime)>,
    is_lost: AtomicBool,
    /// Where each of the connections that hold it is to lead.
    holders: Mutex<Vec<Address>>,
    /// The slots that the present move has moved, and all of its slots.
    progress: Mutex<Option<(usize, usize)>>,
}

pub fn now() -> (Instant, SystemTime) {
    (Instant::now(), SystemTime::now())
}

impl LeaseState {
    pub fn new(connection_name: String, holders: Vec<Address>) -> Self {
        Self {
            connection_name,
            confirmed: Mutex::new(now()),
            is_lost: AtomicBool::new(false),
            holders: Mutex::new(holders),
            progress: Mutex::default(),
        }
    }

    pub fn holder(&self, position: usize) -> Option<Address> {
        lock(&self.holders).get(position).cloned()
    }

    /// Has the connections that lead to none of `wanted` lead to the others of those.
    pub fn move_to(&self, wanted: &[Address]) {
        let mut holders = lock(&self.holders);
        let free = Vec::from_iter(wanted.iter().filter(|address| !holders.contains(address)));
        for (holder, address) in holders.iter_mut().filter(|holder| !wanted.contains(holder)).zip(free) {
            holder.clone_from(address);
        }
    }

    pub fn progress(&self) -> Option<(usize, usize)> {
        *lock(&self.progress)
    }

    pub fn set_progress(&self, progress: Option<(usize, usize)>) {
        *lock(&self.progress) = progress;
    }

    pub fn connection_name(&self) -> &str {
        &self.connection_name
    }

    pub fn is_in_doubt(&self) -> bool {
        let (steady, wall) = *lock(&self.confirmed);
        steady.elapsed().max(wall.elapsed().unwrap_or_default()) > DOUBT
    }

    /// Allows a lease that is in doubt `time` to be confirmed. `None` stands for any writes.
    pub fn admit(&self, commands: Option<&[Cmd]>, time: Duration) -> Result<(), Cause> {
        let mut wait = Wait::up_to(time);
        loop {
            let is_lost = self.is_lost();
            if !(is_lost || self.is_in_doubt()) || commands.is_some_and(|all| all.iter().all(is_harmless)) {
                return Ok(());
            }
            if is_lost || !wait.again() {
                return Err(if is_lost { Cause::LeaseLost } else { Cause::LeaseInDoubt });
            }
        }
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Ordering::SeqCst)
    }

    pub fn lose(&self) {
        self.is_lost.store(true, Ordering::SeqCst);
    }

    pub fn confirm(&self, sent: (Instant, SystemTime)) {
        let mut confirmed = lock(&self.confirmed);
        if sent.0 > confirmed.0 {
            *confirmed = sent;
        }
    }
}

/// What a run needs to say where it has stopped, and to put back a setting that it changed.
fn is_harmless(command: &Cmd) -> bool {
    const HARMLESS: [&str; 6] = ["INFO", "PING", "CLIENT", "CONFIG", "DBSIZE", "SELECT"];
    let word = |position| match command.args_iter().nth(position) {
        Some(Arg::Simple(word)) => String::from_utf8_lossy(word),
        _ => "".into(),
    };
    HARMLESS.contains(&&*word(0))
        || (word(0) == "CLUSTER"
            && matches!((&*word(1), &*word(2)), ("NODES" | "INFO" | "GETSLOTMIGRATIONS", _) | (_, "STATUS")))
}
