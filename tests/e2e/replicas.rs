//! `spread-replicas`, and zones in `create` and `add-node`.

use std::sync::atomic::{AtomicBool, Ordering};

use testbed::{Cluster, Flavour, Outcome, Role, Server, Setup, THIRDS};

use crate::support::{json, quick, trib};

/// Masters on 127.0.0.1 to .3, and replicas as (host, master).
fn cluster_with(setup: &Setup, replicas: &[(u8, usize)]) -> Cluster {
    let replicas = replicas.iter().map(|&(host, master)| (host, Role::ReplicaOf(master)));
    Cluster::on_hosts(setup, &(1..).zip(THIRDS).chain(replicas).collect::<Vec<_>>())
}

fn spread(cluster: &Cluster, options: &str) -> Outcome {
    trib(&format!("spread-replicas {} --yes {options}", cluster.entry())).run()
}

/// The hosts' last numbers, for each replica and its master.
fn pairs(cluster: &Cluster) -> Vec<(u8, u8)> {
    let host = |server: &Server| server.setup.host.rsplit('.').next().unwrap().parse().unwrap();
    let pair = |replica: &Server| {
        let id = replica.master()?;
        Some((host(replica), host(cluster.servers.iter().find(|master| master.id() == id)?)))
    };
    cluster.servers.iter().filter_map(pair).collect()
}

#[test]
fn counts_are_evened_out_with_the_fewest_resyncs() {
    let cluster = cluster_with(&Setup::default(), &[(1, 0), (2, 0), (1, 1)]);
    cluster.fill(3000, 10);
    trib(&format!("spread-replicas {}", cluster.entry())).run().fails("1 resync(s)");
    spread(&cluster, "").succeeds();
    assert_eq!(pairs(&cluster), [(1, 3), (2, 1), (1, 2)]);
    assert_eq!(cluster[3].key_count(), cluster[2].key_count());
    cluster.assert_settled();
    spread(&cluster, "").succeeds().omits("resync");
}

#[test]
fn no_master_is_left_without_a_synced_replica_meanwhile() {
    let cluster = cluster_with(&Setup::default(), &[(1, 0), (2, 1), (3, 2), (3, 2)]);
    // A master then takes up to a second to notice that a sync is over, and to start sending writes.
    cluster.masters().for_each(|master| master.run("config set hz 1"));
    let is_done = AtomicBool::new(false);
    let is_covered = |master: &Server| master.get::<String>("info replication").contains("state=online");
    testbed::eventually("each master has an online replica", || cluster.masters().all(is_covered));
    let outcome = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                assert!(cluster.servers[..3].iter().all(is_covered));
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let outcome = spread(&cluster, "");
        is_done.store(true, Ordering::Relaxed);
        outcome
    });
    outcome.succeeds();
    assert!(pairs(&cluster).iter().all(|(replica, master)| replica != master));
}

#[test]
fn a_swap_without_a_spare_needs_force() {
    let cluster = cluster_with(&Setup::default(), &[(1, 0), (2, 1), (1, 2)]);
    spread(&cluster, "").fails("no spare to stand in");
    assert_eq!(pairs(&cluster), [(1, 1), (2, 2), (1, 3)]);
    spread(&cluster, "--force").succeeds().says("will be without a synced replica");
    assert_eq!(pairs(&cluster), [(1, 2), (2, 1), (1, 3)]);
}

const ZONES: &str = "--zone 127.0.0.1=a,127.0.0.2=a --zone 127.0.0.3=b,127.0.0.4=b";

#[test]
fn given_zones_decide_where_hosts_do_not() {
    let cluster = cluster_with(&Setup::default(), &[(2, 0), (4, 1), (1, 2), (4, 0), (4, 2)]);
    spread(&cluster, "").succeeds().omits("resync");
    spread(&cluster, "--zone 127.0.0.7=c").fails("No node is on host");
    spread(&cluster, ZONES).succeeds();
    assert!(pairs(&cluster).iter().all(|&(replica, master)| (replica <= 2) != (master <= 2)));
}

fn create_and_add_apart(setup: impl Fn(u8) -> Setup, options: &str) {
    let start = |host: u8| setup(host).on(&format!("127.0.0.{host}")).start();
    let mut cluster = Cluster::of([1, 2, 3, 4, 3, 1].map(start).into());
    trib(&format!("create {} --replicas 1 --yes {options}", cluster.addresses())).run().succeeds();
    cluster.servers.push(start(2));
    trib(&format!("add-node --slave {} {} {options}", cluster[6].address(), cluster.entry()))
        .run()
        .succeeds();
    let pairs = pairs(&cluster);
    assert!(
        pairs.len() == 4 && pairs.iter().all(|&(replica, master)| (replica <= 2) != (master <= 2)),
        "{pairs:?}"
    );
}

#[test]
fn create_and_add_node_honour_given_zones() {
    create_and_add_apart(|_| quick(), ZONES);
}

#[test]
#[ignore = "needs valkey-9.1"]
fn valkeys_availability_zone_needs_no_option() {
    let valkey = Setup::of(Flavour::named("valkey-9.1")).with("cluster-node-timeout 3000");
    create_and_add_apart(
        |host| valkey.clone().with(format!("availability-zone {}", if host <= 2 { "a" } else { "b" })),
        "",
    );
    let cluster = cluster_with(&valkey.with("availability-zone east"), &[]);
    assert_eq!(json(&format!("doctor {}", cluster.entry()))["result"]["vitals"][0]["zone"], "east");
}
