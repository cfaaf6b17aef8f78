//! `create`.

use anyhow::Result;

use super::Context;
use crate::cli::CreateArgs;
use crate::cluster::{Agreement, ClusterManager};
use crate::error::Problem;
use crate::net::in_parallel;
use crate::node::JoinBlockers;
use crate::plan::roles::layout::{self, Layout, Progress};
use crate::topology::{Member, NodeId, Place, Snapshot};
use crate::ui::{Belonging, Detail};

const FEWEST_MASTERS: usize = 3;

pub fn run(context: &mut Context, args: &CreateArgs) -> Result<()> {
    context.ui.creating();
    let mut cluster = meet_all(context, args)?;
    let replicas = usize::from(args.replicas);
    let found = cluster.places(&args.placing.zones)?;
    // Hosts count as they were typed, which gives the originals' masters.
    let place =
        |member: &Member| Place { host: member.address.host.clone(), ..found.of(member.id()).clone() };
    let places: Vec<Place> = cluster.snapshot().members.iter().map(place).collect();
    let layout = layout::plan(&places, replicas, context.conventions.arithmetic);
    require_empty(context, &mut cluster, layout.as_ref())?;

    let layout = match layout {
        Some(layout) if layout.masters.len() >= FEWEST_MASTERS => layout,
        Some(layout) if context.conventions.offers_fewer_than_three_masters => {
            let question = context.ui.few_masters(layout.masters.len(), replicas);
            context.confirm(question).map(|()| layout)?
        }
        _ => return Err(context.ui.too_few_masters(&cluster.snapshot().members, replicas)),
    };
    let id = |position: usize| cluster.snapshot().members[position].id();
    let follows: Vec<_> =
        layout.replicas.iter().map(|placed| (id(placed.replica), id(placed.master))).collect();
    context.require_can_follow(&mut cluster, follows)?;
    context.ui.layout(&cluster.snapshot().members, &layout);
    context.confirm("Can I set the above configuration?")?;
    if !context.proceeds() {
        return Ok(());
    }
    apply(context, &mut cluster, &layout)?;
    context.ui.state(cluster.snapshot());

    if !context.check(&cluster, Detail::Nodes).is_good()
        || layout.progress(cluster.snapshot()) != Progress::Complete
    {
        return Err(Problem::new(
            "The cluster is not as it was planned.",
            "Something else changed it meanwhile. Run check.",
        )
        .into());
    }
    Ok(())
}

fn meet_all(context: &mut Context, args: &CreateArgs) -> Result<ClusterManager> {
    let connector = &context.connector;
    let mut cluster = ClusterManager::empty(connector);
    for met in in_parallel(&args.addresses, |address| ClusterManager::read_new_node(connector, address)) {
        let (node, member) = met?;
        if let Some(twin) = cluster.snapshot().member(member.id()) {
            let what = format!("{} and {} are the same node, {}.", twin.address, member.address, member.id());
            return Err(Problem::new(
                what,
                "Give each node once. Servers that were copied from one another need CLUSTER RESET HARD.",
            )
            .into());
        }
        cluster.add(node, member);
    }
    let ids: Vec<NodeId> = cluster.snapshot().members.iter().map(Member::id).collect();
    context.take_lease(&mut cluster, "create")?;
    ids.into_iter().try_for_each(|id| cluster.member(id).map(drop))?;
    Ok(cluster)
}

/// What an interrupted run of this same command left behind does not count.
fn require_empty(context: &mut Context, cluster: &mut ClusterManager, layout: Option<&Layout>) -> Result<()> {
    let blockers = cluster.try_on(|_| true, JoinBlockers::of)?;
    let progress = layout.map_or(Progress::Foreign, |layout| layout.progress(cluster.snapshot()));
    let is_obstacle = |blockers: &JoinBlockers| {
        if progress == Progress::Unfinished { blockers.keys > 0 } else { !blockers.is_empty() }
    };
    let Some((id, blockers)) = blockers.iter().find(|(_, blockers)| is_obstacle(blockers)) else {
        return Ok(());
    };
    let snapshot = cluster.snapshot();
    let belonging = if !snapshot.stale_entries().is_empty() || has_lost_its_peers(snapshot, *id) {
        Belonging::Lost(snapshot.members.iter().map(|member| member.address.clone()).collect())
    } else if progress == Progress::Complete {
        Belonging::Joined
    } else {
        Belonging::Foreign
    };
    Err(context.ui.not_empty(&cluster.member(*id)?.address, blockers, &belonging))
}

/// Whether it lists others among these nodes, each at an address that they were not given by.
fn has_lost_its_peers(snapshot: &Snapshot, id: NodeId) -> bool {
    let Some(node) = snapshot.member(id) else { return false };
    let is_ip = |peer: &&Member| peer.address.host.parse::<std::net::IpAddr>().is_ok();
    let peers = snapshot.members.iter().filter(|peer| peer.id() != id).filter(is_ip);
    let mut listed = peers.filter_map(|peer| Some((peer, node.view.get(peer.id())?))).peekable();
    listed.peek().is_some() && listed.all(|(peer, entry)| entry.address.as_ref() != Some(&peer.address))
}

fn apply(context: &mut Context, cluster: &mut ClusterManager, layout: &Layout) -> Result<()> {
    let ids: Vec<NodeId> = cluster.snapshot().members.iter().map(Member::id).collect();
    let position = |member: &Member| ids.iter().position(|&id| id == member.id()).unwrap_or_default();
    // Slots come first: a master waits up to 5 s from getting them before it serves.
    cluster.try_on(
        |member| member.slots().is_empty(),
        |node, member| node.add_slots(&layout.slots_of(position(member))),
    )?;
    context.ui.slots_assigned();
    cluster.try_on(|_| true, |node, member| node.offer_epoch(position(member) + 1))?;

    context.ui.meeting();
    context.ui.join_begins();
    let tick = &mut || context.ui.join_continues();
    let follows: Vec<(NodeId, NodeId)> =
        layout.replicas.iter().map(|placement| (ids[placement.replica], ids[placement.master])).collect();
    if !follows.is_empty() {
        cluster.await_agreement(
            &Agreement { joining: &ids, only_until_known: &follows, serving: false },
            tick,
        )?;
        let master_of = |member: &Member| layout.master_of(position(member)).map(|master| ids[master]);
        cluster.try_on(
            |member| member.is_master(),
            |node, member| master_of(member).map_or(Ok(()), |master| node.replicate(master)),
        )?;
    }
    cluster.await_agreement(&Agreement { joining: &ids, only_until_known: &[], serving: true }, tick)?;
    context.ui.join_ends();
    Ok(())
}
