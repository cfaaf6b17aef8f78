//! `doctor`.

use clap::Args;

use super::args::{Entry, ZoneArgs, examples};
use super::{Context, Flow};
use crate::cluster::{ClusterManager, Lease};
use crate::error::{Code, Details, Problem, Remedy, Result, Suggestion, name_of};
use crate::rules::findings;
use crate::rules::findings::Kind;
use crate::topology::{Certainty, Look, SlotSet, Snapshot};
use crate::ui::reports::{Findings, Picture, Unread};

#[derive(Args)]
#[command(after_help = examples(&["doctor a:6379", "doctor a:6379 --ignore no-persistence --json"]))]
pub struct DoctorArgs {
    #[command(flatten)]
    pub entry: Entry,
    #[command(flatten)]
    pub placing: ZoneArgs,
    /// Leave out findings of these kinds, such as no-persistence for a cache; may be repeated
    #[arg(long, value_name = "KIND", value_delimiter = ',', hide_possible_values = true, value_enum)]
    pub ignore: Vec<Kind>,
}

pub fn run(context: &mut Context, args: &DoctorArgs) -> Flow {
    let cluster = &mut context.load(&args.entry)?;
    cluster.read_unlisted(|_| true)?;
    let (earlier_run, earlier_syncs) =
        (Lease::holder(cluster)?, cluster.on_each(|node, it| Some((it.id(), node.full_syncs()?))));
    cluster.outlast_open_pings(&mut |limit| context.announce_wait(limit))?;
    let mut snapshot = look_while_roles_last(context, cluster, args)?;
    context.ui.show(&Unread::of(cluster).without_advice());
    // A run that has ended meanwhile has still left its marks in what we read.
    snapshot.other_run = Lease::holder(cluster)?.or(earlier_run);
    for (id, before) in earlier_syncs.into_iter().flatten() {
        if let Some(Ok(Ok(syncs))) =
            snapshot.member_mut(id).map(|it| it.vitals.as_mut().map(|it| it.full_syncs.as_mut()))
        {
            syncs.begun_lately = syncs.begun.saturating_sub(before);
        }
    }

    context.ui.show(&Picture::of(&snapshot));
    let mut findings = findings::of_cluster(&snapshot);
    findings.retain(|finding| !args.ignore.contains(&finding.fault.kind()));
    let report = Findings::new(context.ui, &snapshot, &findings, |remedy| repeat_options(remedy, args));
    context.ui.show(&report);
    if report.serious() > 0 {
        return Err(Problem::new(Code::CheckFailed, report.summary(), Remedy::default())
            .with(Details::Reported)
            .into());
    }
    Ok(())
}

/// Adds those of this run's options that the suggested command needs too.
fn repeat_options(remedy: &mut Suggestion, args: &DoctorArgs) {
    if ["spread-replicas", "doctor"].contains(&remedy.subcommand) || remedy.words == ["--balance"] {
        remedy.words.extend(
            args.placing
                .zones
                .iter()
                .flat_map(|zone| ["--zone".to_owned(), format!("{}={}", zone.host, zone.name)]),
        );
    }
    if remedy.subcommand == "doctor" {
        remedy.words.extend(args.ignore.iter().flat_map(|kind| ["--ignore".to_owned(), name_of(kind)]));
    }
}

const MOST_LOOKS: usize = 3;

/// Waiting for links takes long enough for a failover, and advice for the old roles would be wrong.
fn look_while_roles_last(
    context: &mut Context,
    cluster: &mut ClusterManager,
    args: &DoctorArgs,
) -> Result<Snapshot> {
    let look =
        Look { tries_addresses: true, stray_slots: SlotSet::all(), ..Look::at_roles(&args.placing.zones) };
    let picture = |snapshot: &Snapshot| {
        let states: Vec<_> = snapshot.absent.iter().map(|absent| snapshot.state_of(absent)).collect();
        (Vec::from_iter(snapshot.followers()), states, snapshot.lost_by_peers().count())
    };
    let mut looks = 0;
    loop {
        context.gather_evidence(cluster, Certainty::Verdict)?;
        let snapshot = context.examine(cluster, &look)?;
        cluster.refresh()?;
        looks += 1;
        if looks == MOST_LOOKS || picture(cluster.snapshot()) == picture(&snapshot) {
            return Ok(snapshot);
        }
    }
}
