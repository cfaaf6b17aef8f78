//! `spread-replicas`.

use std::collections::HashMap;

use clap::Args;

use super::args::{Entry, ZoneArgs, examples};
use super::{Context, Flow, Manner};
use crate::error::{Code, Guard, Problem};
use crate::plan::roles::spread::{self, Spread};
use crate::plan::{Plan, Step};
use crate::topology::{Closeness, Member, NodeId};
use crate::ui::reports::NoResyncs;

#[derive(Args)]
#[command(after_help = examples(&["spread-replicas a:6379", "spread-replicas a:6379 --zone a=east,b=east,c=west --simulate"]))]
pub struct SpreadReplicasArgs {
    #[command(flatten)]
    pub entry: Entry,
    #[command(flatten)]
    pub placing: ZoneArgs,
}

pub fn run(context: &mut Context, args: &SpreadReplicasArgs) -> Flow {
    let cluster = &mut context.look_to_change(&args.entry, "spread-replicas")?;
    context.require_health(cluster)?;
    let (places, links) = (cluster.places(&args.placing.zones)?, cluster.links_after_pending_syncs()?);
    let is_offline = |member: &&Member| links.get(&member.id()).is_some_and(|link| !link.is_online());
    for replica in cluster.snapshot().members.iter().filter(is_offline) {
        context.ui.warning(format!(
            "Replica {} is not in sync, and is neither moved nor counted.",
            replica.address
        ));
    }
    let Spread { steps, blocked } = spread::of(cluster.snapshot(), &links, &places);
    let may_leave_gap = !blocked.is_empty();
    if may_leave_gap && !context.allowed.has(Guard::ReplicaGap) {
        context.ui.show(&NoResyncs::despite(cluster.snapshot(), &blocked));
        let what = "Each is its master's only replica, and there is no spare to stand in.";
        let next = "Add one more replica and run this again. Without it, a swap leaves masters without a replica meanwhile.";
        return Err(Problem::guarded(Guard::ReplicaGap, what, next).into());
    }
    let resyncs = [steps, blocked].concat();
    if resyncs.is_empty() {
        context.ui.show(&NoResyncs::despite(cluster.snapshot(), &[]));
    } else {
        context.apply(
            cluster,
            &Plan(resyncs.iter().map(|&resync| Step::Resync { resync, may_leave_gap }).collect()),
            Manner::Ask,
        )?;
    }

    let last_steps: HashMap<NodeId, NodeId> = resyncs.iter().map(|step| (step.replica, step.to)).collect();
    for (replica, master) in last_steps {
        if cluster.member(replica)?.own().master != Some(master) {
            let what =
                format!("Replica {} follows another master than planned.", cluster.snapshot().label(replica));
            let next = "A failover or the cluster's own replica migration came in between. Run this again.";
            return Err(Problem::new(Code::ClusterChanged, what, next).into());
        }
    }
    let close = cluster
        .snapshot()
        .followers()
        .filter(|&(replica, master)| places.closeness(replica, master) != Closeness::Apart)
        .count();
    if close > 0 {
        context.ui.warning(format!("{close} replica(s) have no place but in their master's host or zone."));
    }
    context.ui.ok("The replicas are as even and as far from their masters as they can be.");
    Ok(())
}
