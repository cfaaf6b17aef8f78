//! Reads the listed nodes, and the cluster that they are in.

use super::ApplyArgs;
use crate::cluster::{ClusterManager, Reading};
use crate::commands::Context;
use crate::error::{Code, NodeError, Problem, Remedy, Result, Suggestion};
use crate::net::{Wait, in_parallel};
use crate::node::ClusterNode;
use crate::plan::repair::rejoin;
use crate::plan::shape::sorting::{self, Found, Standing};
use crate::plan::shape::{Declaration, FEWEST_MASTERS};
use crate::topology::{Address, Member};

pub struct Survey {
    /// Without the nodes that have yet to join it.
    pub cluster: ClusterManager,
    pub newcomers: Vec<(ClusterNode, Member)>,
    pub declared: Declaration,
}

/// Waits until every listed node answers, and gives one address for each. A name may stand for other nodes later,
/// and one that dropped out of it in mid-run must not be pruned.
pub fn await_nodes(context: &mut Context, args: &ApplyArgs) -> Result<Vec<Address>> {
    let (timeouts, signals) = (context.access.timeouts, context.signals.clone());
    let (mut wait, mut idle, mut has_waited) =
        (Wait::up_to(timeouts.long_wait), Wait::up_to(timeouts.wait), false);
    let _deferral = signals.defer();
    loop {
        let readings =
            in_parallel(&args.addresses, |typed| ClusterManager::read_all_at(&context.connector, typed));
        let (nodes, errors) = distinct(readings.into_iter().flatten())?;
        if let Some(error) = errors.iter().find(|error| !error.is_transient()) {
            return Err(error.clone().into());
        }
        if errors.iter().any(|error| error.code() == Some("LOADING")) {
            idle = Wait::up_to(timeouts.wait);
        }
        let missing = match errors.first() {
            Some(error) => Problem::new(error.diagnose().0, format!("{error}."), error.diagnose().1)
                .then("If it is gone for good, leave it out."),
            None => match too_few(args, &nodes)? {
                Some(problem) => problem,
                None => return Ok(nodes.into_iter().map(|member| member.address).collect()),
            },
        };
        if !std::mem::replace(&mut has_waited, true) {
            context.ui.note(format!("{} Waiting up to {} s.", missing.what, timeouts.wait.as_secs()));
        }
        signals.require_none()?;
        if idle.elapsed() > timeouts.wait || !wait.again() {
            return Err(missing.then("Nothing was changed."));
        }
    }
}

/// Each node once, and the failures.
fn distinct(readings: impl Iterator<Item = Reading>) -> Result<(Vec<Member>, Vec<NodeError>)> {
    let (mut nodes, mut errors) = (Vec::<(Member, Option<String>)>::new(), Vec::new());
    for reading in readings {
        let read = reading
            .and_then(|(mut node, member)| Ok((member, node.identity()?.text("run_id").map(str::to_owned))));
        let Ok((member, run_id)) = read.map_err(|error| errors.push(error)) else { continue };
        match nodes.iter().find(|(other, _)| other.id() == member.id()) {
            None => nodes.push((member, run_id)),
            Some((_, same)) if *same == run_id => {}
            Some((twin, _)) => {
                let what = format!(
                    "{} and {} are two servers with one ID, {}.",
                    twin.address,
                    member.address,
                    member.id()
                );
                let next = "One has a copy of the other's nodes.conf. Run CLUSTER RESET HARD on the copy.";
                return Err(Problem::new(Code::InvalidRequest, what, next));
            }
        }
    }
    Ok((nodes.into_iter().map(|(member, _)| member).collect(), errors))
}

/// Why more nodes are to be awaited. A name may not have all of its addresses yet.
fn too_few(args: &ApplyArgs, nodes: &[Member]) -> Result<Option<Problem>> {
    let count = nodes.len();
    let problem =
        |what| Problem::new(Code::InvalidRequest, what, "Check the addresses, and that every node is up.");
    let to_create = FEWEST_MASTERS * (usize::from(args.replicas.unwrap_or(0)) + 1);
    let is_new = nodes.iter().all(|node| node.view.peers().next().is_none() && node.slots().is_empty());
    let may_grow =
        args.addresses.iter().any(|it| !it.is_loopback() && it.host.parse::<std::net::IpAddr>().is_err());
    match args.nodes.map(usize::from) {
        Some(expected) if count == expected => Ok(None),
        Some(expected) => {
            let problem = problem(format!("The addresses lead to {count} node(s), not to {expected}."));
            if count < expected { Ok(Some(problem)) } else { Err(problem) }
        }
        None => Ok((is_new && may_grow && count < to_create).then(|| {
            problem(format!("The addresses lead to {count} node(s), and a new cluster needs {to_create}."))
        })),
    }
}

impl Survey {
    pub fn take(context: &mut Context, args: &ApplyArgs, addresses: &[Address]) -> Result<Self> {
        let (mut nodes, found) = read_listed(context, addresses)?;
        let mut declared = Declaration {
            listed: found.iter().map(|node| node.member.id()).collect(),
            is_unformed: sorting::are_unformed(&found),
            replicas: args.replicas.map(usize::from),
            prune: args.prune,
            allowed: context.allowed,
            ..Declaration::default()
        };
        let core = if declared.is_unformed { declared.listed.clone() } else { sorting::core(&found) };
        let (mut cluster, mut others, mut their_nodes) =
            (ClusterManager::empty(&context.connector), Vec::new(), Vec::new());
        for (node, found) in nodes.drain(..).zip(found) {
            if core.contains(&found.member.id()) {
                sorting::require_no_loose_keys(&found)?;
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

        let standings = others.iter().map(|node| sorting::standing(node, &others, cluster.snapshot()));
        let (standings, mut newcomers) = (standings.collect::<Result<Vec<_>>>()?, Vec::new());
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

fn read_listed(context: &Context, addresses: &[Address]) -> Result<(Vec<ClusterNode>, Vec<Found>)> {
    let read = |address: &Address| {
        let (mut node, member) = ClusterManager::read_at(&context.connector, address)?;
        let is_linked = node.info("replication")?.is_master_link_up();
        let found = Found { member, keys: node.key_total()?, has_past: node.has_epoch()?, is_linked };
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
