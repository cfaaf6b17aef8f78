//! Reads the listed nodes, and the cluster that they are in.

use super::ApplyArgs;
use crate::cluster::{ClusterManager, Reading};
use crate::commands::Context;
use crate::error::{Code, NodeError, Problem, Remedy, Result, Suggestion};
use crate::explain;
use crate::net::{Wait, in_parallel};
use crate::node::ClusterNode;
use crate::plan::Refusal;
use crate::plan::repair::rejoin;
use crate::plan::shape::sorting::{self, Found, Standing};
use crate::plan::shape::{Declaration, FEWEST_MASTERS};
use crate::rules::Violation;
use crate::topology::{Address, Member, Snapshot, Twins};

pub struct Survey {
    /// Without the nodes that have yet to join it.
    pub cluster: ClusterManager,
    pub newcomers: Vec<(ClusterNode, Member)>,
    pub declared: Declaration,
}

/// Waits until every listed node answers, and gives one address for each. A name may stand for other nodes later,
/// and one that dropped out of it in mid-run must not be pruned.
pub fn find_nodes(context: &mut Context, args: &ApplyArgs) -> Result<Vec<Address>> {
    let (timeouts, signals) = (context.access.timeouts, context.signals.clone());
    let (_deferral, mut found, mut missing) = (signals.defer(), Vec::new(), None);
    Wait::renewable(timeouts.wait, timeouts.long_wait).until(|wait| {
        let (nodes, errors) = distinct(in_parallel(&args.addresses, |typed| {
            ClusterManager::read_all_at(&context.connector, typed)
        }))?;
        if let Some(error) = errors.iter().find(|error| !error.is_transient()) {
            return Err(Problem::from(error.clone()));
        }
        if errors.iter().any(|error| error.code() == Some("LOADING")) {
            wait.renew();
        }
        let has_waited = missing.is_some();
        missing = match errors.first() {
            Some(error) => Some(
                Problem::new(error.diagnose().0, format!("{error}."), error.diagnose().1)
                    .then("If it is gone for good, leave it out."),
            ),
            None => too_few(args, &nodes)?,
        };
        found = nodes;
        let Some(missing) = &missing else { return Ok(true) };
        if !has_waited {
            context.ui.note(format!("{} Waiting up to {} s.", missing.what, timeouts.wait.as_secs()));
        }
        signals.require_none().map(|()| false)
    })?;
    missing.map_or_else(
        || Ok(found.into_iter().map(|member| member.address).collect()),
        |it| Err(it.then("Nothing was changed.")),
    )
}

/// Each node once, and the failures. `readings` has those of each address that was typed.
fn distinct(readings: Vec<Vec<Reading>>) -> Result<(Vec<Member>, Vec<NodeError>)> {
    let (mut nodes, mut errors) = (Vec::<(Member, Option<String>, usize)>::new(), Vec::new());
    for (typed, reading) in
        readings.into_iter().enumerate().flat_map(|(typed, all)| all.into_iter().map(move |it| (typed, it)))
    {
        let read = reading
            .and_then(|(mut node, member)| Ok((member, node.identity()?.text("run_id").map(str::to_owned))));
        let Ok((member, run_id)) = read.map_err(|error| errors.push(error)) else { continue };
        match nodes.iter().find(|(other, ..)| other.id() == member.id()) {
            None => nodes.push((member, run_id, typed)),
            Some((twin, other_run, _)) if *other_run != run_id => {
                let twins = Twins { id: member.id(), addresses: [twin.address.clone(), member.address] };
                explain::violations(&Snapshot::default(), [&Violation::Twins(twins)])?;
            }
            // One name may lead to a node by several addresses.
            Some((.., same)) if *same == typed => {}
            Some((first, ..)) => {
                let what =
                    format!("{} and {} are the same node, {}.", first.address, member.address, member.id());
                return Err(Problem::new(
                    Code::InvalidRequest,
                    what,
                    "Give each node once. The repeated address may stand where another was meant.",
                ));
            }
        }
    }
    Ok((nodes.into_iter().map(|(member, ..)| member).collect(), errors))
}

/// Why more nodes are to be awaited. A name may not have all of its addresses yet.
fn too_few(args: &ApplyArgs, nodes: &[Member]) -> Result<Option<Problem>> {
    let count = nodes.len();
    let problem =
        |what| Problem::new(Code::InvalidRequest, what, "Check the addresses, and that every node is up.");
    let to_create = FEWEST_MASTERS * (usize::from(args.replicas.unwrap_or(0)) + 1);
    let is_new = nodes.iter().all(|node| node.is_alone() && node.slots().is_empty());
    let may_grow =
        args.addresses.iter().any(|it| !it.is_loopback() && it.host.parse::<std::net::IpAddr>().is_err());
    match args.nodes.map(usize::from) {
        Some(expected) if count == expected => Ok(None),
        Some(expected) => {
            let problem = problem(format!("The addresses lead to {count} node(s), not to {expected}."));
            if count < expected { Ok(Some(problem)) } else { Err(problem) }
        }
        None => Ok((is_new && args.from.is_none() && may_grow && count < to_create).then(|| {
            problem(format!("The addresses lead to {count} node(s), and a new cluster needs {to_create}."))
        })),
    }
}

impl Survey {
    pub fn take(context: &mut Context, args: &ApplyArgs, addresses: &[Address]) -> Result<Self> {
        let (mut nodes, found) = read_listed(context, addresses)?;
        let mut declared = Declaration {
            listed: found.iter().map(|node| node.member.id()).collect(),
            is_unformed: args.from.is_none() && sorting::are_unformed(&found),
            replicas: args.replicas.map(usize::from),
            prune: args.prune,
            allowed: context.allowed,
            ..Declaration::default()
        };
        // Once a listed node knows the cluster, that leads to the rest. The node of --from may be pruned by then.
        let knows_slots = found
            .iter()
            .any(|it| !it.member.is_alone() && it.member.view.nodes().any(|entry| !entry.slots.is_empty()));
        let from =
            args.from.as_ref().map(|from| read_from(context, from, knows_slots)).transpose()?.flatten();
        let core = match &from {
            _ if declared.is_unformed => declared.listed.clone(),
            Some((_, from))
                if !found.iter().any(|it| {
                    it.member.view.get(from.id()).is_some() && from.view.get(it.member.id()).is_some()
                }) =>
            {
                Vec::new()
            }
            _ => sorting::core(&found),
        };
        let (mut cluster, mut others, mut their_nodes) =
            (ClusterManager::empty(&context.connector), Vec::new(), Vec::new());
        if let Some((node, member)) = from.filter(|_| core.is_empty()) {
            cluster.add(node, member);
        }
        for (node, found) in nodes.drain(..).zip(found) {
            if core.contains(&found.member.id()) {
                sorting::require_no_loose_keys(&found).map_err(Refusal::explained(cluster.snapshot()))?;
                cluster.add(node, found.member);
            } else {
                their_nodes.push(node);
                others.push(found);
            }
        }
        context.suggest_live_entry(&cluster);
        cluster.read_unlisted(|entry| !declared.listed.contains(&entry.id))?;
        cluster.admit_cut_off();
        if !declared.is_unformed {
            require_one_cluster(&cluster)?;
        }

        for (node, found) in
            their_nodes.iter_mut().zip(&mut others).filter(|(_, it)| it.keys > 0 && it.member.is_alone())
        {
            found.is_old_copy = cluster.serves_keys_of(node)?;
        }
        let standings = others.iter().map(|node| sorting::standing(node, &others, cluster.snapshot()));
        let (standings, mut newcomers) = (
            standings.collect::<Result<Vec<_>, _>>().map_err(Refusal::explained(cluster.snapshot()))?,
            Vec::new(),
        );
        for ((node, Found { member, .. }), standing) in their_nodes.into_iter().zip(others).zip(standings) {
            if standing == Standing::Member {
                cluster.add(node, member);
                continue;
            }
            declared.joining.push(member.id());
            declared.to_reset.extend((standing == Standing::NeedsReset).then(|| member.id()));
            newcomers.push((node, member));
        }
        Ok(Self { cluster, newcomers, declared })
    }
}

/// The node of `--from`, if it is in a cluster. Unless `is_optional`, it must be.
fn read_from(context: &Context, from: &Address, is_optional: bool) -> Result<Option<(ClusterNode, Member)>> {
    let is_in_a_cluster =
        |(_, member): &(ClusterNode, Member)| member.view.nodes().any(|entry| !entry.slots.is_empty());
    match ClusterManager::read_at(&context.connector, from).map(|read| Some(read).filter(is_in_a_cluster)) {
        Ok(None) | Err(_) if is_optional => Ok(None),
        Ok(None) => Err(Problem::new(
            Code::InvalidRequest,
            format!("Node {from} is in no cluster."),
            Remedy::options("Give --from a node of the cluster that is to move."),
        )),
        read => Ok(read?),
    }
}

fn read_listed(context: &Context, addresses: &[Address]) -> Result<(Vec<ClusterNode>, Vec<Found>)> {
    let read = |address: &Address| {
        let (mut node, member) = ClusterManager::read_at(&context.connector, address)?;
        let is_linked = node.info("replication")?.is_master_link_up();
        let found = Found {
            member,
            keys: node.key_total()?,
            has_past: node.current_epoch()? > Some(0),
            is_linked,
            is_old_copy: false,
        };
        Ok((node, found))
    };
    let timeouts = context.access.timeouts;
    let mut wait = Wait::up_to(timeouts.wait);
    loop {
        let outcome: Result<(Vec<_>, Vec<Found>), NodeError> =
            in_parallel(addresses, read).into_iter().collect();
        let is_settled = match &outcome {
            // While a MEET of a killed run is under way, only one of its two nodes lists the other.
            Ok((_, found)) => {
                wait.elapsed() > timeouts.connect
                    || found.iter().all(|it| it.member.view.handshakes().next().is_none())
            }
            Err(error) => !error.is_transient(),
        };
        if is_settled || context.signals.received() || !wait.again() {
            return Ok(outcome?);
        }
    }
}

/// Refuses if the listed nodes have led to nodes that do not list them in turn.
fn require_one_cluster(cluster: &ClusterManager) -> Result<()> {
    let snapshot = cluster.snapshot();
    if let Some(other) = snapshot.member_that_removed_entry() {
        let what =
            format!("Node {} was removed from the cluster that it still lists.", snapshot.members[0].address);
        let remedy = Suggestion::new("List that cluster's nodes too. To see them, run", "check", &[])
            .at(&other.address);
        return Err(Problem::new(Code::InvalidRequest, what, remedy));
    }
    let verdicts = snapshot.members.iter().zip(rejoin::strangers(&snapshot.members, true));
    verdicts.filter(|(_, why)| why.is_some()).map(|(member, _)| member).next().map_or(Ok(()), |stranger| {
        let what = format!("The cluster lists {}, which was reset or has joined another.", stranger.address);
        let forget = ["cluster", "forget", &stranger.id().to_string()];
        Err(Problem::new(
            Code::CheckFailed,
            what,
            Remedy::run("Have the nodes forget it with", "call", &forget),
        ))
    })
}
