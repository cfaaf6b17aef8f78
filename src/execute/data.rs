//! The steps that bring keys into the cluster.

use super::{Event, Events, Executor};
use crate::cluster::Router;
use crate::error::{Code, Details, Guard, Problem, Remedy, Result};
use crate::node::MemoryGuard;
use crate::transfer::follow::Follow;
use crate::transfer::import::{self, Import};
use crate::transfer::restore::{self, Archive, Survey};
use crate::transfer::{key_total, stale_replicas};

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
fn conclude<T>(outcome: Result<T>, memory: &mut MemoryGuard, events: Events) -> Result<T> {
    let outcome = outcome.and_then(|tally| {
        events(Event::Evicted(&memory.finish()?));
        Ok(tally)
    });
    outcome.map_err(|problem| match problem.guard {
        Some(Guard::Memory) => problem.then(Remedy::options(
            "Then run this again; keys that have arrived need --replace or --skip-existing.",
        )),
        _ => problem,
    })
}

fn warn_if_stale(source: &mut Router, events: Events) -> Result<()> {
    stale_replicas(source)?.iter().for_each(|replica| events(Event::SourceIsStale(replica)));
    Ok(())
}

impl Executor<'_> {
    pub(super) fn check_source(&mut self, deletes: bool, events: Events) -> Result<()> {
        let Input::Source(source, _) = &mut self.input else { return Err(wrong_input()) };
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

    pub(super) fn import_keys(&mut self, events: Events) -> Result<()> {
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        let (mut target, mut memory) =
            (Router::of_cluster(self.cluster), self.cluster.guard_memory(self.options.allowed)?);
        let report = &mut |event: import::Event, tally| events(Event::Import(event, tally));
        let outcome = Import::new(source, &mut target, options, report).run(self.signals, &mut memory);
        let tally = conclude(outcome, &mut memory, events)?;
        events(Event::Imported(tally));
        if tally.failed > 0 {
            let next = format!(
                "{} key(s) were not imported and are still on the source. For those that the cluster has, add --replace or --skip-existing.",
                tally.failed
            );
            let what = format!("{} key(s) were not imported.", tally.failed);
            return Err(Problem::new(Code::PartlyDone, what, Remedy::options(next)).with(Details::Reported));
        }
        let remaining = key_total(source)?.saturating_sub(tally.skipped);
        if remaining > 0 && !options.copy && options.pattern.is_none() {
            events(Event::KeysRemain(remaining));
        }
        Ok(())
    }

    pub(super) fn check_following(&mut self) -> Result<()> {
        let Input::Source(source, _) = &mut self.input else { return Err(wrong_input()) };
        Follow::new(
            (source, &mut Router::of_cluster(self.cluster)),
            &mut MemoryGuard::default(),
            None,
            &mut |_, _| {},
        )
        .listen()
    }

    pub(super) fn follow_source(&mut self, events: Events) -> Result<()> {
        let Input::Source(source, options) = &mut self.input else { return Err(wrong_input()) };
        let (mut target, mut memory) =
            (Router::of_cluster(self.cluster), self.cluster.guard_memory(self.options.allowed)?);
        let report = &mut |event, status| events(Event::Follow(event, status));
        let outcome = Follow::new((source, &mut target), &mut memory, options.pattern.as_ref(), report)
            .run(self.signals);
        let status = conclude(outcome, &mut memory, events)?;
        warn_if_stale(source, events)?;
        events(Event::Followed(status));
        Ok(())
    }

    pub(super) fn check_files(&mut self) -> Result<()> {
        let Input::Files(archive, survey, options) = self.input else { return Err(wrong_input()) };
        let mut router = Router::of_cluster(self.cluster);
        restore::check(self.cluster, &mut router, (archive, survey), options)
    }

    pub(super) fn load_files(&mut self, events: Events) -> Result<()> {
        let Input::Files(archive, survey, options) = self.input else { return Err(wrong_input()) };
        let mut memory = self.cluster.guard_memory(self.options.allowed)?;
        let progress = &mut |tally| events(Event::Loading(tally));
        let outcome =
            restore::load(self.cluster, &mut memory, (archive, survey), (options, self.signals), progress);
        let tally = conclude(outcome, &mut memory, events)?;
        events(Event::Loaded(tally));
        Ok(())
    }
}
