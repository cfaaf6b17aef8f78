//! `import`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Args;

use super::args::{Entry, ExistingArgs, MatchArgs, PaceArgs, examples};
use super::source::{self, SourceArgs};
use super::{Context, Flow, Manner};
use crate::cli::{Source, values};
use crate::cluster::Router;
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::execute::Input;
use crate::explain;
use crate::plan::data::Existing;
use crate::plan::{Plan, Step};
use crate::transfer::restore::{self, Archive};
use crate::transfer::surroundings::{other_databases, require_one_database};
use crate::transfer::{import, key_total};
use crate::ui::Announcement;
use crate::ui::reports::{Listing, SourceKeys};

#[derive(Args)]
#[command(after_help = examples(&["import a:6379 --from old:6379 --copy", "import a:6379 --from old:6379 --follow", "import a:6379 --from-file dump.rdb", "import a:6379 --from-file dumps/ --exclude 'tmp:*'"]))]
pub struct ImportArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The server that has the keys: host:port, or a redis:// or rediss:// URI
    #[arg(long, value_name = "SOURCE", required_unless_present = "from_file")]
    pub from: Option<Source>,
    /// Load RDB files instead, plain, gzip or zstd: files, a folder, or - for standard input; may be repeated
    #[arg(long, value_name = "PATH", conflicts_with_all = ["from", "from_cluster", "follow", "relay"])]
    pub from_file: Vec<PathBuf>,
    #[command(flatten)]
    pub source: SourceArgs,
    #[command(flatten)]
    pub matching: MatchArgs,
    /// Import the function libraries too [default: unless --match is given]
    #[arg(long)]
    pub functions: bool,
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
    #[command(flatten)]
    pub pace: PaceArgs,
}

pub fn run(context: &mut Context, args: &ImportArgs) -> Flow {
    let Some(from) = &args.from else { return import_file(context, args) };
    let connector = source::connector(context, from, &args.source)?;
    context.ui.show(&Announcement::Importing { source: &from.address, entry: &args.entry.address });
    let cluster = &mut context.look_to_change(&args.entry, "import")?;
    if !context.check(cluster, Listing::Nodes).is_good() && context.conventions.requires_health {
        return Err(explain::fix_first(cluster.snapshot()).into());
    }
    context.ui.show(&Announcement::ConnectingToSource);
    let mut source = source::open(&connector, (from, &args.source), args.source.from_cluster)?;
    let mut target = source::open_target(cluster, &args.source)?;
    source::require_distinct(&mut source, &mut target)?;
    let (keys, filter) = (key_total(&mut source)?, args.matching.filter());
    context.ui.show(&SourceKeys::new(source.database(), keys));
    args.source.show_destination(context, source.database(), "imported into");
    // The originals can neither follow nor read a cluster, so no script of theirs does.
    let may_leave_data = context.conventions.may_leave_data && !args.follow && !args.source.from_cluster;
    let is_meant = may_leave_data || args.source.named_database(Some(from)).is_some();
    let warnings = require_one_database("source", &other_databases(&mut source)?, is_meant, "imported")?;
    warnings.iter().for_each(|what| context.ui.warning(what));
    let loads_functions = args.functions || !(may_leave_data || filter.picks_keys());
    if !loads_functions {
        source::warn_of_libraries(context, &mut source, &mut target)?;
    }

    let lenient = context.allowed.and(Guard::StaleSource).and(Guard::LeftBehind);
    let options = import::Options {
        copy: args.copy,
        existing: args.existing.policy(),
        filter,
        loads_functions,
        may_leave_data,
        leaves_other_databases: is_meant,
        allowed: if may_leave_data { lenient } else { context.allowed },
        database: target.database(),
        pace: args.pace.pace(),
        relay: args.relay,
        keys_per_migrate: args.pipeline,
        timeout: context.access.migrate_timeout.unwrap_or(context.access.timeouts.reply),
        stops_at_collision: context.conventions.import_stops_at_collision,
    };
    let step = if args.follow {
        require_nothing_to_overwrite(&mut target, options.existing)?;
        Step::FollowSource { source: from.address.clone() }
    } else {
        Step::ImportKeys {
            source: from.address.clone(),
            keys: options.filter.admits_all().then_some(keys),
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
    let (archive, filter) = (Archive::of_paths(&args.from_file)?, args.matching.filter());
    super::restore::require_all_slots(context, &archive)?;
    let database = args.source.from_db.unwrap_or(0);
    args.source.show_destination(context, database, "imported into");
    let options = restore::Options {
        database: Some((database, args.source.to_db.unwrap_or(0))),
        is_database_named: args.source.from_db.is_some(),
        loads_functions: args.functions || !filter.picks_keys(),
        filter,
        pace: args.pace.pace(),
        existing: args.existing.policy(),
        allowed: context.allowed,
    };
    let mut cluster = context.look_to_change(&args.entry, "import")?;
    super::restore::load(context, &mut cluster, &archive, &options, Manner::Run)
}
