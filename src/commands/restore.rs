//! `restore`, and `import --from-file`.

use anyhow::Result;

use super::Context;
use crate::cli::{Entry, ImportArgs, RestoreArgs};
use crate::cluster::Router;
use crate::error::Guard;
use crate::transfer::restore::{self, Archive, Options, Survey};

pub fn run(context: &mut Context, args: &RestoreArgs) -> Result<()> {
    let archive = Archive::of_backup(&args.directory)?;
    if !archive.missing.is_empty() {
        let what = format!("The backup has no file for slots {}.", archive.missing);
        context.guard(Guard::MissingFile, what, "Their master was not read, or its file was removed.")?;
    }
    let options = Options {
        database: None,
        pattern: args.matching.pattern(),
        existing: args.existing.policy(),
        allowed: context.allowed,
    };
    load(context, (&args.entry, "restore"), &archive, &options)
}

pub fn import_file(context: &mut Context, args: &ImportArgs) -> Result<()> {
    let archive = Archive::of_file(&args.from_file.clone().unwrap_or_default())?;
    let database = Some(args.source.from_db.unwrap_or(0));
    let options = Options {
        database,
        pattern: args.matching.pattern(),
        existing: args.existing.policy(),
        allowed: context.allowed,
    };
    load(context, (&args.entry, "import"), &archive, &options)
}

fn load(
    context: &mut Context,
    (entry, action): (&Entry, &str),
    archive: &Archive,
    options: &Options,
) -> Result<()> {
    let mut cluster = context.look_to_change(entry, action)?;
    context.require_health(&cluster)?;
    context.ui.reading_files(archive);
    let survey = Survey::of(archive, options, &mut |keys| context.ui.keys_done(keys))?;
    let mut router = Router::of_cluster(&context.connector, cluster.snapshot());
    restore::check(&mut cluster, &mut router, (archive, &survey), options)?;
    context.ui.restore_plan(archive, &survey, options.existing);
    // An import has never asked.
    if action == "restore" {
        context.confirm_plan()?;
    }
    if !context.proceeds() {
        return Ok(());
    }
    context.ui.keys_begin(Some(survey.keys));
    let progress = &mut |tally| context.ui.restoring(tally);
    let mut memory = cluster.guard_memory(options.allowed)?;
    let tally =
        restore::load(&mut cluster, &mut memory, (archive, &survey), (options, &context.signals), progress)?;
    context.require_no_evictions(&mut memory)?;
    context.ui.restored(tally);
    Ok(())
}
