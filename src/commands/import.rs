//! `import`.

use anyhow::Result;

use super::{Context, restore, source};
use crate::cli::ImportArgs;
use crate::cluster::Router;
use crate::error::{Guard, Problem};
use crate::node::MemoryGuard;
use crate::transfer::follow::Follow;
use crate::transfer::import::{self, Import, Options};
use crate::transfer::{Existing, key_total};
use crate::ui::Detail;

pub fn run(context: &mut Context, args: &ImportArgs) -> Result<()> {
    let Some(from) = &args.from else { return restore::import_file(context, args) };
    let connector = source::connector(context, from, &args.source)?;
    context.ui.importing(&from.address, &args.entry.address);
    let mut cluster = context.look_to_change(&args.entry, "import")?;
    if !context.check(&cluster, Detail::Nodes).is_good() && context.conventions.requires_health {
        return Err(context.ui.fix_first());
    }
    context.ui.connecting_to_source();
    let mut source = source::open(context, &connector, (from, &args.source), args.source.from_cluster)?;
    let mut target = Router::of_cluster(&context.connector, cluster.snapshot());
    source::require_distinct(&mut source, &mut target)?;
    if !args.copy && !args.follow {
        source::require_closed_slots(&mut source)?;
    }
    let databases = import::databases(&mut source)?;
    let keys = context.ui.import_begins(source.database(), &databases);
    source::warn_of_libraries(context, &mut source, &mut target)?;
    source::warn_if_stale(context, &mut source)?;
    if !context.allowed.has(Guard::Version) {
        let mut formats =
            Vec::from_iter(source.ask_masters(|node| node.rdb_format())?.into_iter().map(|(_, it)| it));
        formats.dedup();
        formats.iter().try_for_each(|format| cluster.require_replicas_read(format))?;
    }
    let mut memory = cluster.guard_memory(context.allowed)?;
    if args.follow {
        return follow(context, (&mut source, &mut target), &mut memory, args);
    }
    if !context.proceeds() {
        return Ok(());
    }
    let options = Options {
        copy: args.copy,
        existing: args.existing.policy(),
        pattern: args.matching.pattern(),
        relay: args.relay,
        keys_per_migrate: args.pipeline,
        timeout: context.access.migrate_timeout.unwrap_or(context.access.timeouts.reply),
        stops_at_failure: context.conventions.import_stops_at_failure,
    };
    context.ui.keys_begin(options.pattern.is_none().then_some(keys));
    let report = &mut |event: import::Event, tally| context.ui.import_event(&from.address, &event, tally);
    let tally = Import::new(&mut source, &mut target, &options, report).run(&context.signals, &mut memory)?;
    context.require_no_evictions(&mut memory)?;
    context.ui.import_ends(tally)?;
    let remaining = key_total(&mut source)?.saturating_sub(tally.skipped);
    if remaining > 0 && !args.copy && options.pattern.is_none() {
        context.ui.keys_remain(remaining);
    }
    Ok(())
}

fn follow(
    context: &mut Context,
    (source, target): (&mut Router, &mut Router),
    memory: &mut MemoryGuard,
    args: &ImportArgs,
) -> Result<()> {
    let present = key_total(target)?;
    if present > 0 && args.existing.policy() != Existing::Replace {
        let what = format!(
            "The cluster already has {present} keys, and following overwrites any that the source has too."
        );
        return Err(Problem::new(what, "Use an empty cluster, or add --replace.").into());
    }
    let pattern = args.matching.pattern();
    if context.general.simulate {
        Follow::new((source, target), memory, None, &mut |_, _| {}).listen()?;
    }
    if !context.proceeds() {
        return Ok(());
    }
    let mut display = context.ui.watch_following();
    let status = Follow::new((source, target), memory, pattern.as_ref(), &mut |event, status| {
        display.show(&event, status)
    })
    .run(&context.signals)?;
    context.require_no_evictions(memory)?;
    source::warn_if_stale(context, source)?;
    context.ui.following_ends(status);
    Ok(())
}
