use std::thread;
use std::time::{Duration, Instant};

const SHORTEST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Paces a polling loop and ends it at a deadline.
pub struct Wait {
    started: Instant,
    limit: Duration,
    woke: Instant,
}

impl Wait {
    pub fn up_to(limit: Duration) -> Self {
        Self { started: Instant::now(), limit, woke: Instant::now() }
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
        let Some(left) = self.limit.checked_sub(self.elapsed()) else { return false };
        let pause = (self.elapsed() / 32).max(self.woke.elapsed());
        thread::sleep(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE).mul_f64(scale).min(left));
        self.woke = Instant::now();
        true
    }
}
