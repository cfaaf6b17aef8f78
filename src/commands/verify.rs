//! `verify`.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;

use super::args::{Entry, MatchArgs, PaceArgs, examples};
use super::source::{self, SourceArgs};
use super::{Context, Flow};
use crate::cli::{Source, values};
use crate::error::{Code, Details, Problem, Remedy};
use crate::node::MemoryGuard;
use crate::topology::Health;
use crate::transfer::surroundings::{
    enforce, other_databases, require_one_database, stale_replicas, strays, unlisted_indexes,
};
use crate::transfer::verify::{Mismatch, Options, Tally, Verify};
use crate::transfer::{Limits, key_total};
use crate::ui::reports::{Compared, Differences, warn_of_evictions};

#[derive(Args)]
#[command(after_help = examples(&["verify a:6379 --from old:6379", "verify a:6379 --from old:6379 --sample 10000"]))]
pub struct VerifyArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The server or cluster to compare with: host:port, or a redis:// or rediss:// URI
    #[arg(long, value_name = "SOURCE")]
    pub from: Source,
    #[command(flatten)]
    pub source: SourceArgs,
    #[command(flatten)]
    pub matching: MatchArgs,
    /// Look at only about this many random keys of each side
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroU64>)]
    pub sample: Option<NonZeroU64>,
    /// How far two lifetimes may be apart
    #[arg(long, value_name = "MS", default_value = "2000", value_parser = values::milliseconds)]
    pub ttl_tolerance: Duration,
    #[command(flatten)]
    pub pace: PaceArgs,
}

pub fn run(context: &mut Context, args: &VerifyArgs) -> Flow {
    let connector = source::connector(context, &args.from, &args.source)?;
    let cluster = context.look(&args.entry)?;
    if !Health::of(cluster.snapshot()).uncovered.is_empty() {
        context.require_health(&cluster)?;
    }
    let mut source = source::open(&connector, (&args.from, &args.source), true)?;
    let mut target = source::open_target(&cluster, &args.source)?;
    source::require_distinct(&mut source, &mut target)?;
    context.ui.heading(format!("Comparing cluster {} with {}", args.entry.address, args.from.address));
    context.ui.show(&Differences::default());
    args.source.show_destination(context, source.database(), "compared with");
    let is_named = args.source.named_database(Some(&args.from)).is_some();
    let warnings = require_one_database("source", &other_databases(&mut source)?, is_named, "compared")?;
    warnings.iter().for_each(|what| context.ui.warning(what));
    if !is_named && args.source.to_db.is_none() {
        require_one_database("cluster", &other_databases(&mut target)?, false, "compared")?;
    }
    enforce(context.allowed, stale_replicas(&mut source)?, |what| context.ui.warning(what))?;

    let options = Options {
        filter: args.matching.filter(),
        sample: args.sample.map(u64::from),
        ttl_tolerance: args.ttl_tolerance,
    };
    let total = key_total(&mut source)?.saturating_add(key_total(&mut target)?);
    context.ui.keys_begin((options.filter.admits_all() && options.sample.is_none()).then_some(total));
    let report = &mut |mismatch: Option<Mismatch>, tally: Tally| {
        context.ui.keys_done(tally.source + tally.cluster);
        mismatch.iter().for_each(|mismatch| context.ui.show(&Differences::of(mismatch, tally)));
    };
    let limits = Arc::new(Limits::new(args.pace.pace(), context.allowed, MemoryGuard::default()));
    let tally = Verify::new((&source, &target), &limits, &options, report)?.run()?;
    context.ui.hide_progress();
    warn_of_evictions(context.ui, &limits.finish()?);
    enforce(context.allowed, tally.has_unlisted_indexes.then(unlisted_indexes), |what| {
        context.ui.warning(what)
    })?;
    if tally.different == 0 {
        // A link that has gone meanwhile counts too. Where that is waived, it has been told at the start.
        context.allowed.waive(stale_replicas(&mut source)?)?;
        enforce(context.allowed, (tally.strays > 0).then(|| strays(tally.strays)), |what| {
            context.ui.warning(what)
        })?;
    }
    let compared = Compared { keys: tally };
    context.ui.show(&compared);
    if tally.different > 0 {
        return Err(Problem::new(Code::CheckFailed, compared.summary(), Remedy::default())
            .with(Details::Reported)
            .into());
    }
    Ok(())
}
