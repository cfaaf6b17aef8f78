//! `check` and `info`.

use anyhow::Result;

use super::Context;
use crate::cli::{CheckArgs, Entry};
use crate::cluster::ClusterManager;
use crate::plan::repair::open_slots::{self, KeyCounts};
use crate::topology::{Member, SlotSet};
use crate::ui::Detail;

pub fn info(context: &mut Context, entry: &Entry) -> Result<()> {
    let mut cluster = context.look(entry)?;
    show_info(context, &mut cluster)
}

pub fn show_info(context: &mut Context, cluster: &mut ClusterManager) -> Result<()> {
    let keys = cluster.key_totals()?;
    context.ui.info(cluster.snapshot(), &keys);
    Ok(())
}

pub fn run(context: &mut Context, args: &CheckArgs) -> Result<()> {
    let mut cluster = context.look(&args.entry)?;
    if context.ui.opens_check_with_info() {
        show_info(context, &mut cluster)?;
    }
    let health = context.check(&cluster, Detail::Nodes);
    let has_strays = args.search_multiple_owners && search_owners(context, &mut cluster)?;
    // A node that has lost an owner's address redirects its clients to nowhere.
    let snapshot = cluster.snapshot();
    let has_lost_an_owner = snapshot.owners().any(|owner| {
        snapshot.members[0].view.peers().any(|entry| entry.id == owner.id() && entry.address.is_none())
    });
    if health.is_good() && !has_strays && !has_lost_an_owner {
        return Ok(());
    }
    let findings = context.ui.findings_need_fixing(has_strays);
    if context.conventions.findings_fail_check { Err(findings) } else { Ok(()) }
}

fn search_owners(context: &mut Context, cluster: &mut ClusterManager) -> Result<bool> {
    context.ui.searching_for_owners();
    let counts = cluster
        .try_on(Member::is_master, |node, master| node.count_keys(&(&SlotSet::all() - master.slots())))?;
    let shared = open_slots::shared_slots(cluster.snapshot(), &KeyCounts::from_iter(counts));
    for (&slot, owners) in &shared {
        context.ui.multiple_owners(cluster.snapshot(), slot, owners);
    }
    // Finding the slots of hidden keys takes marks, and check changes nothing.
    let mut hidden = cluster.try_on(Member::is_master, |node, master| node.hidden_keys(master))?;
    hidden.retain(|&(_, keys)| keys != Some(0));
    for &(master, keys) in &hidden {
        context.ui.holds_strays(cluster.snapshot(), master, keys);
    }
    let has_strays = !shared.is_empty() || hidden.iter().any(|(_, keys)| keys.is_some());
    if !has_strays && hidden.is_empty() {
        context.ui.no_multiple_owners();
    }
    Ok(has_strays)
}
