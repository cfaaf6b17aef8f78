//! `backup`.

use anyhow::Result;

use super::Context;
use crate::cli::BackupArgs;
use crate::problem::Problem;
use crate::transfer::backup::{Backup, Event};
use crate::ui::Detail;

pub fn run(context: &mut Context, args: &BackupArgs) -> Result<()> {
    let backup = Backup { directory: &args.directory, product: context.conventions.backup_product };
    backup.test_directory()?;
    let mut cluster = context.look(&args.entry)?;
    let health = context.check(&cluster, Detail::Nodes);
    if context.general.simulate {
        cluster
            .snapshot()
            .masters()
            .for_each(|master| context.ui.would_save(&master.address, &backup.path_for(master)));
    }
    if !context.proceeds() {
        return Ok(());
    }

    let missing: Vec<String> =
        cluster.snapshot().absent_holders().into_iter().map(|id| cluster.snapshot().label(id)).collect();
    let mut received = 0;
    context.ui.backup_begins();
    backup.take(&mut cluster, &context.signals, &mut |event| {
        received += if let Event::Received(bytes) = event { bytes } else { 0 };
        context.ui.backup_event(&event, received);
    })?;
    context.ui.hide_progress();
    if !health.is_good() {
        context.ui.backup_has_findings();
    }
    if !missing.is_empty() {
        let what =
            format!("The backup lacks the keys of {}, which could not be reached.", missing.join(" and "));
        return Err(
            Problem::new(what, "Run it again once every master is up or has been failed over.").into()
        );
    }
    context.ui.backup_created(&args.directory);
    Ok(())
}
