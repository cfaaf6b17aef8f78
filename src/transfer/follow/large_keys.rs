//! Copies large keys on a thread of their own, one at a time, so that the small ones need not wait.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::net::Workers;
use crate::plan::slots::big_keys::WORTH_NAMING;
use crate::transfer::copier::Copier;
use crate::transfer::large::{LONGEST_LAST_RESORT, LargeKey, LargeOutcome, Order};
use crate::transfer::write::{Write, Written};
use crate::transfer::{Key, Remark};

#[derive(Clone)]
pub struct Job {
    pub large: LargeKey,
    /// A time before which the key had not changed.
    pub since: Instant,
    /// Whether the follow is ending, so that there will be no other attempt.
    pub is_last: bool,
}

pub struct Done {
    pub job: Job,
    pub took: Duration,
    /// Nothing is written of a key that has gone, or changed under the pages.
    pub outcome: Result<(Option<Written>, Option<Remark>)>,
}

pub struct LargeKeys {
    worker: Workers<Job, Done>,
    /// The first is being copied, unless the worker is idle.
    queue: VecDeque<Job>,
    is_abandoned: Arc<AtomicBool>,
}

impl LargeKeys {
    pub fn start(copier: Copier) -> Result<Self> {
        let is_abandoned = Arc::new(AtomicBool::new(false));
        let work = |(copier, is_abandoned): &mut (Copier, Arc<AtomicBool>), job: Job| {
            let (started, outcome) =
                (Instant::now(), copy(copier, &job, &|| is_abandoned.load(Ordering::Relaxed)));
            Done { job, took: started.elapsed(), outcome }
        };
        Ok(Self {
            worker: Workers::start([(copier, is_abandoned.clone())], work)?,
            queue: VecDeque::new(),
            is_abandoned,
        })
    }

    pub fn push(&mut self, large: LargeKey, since: Instant) {
        self.queue.push_back(Job { large, since, is_last: false });
    }

    /// Gives a copy that has ended, if any, and starts the next.
    pub fn poll(&mut self, is_ending: bool) -> Option<Done> {
        let done = self.worker.ready_result().inspect(|_| _ = self.queue.pop_front());
        if let Some(next) = self.queue.front().filter(|_| self.worker.is_idle()) {
            self.worker.submit(Job { is_last: is_ending, ..next.clone() });
        }
        done
    }

    pub fn waiting(&self) -> impl Iterator<Item = (&Key, Instant)> {
        self.queue.iter().map(|job| (&job.large.key, job.since))
    }
}

impl Drop for LargeKeys {
    fn drop(&mut self) {
        self.is_abandoned.store(true, Ordering::Relaxed);
    }
}

fn copy(
    copier: &mut Copier,
    Job { large, is_last, .. }: &Job,
    must_stop: &dyn Fn() -> bool,
) -> Result<(Option<Written>, Option<Remark>)> {
    let longest_stall = if *is_last { LONGEST_LAST_RESORT } else { WORTH_NAMING };
    let order = Order { replace: true, attempts: 1, longest_stall, must_stop };
    Ok(match copier.copy_large(large, order, None)? {
        LargeOutcome::Written(written) => (Some(written), None),
        LargeOutcome::KeepsChanging(why) if *is_last => (Some(Written::Refused(why)), None),
        LargeOutcome::KeepsChanging(_) | LargeOutcome::Gone => (None, None),
        LargeOutcome::TakeWhole(remark) => {
            let Some(dump) = copier.source.dump_alone(&large.key, large.bytes)? else {
                return Ok((None, None));
            };
            (copier.target.write(&mut [Write { key: large.key.clone(), dump, replace: true }])?.pop(), remark)
        }
    })
}
