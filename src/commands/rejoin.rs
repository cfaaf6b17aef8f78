//! `rejoin`.

use anyhow::Result;

use super::Context;
use super::rejoin_guards::protect_keys;
use crate::cli::RejoinArgs;
use crate::cluster::{Agreement, ClusterManager, Joining};
use crate::error::{NodeError, Problem};
use crate::net::{Connector, Wait, in_parallel};
use crate::node::ClusterNode;
use crate::plan::repair::rejoin;
use crate::topology::{Address, Certainty, Health, Member, NodeId};

pub fn run(context: &mut Context, args: &RejoinArgs) -> Result<()> {
    let (mut cluster, unread) = assemble(context, args)?;
    context.take_lease(&mut cluster, "rejoin")?;
    context.ui.state(cluster.snapshot());
    let rescues = protect_keys(context, &mut cluster)?;
    context.ui.rejoin_plan(cluster.snapshot(), &rescues);
    if !rescues.is_empty() {
        context.confirm_plan()?;
    }
    if !context.proceeds() {
        return Ok(());
    }
    rescues.iter().try_for_each(|rescue| cluster.take_over_alone(rescue.replica, rescue.master))?;
    let demoted = rescues.iter().map(|rescue| (rescue.master, rescue.replica));
    let followers: Vec<_> = cluster.snapshot().followers().chain(demoted).collect();
    cluster.update_addresses()?;

    let snapshot = cluster.snapshot();
    let is_forgotten = |id: &NodeId| snapshot.entries_about(*id).count() < snapshot.members.len();
    let joining: Vec<NodeId> = snapshot.members.iter().map(Member::id).filter(is_forgotten).collect();
    cluster.join(&Agreement { joining: &joining, ..Agreement::default() }, &mut |event| {
        if let Joining::Banned = event {
            context.ui.awaiting_ban();
        }
    })?;
    await_outcome(context, &mut cluster, unread)?;
    context.ui.rejoined(cluster.snapshot(), &followers);
    Ok(())
}

/// Reads the nodes at the addresses, and keeps those of one cluster. Also gives the first address that failed.
fn assemble(context: &mut Context, args: &RejoinArgs) -> Result<(ClusterManager, Option<NodeError>)> {
    let (mut nodes, mut found, mut unread) = (Vec::new(), Vec::<Member>::new(), None);
    let mut wait = Wait::up_to(context.access.timeouts.wait);
    let outcomes = loop {
        let outcomes = in_parallel(&args.addresses, |typed| read_all_at(&context.connector, typed));
        let mut errors = outcomes.iter().flatten().filter_map(|outcome| outcome.as_ref().err());
        match errors.find(|error| error.code() == Some("LOADING")) {
            Some(error) if wait.again() => context.ui.awaiting_address(error),
            _ => break outcomes,
        }
    };
    let first_is_chosen = outcomes.first().is_some_and(|outcomes| matches!(outcomes[..], [Ok(_)]));
    for outcome in outcomes.into_iter().flatten() {
        match outcome {
            Ok((_, member)) if found.iter().any(|other| other.id() == member.id()) => {}
            Ok((node, member)) => {
                nodes.push(node);
                found.push(member);
            }
            Err(error) => {
                context.ui.address_not_read(&error);
                unread.get_or_insert(error);
            }
        }
    }
    if let Some(error) = unread.take_if(|_| found.is_empty()) {
        return Err(error.into());
    }
    let mut cluster = ClusterManager::empty(&context.connector);
    let verdicts = rejoin::strangers(&found, first_is_chosen);
    for ((node, member), stranger) in nodes.into_iter().zip(found).zip(verdicts) {
        match stranger {
            Some(why) => context.ui.stranger(&member, why),
            None => cluster.add(node, member),
        }
    }
    let entry = &cluster.snapshot().members[0];
    if entry.view.peers().next().is_none() && entry.slots().is_empty() {
        return Err(Problem::new("None of these nodes is in a cluster.", "Make one with create.").into());
    }
    cluster.read_unlisted(|_| true)?;
    cluster.admit_cut_off();
    // The nodes that it led to may have removed it, or been reset.
    let members = &cluster.snapshot().members;
    let verdicts = members.iter().map(Member::id).zip(rejoin::strangers(members, false));
    for (id, why) in Vec::from_iter(verdicts.filter_map(|(id, why)| Some((id, why?)))) {
        cluster.remove(id).into_iter().for_each(|(_, member)| context.ui.stranger(&member, why));
    }
    context.ui.set_entry(&cluster.snapshot().members[0].address);
    Ok((cluster, unread))
}

/// A name stands for each of its addresses, in the family of the first that answers.
fn read_all_at(connector: &Connector, typed: &Address) -> Vec<Result<(ClusterNode, Member), NodeError>> {
    let read = |address: &Address| {
        let (mut node, member) = ClusterManager::read_loaded(connector, address)?;
        // A replica that is loading takes no MEET either.
        node.require_loaded().map(|()| (node, member))
    };
    let is_mapped = connector.settings().map.covers(typed);
    let found = if is_mapped { Vec::new() } else { connector.resolve(typed).unwrap_or_default() };
    if found.len() < 2 {
        return vec![read(typed)];
    }
    let mut outcomes = in_parallel(&found, |socket| {
        let address = Address { host: socket.ip().to_string(), port: typed.port };
        connector.learn_hostname(&address, &typed.host);
        (socket.is_ipv4(), read(&address))
    });
    let family = outcomes.iter().find(|(_, outcome)| outcome.is_ok()).map(|&(is_ipv4, _)| is_ipv4);
    outcomes.retain(|(is_ipv4, outcome)| outcome.is_ok() || family.is_none_or(|family| family == *is_ipv4));
    outcomes.into_iter().map(|(_, outcome)| outcome).collect()
}

fn await_outcome(
    context: &mut Context,
    cluster: &mut ClusterManager,
    unread: Option<NodeError>,
) -> Result<()> {
    // Nodes that we did not find may have found the others by now, or be replaced by their replicas.
    context.await_evidence(cluster, Certainty::Verdict)?;
    if !cluster.snapshot().absent.is_empty() {
        cluster.retry_absent()?;
    }
    require_working_addresses(cluster)?;
    context.ui.loaded(cluster);
    let snapshot = cluster.snapshot();
    let missing: Vec<String> = snapshot.absent_holders().into_iter().map(|id| snapshot.label(id)).collect();
    if !missing.is_empty() {
        let what = format!(
            "The nodes that we found know each other, but these masters were not among them: {}.",
            missing.join(", ")
        );
        return Err(
            Problem::new(what, "Run rejoin again with their present addresses too, or run doctor.").into()
        );
    }
    if !Health::of(snapshot).uncovered.is_empty() {
        return Err(context.ui.fix_first());
    }
    cluster.await_service()?;
    require_trust(cluster)?;
    for (replica, _) in cluster.links_after_pending_syncs()?.into_iter().filter(|(_, link)| !link.is_online())
    {
        context.ui.replica_not_synced(&cluster.snapshot().label(replica));
    }
    if let Some(error) = unread.filter(|_| !cluster.snapshot().absent.is_empty()) {
        context.ui.state(cluster.snapshot());
        let what = format!("The cluster serves, but some of its nodes are missing. {error}");
        return Err(Problem::new(what, error.next_step()).into());
    }
    Ok(())
}

/// A node that announces an address makes its peers use that one, whatever they were told.
fn require_working_addresses(cluster: &mut ClusterManager) -> Result<()> {
    let mut wait = Wait::up_to(cluster.connector().settings().timeouts.connect);
    while let Some(stale) = cluster.snapshot().stale_entries().first() {
        if !wait.again() {
            let (viewer, subject) =
                (cluster.snapshot().label(stale.viewer), cluster.snapshot().label(stale.subject));
            let what = format!("Node {viewer} still lists {subject} at an address that does not lead to it.");
            let next = format!(
                "Correct the cluster-announce-ip and the announced ports of {subject}, then run this again."
            );
            return Err(Problem::new(what, next).into());
        }
        cluster.refresh()?;
    }
    Ok(())
}

/// Peers hold a master failed for two node timeouts, and other commands would leave it out until then.
fn require_trust(cluster: &mut ClusterManager) -> Result<()> {
    let mut wait = Wait::up_to(cluster.connector().settings().timeouts.wait);
    loop {
        let Some((id, peer)) = cluster.snapshot().lost_by_peers().next() else { return Ok(()) };
        if !wait.again() {
            let (peer, node) = (cluster.snapshot().label(peer), cluster.snapshot().label(id));
            let what = format!("Node {peer} does not get through to {node}.");
            return Err(Problem::new(what, "Open the cluster bus between them.").into());
        }
        cluster.refresh()?;
    }
}
