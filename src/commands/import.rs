//! `import`.

use anyhow::Result;

use super::Context;
use crate::cli::ImportArgs;
use crate::transfer::import::{Import, Options};
use crate::ui::Detail;

pub fn run(context: &mut Context, args: &ImportArgs) -> Result<()> {
    let address = &args.source.from.address;
    let mut source = context.source_connector(&args.source)?.node(address.clone());
    context.ui.importing(address, &args.entry.address);
    let mut cluster = context.look_to_change(&args.entry, "import")?;
    if !context.check(&cluster, Detail::Nodes).is_good() && context.conventions.requires_health {
        return Err(context.ui.fix_first());
    }

    context.ui.connecting_to_source();
    let info = source.info("default").map_err(|error| context.ui.source_failure(&error))?;
    if info.text("cluster_enabled") == Some("1") {
        return Err(context.ui.source_is_cluster());
    }
    let database = args.source.from.uri.database.unwrap_or(0);
    source.select(database)?;
    context.ui.import_begins(database, &info.databases());
    if !context.proceeds() {
        return Ok(());
    }

    let options = Options {
        copy: args.copy,
        replace: args.replace,
        keys_per_migrate: args.pipeline,
        timeout: context.access.migrate_timeout.unwrap_or(context.access.timeouts.reply),
        stops_at_failure: context.conventions.import_stops_at_failure,
    };
    let mut done = 0;
    let report = &mut |outcome: crate::transfer::import::Outcome| {
        done += outcome.keys.len() as u64;
        context.ui.imported(address, &outcome, done);
    };
    let failed = Import::new(&mut cluster, &mut source, &options, report).run(&context.signals)?;
    if failed > 0 {
        return Err(context.ui.import_failed(failed));
    }
    context.ui.hide_progress();
    if let Some(&keys) = source.info("keyspace")?.databases().get(&database).filter(|_| !args.copy) {
        context.ui.keys_remain(keys);
    }
    Ok(())
}
