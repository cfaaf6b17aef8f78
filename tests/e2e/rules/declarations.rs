//! A list of nodes that is not what was meant, and what becomes of the nodes that leave.

use testbed::{Cluster, Server, eventually};

use super::{BYTES, KEYS, filled};
use crate::support::{THREE_HOSTS, cli, quick, trib};

fn addresses(servers: &[Server]) -> String {
    Vec::from_iter(servers.iter().map(Server::address)).join(" ")
}

/// Two nodes on each of three other hosts.
fn new_nodes() -> Vec<Server> {
    [7, 7, 8, 8, 9, 9].map(|host| quick().on(&format!("127.0.0.{host}")).start()).into()
}

#[track_caller]
fn assert_replicas_are_apart(cluster: &Cluster) {
    for master in cluster.masters() {
        let replica = cluster.servers.iter().find(|it| it.master() == Some(master.id())).unwrap();
        assert_ne!(replica.setup.host, master.setup.host);
    }
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_node_that_is_listed_twice_is_refused() {
    let cluster = filled(Cluster::replicated(&quick()));
    let list = format!("{} {}", addresses(&cluster.servers[..5]), cluster[4].address());
    trib(&format!("apply {list} --prune --yes --replicas 0")).run().fails("are the same node");
    assert_eq!(cluster[5].nodes().len(), 6);
}

#[test]
fn pruning_with_only_new_nodes_is_refused_and_from_moves_the_cluster_there() {
    let (old, new) = (filled(Cluster::on_hosts(&quick(), &THREE_HOSTS)), Cluster::of(new_nodes()));
    let apply = |options: &str| trib(&format!("apply {} --prune --yes {options}", new.addresses())).run();
    apply("--replicas 1").fails("add --from ADDR");
    apply(&format!("--from {}", new.entry())).fails("is in no cluster");
    apply(&format!("--from {}", old.entry())).succeeds();
    assert_replicas_are_apart(&new);
    assert!(old.servers.iter().all(|server| server.nodes().len() == 1));
    apply(&format!("--from {}", old.entry())).succeeds().says("Nothing was changed");
}

#[test]
fn replicas_swap_masters_before_the_nodes_that_can_stand_in_are_pruned() {
    // Each new host has both of its nodes in one shard.
    let new = [7, 7, 8, 8, 9, 9].map(|host| (host, testbed::Role::ReplicaOf(usize::from(host) - 7)));
    let mut cluster = filled(Cluster::on_hosts(&quick(), &[&THREE_HOSTS[..], &new].concat()));
    let _old = Vec::from_iter(cluster.servers.drain(..6));
    trib(&format!("apply {} --replicas 1 --prune --yes", cluster.addresses())).run().succeeds();
    assert_replicas_are_apart(&cluster);
}

#[test]
fn a_placement_that_stays_unsound_is_no_success() {
    let beside = [0, 1, 2].map(|master| (master as u8 + 1, testbed::Role::ReplicaOf(master)));
    let cluster = filled(Cluster::on_hosts(&quick(), &[&THREE_HOSTS[..3], &beside].concat()));
    let apply = |options: &str| trib(&format!("apply {} --yes {options}", cluster.addresses())).run();
    apply("").fails("--allow replica-gap").omits("[OK]");
    apply("--allow replica-gap").succeeds();
    assert_replicas_are_apart(&cluster);
}

#[test]
fn the_subscribers_of_a_removed_node_are_disconnected() {
    let cluster = Cluster::replicated(&quick());
    let subscribe = |node: usize| {
        let mut subscriber = cluster[node].connect();
        subscriber.send(&redis::cmd("SUBSCRIBE").arg("news").get_packed_command()).unwrap();
        subscriber.receive().unwrap();
        subscriber
    };
    let _subscribers = [3, 4, 5].map(subscribe);
    cli(&format!("del-node {} ffff", cluster.entry())).run().succeeds();
    trib(&format!("apply {} --replicas 0 --prune --yes", addresses(&cluster.servers[..3]))).run().succeeds();
    for removed in &cluster.servers[3..] {
        eventually("it has no subscriber", || removed.field("info stats", "pubsub_channels") == "0");
    }
}
