//! When `fix` refuses to begin.

use crate::cluster::ClusterManager;
use crate::commands::Context;
use crate::error::{Allowed, Code, Guard, Original, Problem, Remedy, Result, Suggestion};
use crate::plan::advice;
use crate::plan::repair::abandon;
use crate::plan::repair::ownership::surplus_claims;
use crate::topology::{Address, Health, Snapshot};
use crate::ui::reports::{AtStake, Coverage};

/// Refuses an entry node that the others have forgotten. A repair from a removed node would bring it back,
/// with its old keys.
pub fn require_entry_is_member(snapshot: &Snapshot, entry: &Address) -> Result<()> {
    snapshot.member_that_removed_entry().map_or(Ok(()), |other| {
        let remedy = Suggestion::new("Give another node's address", "fix", &[]).at(&other.address);
        Err(Problem::new(
            Code::InvalidRequest,
            format!("Node {entry} was removed from this cluster."),
            remedy,
        ))
    })
}

pub fn require_one_cluster(snapshot: &Snapshot, health: &Health, allowed: Allowed) -> Result<()> {
    // Each side of a partition has its own idea of who owns what, and the servers settle that when it heals.
    if let Some((id, peer)) = snapshot.lost_by_peers().next().filter(|_| !surplus_claims(snapshot).is_empty())
    {
        let what = format!(
            "Node {} has lost {} on the cluster bus, so this may be a partition.",
            snapshot.label(peer),
            snapshot.label(id)
        );
        allowed.require(Guard::NoMajority, what, Remedy::check("Repair the network first, then run"))?;
    }
    if let Some(other) = snapshot.members_of_other_clusters().next().filter(|_| !health.is_good()) {
        let what = format!("Node {} is listed here, but belongs to another cluster.", other.address);
        let forget = Remedy::run(
            "Have this cluster's nodes forget it with",
            "call",
            &["cluster", "forget", other.id().as_str()],
        );
        return Err(Problem::new(Code::CheckFailed, what, forget).then("Then run fix again."));
    }
    Ok(())
}

/// Refuses to give away the slots of unread nodes, unless that was asked for and none shows life.
/// `has_verdict` is false if the time ran out before the cluster had said what it can.
pub fn require_no_life_at_stake(
    context: &mut Context,
    cluster: &mut ClusterManager,
    may_abandon: bool,
    has_verdict: bool,
) -> Result<()> {
    let (snapshot, allowed) = (cluster.snapshot().clone(), context.allowed);
    let (health, holders, alive) =
        (Health::of(&snapshot), snapshot.absent_holders(), abandon::living_key_holder(&snapshot));
    let is_unasked = !holders.is_empty() && !may_abandon;
    if (is_unasked || alive.is_some()) && health.open.is_empty() {
        context.ui.show(&Coverage { uncovered: &health.uncovered });
    }
    if is_unasked {
        let what = format!(
            "{} master(s) could not be read, and a repair would give their slots away.",
            holders.len()
        );
        let (has_open_slots, alive) = (!health.open.is_empty(), alive.map(|id| snapshot.describe_unread(id)));
        let original = Original::DangerousFix { has_open_slots, unread_masters: holders.len(), alive };
        return Err(Problem::new(
            Code::NodeUnread,
            what,
            Remedy::doctor("For a step that loses nothing, first run"),
        )
        .worded_as(original));
    }
    if let Some(id) = alive {
        return Err(advice::node_unread(
            &snapshot,
            id,
            "It may hold keys of the slots in question, so nothing was changed.",
        ));
    }
    if holders.is_empty() {
        return Ok(());
    }
    if let Some(id) = abandon::frozen_key_holder(&snapshot) {
        let what = format!(
            "Node {} takes connections, so its process and its keys may still exist.",
            snapshot.label(id)
        );
        allowed.require(Guard::UnreadNode, what, "Wake it, or end its process for good.")?;
    }
    advice::require_certainty(has_verdict, allowed)?;
    if !snapshot.has_majority() && cluster.may_have_moved() {
        let what = "The nodes that we read may have restarted, and the missing masters may be alive at new addresses.";
        allowed.require(
            Guard::NoMajority,
            what,
            Remedy::run("If so, give their addresses to", "rejoin", &["NODE_ADDRS"]),
        )?;
    }
    context.ui.show(&AtStake::of(&snapshot));
    Ok(())
}
