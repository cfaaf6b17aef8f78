//! Keeps a cluster current with a source that is still written to.
//!
//! It listens for changed names before it scans, and copies each named key again as it then is. So
//! the order of changes does not matter, and whatever may have been missed is found by another scan.

mod backlog;
mod listener;
mod mirror;
mod target_loss;
mod tombstones;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use self::backlog::Backlog;
use self::listener::{Listener, SourceState, UnnamedChanges};
use self::mirror::Mirror;
use self::target_loss::TargetLossWatch;
use super::pattern::{Pattern, admits};
use super::scan::{Layout, Scan, key_total};
use crate::cluster::{Batch, Router};
use crate::error::{Cause, Code, NodeError, Problem, Remedy, Result};
use crate::net::Retry;
use crate::node::MemoryGuard;
use crate::signals::Signals;
use crate::topology::{Address, SlotSet};

/// Changes gather for this long, so that a busy key is not copied for each of them.
const PAUSE: Duration = Duration::from_millis(20);
const AUDIT_EVERY: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rescan {
    Flush,
    LostConnection,
    Overflow,
    SourceChanged,
    ClusterChanged,
    Streams,
    Notifications,
    QuietCommands,
}

pub enum Event {
    Progress,
    Rescanning(Rescan),
    /// A scan has ended, so only the backlog is missing.
    Current,
    /// What is being waited out.
    Retrying(NodeError),
    Stopping,
    /// It ends with an error, after it had begun to copy.
    Abandoned,
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Status {
    pub is_scanning: bool,
    pub keys: u64,
    pub copies: u64,
    pub deletions: u64,
    pub backlog: usize,
    /// How old the changes in the last round were by its end, at most.
    pub lag: Duration,
    /// At the end: the source changed again after the last changes were taken.
    pub is_still_written: bool,
}

enum Phase {
    Copying(Scan),
    Pruning(Scan),
    Following,
}

pub struct Follow<'a> {
    mirror: Mirror<'a>,
    pattern: Option<&'a Pattern>,
    report: &'a mut dyn FnMut(Event, Status),
    listeners: Vec<Listener>,
    /// Each source master with its slots, as it was last seen.
    states: HashMap<Address, (SourceState, SlotSet)>,
    layout: Option<Layout>,
    target_loss: TargetLossWatch,
    phase: Phase,
    /// Waits for the running scan to end. Starting over at each cause might never get through.
    wanted: Option<Rescan>,
    /// The source has, and we have yet to see with how many keys.
    has_restarted: bool,
    /// The scan that this calls for waits until the end, or an application that uses them would get no rest.
    had_quiet_commands: bool,
    backlog: Backlog,
    polled_at: Instant,
    audited_at: Instant,
    lag: Duration,
}

impl<'a> Follow<'a> {
    pub fn new(
        (source, target): (&'a mut Router, &'a mut Router),
        memory: &'a mut MemoryGuard,
        pattern: Option<&'a Pattern>,
        report: &'a mut dyn FnMut(Event, Status),
    ) -> Self {
        Self {
            mirror: Mirror::new(source, target, memory),
            pattern,
            report,
            listeners: Vec::new(),
            states: HashMap::new(),
            layout: None,
            target_loss: TargetLossWatch::default(),
            phase: Phase::Following,
            wanted: None,
            has_restarted: false,
            had_quiet_commands: false,
            backlog: Backlog::default(),
            polled_at: Instant::now(),
            audited_at: Instant::now(),
            lag: Duration::ZERO,
        }
    }

    /// Runs until a signal. Every change that the source made before it is then in the cluster.
    pub fn run(mut self, signals: &Signals) -> Result<Status> {
        let _deferral = signals.defer();
        self.listen()?;
        self.keep_up(signals).inspect_err(|_| self.tell(Event::Abandoned))
    }

    fn keep_up(&mut self, signals: &Signals) -> Result<Status> {
        self.phase = Phase::Copying(Scan::new(self.mirror.source, self.pattern)?);
        while !signals.received() {
            self.turn(false)?;
        }
        self.tell(Event::Stopping);
        // Names are announced after the reply to a command, so the first poll may be just too early.
        self.turn(true)?;
        self.turn(true)?;
        self.wanted = self.wanted.or(self.had_quiet_commands.then_some(Rescan::QuietCommands));
        let deadline = Instant::now() + self.mirror.source.connector().settings().timeouts.long_wait;
        while !matches!(self.phase, Phase::Following) || self.wanted.is_some() {
            self.turn(false)?;
            if Instant::now() > deadline {
                return Err(Problem::new(
                    Code::TimedOut,
                    "The source changes faster than it can be copied.",
                    Remedy::options("Stop its writers, then run this again with --replace."),
                ));
            }
        }
        let is_still_written = self.is_still_written().unwrap_or(true);
        Ok(Status { is_still_written, backlog: 0, ..self.status() })
    }

    fn is_still_written(&mut self) -> Result<bool> {
        std::thread::sleep(PAUSE);
        self.hear(true)?;
        // Keys are also named when they expire, and when they change in another database.
        let named = self.backlog.take(usize::MAX);
        let exist = self.mirror.source.query::<bool>(Batch::for_each(&named, &["EXISTS"]))?;
        Ok(exist.contains(&true) || self.wanted.is_some() || !matches!(self.phase, Phase::Following))
    }

    /// Tests that the source can be followed, and changes nothing.
    pub fn listen(&mut self) -> Result<()> {
        let source = &mut *self.mirror.source;
        self.listeners.clear();
        self.layout = Some(Layout::read(source)?);
        self.listeners = source
            .masters()
            .iter()
            .map(|master| Listener::start(source.node(master)?))
            .collect::<Result<_>>()?;
        self.require_source_kept_keys()
    }

    /// Fails if a server of the source has come back with under half of its keys. Keys that the source has
    /// lost must not be deleted from the cluster too.
    fn require_source_kept_keys(&mut self) -> Result<()> {
        let mut states = HashMap::new();
        for listener in &mut self.listeners {
            let (now, address) = (listener.state()?, listener.address());
            let slots = self.layout.as_ref().and_then(|layout| layout.slots_of(address)).unwrap_or_default();
            let was_replaced =
                |(_, had): &&(SourceState, SlotSet)| !had.is_empty() && (had - &slots).is_empty();
            let (event, before) = match self.states.get(address) {
                None => ("has taken over", self.states.values().find(was_replaced)),
                same => ("has restarted", same),
            };
            if let Some((before, _)) = before
                && before.history != now.history
                && now.keys < before.keys / 2
            {
                return Err(emptied(&format!("Source {address} {event}"), now.keys, before.keys));
            }
            states.insert(address.clone(), (now, slots));
        }
        self.states = states;
        Ok(())
    }

    fn status(&self) -> Status {
        Status {
            is_scanning: !matches!(self.phase, Phase::Following),
            keys: self.mirror.imported.count(),
            copies: self.mirror.copies,
            deletions: self.mirror.deletions,
            backlog: self.backlog.count(),
            lag: self.lag,
            is_still_written: false,
        }
    }

    fn tell(&mut self, event: Event) {
        let status = self.status();
        (self.report)(event, status);
    }

    fn turn(&mut self, must_audit: bool) -> Result<()> {
        let (started, patience) = (Instant::now(), self.mirror.source.connector().settings().timeouts.wait);
        let mut retry = Retry::up_to(patience);
        let mut outcome = self.step(must_audit);
        while let Err(error) = outcome {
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

    /// Copies the backlog as it is now, then one page of any scan.
    fn step(&mut self, must_audit: bool) -> Result<()> {
        self.hear(must_audit)?;
        self.tell(Event::Progress);
        let oldest = self.backlog.oldest();
        while self.backlog.count() > 0 {
            self.mirror.copy(&self.backlog.take(self.mirror.batch_size.keys()))?;
        }
        self.lag = oldest.map_or(Duration::ZERO, |since| since.elapsed());
        match &mut self.phase {
            Phase::Copying(scan) => match scan.next_page(self.mirror.source)? {
                Some((_, keys)) => self.mirror.copy(&keys)?,
                None => {
                    self.phase = Phase::Following;
                    if self.wanted.is_none() {
                        self.tell(Event::Current);
                    }
                }
            },
            Phase::Pruning(scan) => match scan.next_page(self.mirror.target)? {
                Some((_, keys)) => self.mirror.prune(keys)?,
                None => {
                    self.wanted = self
                        .wanted
                        .or((!scan.is_complete(self.mirror.target)?).then_some(Rescan::ClusterChanged));
                    self.phase = Phase::Copying(Scan::new(self.mirror.source, self.pattern)?);
                }
            },
            Phase::Following => match self.wanted.take() {
                Some(cause) => self.rescan(cause)?,
                None => std::thread::sleep(PAUSE),
            },
        }
        Ok(())
    }

    fn hear(&mut self, must_audit: bool) -> Result<()> {
        let since = std::mem::replace(&mut self.polled_at, Instant::now());
        let is_audit = must_audit || self.audited_at.elapsed() > AUDIT_EVERY;
        let (mut news, pattern, backlog) = (UnnamedChanges::default(), self.pattern, &mut self.backlog);
        for listener in &mut self.listeners {
            listener.poll(
                &mut |key| {
                    if admits(pattern, &key) {
                        backlog.push(key, since)
                    }
                },
                &mut news,
            )?;
            if is_audit {
                listener.audit(&mut news)?;
            }
        }
        let streams = self.mirror.streams.as_ref();
        streams
            .filter(|_| news.groups_changed)
            .into_iter()
            .flatten()
            .for_each(|key| backlog.push(key.clone(), since));
        let causes = [
            (news.was_flushed, Rescan::Flush),
            (backlog.take_overflow(), Rescan::Overflow),
            (news.groups_changed && streams.is_none(), Rescan::Streams),
            (self.target_loss.is_broken(self.mirror.target, must_audit)?, Rescan::ClusterChanged),
        ];
        self.wanted =
            self.wanted.or(causes.into_iter().find(|&(applies, _)| applies).map(|(_, cause)| cause));
        self.had_quiet_commands |= news.had_quiet_commands;
        if news.was_reconfigured {
            return self.start_over(Rescan::Notifications, false);
        }
        if is_audit || news.was_flushed {
            self.audited_at = Instant::now();
            if self.layout.as_ref() != Some(&Layout::read(self.mirror.source)?) {
                return self.start_over(Rescan::SourceChanged, false);
            }
            self.require_source_kept_keys()?;
        }
        Ok(())
    }

    fn start_over(&mut self, cause: Rescan, has_restarted: bool) -> Result<()> {
        self.has_restarted |= has_restarted;
        self.listen()?;
        let (left, had) = (key_total(self.mirror.source)?, self.mirror.imported.count());
        self.has_restarted |= self.mirror.source.take_restart().is_some();
        if std::mem::take(&mut self.has_restarted) && left < had / 2 {
            return Err(emptied("The source has restarted", left, had));
        }
        self.rescan(cause)
    }

    fn rescan(&mut self, cause: Rescan) -> Result<()> {
        (self.wanted, self.had_quiet_commands) = (None, false);
        self.phase = Phase::Pruning(Scan::new(self.mirror.target, self.pattern)?);
        self.tell(Event::Rescanning(cause));
        Ok(())
    }
}

fn emptied(event: &str, left: u64, had: u64) -> Problem {
    Problem::new(
        Code::KeysLost,
        format!(
            "{event} with {left} keys, where there were {had}. The cluster may be the only copy, and is left as it was."
        ),
        Remedy::options("Cut over to the cluster, or reload the source and run this again with --replace."),
    )
}
