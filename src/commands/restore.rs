//! `restore`, and the loading of files that `import --from-file` shares.

use std::path::PathBuf;

use clap::Args;

use super::args::{Entry, ExistingArgs, MatchArgs, PaceArgs, examples};
use super::{Context, Flow, Manner};
use crate::cluster::ClusterManager;
use crate::error::{Code, Details, Guard, Problem, Remedy, Result, Taken};
use crate::execute::Input;
use crate::plan::data::{Existing, FileLoad};
use crate::plan::{Plan, Step};
use crate::topology::key_text;
use crate::transfer::restore::{Archive, Options, Survey};
use crate::transfer::surroundings;
use crate::ui::reports::{FilesToLoad, warn_of_tails};

#[derive(Args)]
#[command(after_help = examples(&["restore a:6379 /var/backups/cluster", "restore a:6379 /var/backups/cluster --match 'user:*' --replace"]))]
pub struct RestoreArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A directory that backup wrote, ours or redis-cli's. Its files may be compressed with gzip or zstd
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    #[command(flatten)]
    pub matching: MatchArgs,
    #[command(flatten)]
    pub existing: ExistingArgs,
    /// Load the function libraries even with --match
    #[arg(long)]
    pub functions: bool,
    #[command(flatten)]
    pub pace: PaceArgs,
}

pub fn run(context: &mut Context, args: &RestoreArgs) -> Flow {
    let (archive, filter) = (Archive::of_backup(&args.directory)?, args.matching.filter());
    require_all_slots(context, &archive)?;
    let options = Options {
        database: None,
        is_database_named: false,
        // Whoever picks some keys does not expect the live functions to be rolled back.
        loads_functions: args.functions || !filter.picks_keys(),
        filter,
        pace: args.pace.pace(),
        existing: args.existing.policy(),
        allowed: context.allowed,
    };
    let mut cluster = context.look_to_change(&args.entry, "restore")?;
    load(context, &mut cluster, &archive, &options, Manner::Ask)
}

pub fn require_all_slots(context: &mut Context, archive: &Archive) -> Result<()> {
    if archive.missing.is_empty() {
        return Ok(());
    }
    let what = format!("The backup has no file for slots {}.", archive.missing);
    if archive.parts.is_empty() {
        let next = "Its RDB files must lie beside nodes.json under their own names: plain, or compressed with gzip or zstd.";
        return Err(Problem::new(Code::File, what, next));
    }
    let next = "Their master was not read, or its file was removed, renamed, or packed with something other than gzip or zstd.";
    context.allowed.require(Guard::MissingFile, &what, next)?;
    context.ui.warning(what);
    Ok(())
}

/// A refusal for each thing that the files' server had, and that loading them would not give the cluster.
fn lacking(survey: &Survey, options: &Options) -> Vec<Problem> {
    let base = |(base, later): &(PathBuf, Option<PathBuf>)| {
        let lack = match later {
            Some(later) => format!(", and lacks the later writes in '{}'.", later.display()),
            None => ". Its incr files are not beside it, so we could not tell whether it lacks later writes."
                .to_owned(),
        };
        let what = format!("'{}' is the base of an append-only file{lack}", base.display());
        let next = "If its server runs, import with --from, or run BGSAVE there and load that dump. If not, start a server on a copy of the folder, with appendonly yes, and import from that.";
        Problem::guarded(Guard::LaterWrites, what, Remedy::options(next))
    };
    let module = |module: &String| {
        let what = format!(
            "Module type {module} has data outside of keys, such as index definitions, which is not loaded."
        );
        Problem::guarded(
            Guard::LeftBehind,
            what,
            "Create it in the cluster yourself: a search index with FT.CREATE on every master.",
        )
    };
    // Whoever picks some keys does not expect the rest.
    let modules = survey.modules_with_own_data.iter().filter(|_| !options.filter.picks_keys()).map(module);
    let member_ttls = survey.has_member_ttls.then(|| surroundings::member_ttls("The files come from KeyDB"));
    survey.stale_bases.iter().map(base).chain(modules).chain(member_ttls).collect()
}

/// Files that have the same key may be a master's and its replica's, or of two times. Only the operator knows.
fn require_choice_between_copies(context: &mut Context, repeated: &Taken, existing: Existing) -> Result<()> {
    let what = format!("{} key(s) are in more than one file.", repeated.count);
    let kept = match existing {
        _ if repeated.count == 0 => return Ok(()),
        Existing::Replace => "last",
        Existing::Skip => "first",
        Existing::Refuse => {
            let next = "Nothing was written. Give one dump for each master. Or add --skip-existing to keep the first file's copy, or --replace to keep the last one's.";
            return Err(Problem::new(Code::KeyConflict, what, Remedy::options(next))
                .with(Details::Taken(repeated.clone())));
        }
    };
    let examples = Vec::from_iter(repeated.examples.iter().map(|key| key_text(key))).join(", ");
    context.ui.warning(format!("{what} The {kept} file's copy is kept. Among them: {examples}"));
    Ok(())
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
    warn_of_tails(context.ui, &survey);
    let warnings = surroundings::require_one_database(
        "source",
        &survey.left_behind,
        options.is_database_named,
        "imported",
    )?;
    warnings.iter().for_each(|what| context.ui.warning(what));
    surroundings::enforce(context.allowed, lacking(&survey, options), |what| context.ui.warning(what))?;
    require_choice_between_copies(context, &survey.repeated, options.existing)?;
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
