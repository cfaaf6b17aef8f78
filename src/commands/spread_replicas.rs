//! `spread-replicas`.

use std::collections::HashMap;

use clap::Args;

use super::args::{Entry, ZoneArgs, examples};
use super::{Context, Flow, Manner};
use crate::error::{Code, Guard, Problem};
use crate::plan::Step;
use crate::plan::roles::spread;
use crate::rules;
use crate::topology::{Closeness, Look, NodeId};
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
    let snapshot = &context.examine(cluster, &Look::at_roles(&args.placing.zones))?;
    for replica in snapshot.members.iter().filter(|member| member.is_offline()) {
        context.ui.warning(format!(
            "Replica {} is not in sync, and is neither moved nor counted.",
            replica.address
        ));
    }
    let spread = spread::of(snapshot);
    let is_refused = !spread.blocked.is_empty() && !context.allowed.has(Guard::ReplicaGap);
    if is_refused || (spread.steps.is_empty() && spread.blocked.is_empty()) {
        context.ui.show(&NoResyncs::despite(snapshot, &spread.blocked));
    }
    let plan = spread.into_plan();
    if is_refused {
        context.enforce(snapshot, &rules::check_plan(snapshot, &plan))?;
    }
    if !plan.is_empty() {
        context.apply(cluster, &plan, Manner::Ask)?;
    }
    let last_steps: HashMap<NodeId, NodeId> =
        plan.0.iter().flat_map(Step::new_followers).map(|it| (it.replica, it.master)).collect();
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
        .filter(|&(replica, master)| snapshot.places.closeness(replica, master) != Closeness::Apart)
        .count();
    if close > 0 {
        context.ui.warning(format!("{close} replica(s) have no place but in their master's host or zone."));
    }
    context.ui.ok("The replicas are as even and as far from their masters as they can be.");
    Ok(())
}
