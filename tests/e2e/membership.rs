//! `add-node` and `del-node`.

use testbed::{Cluster, Role, eventually};

use crate::support::{LIBRARY, cli, quick, reshard, trib};

#[test]
fn every_server_grows_and_shrinks_without_a_sleep() {
    let mut cluster = Cluster::thirds(&quick(), &[]);
    cluster.fill(3000, 10);
    cluster.servers.extend(quick().start_many(2));
    let (entry, master, replica) = (cluster.entry(), cluster[3].address(), cluster[4].address());
    cli(&format!("add-node {master} {entry}")).run().succeeds();
    assert_eq!(cluster[3].field("cluster info", "cluster_state"), "ok");
    cli(&format!("add-node {replica} {entry} --cluster-replica --cluster-primaries-id {master}"))
        .run()
        .succeeds();
    cluster.assert_settled();
    assert_eq!(cluster[4].master(), Some(cluster[3].id()));

    cli(&format!("rebalance {entry} --cluster-use-empty-masters")).run().succeeds();
    assert_eq!(cluster.slot_counts(), [4096, 4096, 4096, 4096, 0]);
    cli(&format!("rebalance {entry} --cluster-weight {master}=0")).run().succeeds();
    cli(&format!("del-node {entry} {master}")).run().succeeds();
    trib(&format!("del-node {entry} {}", cluster[4].id().to_uppercase())).run().succeeds();

    assert_eq!(cluster[3].nodes().len(), 1);
    eventually("the replica has shut down", || !cluster[4].is_running());
    cluster.servers.truncate(3);
    cluster.assert_settled();
    cluster.assert_filled(3000, 10);
}

#[test]
fn a_new_master_gets_the_functions_unless_it_has_its_own() {
    let mut cluster = Cluster::thirds(&quick(), &[]);
    cluster.servers.iter().for_each(|server| server.run(&format!("function load {LIBRARY}")));
    cluster.servers.push(quick().start());
    let add = format!("add-node {} {}", cluster[3].address(), cluster.entry());
    cluster[3].run(&format!("function load {}", LIBRARY.replace("42", "7")));
    trib(&add).run().fails("New node already contains functions");
    assert_eq!(cluster[3].nodes().len(), 1);
    cluster[3].run("function flush");
    trib(&format!("add-node {} {}", cluster.entry(), cluster[3].address()))
        .run()
        .fails("swap the two addresses");
    trib(&add).run().succeeds();
    assert_eq!(cluster[3].get::<u8>("fcall answer 0"), 42);
}

#[test]
fn only_redis_cli_needs_a_healthy_cluster_to_add_a_node() {
    let (cluster, spare) = (Cluster::thirds(&quick(), &[]), quick().start());
    cluster.open_slot(1, 0, 1);
    let add = format!("add-node {} {}", spare.address(), cluster.entry());
    cli(&add).run().fails("fix");
    trib(&add).run().succeeds();
    assert_eq!(spare.nodes().len(), 4);
}

#[test]
fn orphans_are_spread_even_when_the_entry_node_is_the_one_that_leaves() {
    let extra = [Role::Master(""), Role::ReplicaOf(3), Role::ReplicaOf(3), Role::ReplicaOf(0)];
    let mut cluster =
        Cluster::thirds(&testbed::Setup::default().with("cluster-allow-replica-migration no"), &extra);
    cli(&format!("del-node {} dddd", cluster[3].address())).run().succeeds();
    let mut masters = [4, 5].map(|node| cluster[node].master().unwrap());
    masters.sort();
    assert_eq!(masters, [1, 2].map(Cluster::preset_id));
    cluster.servers.remove(3);
    cluster.assert_settled();
}

#[test]
fn dead_nodes_are_removed_unless_keys_depend_on_them() {
    let mut cluster = Cluster::replicated(&testbed::Setup::default().with("cluster-replica-no-failover yes"));
    let entry = cluster.entry();
    cluster[2].kill();
    cluster[3].kill();
    trib(&format!("del-node {entry} cccc")).run().fails("It still owns slots");
    trib(&format!("del-node {entry} ffff")).run().fails("only copy");
    cli(&format!("del-node {entry} {}", cluster[3].address()))
        .run()
        .exits(0)
        .says("was not told")
        .says("still knows the removed node");
    assert!([0, 1, 4, 5].iter().all(|&node| cluster[node].nodes().len() == 5));
}

#[test]
fn a_slotless_master_with_keys_is_not_removed() {
    let cluster = Cluster::thirds(&testbed::Setup::default(), &[Role::Master("")]);
    let remove = || cli(&format!("del-node {} dddd", cluster.entry())).run();
    cluster.strand(3, 5, "k", 1, "v");
    remove().fails("--cluster-search-multiple-owners");
    cluster.open_slot(5, 0, 3);
    remove().fails("Slots are being moved to it");
    reshard(&cluster, 0, 1, 1, "").run().fails("Please fix");
}
