//! `backup`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Args;

use super::args::{Entry, examples};
use super::{Context, Flow, Manner};
use crate::cli::values;
use crate::error::{Code, Problem};
use crate::plan::data::backup_files;
use crate::plan::{Plan, Step};
use crate::topology::Look;
use crate::transfer::backup::Backup;
use crate::ui::reports::{BackupFiles, Listing};

#[derive(Args)]
#[command(after_help = examples(&["backup a:6379 /var/backups/cluster --from-replicas"]))]
pub struct BackupArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// An existing directory
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// Fetch each master's keys from a replica that is in sync, where it has one
    #[arg(long)]
    pub from_replicas: bool,
    /// How many nodes of one host save at once; each save forks its server
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::positive::<NonZeroUsize>)]
    pub per_host: NonZeroUsize,
}

pub fn run(context: &mut Context, args: &BackupArgs) -> Flow {
    let BackupArgs { directory, per_host, from_replicas, .. } = args;
    let backup = Backup { directory, per_host: *per_host };
    backup.check_directory()?;
    let cluster = &mut context.look(&args.entry)?;
    let health = context.check(cluster, Listing::Nodes);
    backup.require_no_other_cluster(cluster.snapshot())?;
    let missing: Vec<String> =
        cluster.snapshot().absent_holders().into_iter().map(|id| cluster.snapshot().label(id)).collect();
    let missing = missing.join(" and ");
    if !missing.is_empty() && backup.has_predecessor() {
        let what =
            format!("A backup now would lack the keys of {missing}, and replace one that may have them.");
        return Err(Problem::new(
            Code::NodeUnread,
            what,
            "Give another directory, or run it again once every master can be read.",
        )
        .into());
    }
    let snapshot =
        if *from_replicas { &context.examine(cluster, &Look::default())? } else { cluster.snapshot() };
    let files = backup_files(snapshot, context.conventions.backup_product);
    context.ui.show(&BackupFiles::new(cluster.snapshot(), directory, &files, *from_replicas));
    let names = Vec::from_iter(files.iter().map(|file| file.name.clone()));
    context.apply(
        cluster,
        &Plan::of(Step::SaveBackup { directory: directory.clone(), files, per_host: *per_host }),
        Manner::Run,
    )?;

    if !health.is_good() {
        context.ui.note("Cluster seems to have some problems, please be aware of it if you're going to restore this backup.");
    }
    if !missing.is_empty() {
        let what = format!("The backup lacks the keys of {missing}, which could not be read.");
        return Err(Problem::new(
            Code::PartlyDone,
            what,
            "Run it again once every master can be read or has been failed over.",
        )
        .into());
    }
    match backup.require_restorable(&names) {
        // The files are the servers' own, which is all that redis-cli's callers ask for.
        Err(problem) if context.conventions.may_leave_data => context.ui.warning(&problem.what),
        outcome => outcome?,
    }
    context.ui.ok(format!("Backup created into: {}", directory.display()));
    Ok(())
}
