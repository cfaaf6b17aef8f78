//! `doctor`.

use std::collections::HashMap;

use anyhow::Result;

use super::Context;
use crate::cli::DoctorArgs;
use crate::cluster::ClusterManager;
use crate::error::unless_refused;
use crate::plan::diagnosis::Examination;
use crate::topology::{Certainty, Link, NodeId, Snapshot};

const MOST_LOOKS: usize = 3;

pub fn run(context: &mut Context, DoctorArgs { placed, ignore }: &DoctorArgs) -> Result<()> {
    let mut cluster = context.load(&placed.entry)?;
    cluster.read_unlisted(|_| true)?;
    cluster.await_open_pings(&mut |limit| context.ui.awaiting_evidence(limit))?;
    let mut links = settled_links(context, &mut cluster)?;
    let are_orphans_in_doubt = unless_refused(cluster.check_orphans(&mut links))?.is_none();
    let places = cluster.places(&placed.placing.zones)?;
    let vitals = cluster.on_each(|node, member| Some((member.id(), node.vitals(member).ok()?)));
    context.ui.loaded_for_doctor(&cluster);
    let case = Examination {
        places,
        links,
        are_orphans_in_doubt,
        vitals: vitals.into_iter().flatten().collect(),
        misannounced: cluster.misannounced(),
        misdirected: cluster.misdirected_replicas()?,
        may_have_moved: !cluster.snapshot().has_majority() && cluster.may_have_moved(),
        snapshot: cluster.snapshot().clone(),
    };
    context.ui.picture(&case);
    let mut findings = case.findings();
    findings.retain(|finding| !ignore.iter().any(|kind| kind == finding.kind));
    let zones = placed
        .placing
        .zones
        .iter()
        .flat_map(|zone| ["--zone".to_owned(), format!("{}={}", zone.host, zone.name)]);
    context.ui.findings(&case, &findings, &zones.collect::<Vec<_>>(), ignore)
}

/// Waiting for links takes long enough for a failover, and advice for the old roles would be wrong.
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
