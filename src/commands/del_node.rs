//! `del-node`.

use clap::Args;

use super::args::{Entry, MoveArgs, ZoneArgs, examples};
use super::{Context, Flow, Manner};
use crate::error::Remedy;
use crate::explain;
use crate::plan::Refusal;
use crate::plan::roles::removal;
use crate::topology::{Certainty, Look, NodeName};
use crate::ui::Announcement;
use crate::ui::reports::{Concerning, Unread};

/// The fullest master's slots as a percentage of the emptiest's, above which a drain suggests a rebalance.
const UNEVEN_PERCENT: usize = 104;

#[derive(Args)]
#[command(after_help = examples(&["del-node a:6379 d:6380", "del-node a:6379 d:6379 --drain"]))]
pub struct DelNodeArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The node to remove. It is shut down; with --cluster, it is reset and keeps running
    pub node: NodeName,
    /// First move its slots to the other masters
    #[arg(long)]
    pub drain: bool,
    #[command(flatten)]
    pub placing: ZoneArgs,
    #[command(flatten)]
    pub moving: MoveArgs,
}

pub fn run(context: &mut Context, args: &DelNodeArgs) -> Flow {
    context.use_move_options(&args.moving)?;
    context.ui.show(&Announcement::RemovingNode { name: &args.node, entry: &args.entry.address });
    let cluster = &mut context.load_to_change(&args.entry, "del-node")?;
    cluster.read_unlisted(|_| true)?;
    context.gather_evidence(cluster, Certainty::Silence)?;
    context.ui.show(&Unread::of(cluster));
    let id = context.require_node(cluster, &args.node)?;
    if cluster.snapshot().absent_alive().any(|absent| absent.id() == id) {
        return Err(explain::node_unread(
            cluster.snapshot(),
            id,
            "A node that is alive is removed only once we can read it.",
        )
        .into());
    }
    context.ui.show(&Concerning::new(cluster.snapshot(), id, None));

    let snapshot = context.examine(cluster, &Look::at_places(&args.placing.zones))?;
    let drain = args
        .drain
        .then(|| removal::drain(&snapshot, id))
        .transpose()
        .map_err(Refusal::explained(&snapshot))?;
    let (moves_slots, label) = (drain.as_ref().is_some_and(|moves| !moves.is_empty()), snapshot.label(id));
    if moves_slots {
        context.require_health(cluster)?;
    } else if cluster.member(id).is_ok_and(|node| node.is_master() && !node.has_slots()) {
        cluster.node(id)?.let_keys_clear()?;
    }
    let plan = removal::plan(&snapshot, id, drain, context.conventions.removal)
        .map_err(Refusal::explained(&snapshot))?;
    context.apply(cluster, &plan, if args.drain { Manner::Ask } else { Manner::Run })?;

    let sizes = || cluster.snapshot().owners().map(|owner| owner.slots().len());
    if moves_slots && sizes().max().unwrap_or(0) > sizes().min().unwrap_or(0) * UNEVEN_PERCENT / 100 + 1 {
        context
            .ui
            .advise("Slot counts are still uneven.", &Remedy::run("Even them out with", "rebalance", &[]));
    }
    if args.drain {
        context.ui.ok(format!("Node {label} is drained and removed."));
    }
    Ok(())
}
