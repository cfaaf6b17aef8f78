use std::sync::mpsc::{self, Sender};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

/// Locks although another thread has panicked. That ends the run, and leaves no shared value half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` on all items at once, so that any number of frozen nodes costs one timeout. Results
/// are in the items' order.
pub fn in_parallel<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let items: Vec<(usize, T)> = items.into_iter().enumerate().collect();
    let helpers = items.len().saturating_sub(1);
    let queue = Mutex::new(items.into_iter());
    let next = || lock(&queue).next();
    let drain =
        || std::iter::from_fn(next).map(|(position, item)| (position, work(item))).collect::<Vec<_>>();

    let mut results = thread::scope(|scope| {
        // If the system refuses more threads, those that exist share the work.
        let spawn = |_| thread::Builder::new().stack_size(512 << 10).spawn_scoped(scope, drain).ok();
        let threads: Vec<_> = (0..helpers).map_while(spawn).collect();
        let mut results = drain();
        for thread in threads {
            results.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|&(position, _)| position);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Runs `work` on another thread, and passes what it sends to `hear` on this one.
pub fn with_messages<M: Send, R: Send>(work: impl FnOnce(&Sender<M>) -> R + Send, hear: impl FnMut(M)) -> R {
    let (sender, messages) = mpsc::channel();
    thread::scope(|scope| {
        let working = scope.spawn(move || work(&sender));
        messages.into_iter().for_each(hear);
        working.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
