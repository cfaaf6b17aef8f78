//! `add-node`.

use clap::Args;

use super::args::{Entry, MoveArgs, ZoneArgs, examples};
use super::context::no_such_node;
use super::{Context, Flow, Manner};
use crate::cluster::ClusterManager;
use crate::error::{Code, Original, Problem, Remedy, Result};
use crate::explain;
use crate::plan::roles::joining::{self, Belonging, JoinBlockers, Newcomer};
use crate::plan::roles::replicas::choose_masters;
use crate::plan::slots::scale;
use crate::plan::{Holding, Refusal};
use crate::topology::{Address, Look, Member, NodeId, NodeName, Scope, Snapshot};
use crate::ui::Announcement;
use crate::ui::reports::{Concerning, Listing, NothingToMove};

#[derive(Args)]
#[command(after_help = examples(&["add-node d:6379 a:6379 --rebalance", "add-node d:6380 a:6379 --replica --master-id b:6379"]))]
pub struct AddNodeArgs {
    /// The empty node
    #[arg(value_name = "NEW_ADDR")]
    pub new: Address,
    #[command(flatten)]
    pub entry: Entry,
    /// Join as a replica
    #[arg(long, visible_alias = "replica")]
    pub slave: bool,
    /// With --slave, the master to follow [default: the one with the fewest replicas]
    #[arg(long, value_name = "NODE", aliases = ["primary-id", "primaries-id"])]
    pub master_id: Option<NodeName>,
    /// Give the new master its share of the slots
    #[arg(long, conflicts_with = "slave")]
    pub rebalance: bool,
    #[command(flatten)]
    pub placing: ZoneArgs,
    #[command(flatten)]
    pub moving: MoveArgs,
}

pub fn run(context: &mut Context, args: &AddNodeArgs) -> Flow {
    context.use_move_options(&args.moving)?;
    context.ui.heading(format!("Adding node {} to cluster {}", args.new, args.entry.address));
    let cluster = &mut context.look_to_change(&args.entry, "add-node")?;
    let (id, must_join) = admit(context, cluster, args)?;
    let look = Look {
        scope: if args.slave { Scope::All } else { Scope::Shards(Vec::new()) },
        ..Look::at_places(&args.placing.zones)
    };
    let snapshot = context.examine(cluster, &look)?;
    let master = args.slave.then(|| choose_master(context, cluster, &snapshot, args, id)).transpose()?;
    context.ui.show(&Concerning::new(&snapshot, id, master));
    if master.is_some_and(|master| snapshot.refuses_login(master, id)) {
        let what = format!(
            "{} has no masterauth that its master accepts, and cannot sync until it has.",
            snapshot.label(id)
        );
        context.ui.advise(what, &Remedy::doctor("Afterwards, run"));
    }
    let libraries =
        if master.is_none() && must_join { missing_libraries(context, cluster, id)? } else { None };

    let mut moves =
        if args.rebalance { scale::give_share(&Holding::all(cluster.snapshot()), id) } else { Vec::new() };
    context.avoid_big_keys(cluster, &mut moves, |_| 0)?;
    let moves_slots = !moves.is_empty();
    let plan = joining::add_node(Newcomer { id, must_join, master, libraries, moves });
    if plan.is_empty() {
        context.ui.show(&NothingToMove::since("it has its share"));
    }
    context.apply(cluster, &plan, if moves_slots { Manner::Ask } else { Manner::Run })?;
    if moves_slots {
        context.confirm_arrival(&plan);
    }
    Ok(())
}

/// Checks the cluster and the newcomer, and counts it among the members. Returns its ID, and
/// whether it has yet to join: with `--rebalance`, a run that was stopped may only have slots to move.
fn admit(context: &mut Context, cluster: &mut ClusterManager, args: &AddNodeArgs) -> Result<(NodeId, bool)> {
    let newcomer =
        ClusterManager::read_new_node(&context.connector, &args.new).and_then(|(mut node, member)| {
            let blockers = JoinBlockers::of(&member, node.info("keyspace")?.key_count());
            let may_join = blockers.is_empty()
                || joining::is_half_joined(cluster.snapshot(), &member, blockers.keys, args.slave);
            Ok((node, member, (!may_join).then_some(blockers)))
        });
    if let Ok((_, member, None)) = &newcomer {
        if cluster.snapshot().members.len() == 1 && cluster.snapshot().member(member.id()).is_some() {
            return Err(Problem::new(
                Code::InvalidRequest,
                "Both addresses are the same node.",
                "Give the new node, then a node of the cluster.",
            ));
        }
        // What it has yet to learn is no fault of the cluster's.
        cluster.remove(member.id());
    }
    let health = context.check(cluster, if args.rebalance { Listing::FindingsOnly } else { Listing::Nodes });
    if cluster.snapshot().covered().is_empty()
        && matches!(&newcomer, Ok((_, _, Some(blockers))) if blockers.peers > 0)
    {
        let what = format!("{} is in a cluster, and {} serves no slots.", args.new, args.entry.address);
        return Err(Problem::new(
            Code::InvalidRequest,
            what,
            "The new node comes first: swap the two addresses.",
        ));
    }
    if !health.is_good() && (context.conventions.requires_health || args.rebalance) {
        return Err(explain::fix_first(cluster.snapshot()));
    }
    let (mut node, member, obstacle) =
        newcomer.map_err(|error| Problem::from(error.clone()).worded_as(Original::CannotMeet(error)))?;

    let (id, is_joined) = (member.id(), cluster.snapshot().member(member.id()).is_some());
    let is_lost_member = !is_joined && cluster.snapshot().lists(id);
    match obstacle {
        None => cluster.add(node, member),
        Some(_) if args.rebalance && is_joined && member.is_master() => {
            context.ui.note(format!("{} is already a master of this cluster.", args.new))
        }
        Some(blockers) => {
            let belonging = match (is_joined, is_lost_member) {
                (true, _) => Belonging::Joined,
                (_, true) => Belonging::Lost(vec![args.entry.address.clone(), args.new.clone()]),
                _ if member.is_alone() && cluster.serves_keys_of(&mut node)? => Belonging::OldCopy,
                _ => Belonging::Foreign,
            };
            return Err(explain::refusal(cluster.snapshot(), &blockers.refusal(&args.new, belonging)));
        }
    }
    Ok((id, !is_joined))
}

fn choose_master(
    context: &mut Context,
    cluster: &ClusterManager,
    snapshot: &Snapshot,
    args: &AddNodeArgs,
    newcomer: NodeId,
) -> Result<NodeId> {
    if let Some(name) = &args.master_id {
        let found = context.find_master(cluster, name).filter(|&master| master != newcomer);
        return found.ok_or_else(|| {
            no_such_node(format!("No such master ID {name}"))
                .worded_as(Original::NoSuchMaster(name.to_string()))
        });
    }
    let chosen = choose_masters(snapshot, &[newcomer], newcomer, Member::has_slots)
        .and_then(|masters| masters.first().copied());
    let master = chosen.ok_or_else(|| explain::refusal(snapshot, &Refusal::NoOtherMaster))?;
    context.ui.show(&Announcement::ChoseMaster(&cluster.member(master)?.address));
    Ok(master)
}

/// The code of the cluster's libraries that the node lacks; `None` if the cluster has no functions to give.
fn missing_libraries(
    context: &mut Context,
    cluster: &mut ClusterManager,
    newcomer: NodeId,
) -> Result<Option<Vec<Vec<u8>>>> {
    context.ui.show(&Announcement::GettingFunctions);
    // A master with slots is the surest to have what clients loaded.
    let master = cluster
        .snapshot()
        .masters()
        .min_by_key(|master| master.slots().is_empty())
        .map_or(newcomer, Member::id);
    let master = cluster.node(master)?;
    let shared = match master.libraries() {
        Ok(Some(shared)) => shared,
        Err(error) if error.code() != Some("NOPERM") => return Err(error.into()),
        _ => {
            if master.readable_libraries()?.is_none() {
                context.ui.note("The cluster has function libraries that we may not list, so the new master will lack them.");
            }
            context.ui.show(&Announcement::FunctionsUnavailable);
            return Ok(None);
        }
    };
    let node = cluster.node(newcomer)?;
    context.ui.show(&Announcement::ListingFunctions(node.address()));
    let own = node.libraries()?.unwrap_or_default();
    let missing = joining::missing_libraries(newcomer, &own, &shared);
    missing
        .map(Some)
        .map_err(|refusal| explain::refusal(cluster.snapshot(), &refusal).worded_as(Original::OwnFunctions))
}
