//! `rejoin`.

use clap::Args;

use super::args::examples;
use super::{Context, Flow, Manner};
use crate::cluster::ClusterManager;
use crate::commands::context::{Job, Round};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::execute::require_working_addresses;
use crate::explain;
use crate::net::{Wait, in_parallel};
use crate::plan::repair::rejoin::Stranger;
use crate::plan::repair::{rebuild, rejoin};
use crate::plan::{Refusal, Step};
use crate::topology::{Address, Certainty, Health, Look, Member, NodeId};
use crate::ui::reports::{ClusterState, Found, StrangerFound, Unread, UnreadAddress};

#[derive(Args)]
#[command(after_help = examples(&["rejoin a:6379 b:6379 c:6379", "rejoin redis-headless:6379"]))]
pub struct RejoinArgs {
    /// Where the nodes are now. A DNS name stands for all of its addresses
    #[arg(value_name = "ADDR", required = true)]
    pub addresses: Vec<Address>,
}

pub fn run(context: &mut Context, args: &RejoinArgs) -> Flow {
    let (mut cluster, unread) = assemble(context, args)?;
    let cluster = &mut cluster;
    context.take_lease(cluster, "rejoin")?;
    if cluster.snapshot().members.len() > 1 && cluster.snapshot().members.iter().all(Member::is_alone) {
        return unread.map_or_else(|| rebuild(context, cluster), |error| Err(error.into()));
    }
    context.ui.show(&ClusterState { cluster: cluster.snapshot() });
    let mut job = Rejoining { cluster, unread, followers: None };
    context.converge(&mut job)?;
    let followers = job.followers.unwrap_or_default();

    let snapshot = cluster.snapshot();
    context.ui.show(&ClusterState { cluster: snapshot });
    for (replica, master) in
        followers.into_iter().filter(|&(replica, _)| snapshot.member(replica).is_some_and(Member::is_master))
    {
        context.ui.note(format!(
            "The cluster has elected {} in place of {}.",
            snapshot.label(replica),
            snapshot.label(master)
        ));
    }
    if !snapshot.absent.is_empty() {
        context.ui.warning(format!(
            "{} listed node(s) were not found. If they run elsewhere, give their addresses too.",
            snapshot.absent.len()
        ));
    }
    context.ui.ok(format!("{} nodes know each other, and serve all slots.", snapshot.members.len()));
    Ok(())
}

struct Rejoining<'a> {
    cluster: &'a mut ClusterManager,
    /// The first address that failed.
    unread: Option<NodeError>,
    /// The replicas that the plan leaves, with their masters. Any other change is the cluster's own doing.
    followers: Option<Vec<(NodeId, NodeId)>>,
}

impl Job for Rejoining<'_> {
    fn cluster(&mut self) -> &mut ClusterManager {
        self.cluster
    }

    fn next(&mut self, context: &mut Context) -> Flow<Option<Round>> {
        if self.followers.is_some() {
            context.end_of_plan()?;
            return Ok(require_service(context, self.cluster, self.unread.take()).map(|()| None)?);
        }
        let snapshot = context.examine(self.cluster, &Look::default())?;
        let plan = rejoin::plan(&snapshot, context.allowed);
        context.ui.show(&Found::of(&snapshot));
        let rescues = Vec::from_iter(plan.0.iter().filter(|step| matches!(step, Step::Promote { .. })));
        let manner = if rescues.is_empty() { Manner::Run } else { Manner::Ask };
        self.followers = Some(snapshot.clone().after_all(rescues).followers().collect());
        Ok(Some(Round { snapshot, plan, manner }))
    }
}

/// Makes one cluster of masters that have lost their nodes.conf.
fn rebuild(context: &mut Context, cluster: &mut ClusterManager) -> Flow {
    let histories = cluster.try_on(|_| true, |node, _| Ok(node.info("replication")?.history()))?;
    for copy in rebuild::second_copies(cluster.snapshot(), &histories.into_iter().collect())
        .map_err(Refusal::explained(cluster.snapshot()))?
    {
        let label = cluster.snapshot().label(copy);
        context.ui.note(format!(
            "Node {label} has only keys that another node has too, as a former replica does. It is left out."
        ));
        cluster.remove(copy);
    }
    context.suggest_live_entry(cluster);
    context.ui.heading("These nodes have kept their keys, and lost their nodes.conf. Each slot goes to the node that has its keys");
    let plan = rebuild::plan(cluster.snapshot()).map_err(Refusal::explained(cluster.snapshot()))?;
    context.apply(cluster, &plan, Manner::Ask)?;
    context.require_health(cluster)?;
    context.ui.advise(
        "The masters have no replicas.",
        &Remedy::run("Empty and reset each former replica, and add it with", "add-node", &["--slave"]),
    );
    context
        .ui
        .ok(format!("{} nodes know each other, and serve all slots.", cluster.snapshot().members.len()));
    Ok(())
}

fn require_service(
    context: &mut Context,
    cluster: &mut ClusterManager,
    unread: Option<NodeError>,
) -> Result<()> {
    // Nodes that we did not find may have found the others by now, or be replaced by their replicas.
    context.gather_evidence(cluster, Certainty::Verdict)?;
    if !cluster.snapshot().absent.is_empty() {
        cluster.retry_absent()?;
    }
    require_working_addresses(cluster)?;
    context.ui.show(&Unread::of(cluster));
    let snapshot = cluster.snapshot();
    let missing: Vec<String> = snapshot.absent_holders().into_iter().map(|id| snapshot.label(id)).collect();
    if !missing.is_empty() {
        let what = format!(
            "The nodes that we found know each other, but these masters were not among them: {}.",
            missing.join(", ")
        );
        return Err(Problem::new(
            Code::NodeUnread,
            what,
            Remedy::doctor("Run rejoin again with their present addresses too. If they are down, run"),
        ));
    }
    if !Health::of(snapshot).uncovered.is_empty() {
        return Err(explain::fix_first(snapshot));
    }
    cluster.settle_fully()?;
    for replica in context.examine(cluster, &Look::at_roles(&[]))?.members.iter().filter(|it| it.is_offline())
    {
        context.ui.warning(format!("Replica {} has yet to sync with its master.", replica.address));
    }
    if let Some(error) = unread.filter(|_| !cluster.snapshot().absent.is_empty()) {
        context.ui.show(&ClusterState { cluster: cluster.snapshot() });
        return Err(Problem::new(
            Code::NodeUnread,
            format!("The cluster serves, but some of its nodes are missing. {error}"),
            error.diagnose().1,
        ));
    }
    Ok(())
}

/// Reads the nodes at the addresses, and keeps those of one cluster. Also gives the first address that failed.
fn assemble(context: &mut Context, args: &RejoinArgs) -> Result<(ClusterManager, Option<NodeError>)> {
    let (mut nodes, mut found, mut unread) = (Vec::new(), Vec::<Member>::new(), None);
    let (mut outcomes, mut has_waited) = (Vec::new(), false);
    Wait::up_to(context.access.timeouts.wait).until(|_| {
        outcomes =
            in_parallel(&args.addresses, |typed| ClusterManager::read_all_at(&context.connector, typed));
        let mut errors = outcomes.iter().flatten().filter_map(|outcome| outcome.as_ref().err());
        let loading = errors.find(|error| error.code() == Some("LOADING"));
        if let Some(error) = loading.filter(|_| !std::mem::replace(&mut has_waited, true)) {
            context.ui.note(format!("{error}. Waiting for it."));
        }
        Ok::<_, Problem>(loading.is_none())
    })?;
    let mut repeated = Vec::new();
    let first_is_chosen = outcomes.first().is_some_and(|outcomes| matches!(outcomes[..], [Ok(_)]));
    for outcome in outcomes.into_iter().flatten() {
        match outcome {
            Ok((_, member)) if found.iter().any(|other| other.id() == member.id()) => {
                repeated.push((member.id(), member.address))
            }
            Ok((node, member)) => {
                nodes.push(node);
                found.push(member);
            }
            Err(error) if error.is_out_of_files() => return Err(error.into()),
            Err(error) => {
                context.ui.show(&UnreadAddress::of(&error));
                unread.get_or_insert(error);
            }
        }
    }
    if let Some(error) = unread.take_if(|_| found.is_empty()) {
        return Err(error.into());
    }
    let mut cluster = ClusterManager::empty(&context.connector);
    let are_remnants = rebuild::are_only_remnants_left(&found);
    let verdicts = match are_remnants {
        true => found
            .iter()
            .map(|it| (!it.is_alone() || it.slots().is_empty()).then_some(Stranger::Foreign))
            .collect(),
        false => rejoin::strangers(&found, first_is_chosen),
    };
    for ((node, member), stranger) in nodes.into_iter().zip(found).zip(verdicts) {
        match stranger {
            Some(why) => context.ui.show(&StrangerFound::of(&member, why)),
            None => cluster.add(node, member),
        }
    }
    cluster.look_for_twins_at(repeated);
    if are_remnants {
        return Ok((cluster, unread));
    }
    let entry = &cluster.snapshot().members[0];
    if entry.is_alone() && entry.slots().is_empty() {
        return Err(Problem::new(
            Code::InvalidRequest,
            "None of these nodes is in a cluster.",
            "Make one with create.",
        ));
    }
    cluster.read_unlisted(|_| true)?;
    cluster.admit_cut_off();
    // The nodes that it led to may have removed it, or been reset.
    let members = &cluster.snapshot().members;
    let verdicts = members.iter().map(Member::id).zip(rejoin::strangers(members, false));
    for (id, why) in Vec::from_iter(verdicts.filter_map(|(id, why)| Some((id, why?)))) {
        cluster
            .remove(id)
            .into_iter()
            .for_each(|(_, member)| context.ui.show(&StrangerFound::of(&member, why)));
    }
    context.ui.set_entry(&cluster.snapshot().members[0].address);
    Ok((cluster, unread))
}
