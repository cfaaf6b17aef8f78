//! `hotspots`.

use std::collections::BTreeMap;

use clap::Args;

use super::args::{Entry, SecondsArgs, examples};
use super::{Context, Flow};
use crate::error::{Code, Problem, Remedy};
use crate::plan::hotspots::Measured;
use crate::ui::reports::Hotspots;

#[derive(Args)]
#[command(after_help = examples(&["hotspots a:6379", "hotspots a:6379 --seconds 30 --top 20"]))]
pub struct HotspotsArgs {
    #[command(flatten)]
    pub entry: Entry,
    #[command(flatten)]
    pub measuring: SecondsArgs,
    /// Show this many slots, and this many keys
    #[arg(long, value_name = "N", default_value = "10", value_parser = clap::value_parser!(u8).range(1..=64))]
    pub top: u8,
}

pub fn run(context: &mut Context, args: &HotspotsArgs) -> Flow {
    let cluster = &mut context.look(&args.entry)?;
    context.ui.show_measuring(args.measuring.seconds);
    let outcomes = cluster.activity(args.measuring.seconds, args.top.into(), &context.signals);
    context.ui.hide_progress();

    let (snapshot, mut activity, mut errors) = (cluster.snapshot(), BTreeMap::new(), Vec::new());
    for (member, outcome) in snapshot.members.iter().zip(outcomes) {
        activity.extend(outcome.map(|it| (member.id(), it)).map_err(|error| errors.push(error)).ok());
    }
    if let Some(error) = errors.first().filter(|_| activity.is_empty()) {
        return Err(error.clone().into());
    }
    errors.iter().for_each(|error| context.ui.warning(error.to_string()));
    let measured = Measured { snapshot, activity: &activity };
    context.ui.show(&Hotspots::new(&measured, args.top.into()));
    if context.signals.received() {
        let what = "Stopped by a signal. The figures are those of the time until then.";
        return Err(Problem::new(Code::Interrupted, what, Remedy::default()).into());
    }
    let owners = snapshot.owners().map(|master| master.id()).chain(snapshot.absent_holders());
    match owners.filter(|&id| measured.rates(id).is_none()).count() {
        0 => Ok(()),
        masters => {
            let what = format!("{masters} master(s) could not be measured, and the load may be there.");
            Err(Problem::new(Code::PartlyDone, what, Remedy::doctor("Run")).into())
        }
    }
}
