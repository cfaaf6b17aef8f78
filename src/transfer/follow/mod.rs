//! Keeps a cluster current with a source that is still written to.
//!
//! It listens for changed names before it scans, and copies each named key again as it then is. So
//! the order of changes does not matter, and whatever may have been missed is found by another scan.

mod backlog;

mod gaps;
mod groups;
mod large_keys;
mod listener;
mod mirror;
mod rests;
mod run;
mod sources;
mod tombstones;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::backlog::Backlog;
use self::gaps::{Gaps, Sign};
use self::listener::UnnamedChanges;
use self::mirror::Mirror;
use self::sources::emptied;
use super::copier::Copier;
use super::event::{Event, FollowStatus, Remark, Report, Rescan};
use super::scan::{Scan, key_total};
use super::target_watch::TargetWatch;
use super::{KeyFilter, Limits};
use crate::cluster::Router;
use crate::error::{Cause, Guard, NodeError, Result};
use crate::net::Retry;
use crate::topology::Address;

pub use self::sources::Sources;

/// Changes gather for this long, so that a busy key is not copied for each of them.
const PAUSE: Duration = Duration::from_millis(20);
const AUDIT_EVERY: Duration = Duration::from_millis(200);
/// The backlog is copied for this long at a time. Names that we have not read take memory on the source.
const ROUND: Duration = Duration::from_millis(100);
const KEYS_PER_TURN: usize = 2048;
/// If this many scans in a row lose their connection, our own reads may be the cause.
const MOST_BROKEN_SCANS: u32 = 10;

enum Phase {
    Copying(Scan),
    Pruning(Scan),
    Following,
}

pub struct Follow<'a> {
    mirror: Mirror<'a>,
    filter: &'a KeyFilter,
    sources: Sources,
    target_watch: TargetWatch,
    phase: Phase,
    /// Waits for the running scan to end. Starting over at each cause might never get through.
    wanted: Option<Rescan>,
    /// The source has, and we have yet to see with how many keys.
    has_restarted: bool,
    /// The scan that this calls for waits until the end, or an application that uses them would get no rest.
    had_quiet_commands: bool,
    backlog: Backlog,
    /// How often it has had to start over since a scan last came to its end.
    broken_scans: u32,
    /// When a scan ended whose large keys are still being copied.
    scanned_at: Option<Instant>,
    /// Once it is ending: every change from before this time must be copied.
    cutoff: Option<Instant>,
    /// Whether the source is a replica without a link, and so not known to be current itself.
    is_unlinked: bool,
    gaps: Gaps,
    /// Whether a write has been counted since the signal.
    was_written: bool,
    strays: u64,
    polled_at: Instant,
    audited_at: Instant,
    lag: Duration,
}

impl<'a> Follow<'a> {
    pub fn new(
        (source, target): (&Router, &Router),
        limits: &Arc<Limits>,
        filter: &'a KeyFilter,
        report: Report<'a>,
    ) -> Result<Self> {
        Ok(Self {
            mirror: Mirror::new(Copier::open(source, target, limits, report)?, report)?,
            filter,
            sources: Sources::default(),
            target_watch: TargetWatch::default(),
            phase: Phase::Following,
            wanted: None,
            has_restarted: false,
            had_quiet_commands: false,
            backlog: Backlog::default(),
            broken_scans: 0,
            scanned_at: None,
            cutoff: None,
            is_unlinked: false,
            gaps: Gaps::since(Instant::now()),
            was_written: false,
            strays: 0,
            polled_at: Instant::now(),
            audited_at: Instant::now(),
            lag: Duration::ZERO,
        })
    }

    fn source(&mut self) -> &mut Router {
        &mut self.mirror.copier.source.router
    }

    fn oldest_change(&self) -> Option<Instant> {
        self.mirror.waiting().map(|(_, since)| since).chain(self.backlog.oldest()).min()
    }

    fn status(&self) -> FollowStatus {
        FollowStatus {
            is_scanning: !matches!(self.phase, Phase::Following) || self.scanned_at.is_some(),
            is_unlinked: self.is_unlinked,
            keys: self.mirror.imported.count().saturating_sub(self.mirror.failed.len() as u64),
            failed: self.mirror.failed.len() as u64,
            copies: self.mirror.copies,
            deletions: self.mirror.deletions,
            backlog: self.backlog.count() + self.mirror.waiting().count(),
            lag: self.lag,
            is_still_written: false,
        }
    }

    fn tell(&mut self, event: Event) {
        (self.mirror.report)(event);
    }

    fn turn(&mut self, must_audit: bool) -> Result<()> {
        let (started, patience) = (Instant::now(), self.source().connector().settings().timeouts.wait);
        let mut retry = Retry::up_to(patience);
        let mut outcome = self.step(must_audit);
        self.broken_scans += u32::from(outcome.is_err());
        while let Err(error) = outcome {
            if self.broken_scans > MOST_BROKEN_SCANS {
                return Err(error.then(
                    "No scan has come to its end. A client-output-buffer-limit on the source can cause that.",
                ));
            }
            // The router has retried a refusal for all of that time, and a new scan would not end it.
            let is_lasting = |cause: &NodeError| started.elapsed() > patience && cause.refusal().is_some();
            let Some(cause) = error.transient_cause().filter(|cause| !is_lasting(cause)) else {
                return Err(error);
            };
            let has_restarted = matches!(cause.cause, Cause::Restarted);
            if !retry.has_begun() && !has_restarted {
                self.tell(Event::Retrying(cause.clone()));
            }
            if !retry.after(cause) {
                return Err(error);
            }
            outcome = self.start_over(Rescan::LostConnection, has_restarted);
        }
        Ok(())
    }

    /// Copies the backlog for a round, then one page of any scan.
    fn step(&mut self, must_audit: bool) -> Result<()> {
        self.hear(must_audit)?;
        let (started, oldest) = (Instant::now(), self.oldest_change());
        let most = self.mirror.copier.source.limits.most_keys();
        while let Some(since) = self.backlog.oldest().filter(|_| started.elapsed() < ROUND) {
            self.mirror.copy(self.backlog.take(most.min(KEYS_PER_TURN)), since)?;
        }
        self.mirror.catch_up(self.cutoff)?;
        self.lag = oldest.map_or(Duration::ZERO, |since| since.elapsed());
        // Once it is ending, a group that is still in use must not start one comparison after another.
        let Mirror { groups, copier, .. } = &mut self.mirror;
        let streams = groups.step(&mut copier.source, self.filter, self.cutoff.is_none())?;
        self.mirror.copy(streams, self.cutoff.unwrap_or(started))?;
        self.scan_a_page(most)?;
        if self
            .scanned_at
            .take_if(|ended| {
                !self.is_unlinked
                    && self.wanted.is_none()
                    && self.mirror.large_keys().all(|(_, since)| since > *ended)
            })
            .is_some()
        {
            self.tell(Event::Current(self.status()));
        }
        self.tell(Event::Following(self.status()));
        Ok(())
    }

    fn scan_a_page(&mut self, most: usize) -> Result<()> {
        let Copier { source, target, .. } = &mut self.mirror.copier;
        match &mut self.phase {
            Phase::Copying(scan) => match scan.next_page(&mut source.router, most)? {
                Some((_, keys)) => self.mirror.copy(keys, Instant::now())?,
                None => {
                    let strays = scan.strays;
                    (strays > 0).then(|| self.tell(Event::Remark(Remark::Strays(strays))));
                    (self.phase, self.scanned_at) =
                        (Phase::Following, self.wanted.is_none().then(Instant::now));
                    (self.broken_scans, self.strays) = (0, strays);
                }
            },
            Phase::Pruning(scan) => match scan.next_page(&mut target.router, usize::MAX)? {
                Some((_, keys)) => self.mirror.prune(keys)?,
                None => {
                    self.wanted = self
                        .wanted
                        .or((!scan.is_complete(&mut target.router)?).then_some(Rescan::ClusterChanged));
                    self.phase = Phase::Copying(Scan::new(&mut source.router, self.filter)?);
                }
            },
            Phase::Following => match self.wanted.take() {
                Some(cause) => self.rescan(cause)?,
                None if self.backlog.count() > 0 || self.mirror.groups.is_comparing() => {}
                None => std::thread::sleep(PAUSE),
            },
        }
        Ok(())
    }

    fn hear(&mut self, must_audit: bool) -> Result<()> {
        let since = std::mem::replace(&mut self.polled_at, Instant::now());
        let is_audit = must_audit || self.audited_at.elapsed() > AUDIT_EVERY;
        let (mut news, filter, backlog) = (UnnamedChanges::default(), self.filter, &mut self.backlog);
        let mut was_named = false;
        for listener in &mut self.sources.listeners {
            listener.poll(
                &mut |key| {
                    if filter.admits(&key) {
                        was_named = true;
                        backlog.push(key, since)
                    }
                },
                &mut news,
            )?;
            if is_audit {
                listener.audit(&mut news)?;
            }
        }
        self.mirror.groups.may_have_changed |= news.groups_changed;
        self.was_written |= news.was_written;
        for (is_seen, sign) in
            [(was_named || news.groups_changed, Sign::KeyWasNamed), (news.was_written, Sign::WriteWasCounted)]
        {
            is_seen.then(|| self.gaps.note(sign, Instant::now()));
        }
        if is_audit {
            self.note_link(news.unlinked.take());
        }
        let backlog = &mut self.backlog;
        let Copier { source, target, .. } = &mut self.mirror.copier;
        let causes = [
            (news.was_flushed, Rescan::Flush),
            (backlog.take_overflow(), Rescan::Overflow),
            (self.target_watch.is_in_doubt(&mut target.router, must_audit)?, Rescan::ClusterChanged),
        ];
        self.wanted =
            self.wanted.or(causes.into_iter().find(|&(applies, _)| applies).map(|(_, cause)| cause));
        self.had_quiet_commands |= news.had_quiet_commands;
        if news.was_reconfigured {
            return self.start_over(Rescan::Notifications, false);
        }
        if is_audit || news.was_flushed {
            self.audited_at = Instant::now();
            if !self.sources.is_current(&mut source.router)? {
                return self.start_over(Rescan::SourceChanged, false);
            }
            self.sources.require_kept_keys()?;
            // A master may be new, or have been given a maxmemory.
            source.limits.watch_only(&mut source.router)?;
        }
        Ok(())
    }

    fn note_link(&mut self, unlinked: Option<Address>) {
        let unlinked = unlinked.filter(|_| !self.mirror.copier.source.limits.allowed.has(Guard::StaleSource));
        match (std::mem::replace(&mut self.is_unlinked, unlinked.is_some()), unlinked) {
            (false, Some(source)) => self.tell(Event::Unlinked(source)),
            // What the replica has missed is named as it arrives, and a full sync calls for a scan.
            (true, None) if matches!(self.phase, Phase::Following) => self.scanned_at = Some(Instant::now()),
            _ => {}
        }
    }

    fn start_over(&mut self, cause: Rescan, has_restarted: bool) -> Result<()> {
        self.has_restarted |= has_restarted;
        self.sources.listen(&mut self.mirror.copier.source.router)?;
        let (left, had) = (key_total(self.source())?, self.mirror.imported.count());
        self.has_restarted |= self.source().take_restart().is_some();
        if std::mem::take(&mut self.has_restarted) && left < had / 2 {
            return Err(emptied("The source has restarted", left, had));
        }
        self.rescan(cause)
    }

    fn rescan(&mut self, cause: Rescan) -> Result<()> {
        (self.wanted, self.had_quiet_commands, self.scanned_at) = (None, false, None);
        self.phase = Phase::Pruning(Scan::new(&mut self.mirror.copier.target.router, self.filter)?);
        self.mirror.doubt_large_keys();
        self.tell(Event::Rescanning(cause));
        Ok(())
    }
}
