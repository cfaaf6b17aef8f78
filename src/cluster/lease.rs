//! Keeps two runs from changing one cluster at once.
//!
//! The lease is a named client connection, so it ends with its process and stores nothing.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use redis::Value;

use super::{ClusterManager, ClusterNode, NodeError, Wait, command, in_parallel};
use crate::problem::Problem;
use crate::topology::Member;

const PREFIX: &str = "redis-trib:lease:";
/// Two runs choose the same nodes, or mostly so if one has joined or failed in between.
const HOLDERS: usize = 3;
/// Below the shortest `timeout` that a server can have for idle clients.
const RENEWAL: Duration = Duration::from_millis(500);
/// How soon a connection that was cut is noticed. Until then, another run could take the lease.
const WATCH: Duration = Duration::from_millis(2);
/// Time for a server to notice that a killed run's connection has closed.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Lease {
    /// Dropping it ends the threads that hold the connections.
    _holders: Vec<Sender<()>>,
}

impl Lease {
    /// With `force`, the lease is announced to later runs but earlier ones are ignored.
    pub fn take(cluster: &ClusterManager, action: &str, force: bool) -> anyhow::Result<Self> {
        let mut ids: Vec<_> = cluster.snapshot().members.iter().map(Member::id).collect();
        ids.sort_unstable();
        let mut nodes: Vec<ClusterNode> =
            ids.iter().take(HOLDERS).map(|&id| cluster.twin(id)).collect::<Result<_, _>>()?;
        let name = own_name(action);

        // Each run names itself before it looks, so at least one of two sees the other.
        let named = in_parallel(&mut nodes, |node| claim(node, &name));
        let mut nodes: Vec<_> = nodes
            .into_iter()
            .zip(named)
            .filter_map(|(node, named)| matches!(named, Ok(true)).then_some(node))
            .collect();
        let started = Instant::now();
        let mut wait = Wait::up_to(PATIENCE * 2);
        while let Some(rival) =
            nodes.iter_mut().filter(|_| !force).filter_map(|node| rival_on(node, &name)).min()
        {
            // Of two runs that start together, the younger gives up first and the older goes on.
            if (rival < name && started.elapsed() > PATIENCE) || !wait.again() {
                return Err(refusal(&rival).into());
            }
        }
        let holders = nodes.into_iter().map(|node| hold(node, name.clone()));
        Ok(Self { _holders: holders.collect::<Result<_, _>>()? })
    }
}

/// Names sort by starting time.
fn own_name(action: &str) -> String {
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
    let host = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .replace(|c: char| !c.is_ascii_graphic() || c == ':', "_");
    format!("{PREFIX}{started:020}:{action}:{host}:{}", std::process::id())
}

/// False where CLIENT is denied, which leaves the run without a lease.
fn claim(node: &mut ClusterNode, name: &str) -> Result<bool, NodeError> {
    node.optional::<Value>(command!("CLIENT", "SETNAME", name)).map(|reply| reply.is_some())
}

fn rival_on(node: &mut ClusterNode, own: &str) -> Option<String> {
    let clients: Vec<u8> = node.optional(command!("CLIENT", "LIST")).ok()??;
    let clients = String::from_utf8_lossy(&clients);
    let names = clients.split_ascii_whitespace().filter_map(|field| field.strip_prefix("name="));
    names.filter(|name| name.starts_with(PREFIX) && *name != own).min().map(str::to_owned)
}

fn hold(mut node: ClusterNode, name: String) -> std::io::Result<Sender<()>> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        let mut renewed = Instant::now();
        while receiver.recv_timeout(WATCH) == Err(RecvTimeoutError::Timeout) {
            if node.notice_hang_up() || renewed.elapsed() > RENEWAL {
                // A failure drops the connection, and the next renewal opens another.
                claim(&mut node, &name).ok();
                renewed = Instant::now();
            }
        }
    })?;
    Ok(sender)
}

fn refusal(rival: &str) -> Problem {
    let who = match rival.split(':').collect::<Vec<_>>()[..] {
        [_, _, _, action, host, process] => format!("'{action}', process {process} on {host}"),
        _ => rival.to_owned(),
    };
    Problem::new(
        format!("Another redis-trib run is changing this cluster: {who}."),
        "Wait for it to end, or stop it. --force goes ahead regardless.",
    )
}
