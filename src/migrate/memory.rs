//! Keeps a move from filling its target: by an estimate before it starts, and by readings as it runs.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use super::event::Report;
use super::pair::Pair;
use super::task::Task;
use super::{Event, MoveOptions, Notice};
use crate::error::{Guard, NodeError, Problem};
use crate::net::Wait;
use crate::node::{LEAST_MARGIN, MemoryWatch, Pressure, QUICK_SAMPLES};

/// Tables and buffers grow with the keys, and a sample is only a sample.
const MEMORY_MARGIN: f64 = 1.1;
/// A server frees the buffer that a large value arrived in after two idle seconds, and counts in whole ones.
const BUFFER_LIFE: Duration = Duration::from_secs(4);
/// What one key may take, where the source cannot tell.
const UNSIZED_KEY_BYTES: u64 = 512 << 10;

/// Refuses moves that together would take a target past its maxmemory.
pub fn check_room(tasks: &mut [Task]) -> Result<()> {
    let mut needs = BTreeMap::new();
    for Task { pair, counts, .. } in tasks.iter_mut().filter(|task| !task.counts.is_empty()) {
        if let Some(room) = pair.target.node.headroom()?
            && !pair.target.node.is_full_cache()?
        {
            let bytes = pair.source.node.estimate_bytes(counts, QUICK_SAMPLES)?.into_values();
            let (need, _) =
                needs.entry(pair.target.node.address().clone()).or_insert((LEAST_MARGIN as f64, room as f64));
            *need += bytes.map(|bytes| bytes as f64).sum::<f64>() * MEMORY_MARGIN;
        }
        pair.disconnect();
    }
    let Some((target, (need, room))) = needs.into_iter().find(|(_, (need, room))| need > room) else {
        return Ok(());
    };
    let megabytes = |bytes: f64| bytes / f64::from(1 << 20);
    let what = format!(
        "Node {target} has {:.1} MiB left below its maxmemory, and these slots need about {:.1} MiB.",
        megabytes(room),
        megabytes(need)
    );
    Err(Problem::guarded(
        Guard::Memory,
        what,
        "It would evict or refuse keys. Raise its maxmemory, or move fewer slots.",
    )
    .into())
}

impl Pair {
    pub fn watch_memory(&mut self, options: &MoveOptions) -> Result<(), NodeError> {
        if self.gauge.is_none() {
            self.gauge = MemoryWatch::of(&mut self.target.node, options.allowed.has(Guard::Memory))?;
        }
        Ok(())
    }

    /// A burst that was sized for small keys must not fill the target if they turn out large.
    pub fn most_keys_per_burst(&self) -> usize {
        let gauge = self.gauge.as_ref().filter(|gauge| !self.can_size_keys && !gauge.is_lenient());
        gauge.map_or(usize::MAX, |gauge| (gauge.room() / UNSIZED_KEY_BYTES).max(1) as usize)
    }

    /// `coming` is what is known to be on its way to the target.
    pub fn lacks_room(&mut self, coming: u64) -> bool {
        self.gauge.as_mut().and_then(|gauge| gauge.pressure(coming)).is_some()
    }

    /// For when nothing else is on its way. It allows time for buffers to be freed.
    pub fn await_room(&mut self, coming: u64) -> Result<(), Problem> {
        let mut wait = Wait::up_to(BUFFER_LIFE);
        loop {
            let pressure = self.gauge.as_mut().and_then(|gauge| gauge.pressure(coming));
            if pressure != Some(Pressure::NearLimit) || !wait.again() {
                return self.refuse_under(pressure);
            }
        }
    }

    /// Evictions that were accepted beforehand are only reported.
    pub fn require_no_evictions(&mut self, report: Report) -> Result<(), Problem> {
        let Some(gauge) = &mut self.gauge else { return Ok(()) };
        match gauge.verdict() {
            Some(keys) if gauge.is_lenient() => {
                report(Event::Notice(Notice::Evicted { keys, node: gauge.address().clone() }));
                Ok(())
            }
            evicted => self.refuse_under(evicted.map(Pressure::HasEvicted)),
        }
    }

    fn refuse_under(&self, pressure: Option<Pressure>) -> Result<(), Problem> {
        let state = match pressure {
            None => return Ok(()),
            Some(Pressure::NearLimit) => {
                "is about to reach its maxmemory, and would evict or refuse keys".to_owned()
            }
            Some(Pressure::HasEvicted(keys)) => format!("has evicted {keys} keys during the move"),
        };
        Err(Problem::guarded(
            Guard::Memory,
            format!("Node {} {state}.", self.target.node.address()),
            "Raise its maxmemory.",
        ))
    }
}
