//! `doctor`.

use std::collections::HashMap;

use clap::Args;
use clap::builder::PossibleValuesParser;

use super::args::{Entry, ZoneArgs, examples};
use super::{Context, Flow};
use crate::cluster::{ClusterManager, Lease};
use crate::error::{Code, Details, Problem, Remedy, Result, Suggestion, unless_refused};
use crate::plan::diagnosis::{Examination, KINDS};
use crate::rules;
use crate::topology::{Certainty, Link, NodeId, Snapshot};
use crate::ui::reports::{Findings, Picture, Unread};

#[derive(Args)]
#[command(after_help = examples(&["doctor a:6379", "doctor a:6379 --ignore no-persistence --json"]))]
pub struct DoctorArgs {
    #[command(flatten)]
    pub entry: Entry,
    #[command(flatten)]
    pub placing: ZoneArgs,
    /// Leave out findings of these kinds, such as no-persistence for a cache; may be repeated
    #[arg(long, value_name = "KIND", value_delimiter = ',', hide_possible_values = true,
          value_parser = PossibleValuesParser::new(KINDS))]
    pub ignore: Vec<String>,
}

pub fn run(context: &mut Context, args: &DoctorArgs) -> Flow {
    let cluster = &mut context.load(&args.entry)?;
    cluster.read_unlisted(|_| true)?;
    let (earlier_run, earlier_full_syncs) = (Lease::holder(cluster)?, cluster.full_syncs());
    cluster.await_open_pings(&mut |limit| context.announce_wait(limit))?;
    let mut links = settled_links(context, cluster)?;
    let are_orphans_in_doubt = unless_refused(cluster.check_orphans(&mut links))?.is_none();
    let places = cluster.places(&args.placing.zones)?;
    let vitals = cluster.on_each(|node, member| Some((member.id(), node.vitals(member).ok()?)));
    context.ui.show(&Unread::of(cluster).without_advice());
    let mut case = Examination {
        places,
        ahead: cluster.replicas_ahead(&links)?,
        links,
        are_orphans_in_doubt,
        vitals: vitals.into_iter().flatten().collect(),
        misannounced: cluster.misannounced(),
        misdirected: cluster.misdirected_replicas()?,
        may_have_moved: !cluster.snapshot().has_majority() && cluster.may_have_moved(),
        earlier_full_syncs,
        // A run that has ended meanwhile has still left its marks in what we read.
        other_run: Lease::holder(cluster)?.or(earlier_run),
        ..cluster.examine_ids()
    };
    for holder in case.snapshot.masters().filter(|_| case.other_run.is_none()) {
        let closed =
            case.vitals.get(&holder.id()).map(|vitals| vitals.stray_slots.clone()).unwrap_or_default();
        let slots = &(&closed | &holder.own().open_slots()) - holder.slots();
        // A node that does not tell is left to fix, which asks again.
        case.old_keys
            .extend(cluster.old_keys(holder.id(), &slots).ok().flatten().map(|keys| (holder.id(), keys)));
    }
    context.ui.show(&Picture::of(&case));

    let mut findings = rules::allowed_advice(&case, case.findings());
    findings.retain(|finding| !args.ignore.iter().any(|kind| kind == finding.kind));
    findings.iter_mut().for_each(|finding| repeat_options(&mut finding.remedy, args));
    let report = Findings::new(context.ui, &case.snapshot, findings);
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
        remedy.words.extend(args.ignore.iter().flat_map(|kind| ["--ignore".to_owned(), kind.clone()]));
    }
}

const MOST_LOOKS: usize = 3;

/// The replicas' links, read while the roles stay the same. Waiting for links takes long enough for a
/// failover, and advice for the old roles would be wrong.
fn settled_links(context: &mut Context, cluster: &mut ClusterManager) -> Result<HashMap<NodeId, Link>> {
    let picture = |snapshot: &Snapshot| {
        let states: Vec<_> = snapshot.absent.iter().map(|absent| snapshot.state_of(absent)).collect();
        (Vec::from_iter(snapshot.followers()), states, snapshot.lost_by_peers().count())
    };
    let mut looks = 0;
    loop {
        context.await_evidence(cluster, Certainty::Verdict)?;
        let (before, links) = (picture(cluster.snapshot()), cluster.links_after_pending_syncs()?);
        cluster.refresh()?;
        looks += 1;
        if looks == MOST_LOOKS || picture(cluster.snapshot()) == before {
            return Ok(links);
        }
    }
}
