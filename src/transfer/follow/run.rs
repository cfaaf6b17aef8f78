//! Runs a follow until a signal. It then copies every earlier change, and tells whether there were later ones.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::mirror::Mirror;
use super::{AUDIT_EVERY, Follow, PAUSE, Phase};
use crate::error::{Code, Problem, Remedy, Result};
use crate::signals::Signals;
use crate::transfer::Key;
use crate::transfer::event::{Event, FollowStatus, Rescan};
use crate::transfer::scan::Scan;
use crate::transfer::verify::{Comparer, Difference};

/// A shorter wait is not worth a line.
const LONG_QUIET: Duration = Duration::from_secs(2);
/// As verify's default.
const TTL_TOLERANCE: Duration = Duration::from_secs(2);

pub struct Ended {
    pub status: FollowStatus,
    /// The keys that the cluster lacks, or has in an older state, each with the reason.
    pub failed: BTreeMap<Key, String>,
    /// Keys of the source that no client can reach, by the last scan.
    pub strays: u64,
}

impl Follow<'_> {
    /// Runs until a signal. Every change that the source made before it is then in the cluster, or named as failed.
    pub fn run(mut self, signals: &Signals) -> Result<Ended> {
        let _deferral = signals.defer();
        self.sources.listen(&mut self.mirror.copier.source.router)?;
        let status = self.keep_up(signals).inspect_err(|_| self.tell(Event::Abandoned))?;
        Ok(Ended { status, failed: std::mem::take(&mut self.mirror.failed), strays: self.strays })
    }

    fn keep_up(&mut self, signals: &Signals) -> Result<FollowStatus> {
        self.phase = Phase::Copying(Scan::new(&mut self.mirror.copier.source.router, self.filter)?);
        while !signals.received() {
            self.turn(false)?;
        }
        self.end()
    }

    fn end(&mut self) -> Result<FollowStatus> {
        self.tell(Event::Stopping(self.status()));
        self.was_written = false;
        // Names are announced after the reply to a command, so the first poll may be just too early.
        self.turn(true)?;
        self.turn(true)?;
        self.wanted = self.wanted.or(self.had_quiet_commands.then_some(Rescan::QuietCommands));
        self.drain()?;
        // This comparison of the groups must find the cluster as the other changes have left it.
        self.mirror.groups.hurry();
        self.drain()?;
        let is_still_written = self.is_still_written()?;
        Ok(FollowStatus { is_still_written, backlog: 0, ..self.status() })
    }

    /// Copies every change that is known by now, and all that a running scan or comparison finds.
    fn drain(&mut self) -> Result<()> {
        let deadline = Instant::now() + self.source().connector().settings().timeouts.long_wait;
        let mut cutoff = Instant::now();
        loop {
            self.cutoff = Some(cutoff);
            let was_searching = self.is_searching();
            self.turn(false)?;
            if was_searching || self.is_searching() {
                cutoff = Instant::now();
            } else if self.oldest_change().is_none_or(|since| since > cutoff) {
                return Ok(());
            }
            if Instant::now() > deadline {
                return Err(Problem::new(
                    Code::TimedOut,
                    "The source changes faster than it can be copied.",
                    Remedy::options("Stop its writers, then run this again with --replace."),
                ));
            }
        }
    }

    fn is_searching(&self) -> bool {
        !matches!(self.phase, Phase::Following) || self.wanted.is_some() || self.mirror.groups.is_comparing()
    }

    /// Watches the source for longer than the gaps between its writes have been.
    fn is_still_written(&mut self) -> Result<bool> {
        let until = self.gaps.quiet_until();
        let left = || until.saturating_duration_since(Instant::now());
        if left() >= LONG_QUIET {
            self.tell(Event::AwaitingQuiet(left()));
        }
        let mut comparer = Comparer::of(&self.mirror.copier, TTL_TOLERANCE)?;
        let mut named = Vec::from_iter(self.mirror.waiting().map(|(key, _)| key.clone()));
        loop {
            let is_last = left().is_zero();
            std::thread::sleep(left().clamp(PAUSE, AUDIT_EVERY));
            self.hear(true)?;
            named.extend(self.backlog.take(usize::MAX));
            // Keys are also named when they or their fields expire, and when they change in another database.
            named.retain(|key| self.was_written && !self.mirror.failed.contains_key(key));
            let mut looks = comparer.compare(std::mem::take(&mut named))?.into_iter();
            let has_changed = looks.any(|(key, look)| {
                look.is_some_and(|look| {
                    look.difference != Difference::Extra || self.mirror.imported.contains(&key)
                })
            });
            if has_changed || matches!(self.wanted, Some(Rescan::Flush | Rescan::Overflow)) {
                return Ok(true);
            }
            // A failover on either side calls for a scan, and says nothing of a writer.
            if self.is_searching() {
                self.drain()?;
                continue;
            }
            if is_last {
                return self.have_groups_changed();
            }
        }
    }

    fn have_groups_changed(&mut self) -> Result<bool> {
        let Mirror { groups, copier, failed, .. } = &mut self.mirror;
        groups.hurry();
        while groups.is_comparing() {
            if groups
                .step(&mut copier.source, self.filter, false)?
                .iter()
                .any(|key| !failed.contains_key(key))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
