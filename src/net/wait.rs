use std::thread;
use std::time::{Duration, Instant};

const SHORTEST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Paces a polling loop and ends it at a deadline.
pub struct Wait {
    started: Instant,
    limit: Duration,
    woke: Instant,
    /// How much of the time waited does not count, and the most that may.
    excused: Duration,
    most_excused: Duration,
}

impl Wait {
    pub fn up_to(limit: Duration) -> Self {
        Self::renewable(limit, limit)
    }

    /// A wait whose `limit` starts again with each [`Self::renew`], and that ends after `longest` in any case.
    pub fn renewable(limit: Duration, longest: Duration) -> Self {
        let (now, most_excused) = (Instant::now(), longest.saturating_sub(limit));
        Self { started: now, limit, woke: now, excused: Duration::ZERO, most_excused }
    }

    /// Notes that what is awaited has made progress.
    pub fn renew(&mut self) {
        self.excused = self.elapsed().min(self.most_excused);
    }

    /// Asks until `is_done` says yes. False if the time runs out first.
    pub fn until<E>(mut self, mut is_done: impl FnMut(&mut Self) -> Result<bool, E>) -> Result<bool, E> {
        while !is_done(&mut self)? {
            if !self.again() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// Sleeps before the next try, or returns false once the time is up.
    ///
    /// The pause is a small part of the time already waited, so that little is added to a short
    /// wait, and no less than the last try took, so that polling never keeps the servers busy.
    pub fn again(&mut self) -> bool {
        self.again_scaled(1.0)
    }

    /// Like [`Self::again`], with the shortest pause, for a state that lasts only a moment.
    pub fn again_at_once(&mut self) -> bool {
        thread::sleep(SHORTEST_PAUSE);
        self.elapsed() < self.limit
    }

    /// Polls until what `read` gives has stayed the same for `quiet`, it gives `None`, or the time is up.
    pub fn until_unchanged<T: PartialEq, E>(
        mut self,
        quiet: Duration,
        mut read: impl FnMut() -> Result<Option<T>, E>,
    ) -> Result<(), E> {
        let (mut last, mut changed_at) = (None, Duration::ZERO);
        while let now @ Some(_) = read()? {
            if now != last {
                (last, changed_at) = (now, self.elapsed());
            }
            if self.elapsed() > changed_at + quiet || !self.again() {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn again_scaled(&mut self, scale: f64) -> bool {
        let Some(left) = self.limit.checked_sub(self.elapsed().saturating_sub(self.excused)) else {
            return false;
        };
        let pause = (self.elapsed() / 32).max(self.woke.elapsed());
        thread::sleep(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE).mul_f64(scale).min(left));
        self.woke = Instant::now();
        true
    }
}
