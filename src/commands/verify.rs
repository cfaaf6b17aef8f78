//! `verify`.

use anyhow::Result;

use super::{Context, source};
use crate::cli::VerifyArgs;
use crate::cluster::Router;
use crate::topology::Health;
use crate::transfer::verify::{Options, Verify};
use crate::transfer::{import, key_total};

pub fn run(context: &mut Context, args: &VerifyArgs) -> Result<()> {
    let connector = source::connector(context, &args.from, &args.source)?;
    let cluster = context.look(&args.entry)?;
    if !Health::of(cluster.snapshot()).uncovered.is_empty() {
        context.require_health(&cluster)?;
    }
    let mut source = source::open(context, &connector, (&args.from, &args.source), true)?;
    let mut target = Router::of_cluster(&context.connector, cluster.snapshot());
    source::require_distinct(&mut source, &mut target)?;
    let options = Options {
        pattern: args.matching.pattern(),
        sample: args.sample.map(u64::from),
        ttl_tolerance: args.ttl_tolerance,
    };
    context.ui.verifying(&args.from.address, &args.entry.address);
    context.ui.not_compared(source.database(), &import::databases(&mut source)?);
    source::warn_of_libraries(context, &mut source, &mut target)?;
    source::warn_if_stale(context, &mut source)?;
    let total = key_total(&mut source)?.saturating_add(key_total(&mut target)?);
    context.ui.keys_begin((options.pattern.is_none() && options.sample.is_none()).then_some(total));
    let report = &mut |mismatch: Option<_>, tally| context.ui.compared(mismatch.as_ref(), tally);
    let tally = Verify::new(&mut source, &mut target, &options, report).run()?;
    context.ui.verified(tally)
}
