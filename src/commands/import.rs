//! `import`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Args;

use super::args::{Entry, ExistingArgs, MatchArgs, examples};
use super::source::{self, SourceArgs};
use super::{Context, Flow, Manner};
use crate::cli::{Source, values};
use crate::cluster::Router;
use crate::error::{Code, Problem, Remedy, Result};
use crate::execute::Input;
use crate::plan::data::Existing;
use crate::plan::{Plan, Step, advice};
use crate::transfer::restore::{self, Archive};
use crate::transfer::{import, key_total};
use crate::ui::Announcement;
use crate::ui::reports::{Listing, OtherDatabases, SourceKeys};

#[derive(Args)]
#[command(after_help = examples(&["import a:6379 --from old:6379 --copy", "import a:6379 --from old:6379 --follow", "import a:6379 --from-file dump.rdb"]))]
pub struct ImportArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The server that has the keys: host:port, or a redis:// or rediss:// URI
    #[arg(long, value_name = "SOURCE", required_unless_present = "from_file")]
    pub from: Option<Source>,
    /// Load an RDB file instead
    #[arg(long, value_name = "FILE", conflicts_with_all = ["from", "from_cluster", "follow", "relay"])]
    pub from_file: Option<PathBuf>,
    #[command(flatten)]
    pub source: SourceArgs,
    #[command(flatten)]
    pub matching: MatchArgs,
    /// Leave the keys on the source too
    #[arg(long)]
    pub copy: bool,
    #[command(flatten)]
    pub existing: ExistingArgs,
    /// Copy, then keep the cluster current until interrupted. The source is never changed
    #[arg(long, conflicts_with = "skip_existing")]
    pub follow: bool,
    /// Carry the keys through this program, even where the source could send them itself
    #[arg(long)]
    pub relay: bool,
    /// Send at most this many keys with one MIGRATE
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroUsize>)]
    pub pipeline: Option<NonZeroUsize>,
}

pub fn run(context: &mut Context, args: &ImportArgs) -> Flow {
    let Some(from) = &args.from else { return import_file(context, args) };
    let connector = source::connector(context, from, &args.source)?;
    context.ui.show(&Announcement::Importing { source: &from.address, entry: &args.entry.address });
    let cluster = &mut context.look_to_change(&args.entry, "import")?;
    if !context.check(cluster, Listing::Nodes).is_good() && context.conventions.requires_health {
        return Err(advice::fix_first(cluster.snapshot()).into());
    }
    context.ui.show(&Announcement::ConnectingToSource);
    let mut source = source::open(&connector, (from, &args.source), args.source.from_cluster)?;
    let mut target = Router::of_cluster(cluster);
    source::require_distinct(&mut source, &mut target)?;
    let mut databases = import::databases(&mut source)?;
    let keys = databases.remove(&source.database()).unwrap_or(0);
    context.ui.show(&SourceKeys::new(source.database(), keys));
    context.ui.show(&OtherDatabases { keys: &databases, are_not: "imported" });
    source::warn_of_libraries(context, &mut source, &mut target)?;

    let options = import::Options {
        copy: args.copy,
        existing: args.existing.policy(),
        pattern: args.matching.pattern(),
        relay: args.relay,
        keys_per_migrate: args.pipeline,
        timeout: context.access.migrate_timeout.unwrap_or(context.access.timeouts.reply),
        stops_at_failure: context.conventions.import_stops_at_failure,
    };
    let step = if args.follow {
        require_nothing_to_overwrite(&mut target, options.existing)?;
        Step::FollowSource { source: from.address.clone() }
    } else {
        Step::ImportKeys {
            source: from.address.clone(),
            keys: options.pattern.is_none().then_some(keys),
            deletes_from_source: !args.copy,
        }
    };
    drop(target);
    context.apply_with(cluster, &Plan::of(step), Manner::Run, Input::Source(&mut source, &options)).map(drop)
}

fn require_nothing_to_overwrite(cluster: &mut Router, existing: Existing) -> Result<()> {
    let present = key_total(cluster)?;
    if present == 0 || existing == Existing::Replace {
        return Ok(());
    }
    let what = format!(
        "The cluster already has {present} keys, and following overwrites any that the source has too."
    );
    Err(Problem::new(Code::KeyConflict, what, Remedy::options("Use an empty cluster, or add --replace.")))
}

fn import_file(context: &mut Context, args: &ImportArgs) -> Flow {
    let archive = Archive::of_file(&args.from_file.clone().unwrap_or_default())?;
    let options = restore::Options {
        database: Some(args.source.from_db.unwrap_or(0)),
        pattern: args.matching.pattern(),
        existing: args.existing.policy(),
        allowed: context.allowed,
    };
    let mut cluster = context.look_to_change(&args.entry, "import")?;
    super::restore::load(context, &mut cluster, &archive, &options, Manner::Run)
}
