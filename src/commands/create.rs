//! `create`.

use clap::Args;

use super::args::{ZoneArgs, examples};
use super::{Context, Flow, Manner};
use crate::cli::values;
use crate::cluster::ClusterManager;
use crate::error::{Code, Original, Problem, Remedy, Result};
use crate::explain;
use crate::net::in_parallel;
use crate::plan::roles::joining::{self, Belonging, JoinBlockers};
use crate::plan::roles::layout::{self, Layout, Progress};
use crate::plan::shape::FEWEST_MASTERS;
use crate::topology::{Address, Look, Member, NodeId, Place, Snapshot};
use crate::ui::reports::{Listing, NewCluster};
use crate::ui::{Announcement, Question};

#[derive(Args)]
#[command(after_help = examples(&["create a:6379 b:6379 c:6379", "create --replicas 1 a:6379 b:6379 c:6379 a:6380 b:6380 c:6380"]))]
pub struct CreateArgs {
    /// The nodes; masters are taken from each host in turn
    #[arg(value_name = "ADDR", required = true)]
    pub addresses: Vec<Address>,
    /// Replicas for each master
    #[arg(long, value_name = "N", default_value = "0", value_parser = values::whole::<u16>)]
    pub replicas: u16,
    #[command(flatten)]
    pub placing: ZoneArgs,
}

pub fn run(context: &mut Context, args: &CreateArgs) -> Flow {
    context.ui.show(&Announcement::CreatingCluster);
    args.addresses.iter().take(1).for_each(|first| context.ui.set_entry(first));
    let mut cluster = read_all(context, args)?;
    let replicas = usize::from(args.replicas);
    let found = context.examine(&mut cluster, &Look::at_places(&args.placing.zones))?.places;
    // Hosts count as they were typed, which gives the originals' masters.
    let place =
        |member: &Member| Place { host: member.address.host.clone(), ..found.of(member.id()).clone() };
    let places: Vec<Place> = cluster.snapshot().members.iter().map(place).collect();
    let layout = layout::plan(&places, replicas, context.conventions.arithmetic);
    require_empty(&mut cluster, layout.as_ref())?;
    let layout = match layout {
        Some(layout) if layout.masters.len() >= FEWEST_MASTERS => layout,
        Some(layout) if context.conventions.offers_fewer_than_three_masters => {
            context.ui.show(&Announcement::FewMasters { masters: layout.masters.len(), replicas });
            context.confirm(Question::FewMasters).map(|()| layout)?
        }
        _ => {
            let nodes = places.len();
            let what = format!("{nodes} nodes with {replicas} replica(s) each make fewer than 3 masters.");
            let problem =
                Problem::new(Code::InvalidRequest, what, "Give more nodes, or ask for fewer replicas.");
            return Err(problem.worded_as(Original::TooFewMasters { nodes, replicas }).into());
        }
    };

    context.ui.show(&NewCluster::new(&cluster.snapshot().members, &layout));
    let plan = joining::create(cluster.snapshot(), &layout);
    context.apply(&mut cluster, &plan, Manner::AskAsOriginals(Question::Create))?;
    if !context.check(&cluster, Listing::Nodes).is_good()
        || layout.progress(cluster.snapshot()) != Progress::Complete
    {
        let remedy = Remedy::check("Something else changed it meanwhile. Run");
        return Err(
            Problem::new(Code::ClusterChanged, "The cluster is not as it was planned.", remedy).into()
        );
    }
    Ok(())
}

/// Refuses a node that has peers, slots or keys, unless an interrupted run of this same command left them.
fn require_empty(cluster: &mut ClusterManager, layout: Option<&Layout>) -> Result<()> {
    let blockers = cluster
        .try_on(|_| true, |node, member| Ok(JoinBlockers::of(member, node.info("keyspace")?.key_count())))?;
    let snapshot = cluster.snapshot();
    let progress = layout.map_or(Progress::Foreign, |layout| layout.progress(snapshot));
    let is_obstacle = |blockers: &JoinBlockers| {
        if progress == Progress::Unfinished { blockers.keys > 0 } else { !blockers.is_empty() }
    };
    let Some((id, blockers)) = blockers.iter().find(|(_, blockers)| is_obstacle(blockers)) else {
        return Ok(());
    };
    let belonging = if !snapshot.stale_entries().is_empty() || has_lost_its_peers(snapshot, *id) {
        Belonging::Lost(snapshot.members.iter().map(|member| member.address.clone()).collect())
    } else if progress == Progress::Complete {
        Belonging::Joined
    } else {
        Belonging::Foreign
    };
    Err(explain::refusal(snapshot, &blockers.clone().refusal(&cluster.member(*id)?.address, belonging)))
}

fn read_all(context: &mut Context, args: &CreateArgs) -> Result<ClusterManager> {
    let connector = &context.connector;
    let mut cluster = ClusterManager::empty(connector);
    for read in in_parallel(&args.addresses, |address| ClusterManager::read_new_node(connector, address)) {
        let (node, member) = read?;
        if let Some(twin) = cluster.snapshot().member(member.id()) {
            let what = format!("{} and {} are the same node, {}.", twin.address, member.address, member.id());
            return Err(Problem::new(
                Code::InvalidRequest,
                what,
                "Give each node once. Servers that were copied from one another need CLUSTER RESET HARD.",
            ));
        }
        cluster.add(node, member);
    }
    let ids: Vec<NodeId> = cluster.snapshot().members.iter().map(Member::id).collect();
    context.take_lease(&mut cluster, "create")?;
    ids.into_iter().try_for_each(|id| cluster.member(id).map(drop))?;
    Ok(cluster)
}

/// Whether it lists others among these nodes, each at an address that they were not given by.
fn has_lost_its_peers(snapshot: &Snapshot, id: NodeId) -> bool {
    let Some(node) = snapshot.member(id) else { return false };
    let is_ip = |peer: &&Member| peer.address.host.parse::<std::net::IpAddr>().is_ok();
    let peers = snapshot.members.iter().filter(|peer| peer.id() != id).filter(is_ip);
    let mut listed = peers.filter_map(|peer| Some((peer, node.view.get(peer.id())?))).peekable();
    listed.peek().is_some() && listed.all(|(peer, entry)| entry.address.as_ref() != Some(&peer.address))
}
