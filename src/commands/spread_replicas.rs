//! `spread-replicas`.

use std::collections::HashMap;

use anyhow::Result;

use super::Context;
use crate::cli::PlacedArgs;
use crate::cluster::ClusterManager;
use crate::error::{Guard, Problem};
use crate::plan::roles::spread::{self, Resync, Spread};
use crate::topology::{Link, NodeId};

pub fn run(context: &mut Context, args: &PlacedArgs) -> Result<()> {
    let mut cluster = context.look_to_change(&args.entry, "spread-replicas")?;
    context.require_health(&cluster)?;
    let (places, links) = (cluster.places(&args.placing.zones)?, cluster.links_after_pending_syncs()?);
    let is_offline = |id: &NodeId| links.get(id).is_some_and(|link| !link.is_online());
    for replica in cluster.snapshot().members.iter().filter(|member| is_offline(&member.id())) {
        context.ui.left_out(&replica.address.to_string());
    }
    let Spread { mut steps, blocked } = spread::of(cluster.snapshot(), &links, &places);
    if !blocked.is_empty() && !context.allowed.has(Guard::ReplicaGap) {
        return Err(context.ui.swap_is_blocked(cluster.snapshot(), &blocked));
    }
    steps.extend(&blocked);
    context.require_can_follow(&mut cluster, steps.iter().map(|step| (step.replica, step.to)))?;
    if !steps.is_empty() {
        context.ui.spread_plan(cluster.snapshot(), &steps, !blocked.is_empty());
        context.confirm_plan()?;
        if !context.proceeds() {
            return Ok(());
        }
    }
    for step in &steps {
        let links = cluster.links()?;
        if blocked.is_empty() {
            require_stand_in(&cluster, &links, step)?;
        }
        context.ui.resyncing(cluster.snapshot(), step);
        cluster.resync(step.replica, step.to)?;
    }
    let last_steps: HashMap<NodeId, NodeId> = steps.iter().map(|step| (step.replica, step.to)).collect();
    for (replica, master) in last_steps {
        if cluster.member(replica)?.own().master != Some(master) {
            let what =
                format!("Replica {} follows another master than planned.", cluster.snapshot().label(replica));
            return Err(Problem::new(
                what,
                "A failover or the cluster's own replica migration came in between. Run this again.",
            )
            .into());
        }
    }
    context.ui.spread_done(cluster.snapshot(), &places);
    Ok(())
}

/// Syncs take long, and the replica that was to stay may have failed since the plan was made.
fn require_stand_in(cluster: &ClusterManager, links: &HashMap<NodeId, Link>, step: &Resync) -> Result<()> {
    let mut others = cluster.snapshot().replicas_of(step.from).filter(|other| other.id() != step.replica);
    let is_covered = others.any(|other| links.get(&other.id()).is_some_and(Link::is_online));
    if cluster.member(step.replica)?.own().master == Some(step.from)
        && (is_covered || cluster.member(step.from)?.slots().is_empty())
    {
        return Ok(());
    }
    let what =
        format!("The shard of {} has changed since the plan was made.", cluster.snapshot().label(step.from));
    Err(Problem::new(what, "Run doctor, then this command again.").into())
}
