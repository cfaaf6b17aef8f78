//! Threads that take jobs from one queue, so that a server need not wait while we talk to another.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use super::lock;

/// Dropping it waits for the jobs that it was given.
pub struct Workers<J, R> {
    jobs: Option<Sender<J>>,
    results: Receiver<thread::Result<R>>,
    threads: Vec<JoinHandle<()>>,
    /// Jobs whose result has not been taken.
    due: usize,
}

impl<J: Send + 'static, R: Send + 'static> Workers<J, R> {
    /// Starts one thread for each state, such as a set of connections.
    pub fn start<S: Send + 'static>(
        states: impl IntoIterator<Item = S>,
        work: fn(&mut S, J) -> R,
    ) -> io::Result<Self> {
        let ((jobs, queue), (done, results)) = (mpsc::channel(), mpsc::channel());
        let queue = Arc::new(Mutex::new(queue));
        let mut workers = Self { jobs: Some(jobs), results, threads: Vec::new(), due: 0 };
        for mut state in states {
            let (queue, done) = (queue.clone(), done.clone());
            workers.threads.push(thread::Builder::new().spawn(move || {
                for job in std::iter::from_fn(|| lock(&queue).recv().ok()) {
                    done.send(catch_unwind(AssertUnwindSafe(|| work(&mut state, job)))).ok();
                }
            })?);
        }
        Ok(workers)
    }

    pub fn is_idle(&self) -> bool {
        self.due == 0
    }

    /// Adds a job. If every thread has one already, it then waits for a result, which bounds the queue.
    pub fn submit(&mut self, job: J) -> Option<R> {
        self.due += usize::from(self.jobs.as_ref().is_some_and(|jobs| jobs.send(job).is_ok()));
        if self.due > self.threads.len() { self.next_result() } else { None }
    }

    /// Waits for a job to end. `None` if there is none.
    pub fn next_result(&mut self) -> Option<R> {
        let result = (self.due > 0).then(|| self.results.recv().ok())??;
        Some(self.take(result))
    }

    /// The result of a job that has ended already.
    pub fn ready_result(&mut self) -> Option<R> {
        let result = self.results.try_recv().ok()?;
        Some(self.take(result))
    }

    fn take(&mut self, result: thread::Result<R>) -> R {
        self.due -= 1;
        result.unwrap_or_else(|panic| resume_unwind(panic))
    }
}

impl<J, R> Drop for Workers<J, R> {
    fn drop(&mut self) {
        self.jobs = None;
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_job_gives_one_result_and_few_wait() {
        let (mut workers, mut results) =
            (Workers::start([(); 3], |(), job: u32| job * 2).unwrap(), Vec::new());
        (0..100).for_each(|job| results.extend(workers.submit(job)));
        assert_eq!(results.len(), 97);
        results.extend(std::iter::from_fn(|| workers.next_result()));
        results.sort_unstable();
        assert_eq!(results, Vec::from_iter((0..200).step_by(2)));
    }
}
