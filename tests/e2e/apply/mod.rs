//! `apply`.

mod lost_data;
mod random;
mod refusals;

use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use serde_json::json;
use socket2::{Domain, Socket, Type};
use testbed::{Cluster, Outcome, Port, Role, Server, Setup, Signal, Workload, eventually};

use crate::support::{
    LIBRARY, THREE_HOSTS, await_failure, document, json, move_to_other_hosts, pod, quick, spread_slots, trib,
    with_hosts_file,
};

const KEYS: usize = 3000;

fn apply(cluster: &Cluster, options: &str) -> Outcome {
    trib(&format!("apply {} --yes {options}", cluster.addresses())).run()
}

fn filled(cluster: Cluster) -> Cluster {
    cluster.fill(KEYS, 10);
    cluster.await_replication();
    cluster
}

/// The servers are one healthy cluster of that shape, and another run has nothing to do.
#[track_caller]
fn assert_shape(cluster: &Cluster, replicas: usize) {
    cluster.assert_settled();
    assert_eq!(cluster[0].nodes().len(), cluster.servers.len());
    assert_eq!(cluster.masters().count(), cluster.servers.len() / (replicas + 1));
    for master in cluster.masters() {
        let followers = cluster.servers.iter().filter(|server| server.master() == Some(master.id()));
        let linked =
            followers.filter(|replica| replica.field("info replication", "master_link_status") == "up");
        assert!(linked.count() >= replicas && !master.slots().is_empty(), "{:?}", master.nodes());
    }
    // Without --yes, a plan would be declined.
    let again = json(&format!("apply {} --replicas {replicas} --prune", cluster.addresses()));
    assert_eq!(
        [&again["ok"], &again["result"]["changed"], &again["result"]["plan"]],
        [&json!(true), &json!(false), &json!([])],
        "{again:#}"
    );
}

#[track_caller]
fn assert_even(cluster: &Cluster) {
    let counts = Vec::from_iter(cluster.masters().map(|master| master.owned_slots().len()));
    assert!(counts.iter().all(|count| count.abs_diff(16384 / counts.len()) <= 16), "{counts:?}");
}

#[test]
fn every_server_is_made_grown_reshaped_and_pruned_under_a_writer() {
    let mut cluster = Cluster::of(Setup::default().with("cluster-node-timeout 5000").start_many(8));
    let spares = cluster.servers.split_off(6);
    assert_eq!(document(&apply(&cluster, "--replicas 1 --json"))["result"]["changed"], true);
    assert_shape(&cluster, 1);
    cluster.fill(KEYS, 10);
    cluster.servers.extend(spares);
    let workload = Workload::on_few_keys(&cluster, &spread_slots());

    apply(&cluster, "").succeeds().says("4 master(s) with 1 replica(s) each");
    assert_shape(&cluster, 1);
    assert_even(&cluster);
    // A master, a replica of another, and so two more masters from among the replicas.
    let gone = Cluster::of(vec![cluster.servers.remove(6), cluster.servers.remove(4)]);
    let former_ids = Vec::from_iter(gone.servers.iter().map(Server::id));

    apply(&cluster, "--replicas 0 --prune").succeeds();
    assert_shape(&cluster, 0);
    assert_even(&cluster);
    assert!(gone.servers.iter().all(|server| (server.nodes().len(), server.key_count()) == (1, 0)));
    // The removed nodes come back at once: they have new IDs, which no node has banned.
    assert!(gone.servers.iter().all(|server| !former_ids.contains(&server.id())));
    cluster.servers.extend(gone.servers);
    apply(&cluster, "--replicas 1").succeeds();
    assert_shape(&cluster, 1);

    workload.stop().assert_nothing_lost(&cluster);
    cluster.assert_values(KEYS, 10);
}

#[test]
fn it_waits_for_nodes_that_are_starting_and_for_another_run_and_spreads_the_shards() {
    let prepare = |(host, _): (u8, Role)| quick().on(&format!("127.0.0.{host}")).prepare(Port::reserve());
    let mut cluster = Cluster::of(THREE_HOSTS.map(prepare).into());
    let start = || trib(&format!("apply {} --replicas 1 --yes", cluster.addresses())).spawn();
    let mut runs = [start(), start()];
    runs.iter_mut().for_each(|run| run.await_output("Waiting up to"));
    cluster.servers.iter_mut().for_each(Server::start);
    let creators = runs.into_iter().map(|run| run.finish().succeeds());
    assert_eq!(creators.filter(|outcome| outcome.stdout.contains("Give slots")).count(), 1);
    assert_shape(&cluster, 1);
    trib(&format!("doctor {} --ignore no-persistence", cluster.entry())).run().succeeds().says("No findings");
}

#[test]
fn it_leaves_roles_slots_and_unlisted_nodes_as_they_are() {
    let cluster = Cluster::replicated(&Setup::default());
    let entry = cluster.entry();
    trib(&format!("rebalance {entry} --weight aaaa=0.01")).run().succeeds();
    trib(&format!("failover {entry} eeee --yes")).run().succeeds();
    let before = cluster.slot_counts();
    assert_shape(&cluster, 1);
    trib(&format!("apply {entry}")).run().succeeds().says("stay without --prune").says("Nothing was changed");
    assert_eq!((cluster.slot_counts(), cluster[0].nodes().len()), (before, 6));
}

#[test]
fn a_new_master_gets_its_whole_share_and_the_functions_after_a_signal_a_kill_and_a_failover() {
    let mut cluster = Cluster::replicated(&Setup::default());
    cluster.fill(KEYS, 10);
    cluster.masters().for_each(|master| master.run(&format!("function load {LIBRARY}")));
    cluster.servers.extend(Setup::default().start_many(2));
    let simulated = json(&format!("apply {} --simulate", cluster.addresses()));
    assert_eq!((&simulated["result"]["changed"], cluster[6].nodes().len()), (&json!(true), 1));
    assert_eq!(json(&format!("apply {}", cluster.addresses()))["result"]["changed"], false);

    for signal in [Signal::INT, Signal::KILL] {
        let goal = cluster[6].key_count() + 20;
        let mut run = trib(&format!("apply {} --yes --max-keys-per-second 60", cluster.addresses())).spawn();
        eventually("keys arrive", || cluster[6].key_count() > goal);
        run.signal(signal);
        let outcome = run.finish();
        if signal == Signal::INT {
            outcome.fails("run the same apply again").says("No slot is left open");
            cluster.assert_settled();
        }
    }
    trib(&format!("fix {}", cluster.entry())).run().succeeds();
    assert!(cluster.slot_counts()[6] < 4000);
    trib(&format!("failover {} {} --yes", cluster.entry(), cluster[6].address())).run().succeeds();
    apply(&cluster, "").succeeds();
    assert_shape(&cluster, 1);
    assert_even(&cluster);
    cluster.assert_filled(KEYS, 10);
    cluster.masters().for_each(|master| assert_eq!(master.get::<u8>("fcall answer 0"), 42));
}

#[test]
fn moved_nodes_are_rejoined_and_an_empty_master_does_not_empty_its_replica() {
    let mut cluster = Cluster::on_hosts(&quick(), &THREE_HOSTS);
    cluster.fill(KEYS, 10);
    cluster.open_slot(7, 0, 1);
    cluster.save();
    std::fs::remove_file(cluster[2].directory().join("dump.rdb")).unwrap();
    move_to_other_hosts(&mut cluster);
    cluster.servers.iter_mut().for_each(Server::start);
    apply(&cluster, "--simulate").succeeds().says("correct the addresses").says("has come back empty");
    apply(&cluster, "").succeeds();
    assert_shape(&cluster, 1);
    cluster.assert_filled(KEYS, 10);
}

/// A listener whose queue is full, so that the kernel drops each attempt to connect.
fn swallow_packets(address: SocketAddr) -> (Socket, TcpStream) {
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    listener.set_reuse_address(true).unwrap();
    listener.bind(&address.into()).unwrap();
    listener.listen(0).unwrap();
    (listener, TcpStream::connect(address).unwrap())
}

/// Restarts the nodes at new addresses. Until the node timeout, a link to an old one looks like any other.
fn move_and_swallow_packets(cluster: &mut Cluster) -> Vec<(Socket, TcpStream)> {
    // A ping that was open when nodes.conf was written would give the old address away.
    eventually("no ping is open", || {
        cluster.servers.iter().all(|server| server.nodes().iter().all(|line| line[4] == "0"))
    });
    cluster.servers.iter().for_each(|server| server.run("cluster saveconfig"));
    let bus = |server: &Server| SocketAddr::new(server.setup.host.parse().unwrap(), server.port.bus());
    let old = Vec::from_iter(cluster.servers.iter().map(bus));
    move_to_other_hosts(cluster);
    let silent = old.into_iter().map(swallow_packets).collect();
    cluster.servers.iter_mut().for_each(Server::spawn);
    cluster.servers.iter().for_each(Server::await_start);
    silent
}

#[test]
fn every_server_is_rejoined_at_once_though_the_old_addresses_swallow_packets() {
    let mut cluster = filled(Cluster::on_hosts(&Setup::default(), &THREE_HOSTS));
    cluster.save();
    let _silent = move_and_swallow_packets(&mut cluster);
    apply(&cluster, "").succeeds().says("correct the addresses");
    assert_shape(&cluster, 1);
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn an_empty_master_does_not_empty_its_replica_where_the_old_addresses_swallow_packets() {
    let mut cluster = filled(Cluster::on_hosts(&Setup::default(), &THREE_HOSTS));
    cluster.save();
    std::fs::remove_file(cluster[2].directory().join("dump.rdb")).unwrap();
    let _silent = move_and_swallow_packets(&mut cluster);
    apply(&cluster, "").succeeds().says("correct the addresses").says("has come back empty");
    assert_shape(&cluster, 1);
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn an_interrupted_creation_is_finished_in_any_order_of_the_addresses() {
    let cluster = Cluster::of(quick().start_many(6));
    cluster[5].run("cluster addslotsrange 0 5460");
    cluster[3].run(&format!(
        "cluster addslotsrange 10923 16383 ; cluster meet 127.0.0.1 {}",
        cluster[1].port.number
    ));
    apply(&cluster, "--replicas 1").succeeds();
    assert_shape(&cluster, 1);
    assert_even(&cluster);
}

#[test]
fn a_node_that_is_down_is_awaited_if_listed_and_costs_no_master_if_not() {
    let mut cluster = Cluster::start(
        &quick(),
        &[
            Role::Master("0-4095"),
            Role::Master("4096-8191"),
            Role::Master("8192-12287"),
            Role::Master("12288-16383"),
            Role::ReplicaOf(0),
            Role::ReplicaOf(1),
            Role::ReplicaOf(2),
            Role::ReplicaOf(3),
        ],
    );
    cluster.fill(KEYS, 10);
    cluster[7].kill();
    apply(&cluster, "--wait-timeout 1").fails("Nothing was changed").says(&cluster[7].address());
    await_failure(&cluster[0], 7);
    let mut lost = cluster.servers.remove(7);
    apply(&cluster, "--replicas 1").fails("has 0 of 1 replica(s)").omits("Moving");

    // It comes back without its files, as a new node at the old address.
    std::fs::remove_file(lost.directory().join("nodes.conf")).unwrap();
    lost.start();
    cluster.servers.push(lost);
    apply(&cluster, "--replicas 1").succeeds().says("stay without --prune").omits("Moving");
    apply(&cluster, "--replicas 1 --prune").succeeds().says("which is down").omits("Moving");
    assert_shape(&cluster, 1);
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn a_pruned_master_hands_over_to_its_replica_and_no_slot_moves() {
    let mut cluster = Cluster::replicated(&Setup::default());
    cluster.fill(KEYS, 10);
    let workload = Workload::start(&cluster, &spread_slots(), 1);
    let _pruned = std::mem::replace(&mut cluster[1], Setup::default().start());
    apply(&cluster, "--prune").succeeds().says("Fail over").omits("Moving");
    assert_shape(&cluster, 1);
    assert_eq!(cluster[1].master(), Some(cluster[4].id()));
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
fn every_server_forgets_the_nodes_that_a_killed_run_had_only_reset() {
    let mut cluster = Cluster::of(quick().start_many(7));
    apply(&cluster, "--replicas 1").succeeds();
    cluster.fill(KEYS, 10);
    for (replicas, left) in [(1, 6), (0, 5)] {
        // One whose master has the most replicas, so that no guard objects.
        let siblings =
            |node: &Server| cluster.servers.iter().filter(|it| it.master() == node.master()).count();
        let followers = (0..=left).filter(|&node| cluster[node].master().is_some());
        let position = followers.max_by_key(|&node| siblings(&cluster[node])).unwrap();
        let pruned = cluster.servers.remove(position);
        pruned.run("cluster reset hard");
        apply(&cluster, &format!("--replicas {replicas} --prune")).succeeds().says("which is down");
        assert_shape(&cluster, replicas);
        assert_eq!(pruned.nodes().len(), 1);
    }
    cluster.assert_values(KEYS, 10);
}

#[test]
#[ignore = "needs mount-namespaces"]
fn a_name_is_awaited_until_it_stands_for_all_nodes_in_a_namespace() {
    let (port, hosts) = (Port::reserve(), tempfile::NamedTempFile::new().unwrap());
    let cluster = Cluster::of((11..15).map(|host| pod(host, &port)).collect());
    // It only grows, so that no look finds it empty.
    let publish = |pods: &[Server]| {
        pods.iter().for_each(|it| writeln!(hosts.as_file(), "{} pods", it.setup.host).unwrap())
    };
    publish(&cluster.servers[..3]);
    let mut run =
        with_hosts_file(hosts.path(), &format!("apply pods:{} --nodes 4 --yes", port.number)).spawn();
    run.await_output("lead to 3 node(s), not to 4");
    publish(&cluster.servers[3..]);
    run.finish().succeeds();
    assert_shape(&cluster, 0);
}
