//! Nodes come back with older files than their replicas have, or without their nodes.conf.

use tempfile::TempDir;
use testbed::{Cluster, Server, Setup, eventually, key_in};

use super::{BYTES, KEYS, filled, obey};
use crate::doctor::findings;
use crate::support::{await_failure, quick, six_hosts, suggested, trib};

/// Every node saves, but for the second master. Then all start at new addresses.
fn move_without_saving_a_master(cluster: &mut Cluster) -> String {
    cluster.await_replication();
    [0, 2, 3, 4, 5].into_iter().for_each(|node| cluster[node].run("save"));
    (21..).zip(&mut cluster.servers).for_each(|(host, server)| server.move_to(&format!("127.0.0.{host}")));
    cluster.servers.iter_mut().for_each(Server::start);
    format!("rejoin {} --yes", cluster.addresses())
}

#[test]
fn a_replica_replaces_a_master_that_came_back_with_the_same_keys_and_older_values() {
    let mut cluster = filled(six_hosts(&quick()));
    cluster.save();
    cluster.fill(KEYS, BYTES + 1);
    trib(&move_without_saving_a_master(&mut cluster)).run().succeeds().says("with an older file");
    cluster.assert_filled(KEYS, BYTES + 1);
}

#[test]
fn the_writes_of_both_are_kept_where_a_master_came_back_empty_and_took_new_keys() {
    // A master takes writes until it has missed the others for this long.
    let (mut cluster, backups) =
        (filled(six_hosts(&Setup::default().with("cluster-node-timeout 60000"))), TempDir::new().unwrap());
    let rejoin = move_without_saving_a_master(&mut cluster);
    eventually("it serves", || cluster[1].field("cluster info", "cluster_state") == "ok");
    cluster[1].put(6000, "new", 1500, "v");
    cluster.servers.iter().for_each(|server| server.run("config set cluster-node-timeout 3000"));
    let refused = trib(&rejoin).run().fails("To keep the writes of both");
    trib(&format!("apply {} --yes", cluster.addresses())).run().fails("To keep the writes of both");
    let step = |marker| {
        trib(&suggested(&refused, marker).replace("DIR", backups.path().to_str().unwrap()))
            .endless_yes()
            .run()
    };
    step("1. Make");
    ["2. Empty", "3. Promote", "4. Add"].into_iter().for_each(|marker| _ = step(marker).exits(0));
    cluster.assert_values(KEYS, BYTES);
    let owner = cluster.servers.iter().find(|server| server.owned_slots().contains(&6000)).unwrap();
    assert_eq!(owner.get::<String>(&format!("get {}", key_in(6000, "new1499"))), "v");
}

fn without_nodes_conf(mut cluster: Cluster, nodes: usize) -> Cluster {
    cluster.save();
    cluster.servers.iter_mut().take(nodes).for_each(|server| server.wipe(&["nodes.conf"]));
    cluster.servers.iter_mut().take(nodes).for_each(Server::start);
    cluster
}

#[test]
fn every_server_that_has_lost_its_nodes_conf_gets_the_slots_of_its_keys_back() {
    let cluster = without_nodes_conf(filled(Cluster::thirds(&quick(), &[])), 3);
    trib(&format!("fix {} --cover", cluster.entry())).run().fails("--allow lone-node");
    let advice = &findings(&cluster, "")["check-fails"];
    trib(&advice.replace("NODE_ADDRS", &cluster[1].address()))
        .endless_yes()
        .run()
        .fails("a master seems to be missing");
    trib(&advice.replace("NODE_ADDRS", &cluster.addresses())).endless_yes().run().succeeds();
    cluster.assert_settled();
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn former_replicas_are_left_out_of_a_cluster_that_is_made_again() {
    for nodes in [3, 6] {
        let mut cluster = without_nodes_conf(filled(Cluster::replicated(&quick())), nodes);
        trib(&format!("rejoin {} --yes", cluster.addresses()))
            .run()
            .succeeds()
            .says("3 nodes know each other");
        cluster.servers.retain(|server| server.master().is_none() && server.nodes().len() == 3);
        cluster.assert_filled(KEYS, BYTES);
    }
}

#[test]
fn a_lone_node_with_keys_in_all_parts_of_the_slots_is_still_covered() {
    let cluster =
        without_nodes_conf(filled(Cluster::start(&quick(), &[testbed::Role::Master("0-16383")])), 1);
    obey(&trib(&format!("doctor {}", cluster.entry())).run(), "repair it");
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn nodes_that_have_restarted_with_other_bus_ports_meet_again() {
    let mut cluster = filled(Cluster::replicated(&quick()));
    cluster.save();
    // The flag of a node that was stopped early outlasts the restart.
    cluster[5].kill();
    await_failure(&cluster[0], 5);
    let ports = Vec::from_iter(cluster.servers.iter().map(|_| testbed::Port::reserve()));
    for (server, port) in cluster.servers.iter_mut().zip(&ports) {
        server.kill();
        server.configure(&format!("cluster-port {}", port.number));
    }
    cluster.servers.iter_mut().for_each(Server::start);
    let findings = findings(&cluster, "");
    assert_eq!(findings.get("cut-off"), None);
    trib(&findings["wrong-address"]).run().succeeds();
    cluster.await_health();
    cluster.assert_filled(KEYS, BYTES);
}
