//! `check` and `info`.

use clap::Args;

use super::args::{Entry, examples};
use super::{Context, Flow};
use crate::cluster::ClusterManager;
use crate::error::Result;
use crate::explain;
use crate::plan::Refusal;
use crate::plan::repair::open_slots;
use crate::topology::Look;
use crate::ui::Ui;
use crate::ui::reports::{Listing, MultipleOwners, StrayKeys};

#[derive(Args)]
#[command(after_help = examples(&["check a:6379", "check a:6379 --search-multiple-owners --json"]))]
pub struct CheckArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// Also look for keys on masters that do not own their slots
    #[arg(long)]
    pub search_multiple_owners: bool,
}

pub fn info(context: &mut Context, entry: &Entry) -> Flow {
    let mut cluster = context.look(entry)?;
    Ok(context.show_key_counts(&mut cluster)?)
}

pub fn run(context: &mut Context, args: &CheckArgs) -> Flow {
    let mut cluster = context.look(&args.entry)?;
    if context.conventions.opens_check_with_info {
        context.show_key_counts(&mut cluster)?;
    }
    let health = context.check(&cluster, Listing::Nodes);
    let has_strays = args.search_multiple_owners && search_owners(context, &mut cluster)?;
    // A node that has lost an owner's address redirects its clients to nowhere.
    let snapshot = cluster.snapshot();
    let has_lost_an_owner = snapshot.owners().any(|owner| {
        snapshot.members[0].view.peers().any(|entry| entry.id == owner.id() && entry.address.is_none())
    });
    if health.is_good() && !has_strays && !has_lost_an_owner {
        return Ok(());
    }
    let problem = explain::check_fails(snapshot, has_strays);
    if context.conventions.findings_fail_check {
        return Err(problem.into());
    }
    context.ui.failure(&problem);
    Ok(())
}

pub fn announce_search(ui: &mut Ui) {
    ui.heading("Check for multiple slot owners...");
    ui.show(&MultipleOwners::default());
}

/// Returns whether some master holds keys of a slot that it does not own.
fn search_owners(context: &mut Context, cluster: &mut ClusterManager) -> Result<bool> {
    announce_search(context.ui);
    let snapshot = context.examine(cluster, &Look::at_stray_keys())?;
    let shared = open_slots::shared_slots(&snapshot).map_err(Refusal::explained(&snapshot))?;
    for (&slot, owners) in &shared {
        context.ui.show(&MultipleOwners::of(cluster.snapshot(), slot, owners));
    }
    // Finding the slots of hidden keys takes marks, and check changes nothing.
    let mut hidden = Vec::from_iter(snapshot.masters().map(|master| (master.id(), master.hidden_keys.ok())));
    hidden.retain(|&(_, keys)| keys != Some(0));
    context.ui.show(&StrayKeys::of(cluster.snapshot(), &hidden));
    if shared.is_empty() && hidden.is_empty() {
        context.ui.ok("No multiple owners found.");
    }
    Ok(!shared.is_empty() || hidden.iter().any(|(_, keys)| keys.is_some()))
}
