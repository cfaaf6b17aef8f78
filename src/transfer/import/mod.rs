//! Copies a source's keys into the cluster: by relay or by MIGRATE, and large ones in pieces. A move then deletes them.

mod carrier;
mod engine;
mod migrate;
mod options;
mod removal;
mod under_way;

use std::sync::Arc;

use self::carrier::{Carried, Carrier, Transit};
use self::engine::Engine;
use self::removal::Removal;
use self::under_way::{PageNumber, UnderWay};
use super::Key;
use super::copier::Copier;
use super::custody::Custody;
use super::event::{Event, ImportTally, KeyOutcome, Remark, Report};
use super::large::{LONGEST_LAST_RESORT, LargeKey, LargeOutcome, Order};
use super::limits::Limits;
use super::scan::Scan;
use super::setback::import_stopped;
use super::target_watch::TargetWatch;
use crate::cluster::{ClusterManager, Router};
use crate::error::Result;
use crate::net::Workers;
use crate::plan::data::Existing;
use crate::signals::Signals;
use crate::topology::Address;

pub use self::options::Options;

const AFTER_LOSS_OF_COPIES: &str =
    "The source still has them. Once the cluster is healthy, run this again with --skip-existing.";
const AFTER_LOSS: &str = "Keys that have moved are no longer on the source. The replicas had them first, so if one of them took over, none is lost; otherwise check them against a backup of the source. Once the cluster is healthy, run this again for the rest.";

/// What one thread needs to copy or move keys.
struct Lane {
    carrier: Carrier,
    /// `None` for a copy.
    removal: Option<Removal>,
}

/// What a lane has done, its engine afterwards, and whether it has then failed.
type Done = (Carried, Engine, Result<()>);

impl Lane {
    fn carry(&mut self, mut carried: Carried, keys: Vec<Key>) -> Done {
        let items = keys.into_iter().map(Transit::of).collect();
        let outcome = match &mut self.removal {
            Some(removal) => removal.move_keys(&mut self.carrier, items, &mut carried),
            None => self.carrier.copy(items, &mut carried),
        };
        let copied = std::mem::take(&mut carried.delivered);
        carried.conclude(copied, &KeyOutcome::Arrived);
        carried.remarks.extend(self.removal.iter_mut().flat_map(|it| it.custody.remarks.drain(..)));
        (carried, self.carrier.engine, outcome)
    }
}

pub struct Import<'a> {
    /// For the scan, and for the keys that go one at a time.
    lane: Lane,
    workers: Workers<(PageNumber, Carried, Vec<Key>), (PageNumber, Done)>,
    under_way: UnderWay,
    options: &'a Options,
    signals: &'a Signals,
    report: Report<'a>,
    watch: TargetWatch,
    told: Vec<Remark>,
    has_named_relay: bool,
    tally: ImportTally,
}

impl<'a> Import<'a> {
    pub fn new(
        (source, target, cluster): (&Router, &Router, &ClusterManager),
        limits: &Arc<Limits>,
        (options, signals): (&'a Options, &'a Signals),
        report: Report<'a>,
    ) -> Result<Self> {
        let mut copier = Copier::open(source, target, limits, report)?;
        let engine = Engine::choose(&mut copier, options)?;
        let lane = |_| -> Result<Lane> {
            let custody = (!options.copy).then(|| Custody::of(cluster, limits, signals)).transpose()?;
            Ok(Lane {
                carrier: Carrier::new(copier.new_connections(), options, engine),
                removal: custody.map(Removal::new),
            })
        };
        // A source runs one MIGRATE at a time anyway.
        let lanes = if engine == Engine::Migrate { 1 } else { limits.lanes()? };
        let (mut main, next) = (lane(0)?, if options.copy { AFTER_LOSS_OF_COPIES } else { AFTER_LOSS });
        Ok(Self {
            watch: TargetWatch::of_load(&mut main.carrier.copier.target.router, next)?,
            workers: Workers::start(
                (0..lanes).map(lane).collect::<Result<Vec<_>>>()?,
                |lane, (page, carried, keys)| (page, lane.carry(carried, keys)),
            )?,
            under_way: UnderWay::default(),
            lane: main,
            options,
            signals,
            report,
            told: Vec::new(),
            has_named_relay: false,
            tally: ImportTally::default(),
        })
    }

    fn source(&mut self) -> &mut Router {
        &mut self.lane.carrier.copier.source.router
    }

    fn target(&mut self) -> &mut Router {
        &mut self.lane.carrier.copier.target.router
    }

    pub fn run(mut self) -> Result<ImportTally> {
        let _deferral = self.signals.defer();
        self.name_engine(self.lane.carrier.engine);
        if let Some(removal) = &mut self.lane.removal {
            removal::require_possible(&mut self.lane.carrier)?;
            // A replica that is behind already stops the move before its first key.
            removal.confirm(&mut self.lane.carrier)?;
        }
        let filter = &self.options.filter;
        let mut scan = Scan::new(self.source(), filter)?;
        let mut outcome = self.send_pages(&mut scan);
        // What has arrived is told, also after a failure.
        while let Some((_, mut done)) = self.workers.next_result() {
            done.0.large.retain(|_| outcome.is_ok());
            outcome = outcome.and(self.take(done));
        }
        self.watch.conclude(&mut self.lane.carrier.copier.target.router, outcome)?;
        self.tally.strays = scan.strays;
        if self.tally.failed == 0 {
            scan.confirm_complete(self.source())?;
            if !self.options.copy {
                self.tally.remaining = Scan::count(self.source(), filter)?.saturating_sub(self.tally.skipped);
            }
        }
        Ok(self.tally)
    }

    fn send_pages(&mut self, scan: &mut Scan) -> Result<()> {
        let limits = self.lane.carrier.copier.source.limits.clone();
        while let Some((holder, mut keys)) = scan.next_page(self.source(), limits.most_keys())? {
            let page = self.under_way.admit(&mut keys);
            limits.admit(keys.len());
            self.watch.check(&mut self.lane.carrier.copier.target.router)?;
            if let Some((page, done)) = self.workers.submit((page, Carried::new(holder, false), keys)) {
                self.under_way.end(page);
                self.take(done)?;
            }
            if self.tally.collided > 0 && self.options.stops_at_collision {
                break;
            }
            if self.signals.received() {
                return Err(import_stopped("between two batches"));
            }
        }
        Ok(())
    }

    fn name_engine(&mut self, engine: Engine) {
        let Some(why) = engine.why_relay().filter(|_| !self.has_named_relay) else { return };
        (self.lane.carrier.engine, self.has_named_relay) = (engine, true);
        tracing::info!(event = "engine", engine = "relay", why);
        if let Engine::RelayOnly(why) = engine {
            (self.report)(Event::Relaying(why));
        }
    }

    fn tell(&mut self, remark: Remark) {
        if !self.told.contains(&remark) {
            self.told.push(remark.clone());
            (self.report)(Event::Remark(remark));
        }
    }

    /// Tells what a lane has done, and sends the keys that it has left.
    fn take(
        &mut self,
        (Carried { holder, results, large, remarks, .. }, engine, outcome): Done,
    ) -> Result<()> {
        self.name_engine(engine);
        remarks.into_iter().for_each(|remark| self.tell(remark));
        let mut groups: Vec<(Option<Address>, KeyOutcome, Vec<Key>)> = Vec::new();
        for (key, result) in results {
            let owner = self.target().owner_of(&key);
            match groups.iter_mut().find(|(known, shared, _)| known.as_ref() == owner && *shared == result) {
                Some((_, _, keys)) => keys.push(key),
                None => groups.push((owner.cloned(), result, vec![key])),
            }
        }
        groups.into_iter().for_each(|(owner, result, keys)| self.conclude(keys, owner, result));
        outcome?;
        large.iter().try_for_each(|key| self.send_large(&holder, key))
    }

    fn send_large(&mut self, holder: &Address, large: &LargeKey) -> Result<()> {
        self.watch.check(&mut self.lane.carrier.copier.target.router)?;
        let Options { copy, existing, .. } = *self.options;
        let order = Order {
            replace: existing == Existing::Replace,
            attempts: if copy { 2 } else { 3 },
            longest_stall: LONGEST_LAST_RESORT,
            must_stop: &|| self.signals.received(),
        };
        let custody = self.lane.removal.as_mut().map(|removal| &mut removal.custody);
        let (key, outcome) = (large.key.clone(), self.lane.carrier.copier.copy_large(large, order, custody)?);
        let result = match outcome {
            LargeOutcome::Written(written) => KeyOutcome::of(written, existing),
            LargeOutcome::KeepsChanging(why) => KeyOutcome::Failed(why),
            LargeOutcome::Gone => return Ok(()),
            LargeOutcome::TakeWhole(remark) => {
                remark.into_iter().for_each(|remark| self.tell(remark));
                let done = self.lane.carry(Carried::new(holder.clone(), true), vec![key]);
                return self.take(done);
            }
        };
        let owner = self.target().owner_of(&key).cloned();
        self.conclude(vec![key], owner, result);
        Ok(())
    }

    fn conclude(&mut self, keys: Vec<Key>, target: Option<Address>, result: KeyOutcome) {
        *match result {
            KeyOutcome::Arrived => &mut self.tally.imported,
            KeyOutcome::Skipped => &mut self.tally.skipped,
            KeyOutcome::Collided | KeyOutcome::Failed(_) => &mut self.tally.failed,
        } += keys.len() as u64;
        self.tally.collided += if result == KeyOutcome::Collided { keys.len() as u64 } else { 0 };
        (self.report)(Event::Concluded { keys, target, result, tally: self.tally });
    }
}
