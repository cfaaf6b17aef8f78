//! What goes wrong in a round, and how its outside cause is lifted.

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use testbed::{Flavour, Partition, Server, Signal, eventually};

use super::site::{OPERATOR, Site};
use super::{files, jobs};

/// In the order in which they start: an earlier one needs nodes that a later one takes away.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    OlderReplica,
    NewAddresses,
    Settings,
    Rights,
    Full,
    Loading,
    Busy,
    Death,
    Freeze,
    Partition,
    /// This one and the rest fill a round by themselves.
    OlderFile,
    OldKeys,
    LostNodesConf,
    Twin,
    BusPorts,
    DeathInApply,
    DeathInRollingRestart,
    DeathInSpread,
}

impl Kind {
    pub const ALL: [Self; 18] = [
        Self::OlderReplica,
        Self::NewAddresses,
        Self::Settings,
        Self::Rights,
        Self::Full,
        Self::Loading,
        Self::Busy,
        Self::Death,
        Self::Freeze,
        Self::Partition,
        Self::OlderFile,
        Self::OldKeys,
        Self::LostNodesConf,
        Self::Twin,
        Self::BusPorts,
        Self::DeathInApply,
        Self::DeathInRollingRestart,
        Self::DeathInSpread,
    ];

    pub fn fills_a_round(self) -> bool {
        self >= Self::OlderFile
    }
}

pub type Lift = Box<dyn FnOnce(&mut Site)>;

/// Each incident takes other nodes, and at least one is left for the operator to start from.
pub fn start(site: &mut Site, kinds: &[Kind], random: &mut SmallRng) -> Vec<Lift> {
    if let [kind] = *kinds
        && kind.fills_a_round()
    {
        site.note(format!("{kind:?}"));
        return Vec::from_iter(match kind {
            Kind::OlderFile => files::older_file(site, random),
            Kind::OldKeys => files::old_keys(site, random),
            Kind::LostNodesConf => files::lost_nodes_conf(site, random),
            Kind::Twin => files::twin(site, random),
            Kind::BusPorts => files::bus_ports(site),
            _ => jobs::interrupt(site, kind, random),
        });
    }
    let mut kinds = kinds.to_vec();
    kinds.sort_unstable();
    let mut spared = Vec::from_iter(0..site.first_nodes());
    spared.shuffle(random);
    let mut lifts = Vec::new();
    let is_twice = kinds.windows(2).any(|pair| pair[0] == pair[1]);
    for kind in kinds {
        let most = if matches!(kind, Kind::Death | Kind::Rights | Kind::Partition) { 2 } else { 1 };
        let nodes = spared.split_off(spared.len() - random.random_range(1..=most));
        let variant = random.random_range(0..3);
        site.note(format!("{kind:?}, variant {variant}, on nodes {nodes:?}"));
        site.struck.extend(match kind {
            Kind::Settings | Kind::Rights | Kind::OlderReplica => Vec::new(),
            // Either side may be the one without a majority.
            Kind::Partition | Kind::NewAddresses => Vec::from_iter(0..site.first_nodes()),
            _ => nodes.clone(),
        });
        match kind {
            Kind::OlderReplica => lifts.push(older_replica(site, nodes[0] % 3)),
            Kind::NewAddresses => {
                let moved = new_addresses(site, [1, 3, site.first_nodes()][variant], random);
                // After two moves no node may have stayed, and no other incident takes one away.
                if !is_twice {
                    await_word_of(site, &moved);
                }
            }
            Kind::Settings => settings(site, nodes[0], variant),
            Kind::Partition => lifts.push(partition(site, &nodes, variant)),
            _ => lifts.extend(nodes.into_iter().map(|node| of_one_node(site, kind, node, variant))),
        }
    }
    lifts
}

/// Through the moments in which a replica loads a sync.
pub fn insist(server: &Server, command: &str) {
    eventually(command, || server.try_run(command).is_ok());
}

fn of_one_node(site: &mut Site, kind: Kind, node: usize, variant: usize) -> Lift {
    let server = &mut site.cluster[node];
    let mut is_usable = false;
    let lift: Box<dyn FnOnce(&mut Server)> = match kind {
        Kind::Death => {
            server.kill();
            Box::new(Server::start)
        }
        Kind::Freeze => {
            server.signal(Signal::STOP);
            Box::new(|server| server.signal(Signal::CONT))
        }
        Kind::Loading => {
            server.start_loading();
            Box::new(|server| server.finish_loading())
        }
        Kind::Busy => {
            let client = server.start_script();
            Box::new(move |server| {
                server.try_run("script kill").ok();
                server.await_start();
                drop(client);
            })
        }
        Kind::Rights => {
            is_usable = variant == 2;
            let rules = ["off", "-cluster|nodes", "-config -acl -function"][variant];
            insist(server, &format!("acl setuser ops {rules}"));
            Box::new(|server| insist(server, &format!("acl setuser {OPERATOR}")))
        }
        _ if variant == 0 => {
            is_usable = true;
            server.break_disk(true);
            // A replica that cannot save ends itself at the first write.
            Box::new(|server| if server.is_running() { server.break_disk(false) } else { server.start() })
        }
        _ => {
            insist(server, "config set maxmemory 1mb");
            // The advice may have passed the limit on to a replica.
            return Box::new(|site| {
                let running = site
                    .cluster
                    .servers
                    .iter_mut()
                    .filter_map(|server| server.is_running().then_some(server));
                running.for_each(|server| insist(server, "config set maxmemory 0"));
            });
        }
    };
    site.unusable.extend((!is_usable).then_some(node));
    Box::new(move |site| {
        lift(&mut site.cluster[node]);
        site.unusable.remove(&node);
    })
}

/// Nothing lifts these: the advice must repair them.
fn settings(site: &mut Site, node: usize, variant: usize) {
    match variant {
        0 => site
            .cluster
            .servers
            .iter()
            .for_each(|server| insist(server, "config set cluster-replica-no-failover yes")),
        1 => insist(&site.cluster[node], "config set masterauth '' ; client kill type master"),
        _ => insist(
            &site.cluster[node],
            "acl setuser app on >app ~* +@all ; config set maxmemory-policy volatile-lru ; config set notify-keyspace-events Ex",
        ),
    }
}

/// Some nodes restart together, each on a new host or on one that another has left.
fn new_addresses(site: &mut Site, count: usize, random: &mut SmallRng) -> Vec<usize> {
    let mut nodes = Vec::from_iter(0..site.first_nodes());
    nodes.shuffle(random);
    nodes.truncate(count);
    let mut hosts: Vec<String> = nodes.iter().map(|&node| site.cluster[node].setup.host.clone()).collect();
    hosts.rotate_left(1);
    if count == 1 || random.random() {
        hosts.fill_with(|| site.new_host());
    }
    nodes.iter().zip(&hosts).for_each(|(&node, host)| site.cluster[node].move_to(host));
    nodes.iter().for_each(|&node| site.cluster[node].spawn());
    nodes.iter().for_each(|&node| site.cluster[node].await_start());
    nodes
}

/// A node that moves and is lost before it has told anyone cannot be told from a dead one.
fn await_word_of(site: &Site, nodes: &[usize]) {
    for stayer in (0..site.first_nodes()).filter(|node| !nodes.contains(node)).take(1) {
        let is_told = |&node: &usize| {
            site.cluster[stayer]
                .nodes()
                .iter()
                .any(|fields| fields[1].starts_with(&site.cluster[node].address()))
        };
        eventually("a node that stayed knows the new addresses", || nodes.iter().all(is_told));
    }
}

/// A replica of an earlier release is added by hand, and upgraded in the end.
fn older_replica(site: &mut Site, master: usize) -> Lift {
    let current = site.setup.flavour.clone();
    let node = site.new_node(match (current.is_valkey, current.version >= (8, 0)) {
        (true, _) => Flavour::named("valkey-8.0"),
        (false, true) => Flavour::under_test(),
        (false, false) => Flavour::named("redis-6.2"),
    });
    add_replica(site, node, master);
    Box::new(move |site| {
        let replica = &mut site.cluster[node];
        replica.kill();
        replica.setup.flavour = current;
        replica.configure(&format!("bind-source-addr {}", replica.setup.host));
        replica.start();
    })
}

/// Makes an empty node a replica, by hand.
pub fn add_replica(site: &Site, node: usize, master: usize) {
    let (replica, master) = (&site.cluster[node], &site.cluster[master]);
    replica.run(&format!("cluster meet {} {}", master.setup.host, master.port.number));
    insist(replica, &format!("cluster replicate {}", master.id()));
    eventually("all know the replica", || site.cluster.agrees());
}

/// Cuts `nodes` off. The operator is with them, with the others, or reaches both.
fn partition(site: &mut Site, nodes: &[usize], variant: usize) -> Lift {
    let others: Vec<usize> = (0..site.cluster.servers.len()).filter(|node| !nodes.contains(node)).collect();
    let hosts =
        |nodes: &[usize]| Vec::from_iter(nodes.iter().map(|&node| site.cluster[node].setup.host.as_str()));
    let mut sides = [hosts(nodes), hosts(&others)];
    sides.get_mut(variant).into_iter().for_each(|side| side.push(Partition::OPERATOR));
    let partition = Partition::between(&sides[0], &sides[1]);
    site.is_split = true;
    // To an operator who reaches both sides, nothing shows before a ping has been lost.
    if variant == 2 {
        site.cluster[nodes[0]].await_lost_ping();
    }
    let beyond = [others, nodes.to_vec(), Vec::new()][variant].clone();
    let beyond: Vec<usize> = beyond.into_iter().filter(|&node| site.unusable.insert(node)).collect();
    Box::new(move |site| {
        drop(partition);
        site.is_split = false;
        site.unusable.retain(|node| !beyond.contains(node));
    })
}
