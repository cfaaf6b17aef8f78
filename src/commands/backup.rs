//! `backup`.

use anyhow::Result;

use super::Context;
use crate::cli::BackupArgs;
use crate::error::Problem;
use crate::transfer::backup::{Backup, Event, choose_donors};
use crate::ui::Detail;

pub fn run(context: &mut Context, args: &BackupArgs) -> Result<()> {
    let backup = Backup {
        directory: &args.directory,
        product: context.conventions.backup_product,
        per_host: args.per_host,
    };
    backup.check_directory()?;
    let mut cluster = context.look(&args.entry)?;
    let health = context.check(&cluster, Detail::Nodes);
    let missing: Vec<String> =
        cluster.snapshot().absent_holders().into_iter().map(|id| cluster.snapshot().label(id)).collect();
    if !missing.is_empty() && backup.has_predecessor() {
        let what = format!(
            "A backup now would lack the keys of {}, and replace one that may have them.",
            missing.join(" and ")
        );
        return Err(Problem::new(
            what,
            "Give another directory, or run it again once every master can be read.",
        )
        .into());
    }
    let donors = choose_donors(&mut cluster, args.from_replicas)?;
    for donor in &donors {
        let path = backup.path_for(cluster.member(donor.master)?);
        context.ui.backup_part(cluster.snapshot(), donor, &path, args.from_replicas);
        if context.general.simulate {
            context.ui.would_save(&cluster.member(donor.node)?.address, &path);
        }
    }
    if !context.proceeds() {
        return Ok(());
    }

    let mut received = 0;
    context.ui.backup_begins();
    backup.take(&mut cluster, &donors, &context.signals, &mut |event| {
        received += if let Event::Received(bytes) = event { bytes } else { 0 };
        context.ui.backup_event(&event, received);
    })?;
    context.ui.hide_progress();
    if !health.is_good() {
        context.ui.backup_has_findings();
    }
    if !missing.is_empty() {
        let what =
            format!("The backup lacks the keys of {}, which could not be read.", missing.join(" and "));
        return Err(Problem::new(
            what,
            "Run it again once every master can be read or has been failed over.",
        )
        .into());
    }
    context.ui.backup_created(&args.directory);
    Ok(())
}
