//! Incidents in which nodes start with the wrong files, or with another's.

use std::fs;

use rand::RngExt;
use rand::rngs::SmallRng;
use testbed::{Client, PATIENCE, Port, Server, numbered_key, slot_of};

use super::incidents::Lift;
use super::operator;
use super::site::Site;

fn restart_all(site: &mut Site) {
    site.cluster.servers.iter_mut().for_each(Server::spawn);
    site.cluster.servers.iter().for_each(Server::await_start);
    site.struck.extend(0..site.first_nodes());
}

/// All nodes restart on new hosts. One master has an older file than its replica, or none.
pub fn older_file(site: &mut Site, random: &mut SmallRng) -> Option<Lift> {
    let master = random.random_range(0..2);
    let slot = site.cluster[master].owned_slots()[0];
    site.cluster[master].put(slot, "later", 20, "v");
    site.cluster.await_replication();
    site.cluster[master + 3].run("save");
    site.note_holdings();
    if random.random() {
        site.cluster[master].wipe(&["dump.rdb"]);
    }
    for node in 0..site.first_nodes() {
        let host = site.new_host();
        site.cluster[node].move_to(&host);
    }
    restart_all(site);
    None
}

/// A master gives slots away, clients delete keys of those, and the master restarts from its earlier file.
pub fn old_keys(site: &mut Site, random: &mut SmallRng) -> Option<Lift> {
    let source = random.random_range(0..3);
    let slots = site.cluster[source].owned_slots()[..1500].to_vec();
    let (entry, target) = (site.cluster.entry(), site.cluster[(source + 1) % 3].id());
    let range = format!("{}-{}", slots[0], slots[1499]);
    operator::run(site, &format!("reshard {entry} --user ops --yes --slot-range {range} --to {target}"))
        .succeeds();
    site.deleted = (0..500).map(numbered_key).filter(|key| slots.contains(&slot_of(key))).collect();
    let mut client = Client::new(&site.cluster, PATIENCE);
    site.deleted.iter().for_each(|key| client.get(&format!("del {key}")));
    site.cluster.await_replication();
    site.note_holdings();
    site.cluster[source].kill();
    site.cluster[source].start();
    site.struck.insert(source);
    None
}

/// The masters restart without their nodes.conf, and perhaps their replicas do too.
pub fn lost_nodes_conf(site: &mut Site, random: &mut SmallRng) -> Option<Lift> {
    let forgetful = if random.random() { 3 } else { site.first_nodes() };
    for (node, server) in site.cluster.servers.iter_mut().enumerate() {
        server.wipe(&["nodes.conf"][..usize::from(node < forgetful)]);
    }
    restart_all(site);
    None
}

/// A machine is cloned, and the clone starts.
pub fn twin(site: &mut Site, random: &mut SmallRng) -> Option<Lift> {
    let original = random.random_range(0..site.first_nodes());
    let mut twin = site.setup.clone().on(&site.new_host()).prepare(Port::reserve());
    for file in ["nodes.conf", "dump.rdb"] {
        fs::copy(site.cluster[original].directory().join(file), twin.directory().join(file)).unwrap();
    }
    twin.start();
    site.struck.insert(original);
    Some(Box::new(move |_| drop(twin)))
}

/// All nodes restart with another `cluster-port`.
pub fn bus_ports(site: &mut Site) -> Option<Lift> {
    for server in &mut site.cluster.servers {
        let port = Port::reserve();
        server.kill();
        server.configure(&format!("cluster-port {}", port.number));
        site.ports.push(port);
    }
    restart_all(site);
    None
}
