//! Keeps two runs from changing one cluster at once.
//!
//! The lease is a named client connection, so it ends with its process and stores nothing. If its
//! machine is cut off, the connection lingers and goes idle, and the lease lapses.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use redis::Value;

use super::ClusterManager;
use crate::error::{Code, Guard, NodeError, Problem, Remedy, Result};
use crate::net::lease_state::{self, LeaseState};
use crate::net::{Connector, Wait, command, in_parallel};
use crate::node::ClusterNode;
use crate::topology::{Member, OtherRun};

const PREFIX: &str = "redis-trib:lease:";
/// Two runs choose the same nodes, or mostly so if one has joined or failed in between.
const HOLDERS: usize = 3;
/// Below the shortest `timeout` that a server can have for idle clients.
const RENEWAL: Duration = Duration::from_millis(500);
/// How soon a connection that was cut is noticed. Until then, another run could take the lease.
const WATCH: Duration = Duration::from_millis(2);
/// Time for a server to notice that a killed run's connection has closed.
const PATIENCE: Duration = Duration::from_millis(500);

/// For a holder's other connections.
const RUN_PREFIX: &str = "redis-trib:run:";
/// A lease that has been idle for more whole seconds than this has lapsed.
const LAPSE_SECONDS: u64 = 5;

pub struct Lease {
    /// Dropping it ends the threads that hold the connections.
    holders: Vec<Sender<()>>,
    /// False where CLIENT LIST is denied, so that another run could not be seen.
    has_looked: bool,
}

/// A line of CLIENT LIST that has one of our names.
struct Client {
    id: String,
    /// Without the progress that follows it.
    name: String,
    progress: Option<(usize, usize)>,
    idle_seconds: u64,
}

impl Lease {
    /// Takes the lease, or refuses because another run has it. With `ignores_others`, the lease is announced
    /// to later runs but earlier ones are ignored.
    pub fn take(cluster: &mut ClusterManager, action: &str, ignores_others: bool) -> Result<Self> {
        let mut nodes = holders(cluster)?;
        let name = own_name(action);

        // Each run names itself before it looks, so at least one of two sees the other.
        let named = in_parallel(&mut nodes, |node| claim(node, &name));
        let mut nodes: Vec<_> = nodes
            .into_iter()
            .zip(named)
            .filter_map(|(node, named)| matches!(named, Ok(true)).then_some(node))
            .collect();
        let lapsed = if ignores_others { Some(Vec::new()) } else { require_no_rival(&mut nodes, &name)? };
        for rival in lapsed.iter().flatten() {
            cluster.on_each(|node, _| close_connections_of(node, rival));
        }

        let addresses = nodes.iter().map(|node| node.address().clone()).collect();
        let lease_state = Arc::new(LeaseState::new(name.replacen(PREFIX, RUN_PREFIX, 1), addresses));
        if !nodes.is_empty() {
            cluster.connector().lease_state().get_or_init(|| lease_state.clone());
        }
        let holders = nodes
            .into_iter()
            .enumerate()
            .map(|holder| hold(holder, cluster.connector().clone(), name.clone(), lease_state.clone()));
        Ok(Self { holders: holders.collect::<Result<_, _>>()?, has_looked: lapsed.is_some() })
    }

    /// The other run that is seen to hold the lease. It changes nothing.
    pub fn holder(cluster: &ClusterManager) -> Result<Option<OtherRun>> {
        let clients =
            in_parallel(holders(cluster)?, |mut node| our_clients(&mut node)).into_iter().flatten().flatten();
        let live =
            clients.filter(|client| client.name.starts_with(PREFIX) && client.idle_seconds <= LAPSE_SECONDS);
        Ok(live
            .max_by_key(|client| client.progress)
            .map(|it| OtherRun { who: who_is(&it.name), progress: it.progress }))
    }

    /// Whether the lease keeps other runs out. False where our user may not name or list clients.
    pub fn excludes_others(&self) -> bool {
        self.has_looked && !self.holders.is_empty()
    }
}

impl ClusterManager {
    /// Fails if this run has had the lease, and can no longer be sure of it.
    pub fn require_lease(&self) -> Result<()> {
        let patience = self.connector().settings().timeouts.connect;
        if self.connector().lease_state().get().is_none_or(|lease| lease.admit(None, patience).is_ok()) {
            return Ok(());
        }
        let what = "This run's lease has lapsed, so it changes nothing more.";
        let advice =
            "This machine was cut off or suspended, and another run may be changing the cluster. Run";
        Err(Problem::new(Code::LeaseLost, what, Remedy::doctor(advice)))
    }

    /// Moves this run's lease to where another run would look for it, after nodes have joined or moved.
    pub fn move_lease(&self) {
        if let (Some(lease_state), Ok(nodes)) = (self.connector().lease_state().get(), holders(self)) {
            lease_state.move_to(&Vec::from_iter(nodes.iter().map(|node| node.address().clone())));
        }
    }
}

/// New connections to the nodes that carry the lease.
fn holders(cluster: &ClusterManager) -> Result<Vec<ClusterNode>> {
    let mut ids: Vec<_> = cluster.snapshot().members.iter().map(Member::id).collect();
    ids.sort_unstable();
    ids.iter().take(HOLDERS).map(|&id| cluster.new_connection(id)).collect()
}

/// Refuses if another run holds the lease. Gives the leases that have lapsed, or `None` if no node tells.
fn require_no_rival(nodes: &mut [ClusterNode], own: &str) -> Result<Option<Vec<String>>> {
    let mut wait = Wait::up_to(PATIENCE * 2);
    loop {
        let lists: Vec<Vec<Client>> = nodes.iter_mut().filter_map(our_clients).collect();
        let rivals = || lists.iter().flatten().filter(|client| client.is_rival_of(own));
        let live =
            rivals().filter(|rival| rival.idle_seconds <= LAPSE_SECONDS).map(|rival| &rival.name).min();
        // A server that was blocked shows a live holder as idle, until it gets to its renewal.
        if live.is_none() && (rivals().next().is_none() || !wait.again()) {
            let mut lapsed: Vec<String> = rivals().map(|rival| rival.name.clone()).collect();
            lapsed.dedup();
            return Ok((!lists.is_empty()).then_some(lapsed));
        }
        // Of two runs that start together, the younger gives up first and the older goes on.
        if let Some(rival) = live
            && ((rival.as_str() < own && wait.elapsed() > PATIENCE) || !wait.again())
        {
            return Err(refusal(rival));
        }
    }
}

/// Closes the connections of a run whose lease has lapsed. Commands that a run sent before it was cut off
/// must not arrive once the network heals.
fn close_connections_of(node: &mut ClusterNode, lease: &str) {
    let names = [lease.to_owned(), lease.replacen(PREFIX, RUN_PREFIX, 1)];
    for client in our_clients(node).into_iter().flatten().filter(|client| names.contains(&client.name)) {
        node.run(command!("CLIENT", "KILL", "ID", client.id)).ok();
    }
}

impl Client {
    fn is_rival_of(&self, own: &str) -> bool {
        self.name.starts_with(PREFIX) && self.name != own
    }
}

/// This run's name for its lease connections. Names sort by starting time.
fn own_name(action: &str) -> String {
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
    let host = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .replace(|c: char| !c.is_ascii_graphic() || c == ':' || c == '#', "_");
    format!("{PREFIX}{started:020}:{action}:{host}:{}", std::process::id())
}

/// Names the connection. False where CLIENT is denied, which leaves the run without a lease.
fn claim(node: &mut ClusterNode, name: &str) -> Result<bool, NodeError> {
    node.optional::<Value>(command!("CLIENT", "SETNAME", name)).map(|reply| reply.is_some())
}

/// The node's clients that are runs of this program. `None` if the node does not tell.
fn our_clients(node: &mut ClusterNode) -> Option<Vec<Client>> {
    let list: Vec<u8> = node.optional(command!("CLIENT", "LIST")).ok()??;
    let client = |line: &str| {
        let field = |name| line.split(' ').find_map(|field| field.strip_prefix(name));
        let name = field("name=").filter(|name| name.starts_with("redis-trib:"))?;
        let (name, progress) = name.split_once('#').unwrap_or((name, ""));
        Some(Client {
            name: name.to_owned(),
            progress: progress
                .split_once('/')
                .and_then(|(moved, all)| moved.parse().ok().zip(all.parse().ok())),
            id: field("id=")?.to_owned(),
            idle_seconds: field("idle=")?.parse().ok()?,
        })
    };
    Some(String::from_utf8_lossy(&list).lines().filter_map(client).collect())
}

fn hold(
    (position, mut node): (usize, ClusterNode),
    connector: Connector,
    name: String,
    lease_state: Arc<LeaseState>,
) -> std::io::Result<Sender<()>> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        let (mut renewed, mut session) = (Instant::now(), node.interruptions());
        while receiver.recv_timeout(WATCH) == Err(RecvTimeoutError::Timeout) && !lease_state.is_lost() {
            let moved = lease_state.holder(position).filter(|address| address != node.address());
            let has_moved =
                moved.map(|address| (node, session) = (connector.node(address), u64::MAX)).is_some();
            if has_moved || node.notice_hang_up() || renewed.elapsed() > RENEWAL {
                renew(&mut node, &name, &lease_state, &mut session);
                renewed = Instant::now();
            }
        }
    })?;
    Ok(sender)
}

/// Renews the lease on one node. After a gap, the lease is still ours only on a connection that no successor
/// has closed.
fn renew(node: &mut ClusterNode, name: &str, lease_state: &LeaseState, last_session: &mut u64) {
    let sent = lease_state::now();
    let progress = lease_state.progress().map(|(moved, all)| format!("#{moved}/{all}")).unwrap_or_default();
    // A failure drops the connection, and the next renewal opens another.
    if !claim(node, &format!("{name}{progress}")).is_ok_and(|is_named| is_named) {
        return;
    }
    let is_same_session = std::mem::replace(last_session, node.interruptions()) == node.interruptions();
    let has_rival = |node| our_clients(node).into_iter().flatten().any(|client| client.is_rival_of(name));
    if lease_state.is_in_doubt() && (!is_same_session || has_rival(node)) {
        lease_state.lose();
    } else {
        lease_state.confirm(sent);
    }
}

fn who_is(lease: &str) -> String {
    match lease.split(':').collect::<Vec<_>>()[..] {
        [_, _, _, action, host, process] => format!("'{action}', process {process} on {host}"),
        _ => lease.to_owned(),
    }
}

fn refusal(rival: &str) -> Problem {
    let who = who_is(rival);
    Problem::guarded(
        Guard::OtherRun,
        format!("Another redis-trib run is changing this cluster: {who}."),
        "Wait for it to end, or stop it. The lease of a run that is cut off lapses within seconds.",
    )
}
