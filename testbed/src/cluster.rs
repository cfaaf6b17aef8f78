//! Clusters of a given shape, made without the program under test.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};
use std::time::{Duration, SystemTime};

use crate::server::parse_range;
use crate::{Gate, Port, Proxy, Server, Setup, eventually};

#[derive(Debug, Clone, Copy)]
pub enum Role<'a> {
    /// With its ranges, as in CLUSTER NODES.
    Master(&'a str),
    ReplicaOf(usize),
}

pub const THIRDS: [Role; 3] =
    [Role::Master("0-5460"), Role::Master("5461-10922"), Role::Master("10923-16383")];

pub struct Cluster {
    pub servers: Vec<Server>,
    pub proxies: Vec<Proxy>,
}

impl Cluster {
    /// Node 0 has the ID `aaaa…`, node 1 `bbbb…`, and so on.
    pub fn preset_id(node: usize) -> String {
        "abcdef123456789"
            .chars()
            .nth(node)
            .map_or_else(|| format!("{node:040x}"), |digit| digit.to_string().repeat(40))
    }

    pub fn of(servers: Vec<Server>) -> Self {
        Self { servers, proxies: Vec::new() }
    }

    /// Three masters.
    pub fn standard() -> Self {
        Self::start(&Setup::default(), &THIRDS)
    }

    /// Three masters, followed by nodes with the `extra` roles.
    pub fn thirds(setup: &Setup, extra: &[Role]) -> Self {
        Self::start(setup, &[&THIRDS, extra].concat())
    }

    /// Three masters, and a replica of each.
    pub fn replicated(setup: &Setup) -> Self {
        Self::thirds(setup, &[0, 1, 2].map(Role::ReplicaOf))
    }

    pub fn start(setup: &Setup, roles: &[Role]) -> Self {
        let servers = Port::ascending(roles.len()).into_iter().map(|port| setup.prepare(port));
        Self::launch(servers.collect(), Vec::new(), roles)
    }

    /// Each node on 127.0.0.N, for the N given with its role.
    pub fn on_hosts(setup: &Setup, nodes: &[(u8, Role)]) -> Self {
        let node = |&(host, role): &(u8, _)| (setup.clone().on(&format!("127.0.0.{host}")), role);
        Self::of_setups(&nodes.iter().map(node).collect::<Vec<_>>())
    }

    pub fn of_setups(nodes: &[(Setup, Role)]) -> Self {
        let servers =
            nodes.iter().zip(Port::ascending(nodes.len())).map(|((setup, _), port)| setup.prepare(port));
        Self::launch(servers.collect(), Vec::new(), &nodes.iter().map(|&(_, role)| role).collect::<Vec<_>>())
    }

    /// Every node announces proxies of its two ports, so all traffic passes through them.
    pub fn proxied(setup: &Setup, roles: &[Role], round_trip: Duration, gate: &Gate) -> Self {
        let (mut servers, mut proxies) = (Vec::new(), Vec::new());
        for _ in roles {
            let port = Port::reserve();
            let proxy = Proxy::start(&port, round_trip, gate);
            let setup = setup.clone().with(format!("cluster-announce-port {}", proxy.port.number));
            let mut server =
                setup.with(format!("cluster-announce-bus-port {}", proxy.port.bus())).prepare(port);
            server.announced_port = proxy.port.number;
            servers.push(server);
            proxies.push(proxy);
        }
        Self::launch(servers, proxies, roles)
    }

    fn launch(mut servers: Vec<Server>, proxies: Vec<Proxy>, roles: &[Role]) -> Self {
        for (own, server) in servers.iter().enumerate() {
            let line = |(node, (peer, role)): (usize, (&Server, &Role))| {
                let myself = if node == own { "myself," } else { "" };
                // Servers would make these up, and some cannot load what they save before they agree on them.
                let shard = if let Role::ReplicaOf(master) = role { *master } else { node };
                let shard = match server.setup.flavour.version >= (7, 2) {
                    true => format!(",,shard-id={:040x}", shard + 1),
                    false => String::new(),
                };
                let start = format!(
                    "{} {}@{}{shard} {myself}",
                    Self::preset_id(node),
                    peer.address(),
                    peer.announced_port + 10000
                );
                match role {
                    Role::Master(slots) => format!("{start}master - 0 0 {} connected {slots}\n", node + 1),
                    Role::ReplicaOf(master) => {
                        format!("{start}slave {} 0 0 {} connected\n", Self::preset_id(*master), master + 1)
                    }
                }
            };
            let nodes: String = servers.iter().zip(roles).enumerate().map(line).collect();
            let config = format!("{nodes}vars currentEpoch {} lastVoteEpoch 0\n", roles.len());
            std::fs::write(server.directory().join("nodes.conf"), config).unwrap();
        }
        servers.iter_mut().for_each(Server::spawn);
        servers.iter().for_each(Server::await_start);
        let cluster = Self { servers, proxies };
        cluster.await_health();
        cluster
    }

    pub fn entry(&self) -> String {
        self[0].address()
    }

    pub fn addresses(&self) -> String {
        self.servers.iter().map(Server::address).collect::<Vec<_>>().join(" ")
    }

    pub fn masters(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().filter(|server| server.master().is_none())
    }

    pub fn slot_counts(&self) -> Vec<usize> {
        self.servers.iter().map(|server| server.owned_slots().len()).collect()
    }

    /// Until all serve, agree and hold nobody to have failed, and every replica is in sync.
    pub fn await_health(&self) {
        eventually("the cluster is healthy", || {
            let is_ready = |server: &Server| {
                server.field("cluster info", "cluster_state") == "ok"
                    && server.field("info replication", "master_link_status") != "down"
                    && server.nodes().iter().all(|fields| {
                        !fields[2].split(',').any(|flag| flag.starts_with("fail")) && fields[7] == "connected"
                    })
            };
            self.servers.iter().all(is_ready) && self.agrees()
        });
    }

    /// Until the first node has a new answer from each peer. One that it got in the seconds after its
    /// start cannot be told from the time at which it read its nodes.conf.
    pub fn await_pongs(&self) {
        self.await_pongs_at(0);
    }

    /// Like [`Self::await_pongs`], for another node.
    pub fn await_pongs_at(&self, viewer: usize) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis();
        let is_new =
            |fields: &Vec<String>| fields[2].contains("myself") || fields[5].parse::<u128>().unwrap() > now;
        eventually("each peer has answered", || self[viewer].nodes().iter().all(is_new));
    }

    pub fn await_replication(&self) {
        for replica in &self.servers {
            let Some(master) =
                replica.master().and_then(|id| self.servers.iter().find(|server| server.id() == id))
            else {
                continue;
            };
            let offset =
                |server: &Server, name| server.field("info replication", name).parse::<i64>().unwrap_or(-1);
            let goal = offset(master, "master_repl_offset");
            eventually("a replica catches up", || {
                replica.field("info replication", "master_link_status") == "up"
                    && offset(replica, "slave_repl_offset") >= goal
            });
        }
    }

    /// Each node's ID, master and slots, as `server` sees them.
    fn picture(server: &Server) -> BTreeSet<String> {
        let describe =
            |fields: &Vec<String>| format!("{} {} {}", fields[0], fields[3], fields[8..].join(" "));
        server.nodes().iter().map(describe).collect()
    }

    /// Open slots count as disagreement, since only their own nodes list them.
    pub fn agrees(&self) -> bool {
        let first = Self::picture(&self[0]);
        self.servers[1..].iter().all(|server| Self::picture(server) == first)
    }

    /// Without waiting: all nodes agree, no slot is open, and every slot has an owner.
    #[track_caller]
    pub fn assert_settled(&self) {
        let first = Self::picture(&self[0]);
        self.servers
            .iter()
            .for_each(|server| assert_eq!(Self::picture(server), first, "{} disagrees", server.address()));
        assert!(first.iter().all(|node| !node.contains('[')), "{first:?}");
        assert_eq!(self.slot_counts().iter().sum::<usize>(), 16384);
    }

    /// Starts a migration by hand.
    pub fn open_slot(&self, slot: usize, source: usize, target: usize) {
        self[target].run(&format!("cluster setslot {slot} importing {}", self[source].id()));
        self[source].run(&format!("cluster setslot {slot} migrating {}", self[target].id()));
    }

    /// Makes every node forget who owns these ranges. The owner goes first, or it would remind them.
    pub fn uncover(&self, ranges: &str) {
        let slots: Vec<usize> = ranges.split(' ').flat_map(parse_range).collect();
        eventually("the slots are unassigned everywhere", || {
            let bound = |server: &Server, only_own: bool| -> Vec<String> {
                let lines =
                    server.nodes().into_iter().filter(|fields| !only_own || fields[2].contains("myself"));
                let ranges =
                    lines.flat_map(|fields| fields[8..].to_vec()).filter(|range| !range.starts_with('['));
                ranges
                    .flat_map(|range| parse_range(&range))
                    .filter(|slot| slots.contains(slot))
                    .map(|slot| slot.to_string())
                    .collect()
            };
            let mut was_clean = true;
            for (server, only_own) in
                [true, false].into_iter().flat_map(|own| self.servers.iter().map(move |server| (server, own)))
            {
                let bound = bound(server, only_own);
                was_clean &= bound.is_empty();
                server.try_run(&format!("cluster delslots {}", bound.join(" "))).ok();
            }
            was_clean
        });
    }
}

impl Index<usize> for Cluster {
    type Output = Server;

    fn index(&self, node: usize) -> &Server {
        &self.servers[node]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, node: usize) -> &mut Server {
        &mut self.servers[node]
    }
}
