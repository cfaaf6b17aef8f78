//! `doctor`.

use anyhow::Result;

use super::Context;
use crate::cli::PlacedArgs;
use crate::plan::diagnosis::Examination;

pub fn run(context: &mut Context, args: &PlacedArgs) -> Result<()> {
    let mut cluster = context.look(&args.entry)?;
    let case = Examination {
        places: cluster.places(&args.placing.zones)?,
        links: cluster.links_after_pending_syncs()?,
        vitals: cluster.try_on(|_| true, |node, member| node.vitals(member))?.into_iter().collect(),
        snapshot: cluster.snapshot().clone(),
        has_login: context.connector.settings().login.is_some(),
    };
    context.ui.picture(&case);
    let zones = args
        .placing
        .zones
        .iter()
        .flat_map(|zone| ["--zone".to_owned(), format!("{}={}", zone.host, zone.name)]);
    context.ui.findings(&case, &case.findings(), &zones.collect::<Vec<_>>())
}
