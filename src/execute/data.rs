//! The steps that bring keys into the cluster.

use std::sync::Arc;

use indicatif::HumanBytes;

use super::{Events, Executor};
use crate::cluster::{ClusterManager, Router};
use crate::error::{Code, Details, Guard, Problem, Remedy, Result};
use crate::node::{ClusterNode, LEAST_MARGIN};
use crate::plan::data::Existing;
use crate::topology::Libraries;
use crate::transfer::follow::{Follow, Sources};
use crate::transfer::import::{self, Import};
use crate::transfer::restore::{self, Archive, Survey};
use crate::transfer::surroundings::{self, enforce};
use crate::transfer::{Changes, Event, Limits, Report, functions};

/// What a step reads keys from. The command has opened it, in order to plan.
pub enum Input<'a> {
    None,
    Source(&'a mut Router, &'a import::Options),
    Files(&'a Archive, &'a Survey, &'a restore::Options),
}

impl Input<'_> {
    /// The same input, for a shorter time.
    pub fn lend(&mut self) -> Input<'_> {
        match self {
            Self::None => Input::None,
            Self::Source(source, options) => Input::Source(source, options),
            Self::Files(archive, survey, options) => Input::Files(archive, survey, options),
        }
    }
}

fn wrong_input() -> Problem {
    Problem::new(Code::Internal, "A bug in redis-trib left a step without its keys.", "Report this message.")
}

fn reporter(events: Events) -> impl FnMut(Event) {
    |event| events(super::Event::Data(event))
}

/// Ends a load. Evictions fail it, unless they were accepted beforehand.
fn conclude<T>(outcome: Result<T>, limits: &Limits, report: Report) -> Result<T> {
    let outcome = outcome.and_then(|tally| {
        report(Event::Evicted(limits.finish()?));
        Ok(tally)
    });
    outcome.map_err(|problem| match problem.guard {
        Some(Guard::Memory) => problem.then(Remedy::options(
            "Then run this again; keys that have arrived need --replace or --skip-existing.",
        )),
        _ => problem,
    })
}

/// The end of a load that has named some keys as failed.
fn not_all_loaded(keys: u64, next: &str) -> Problem {
    let next = format!("{next} Remove the cause that is given for each, or leave them out with --exclude.");
    Problem::new(Code::PartlyDone, format!("{keys} key(s) could not be loaded."), Remedy::options(next))
}

/// The cluster, in the database that the keys go to.
fn target_of(cluster: &ClusterManager, options: &import::Options) -> Result<Router> {
    let mut target = Router::of_cluster(cluster);
    Ok(target.select(options.database).map(|()| target)?)
}

/// Fails if another database of the source has got keys since the start.
fn require_no_other_database(source: &mut Router, options: &import::Options) -> Result<()> {
    if !options.leaves_other_databases {
        surroundings::require_one_database(
            "source",
            &surroundings::other_databases(source)?,
            false,
            "imported",
        )?;
    }
    Ok(())
}

/// Refuses a move of all keys that the masters together have no room for. The watch on their memory would stop it
/// half-way.
fn require_room(source: &mut Router, target: &mut Router, existing: Existing) -> Result<()> {
    let room = |node: &mut ClusterNode| {
        let (used, limit) = node.info("memory")?.memory_use();
        Ok(limit.map_or(u64::MAX, |limit| {
            limit.saturating_sub(if existing == Existing::Refuse { used } else { 0 })
        }))
    };
    let room = target.ask_masters(room)?.into_iter().fold(0, u64::saturating_add);
    // It leaves out the servers' own tables, and so is a low estimate.
    let need = source.ask_masters(|node| Ok(node.info("memory")?.get("used_memory_dataset").unwrap_or(0)))?;
    let need = need.into_iter().fold(0, u64::saturating_add);
    if need <= room.max(LEAST_MARGIN) || !surroundings::other_databases(source)?.is_empty() {
        return Ok(());
    }
    let what = format!(
        "The cluster's masters have {} left below their maxmemory, and the source's keys need about {}.",
        HumanBytes(room),
        HumanBytes(need)
    );
    Err(Problem::guarded(Guard::Memory, what, "They would evict or refuse keys. Raise their maxmemory."))
}

impl Executor<'_> {
    pub(super) fn check_source(&mut self, deletes: bool, events: Events) -> Result<()> {
        let report = &mut reporter(events);
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        let target = &mut target_of(self.cluster, options)?;
        if options.loads_functions {
            functions::check(self.cluster, &functions::of_source(source)?, options.existing)?;
        }
        enforce(options.allowed, surroundings::stale_replicas(source)?, |what| report(Event::Waived(what)))?;
        if !options.filter.picks_keys() {
            enforce(options.allowed, surroundings::left_behind(source, target)?, |what| {
                report(Event::Waived(what))
            })?;
        }
        if deletes && options.filter.admits_all() && !options.allowed.has(Guard::Memory) {
            require_room(source, target, options.existing)?;
        }
        // In an open slot, the transaction that guards a key's deletion would be redirected half-way.
        for master in if deletes && source.is_cluster() { source.masters() } else { Vec::new() } {
            let open = source.node(&master)?.view()?.own().open_slots();
            if !open.is_empty() {
                let what =
                    format!("Source {master} has slots {open} open, so keys cannot safely be taken off it.");
                return Err(Problem::new(
                    Code::CheckFailed,
                    what,
                    Remedy::options("Run fix on the source, or add --copy."),
                ));
            }
        }
        if self.options.allowed.has(Guard::Version) {
            return Ok(());
        }
        let mut formats = source.ask_masters(ClusterNode::rdb_format)?;
        formats.dedup();
        formats.iter().try_for_each(|format| self.cluster.require_replicas_read(format))
    }

    /// Loads the source's function libraries, unless the keys alone are wanted. Gives them.
    fn import_functions(&mut self, existing: Option<Existing>, report: Report) -> Result<Libraries> {
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        if !options.loads_functions {
            return Ok(Libraries::new());
        }
        let libraries = functions::of_source(source)?;
        report(Event::LibrariesImported(functions::load(
            self.cluster,
            &libraries,
            existing.unwrap_or(options.existing),
        )?));
        Ok(libraries)
    }

    fn limits(&mut self) -> Result<Arc<Limits>> {
        let (pace, lets_caches_evict) = match &self.input {
            Input::Source(_, options) => (options.pace, options.may_leave_data && options.copy),
            Input::Files(_, _, options) => (options.pace, false),
            Input::None => return Err(wrong_input()),
        };
        let allowed = self.options.allowed;
        Ok(Arc::new(Limits::new(pace, allowed, self.cluster.guard_memory(allowed, lets_caches_evict)?)))
    }

    pub(super) fn import_keys(&mut self, events: Events) -> Result<()> {
        let report = &mut reporter(events);
        let (libraries, limits) = (self.import_functions(None, report)?, self.limits()?);
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        let changes = options.copy.then(|| Changes::read(source)).transpose()?;
        let sides = (&**source, &target_of(self.cluster, options)?, &*self.cluster);
        let outcome = Import::new(sides, &limits, (options, self.signals), report).and_then(Import::run);
        let tally = conclude(outcome, &limits, report)?;
        report(Event::Imported(tally));
        if tally.failed > 0 {
            let mut next = format!("{} key(s) were not imported and are still on the source.", tally.failed);
            if tally.collided > 0 {
                next += " For those that the cluster has, add --replace or --skip-existing. --replace discards the cluster's value.";
            }
            if tally.failed > tally.collided {
                next += " Remove the cause that is given for each and run this again with --skip-existing, or leave them out with --exclude.";
            }
            let what = format!("{} key(s) were not imported.", tally.failed);
            return Err(Problem::new(Code::PartlyDone, what, Remedy::options(next)).with(Details::Reported));
        }
        // A link that has gone meanwhile counts too. Where that is waived, it has been told at the start.
        options.allowed.waive(surroundings::stale_replicas(source)?)?;
        enforce(options.allowed, (tally.strays > 0).then(|| surroundings::strays(tally.strays)), |what| {
            report(Event::Waived(what))
        })?;
        require_no_other_database(source, options)?;
        let what = format!("The source holds {} keys again; something still writes to it.", tally.remaining);
        match tally.remaining {
            0 => {}
            _ if options.may_leave_data => report(Event::Waived(what)),
            _ => {
                let next = "Stop its writers. A key that they have created again is now on both sides, each with a part of its writes. Then run this again without --replace, which would discard the cluster's part: it moves the new keys, and names those that are on both sides.";
                return Err(Problem::new(Code::PartlyDone, what, Remedy::options(next)));
            }
        }
        if let Some(changes) = changes
            && Changes::read(source)?.show_writes_since(&changes)
        {
            report(Event::Waived(
                "The source was written to meanwhile. Each key is copied as it was when it was read, so do not cut over to this copy.".to_owned(),
            ));
        }
        if options.loads_functions && functions::of_source(source)? != libraries {
            let what = "The keys have arrived, but the source's function libraries have changed meanwhile.";
            return Err(Problem::new(
                Code::PartlyDone,
                what,
                Remedy::options("Run this again with --replace."),
            ));
        }
        Ok(())
    }

    pub(super) fn check_following(&mut self) -> Result<()> {
        let Input::Source(source, _) = &mut self.input else { return Err(wrong_input()) };
        Sources::default().listen(source)
    }

    pub(super) fn follow_source(&mut self, events: Events) -> Result<()> {
        let report = &mut reporter(events);
        let (first_libraries, limits) = (self.import_functions(None, report)?, self.limits()?);
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        let (target, allowed) = (target_of(self.cluster, options)?, options.allowed);
        let outcome = Follow::new((source, &target), &limits, &options.filter, report)
            .and_then(|follow| follow.run(self.signals));
        let ended = conclude(outcome, &limits, report)?;
        let (stale, databases) =
            (surroundings::stale_replicas(source)?, require_no_other_database(source, options));
        // Changes to functions are not announced, and the masters may be others by now.
        if options.loads_functions {
            self.cluster.refresh()?;
            let last = self.import_functions(Some(Existing::Replace), report)?;
            functions::delete(
                self.cluster,
                &Vec::from_iter(first_libraries.into_keys().filter(|it| !last.contains_key(it))),
            )?;
        }
        report(Event::Followed(ended.status));
        ended.failed.into_iter().for_each(|(key, why)| report(Event::NotLoaded { key, why }));
        let again = || Remedy::options("Then run this again with --replace.");
        let strays = (ended.strays > 0).then(|| surroundings::strays(ended.strays));
        enforce(allowed, stale.into_iter().chain(strays), |what| report(Event::Waived(what)))
            .map_err(|problem| problem.then(again()))?;
        databases?;
        if ended.status.failed > 0 {
            let next = "The other keys are current. Do not cut over without these.";
            return Err(not_all_loaded(ended.status.failed, next).then(again()));
        }
        if ended.status.is_still_written {
            let what = "The source is still being written to. Its later changes are not in the cluster.";
            let next = "Do not cut over. Find the writer with CLIENT LIST on the source, and stop it.";
            return Err(Problem::new(Code::PartlyDone, what, next).then(again()));
        }
        report(Event::Drained(ended.status));
        Ok(())
    }

    pub(super) fn check_files(&mut self, events: Events) -> Result<()> {
        let report = &mut reporter(events);
        let Input::Files(archive, survey, options) = self.input else { return Err(wrong_input()) };
        let mut router = Router::of_cluster(self.cluster);
        router.yield_to_clients(options.pace.max_load);
        let lacking = restore::check(self.cluster, &mut router, (archive, survey), options)?;
        lacking.into_iter().map(Event::LacksModule).for_each(report);
        Ok(())
    }

    pub(super) fn load_files(&mut self, events: Events) -> Result<()> {
        let report = &mut reporter(events);
        let limits = self.limits()?;
        let Input::Files(archive, survey, options) = self.input else { return Err(wrong_input()) };
        let outcome =
            restore::load(self.cluster, &limits, (archive, survey), (options, self.signals), report);
        let tally = conclude(outcome, &limits, report)?;
        report(Event::Loaded { tally, by_owner: archive.has_owners });
        match tally.failed {
            0 => Ok(()),
            keys => Err(not_all_loaded(keys, "The other keys are loaded.")
                .then(Remedy::options("Then run this again with --skip-existing."))),
        }
    }
}
