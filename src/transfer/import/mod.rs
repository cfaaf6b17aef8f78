//! Moves or copies a source's keys into the cluster: by MIGRATE or by relay, and large ones in pieces.

mod engine;
mod migrate;
mod relay;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use self::engine::Engine;
use self::relay::{Carried, CopyOwner, Load, Relay};
use super::Key;
use super::copier::{Copier, Remark};
use super::filter::KeyFilter;
use super::large::{LONGEST_LAST_RESORT, LargeKey, LargeOutcome, Order};
use super::limits::{Limits, Pace};
use super::scan::Scan;
use super::target_watch::TargetWatch;
use super::write::Written;
use crate::cluster::Router;
use crate::error::{Code, Problem, Result};
use crate::net::Workers;
use crate::plan::data::Existing;
use crate::signals::Signals;
use crate::topology::Address;

const AFTER_LOSS_OF_COPIES: &str =
    "The source still has them. Once the cluster is healthy, run this again with --skip-existing.";
const AFTER_LOSS: &str = "Keys that have moved are no longer on the source, so check them against a backup of it. Once the cluster is healthy, run this again for the rest.";

#[derive(Debug, Clone)]
pub struct Options {
    pub copy: bool,
    pub existing: Existing,
    pub filter: KeyFilter,
    pub loads_functions: bool,
    pub pace: Pace,
    pub relay: bool,
    pub keys_per_migrate: Option<NonZeroUsize>,
    pub timeout: Duration,
    /// Whether a key that the cluster already has ends the run, as it does redis-cli's.
    pub stops_at_collision: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum KeyOutcome {
    Arrived,
    Skipped,

    /// The cluster has the key already.
    Collided,
    /// The text says why.
    Failed(String),
}

impl KeyOutcome {
    fn of(written: Written, existing: Existing) -> Self {
        match written {
            Written::Stored => Self::Arrived,
            Written::Busy if existing == Existing::Skip => Self::Skipped,
            Written::Busy => Self::Collided,
            Written::Refused(why) | Written::Unreadable(why) => Self::Failed(why),
        }
    }
}

pub enum Event<'a> {
    /// What became of some keys that were bound for one master.
    Concluded {
        keys: &'a [Key],
        target: Option<&'a Address>,
        result: &'a KeyOutcome,
    },
    Relaying {
        why: &'a str,
    },
    Remark(Remark),
}

#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct Tally {
    pub imported: u64,
    pub skipped: u64,
    pub failed: u64,
    /// Those of the failed keys that the cluster has already.
    #[serde(skip)]
    pub collided: u64,
    #[serde(skip)]
    pub strays: u64,
}

pub struct Import<'a> {
    /// For the scan, for MIGRATE, and for the keys that go one at a time.
    relay: Relay,
    options: &'a Options,
    signals: &'a Signals,
    report: &'a mut dyn FnMut(Event, Tally),
    engine: Engine,
    watch: TargetWatch,
    /// Masters that the source has sent a key to.
    reached: Vec<Address>,
    tally: Tally,
}

impl<'a> Import<'a> {
    pub fn new(
        (source, target): (&Router, &Router),
        limits: &Arc<Limits>,
        (options, signals): (&'a Options, &'a Signals),
        report: &'a mut dyn FnMut(Event, Tally),
    ) -> Result<Self> {
        let mut copier = Copier::open(source, target, limits)?;
        copier.remarks.drain(..).for_each(|remark| report(Event::Remark(remark), Tally::default()));
        Ok(Self {
            watch: TargetWatch::start(target, if options.copy { AFTER_LOSS_OF_COPIES } else { AFTER_LOSS })?,
            engine: Engine::choose(&mut copier, options)?,
            relay: Relay::new(copier, options.existing, !options.copy),
            options,
            signals,
            report,
            reached: Vec::new(),
            tally: Tally::default(),
        })
    }

    fn source(&mut self) -> &mut Router {
        &mut self.relay.copier.source.router
    }

    fn target(&mut self) -> &mut Router {
        &mut self.relay.copier.target.router
    }

    pub fn run(mut self) -> Result<Tally> {
        let _deferral = self.signals.defer();
        self.use_engine(self.engine);
        // A relay that deletes has many connections for its WATCHes already.
        let lanes = if self.options.copy { self.relay.copier.source.limits.lanes()? } else { 1 };
        let mut workers = Workers::start((0..lanes).map(|_| self.relay.new_connections()), Relay::carry)?;
        let mut scan = Scan::new(&mut self.relay.copier.source.router, &self.options.filter)?;
        let mut outcome = self.send_pages(&mut scan, &mut workers);
        // What has arrived is told, also after a failure.
        while let Some(mut carried) = workers.next_result() {
            carried.large.retain(|_| outcome.is_ok());
            outcome = outcome.and(self.take(carried));
        }
        self.watch.conclude(outcome)?;
        if scan.strays > 0 {
            (self.report)(Event::Remark(Remark::Strays(scan.strays)), self.tally);
        }
        if !self.must_stop() {
            scan.confirm_complete(self.source())?;
        }
        Ok(Tally { strays: scan.strays, ..self.tally })
    }

    fn send_pages(&mut self, scan: &mut Scan, workers: &mut Workers<Load, Carried>) -> Result<()> {
        let limits = self.relay.copier.source.limits.clone();
        while let Some((holder, keys)) = scan.next_page(self.source(), limits.most_keys())? {
            limits.admit(keys.len());
            self.watch.check()?;
            if self.engine == Engine::Migrate {
                self.migrate_page(&holder, keys)?;
            } else if let Some(carried) = workers.submit(Load::page(holder, keys)) {
                self.take(carried)?;
            }
            if self.must_stop() {
                break;
            }
            if self.signals.received() {
                return Err(Problem::new(
                    Code::Interrupted,
                    "Stopped by a signal, between two batches.",
                    "Run the import again for the rest.",
                ));
            }
        }
        Ok(())
    }

    fn must_stop(&self) -> bool {
        self.tally.collided > 0 && self.options.stops_at_collision
    }

    fn use_engine(&mut self, engine: Engine) {
        self.engine = engine;
        if let Some(why) = engine.why_relay() {
            tracing::info!(event = "engine", engine = "relay", why);
        }
        if let Engine::RelayOnly(why) = engine {
            (self.report)(Event::Relaying { why }, self.tally);
        }
    }

    /// Relays some keys on this thread.
    fn carry(&mut self, load: Load) -> Result<()> {
        let carried = self.relay.carry(load);
        self.take(carried)
    }

    /// Tells what a relay has done, and sends the keys that it has left.
    fn take(
        &mut self,
        Carried { holder, results, large, changing, follows_migrate, outcome }: Carried,
    ) -> Result<()> {
        let mut groups: Vec<(Option<Address>, KeyOutcome, Vec<Key>)> = Vec::new();
        for (key, result) in results {
            let owner = self.target().owner_of(&key);
            match groups.iter_mut().find(|(known, shared, _)| known.as_ref() == owner && *shared == result) {
                Some((_, _, keys)) => keys.push(key),
                None => groups.push((owner.cloned(), result, vec![key])),
            }
        }
        groups.iter().for_each(|(owner, result, keys)| self.conclude(keys, owner.as_ref(), result));
        outcome?;
        for key in changing {
            if matches!(self.engine, Engine::RelayIsBetter(_)) && !follows_migrate {
                self.migrate_keys(&holder, vec![key])?;
            } else {
                self.conclude_one(key, KeyOutcome::Failed("the key keeps changing on the source".to_owned()));
            }
        }
        large.iter().try_for_each(|key| self.send_large(&holder, key))
    }

    fn send_large(&mut self, holder: &Address, large: &LargeKey) -> Result<()> {
        self.watch.check()?;
        let Options { copy, existing, .. } = *self.options;
        let order = Order {
            replace: existing == Existing::Replace,
            deletes: !copy,
            attempts: if copy { 2 } else { 3 },
            longest_stall: LONGEST_LAST_RESORT,
            must_stop: &|| self.signals.received(),
        };
        let (key, outcome) = (large.key.clone(), self.relay.copier.copy_large(large, order)?);
        if let LargeOutcome::Written(_, Some(remark)) | LargeOutcome::TakeWhole(Some(remark)) = &outcome {
            (self.report)(Event::Remark(remark.clone()), self.tally);
        }
        match outcome {
            LargeOutcome::Written(written, _) => self.conclude_one(key, KeyOutcome::of(written, existing)),
            LargeOutcome::KeepsChanging(why) => self.conclude_one(key, KeyOutcome::Failed(why)),
            LargeOutcome::Gone => {}
            // A source would only learn that the cluster has hung up.
            LargeOutcome::TakeWhole(_)
                if self.engine == Engine::Migrate
                    && self.relay.copier.target.size_limits.require_below("it", large.bytes).is_ok() =>
            {
                self.migrate_keys(holder, vec![key])?
            }
            LargeOutcome::TakeWhole(_) => {
                self.carry(Load::measured(holder.clone(), vec![key], CopyOwner::Theirs))?
            }
        }
        Ok(())
    }

    fn conclude_one(&mut self, key: Key, result: KeyOutcome) {
        let owner = self.target().owner_of(&key).cloned();
        self.conclude(&[key], owner.as_ref(), &result);
    }

    fn conclude(&mut self, keys: &[Key], target: Option<&Address>, result: &KeyOutcome) {
        *match result {
            KeyOutcome::Arrived => &mut self.tally.imported,
            KeyOutcome::Skipped => &mut self.tally.skipped,
            KeyOutcome::Collided | KeyOutcome::Failed(_) => &mut self.tally.failed,
        } += keys.len() as u64;
        self.tally.collided += if *result == KeyOutcome::Collided { keys.len() as u64 } else { 0 };
        (self.report)(Event::Concluded { keys, target, result }, self.tally);
    }
}
