//! The cluster of one round, and what is known of it from outside.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;
use testbed::{Audit, Cluster, Flavour, Port, Role, Server, Setup, THIRDS, Workload, Write, slot_of};

pub const NODE_TIMEOUT: Duration = Duration::from_secs(2);
pub const PASSWORD: &str = "secret";
pub const OPERATOR: &str = "ops on >operator ~* allchannels +@all";
const KEYS: usize = 3000;

pub struct Site {
    pub cluster: Cluster,
    pub setup: Setup,
    first_nodes: usize,
    /// For each node, the keys that it had before the incident.
    holdings: Vec<BTreeSet<String>>,
    /// Nodes that the operator cannot use as the entry node.
    pub unusable: BTreeSet<usize>,
    pub removed: BTreeSet<usize>,
    pub is_split: bool,
    pub has_interrupted_move: bool,
    /// Nodes whose incident may cost the writes that they acknowledge, as a death or a partition does.
    pub struck: BTreeSet<usize>,
    /// Keys that clients have deleted.
    pub deleted: BTreeSet<String>,
    pub ports: Vec<Port>,
    writers: Option<Workload>,
    /// Those of writers that have been stopped.
    earlier_writes: Vec<Write>,
    pub diary: Vec<String>,
    started: Instant,
    subnet: u64,
    hosts: usize,
}

impl Site {
    /// Three masters, of which the last may lack a replica. Each node has a host of its own.
    pub fn new(flavour: &Flavour, seed: u64, random: &mut SmallRng) -> Self {
        let setup = Setup::of(flavour.clone())
            .password(PASSWORD)
            .with(format!("masterauth {PASSWORD}\nuser {OPERATOR}\nsave 3600 1"))
            .with(format!("cluster-node-timeout {}", NODE_TIMEOUT.as_millis()));
        let replicas = (0..random.random_range(2..=3)).map(Role::ReplicaOf);
        let (subnet, roles) = (seed % 250, THIRDS.into_iter().chain(replicas));
        let node = |(host, role)| {
            (setup.clone().with("enable-protected-configs yes").on(&host_name(subnet, host)), role)
        };
        let cluster = Cluster::of_setups(&Vec::from_iter((1..).zip(roles).map(node)));
        cluster.fill(KEYS, 200);
        cluster.save();
        cluster.await_pongs();
        let holdings = cluster.servers.iter().map(keys_of).collect();
        let hosts = cluster.servers.len();
        Self {
            cluster,
            setup,
            holdings,
            unusable: BTreeSet::new(),
            removed: BTreeSet::new(),
            is_split: false,
            has_interrupted_move: false,
            struck: BTreeSet::new(),
            deleted: BTreeSet::new(),
            ports: Vec::new(),
            writers: None,
            earlier_writes: Vec::new(),
            first_nodes: hosts,
            diary: Vec::new(),
            started: Instant::now(),
            subnet,
            hosts,
        }
    }

    pub fn note(&mut self, line: String) {
        self.diary.push(format!("[{:5.1}] {line}", self.started.elapsed().as_secs_f64()));
    }

    pub fn first_nodes(&self) -> usize {
        self.first_nodes
    }

    /// For an incident that has moved or written keys before it strikes.
    pub fn note_holdings(&mut self) {
        let held = |server: &mut Server| if server.is_running() { keys_of(server) } else { BTreeSet::new() };
        self.holdings = self.cluster.servers.iter_mut().map(held).collect();
    }

    pub fn start_writers(&mut self) {
        let (slots, seed) = (Vec::from_iter((0..16384).step_by(400)), self.diary.len() as u64);
        self.writers.get_or_insert_with(|| Workload::light(&self.cluster, &slots, seed));
    }

    pub fn without_writers<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let stopped = self.stop_writers();
        self.earlier_writes = stopped.writes;
        let result = work(self);
        self.start_writers();
        result
    }

    /// Gives the acknowledged writes that no incident can have cost.
    pub fn stop_writers(&mut self) -> Audit {
        let mut audit = self.writers.take().unwrap().stop();
        audit.writes.append(&mut self.earlier_writes);
        audit.writes.retain(|write| !self.struck.contains(&write.node));
        audit
    }

    /// Stops the servers that are no longer in the cluster. The nodes' positions change.
    pub fn keep_members(&mut self) {
        let entry = self.entry().unwrap();
        let listed = self.cluster.servers.iter().find(|server| server.address() == entry).unwrap().nodes();
        self.cluster
            .servers
            .retain_mut(|server| server.is_running() && listed.iter().any(|fields| fields[0] == server.id()));
        (self.first_nodes, self.removed, self.struck) =
            (self.cluster.servers.len(), BTreeSet::new(), BTreeSet::new());
    }

    pub fn new_host(&mut self) -> String {
        self.hosts += 1;
        host_name(self.subnet, self.hosts)
    }

    /// An empty node, on a host of its own.
    pub fn new_node(&mut self, flavour: Flavour) -> usize {
        let mut setup = self.setup.clone().on(&self.new_host());
        setup.flavour = flavour;
        self.cluster.servers.push(setup.start());
        self.cluster.servers.len() - 1
    }

    /// The first node that the operator can use, and that has not been removed.
    pub fn entry(&mut self) -> Option<String> {
        let is_usable = |&node: &usize| {
            !self.unusable.contains(&node)
                && !self.removed.contains(&node)
                && self.cluster.servers[node].is_running()
        };
        let node = (0..self.first_nodes).find(is_usable)?;
        Some(self.cluster[node].address())
    }

    pub fn keys_on_live_nodes(&mut self) -> BTreeSet<String> {
        let nodes = self.cluster.servers.iter_mut().zip(&self.holdings);
        nodes.filter_map(|(server, keys)| server.is_running().then_some(keys)).flatten().cloned().collect()
    }

    /// Those that a client can read if `are_served`, and otherwise those that are on any node.
    pub fn keys(&mut self, are_served: bool) -> BTreeSet<String> {
        let entry = self.entry().unwrap();
        let listed = self.cluster.servers.iter().find(|server| server.address() == entry).unwrap().nodes();
        let mut keys = BTreeSet::new();
        for server in
            self.cluster.servers.iter_mut().filter_map(|server| server.is_running().then_some(server))
        {
            let (id, slots) = (server.id(), BTreeSet::from_iter(server.owned_slots()));
            let is_owner = listed.iter().any(|fields| fields[0] == id && fields.len() > 8);
            keys.extend(
                keys_of(server)
                    .into_iter()
                    .filter(|key| !are_served || (is_owner && slots.contains(&slot_of(key)))),
            );
        }
        keys
    }
}

fn host_name(subnet: u64, host: usize) -> String {
    format!("127.1.{subnet}.{host}")
}

fn keys_of(server: &Server) -> BTreeSet<String> {
    let mut keys = None;
    testbed::eventually("it lists its keys", || {
        keys = server.try_run("keys *").ok();
        keys.is_some()
    });
    redis::FromRedisValue::from_redis_value(keys.unwrap()).unwrap()
}
