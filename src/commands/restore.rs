//! `restore`, and the loading of files that `import --from-file` shares.

use std::path::PathBuf;

use clap::Args;

use super::args::{Entry, ExistingArgs, MatchArgs, examples};
use super::{Context, Flow, Manner};
use crate::cluster::ClusterManager;
use crate::error::Guard;
use crate::execute::Input;
use crate::plan::data::FileLoad;
use crate::plan::{Plan, Step};
use crate::transfer::restore::{Archive, Options, Survey};
use crate::ui::reports::{FilesToLoad, OtherDatabases};

#[derive(Args)]
#[command(after_help = examples(&["restore a:6379 /var/backups/cluster", "restore a:6379 /var/backups/cluster --match 'user:*' --replace"]))]
pub struct RestoreArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A directory that backup wrote, ours or redis-cli's
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    #[command(flatten)]
    pub matching: MatchArgs,
    #[command(flatten)]
    pub existing: ExistingArgs,
}

pub fn run(context: &mut Context, args: &RestoreArgs) -> Flow {
    let archive = Archive::of_backup(&args.directory)?;
    if !archive.missing.is_empty() {
        let what = format!("The backup has no file for slots {}.", archive.missing);
        context.allowed.require(
            Guard::MissingFile,
            &what,
            "Their master was not read, or its file was removed.",
        )?;
        context.ui.warning(what);
    }
    let options = Options {
        database: None,
        pattern: args.matching.pattern(),
        existing: args.existing.policy(),
        allowed: context.allowed,
    };
    let mut cluster = context.look_to_change(&args.entry, "restore")?;
    load(context, &mut cluster, &archive, &options, Manner::Ask)
}

pub fn load(
    context: &mut Context,
    cluster: &mut ClusterManager,
    archive: &Archive,
    options: &Options,
    manner: Manner,
) -> Flow {
    context.require_health(cluster)?;
    context.ui.show(&FilesToLoad::of(archive));
    context.ui.keys_begin(None);
    let survey = Survey::of(archive, options, &mut |keys| context.ui.keys_done(keys))?;
    context.ui.hide_progress();
    context.ui.show(&OtherDatabases { keys: &survey.left_behind, are_not: "imported" });
    for module in &survey.modules_with_own_data {
        context.ui.warning(format!(
            "Module type {module} has data outside of keys, such as index definitions, which is not loaded."
        ));
    }
    let load = FileLoad {
        keys: survey.keys,
        expired: survey.expired,
        libraries: survey.libraries.len(),
        existing: options.existing,
    };
    context
        .apply_with(
            cluster,
            &Plan::of(Step::LoadFiles(load)),
            manner,
            Input::Files(archive, &survey, options),
        )
        .map(drop)
}
