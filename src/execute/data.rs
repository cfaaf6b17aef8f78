//! The steps that bring keys into the cluster.

use std::sync::Arc;

use super::{Event, Events, Executor};
use crate::cluster::Router;
use crate::error::{Code, Details, Guard, Problem, Remedy, Result};
use crate::plan::data::Existing;
use crate::transfer::follow::{Follow, Sources};
use crate::transfer::import::{self, Import};
use crate::transfer::restore::{self, Archive, Survey};
use crate::transfer::{Limits, functions, key_total, stale_replicas};

/// What a step reads keys from. The command has opened it, in order to plan.
pub enum Input<'a> {
    None,
    Source(&'a mut Router, &'a import::Options),
    Files(&'a Archive, &'a Survey, &'a restore::Options),
}

fn wrong_input() -> Problem {
    Problem::new(Code::Internal, "A bug in redis-trib left a step without its keys.", "Report this message.")
}

/// Ends a load. Evictions fail it, unless they were accepted beforehand.
fn conclude<T>(outcome: Result<T>, limits: &Limits, events: Events) -> Result<T> {
    let outcome = outcome.and_then(|tally| {
        events(Event::Evicted(&limits.finish()?));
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

fn warn_if_stale(source: &mut Router, events: Events) -> Result<()> {
    stale_replicas(source)?.iter().for_each(|replica| events(Event::SourceIsStale(replica)));
    Ok(())
}

impl Executor<'_> {
    pub(super) fn check_source(&mut self, deletes: bool, events: Events) -> Result<()> {
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        if options.loads_functions {
            functions::check(
                self.cluster,
                &functions::of_source(source)?,
                options.existing,
                "Leave out --functions.",
            )?;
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
        warn_if_stale(source, events)?;
        if self.options.allowed.has(Guard::Version) {
            return Ok(());
        }
        let mut formats = Vec::from_iter(
            source.ask_masters(|node| node.rdb_format())?.into_iter().map(|(_, format)| format),
        );
        formats.dedup();
        formats.iter().try_for_each(|format| self.cluster.require_replicas_read(format))
    }

    /// Loads the source's function libraries, if that was asked for.
    fn import_functions(&mut self, existing: Option<Existing>, events: Events) -> Result<()> {
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        if options.loads_functions {
            let libraries = functions::of_source(source)?;
            events(Event::LibrariesImported(functions::load(
                self.cluster,
                &libraries,
                existing.unwrap_or(options.existing),
            )?));
        }
        Ok(())
    }

    fn limits(&mut self) -> Result<Arc<Limits>> {
        let pace = match &self.input {
            Input::Source(_, options) => options.pace,
            Input::Files(_, _, options) => options.pace,
            Input::None => return Err(wrong_input()),
        };
        Ok(Arc::new(Limits::new(
            pace,
            self.options.allowed,
            self.cluster.guard_memory(self.options.allowed)?,
        )))
    }

    pub(super) fn import_keys(&mut self, events: Events) -> Result<()> {
        self.import_functions(None, events)?;
        let (limits, target) = (self.limits()?, Router::of_cluster(self.cluster));
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        let report = &mut |event: import::Event, tally| events(Event::Import(event, tally));
        let outcome =
            Import::new((source, &target), &limits, (options, self.signals), report).and_then(Import::run);
        let tally = conclude(outcome, &limits, events)?;
        events(Event::Imported(tally));
        if tally.failed > 0 {
            let mut next = format!("{} key(s) were not imported and are still on the source.", tally.failed);
            if tally.collided > 0 {
                next += " For those that the cluster has, add --replace or --skip-existing.";
            }
            if tally.failed > tally.collided {
                next += " Remove the cause that is given for each and run this again with --skip-existing, or leave them out with --exclude.";
            }
            let what = format!("{} key(s) were not imported.", tally.failed);
            return Err(Problem::new(Code::PartlyDone, what, Remedy::options(next)).with(Details::Reported));
        }
        let remaining = key_total(source)?.saturating_sub(tally.skipped + tally.strays);
        if remaining > 0 && !options.copy && options.filter.admits_all() {
            events(Event::KeysRemain(remaining));
        }
        Ok(())
    }

    pub(super) fn check_following(&mut self) -> Result<()> {
        let Input::Source(source, _) = &mut self.input else { return Err(wrong_input()) };
        Sources::default().listen(source)
    }

    pub(super) fn follow_source(&mut self, events: Events) -> Result<()> {
        self.import_functions(None, events)?;
        let (limits, target) = (self.limits()?, Router::of_cluster(self.cluster));
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        let report = &mut |event, status| events(Event::Follow(event, status));
        let outcome = Follow::new((source, &target), &limits, &options.filter, report)
            .and_then(|follow| follow.run(self.signals));
        let ended = conclude(outcome, &limits, events)?;
        warn_if_stale(source, events)?;
        // Changes to functions are not announced, and the masters may be others by now.
        if options.loads_functions {
            self.cluster.refresh()?;
            self.import_functions(Some(Existing::Replace), events)?;
        }
        events(Event::Followed(&ended));
        match ended.failed.len() as u64 {
            0 => Ok(()),
            keys => Err(not_all_loaded(keys, "The other keys are current. Do not cut over without these.")
                .then(Remedy::options("Then run this again with --replace."))),
        }
    }

    pub(super) fn check_files(&mut self, events: Events) -> Result<()> {
        let Input::Files(archive, survey, options) = self.input else { return Err(wrong_input()) };
        let mut router = Router::of_cluster(self.cluster);
        let lacking = restore::check(self.cluster, &mut router, (archive, survey), options)?;
        lacking.iter().for_each(|module| events(Event::LacksModule(module)));
        Ok(())
    }

    pub(super) fn load_files(&mut self, events: Events) -> Result<()> {
        let limits = self.limits()?;
        let Input::Files(archive, survey, options) = self.input else { return Err(wrong_input()) };
        let report = &mut |event: restore::Event, tally| events(Event::Loading(event, tally));
        let outcome =
            restore::load(self.cluster, &limits, (archive, survey), (options, self.signals), report);
        let tally = conclude(outcome, &limits, events)?;
        events(Event::Loaded { tally, by_owner: archive.has_owners });
        match tally.failed {
            0 => Ok(()),
            keys => Err(not_all_loaded(keys, "The other keys are loaded.")
                .then(Remedy::options("Then run this again with --skip-existing."))),
        }
    }
}
