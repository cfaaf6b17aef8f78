//! `doctor`.

use anyhow::Result;

use super::Context;
use crate::cli::DoctorArgs;
use crate::plan::diagnosis::Examination;
use crate::topology::Certainty;

pub fn run(context: &mut Context, DoctorArgs { placed, ignore }: &DoctorArgs) -> Result<()> {
    let mut cluster = context.load(&placed.entry)?;
    cluster.read_unlisted(|_| true)?;
    context.await_evidence(&mut cluster, Certainty::Verdict)?;
    let (places, links) = (cluster.places(&placed.placing.zones)?, cluster.links_after_pending_syncs()?);
    let vitals = cluster.on_each(|node, member| Some((member.id(), node.vitals(member).ok()?)));
    context.ui.loaded_for_doctor(&cluster);
    let case = Examination {
        places,
        links,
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
