//! `create`.

use testbed::{Cluster, Port, Setup};

use crate::support::{cli, quick, trib};

#[test]
fn every_server_serves_agrees_and_has_its_own_epoch_when_create_returns() {
    let cluster = Cluster::of(quick().start_many(6));
    trib(&format!("create --replicas 1 {} --yes", cluster.addresses())).run().succeeds();
    cluster.assert_settled();
    assert!(cluster.servers.iter().all(|server| server.field("cluster info", "cluster_state") == "ok"));
    assert_eq!([0, 1, 2].map(|node| cluster[node].slots()), ["0-5460", "5461-10922", "10923-16383"]);
    assert_eq!([0, 1, 2].map(|node| cluster[node].own_line().swap_remove(6)), ["1", "2", "3"]);
    assert_eq!(
        [4, 5, 3].map(|node| cluster[node].master().unwrap()),
        [0, 1, 2].map(|node| cluster[node].id())
    );
    cli(&format!("create --replicas 1 {} --yes", cluster.addresses()))
        .run()
        .fails("is not empty")
        .says("already part");
}

#[test]
fn replicas_are_kept_from_their_masters_hosts() {
    let hosts = [1, 2, 1, 2, 3, 3, 3, 3];
    let cluster =
        Cluster::of(hosts.iter().map(|host| quick().on(&format!("127.0.0.{host}")).start()).collect());
    cli(&format!("create {} --cluster-replicas 1 --cluster-yes", cluster.addresses())).run().succeeds();
    cluster.assert_settled();
    for (replica, master) in cluster.servers.iter().filter_map(|server| Some((server, server.master()?))) {
        assert_ne!(
            cluster.servers.iter().find(|server| server.id() == master).unwrap().setup.host,
            replica.setup.host
        );
    }
}

#[test]
fn host_names_and_other_bus_ports_work() {
    let buses: Vec<Port> = (0..3).map(|_| Port::reserve()).collect();
    let cluster = Cluster::of(
        buses.iter().map(|bus| quick().with(format!("cluster-port {}", bus.number)).start()).collect(),
    );
    trib(&format!("create {} --yes", cluster.addresses().replace("127.0.0.1", "localhost"))).run().succeeds();
    cluster.assert_settled();
}

#[test]
fn no_node_changes_unless_all_are_fit() {
    let cluster = Cluster::of(Setup::default().with("cluster-require-full-coverage no").start_many(3));
    let (entry, second, third) = (cluster.entry(), cluster[1].address(), cluster[2].address());
    let create = |last: &str| trib(&format!("create {entry} {second} {last} --yes")).run();
    create(&entry.replace("127.0.0.1", "localhost")).fails("are the same node");
    create(&Setup::default().standalone().start().address()).fails("not configured as a cluster node");
    cluster[2].run("cluster addslots 3300");
    create(&third).fails("is not empty").says("owns 1 slot(s)").says("CLUSTER RESET");
    testbed::eventually("it takes a key", || cluster[2].try_run("set b 1").is_ok());
    cluster[2].run("cluster delslots 3300");
    create(&third).fails("is not empty").says("holds 1 key(s)").says("FLUSHALL");
    cluster[2].run("flushall");
    trib(&format!("create {} --dry-run", cluster.addresses())).run().succeeds();
    trib(&format!("create {}", cluster.addresses())).input("yesterday\n").run().exits(1);
    assert!(cluster.servers.iter().all(|server| server.nodes().len() == 1 && server.slots().is_empty()));
}

#[test]
fn valkey_cli_asks_before_making_fewer_than_three_masters() {
    let cluster = Cluster::of(quick().start_many(1));
    let create =
        |options: &str| cli(&format!("create {} {options}", cluster.addresses())).named("valkey-cli");
    create("").input("no\n").run().fails("Are you sure?");
    create("--cluster-yes").run().succeeds().says("Primary[0] -> Slots 0 - 16383");
    cluster.assert_settled();
}
