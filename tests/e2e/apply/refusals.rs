//! What `apply` will not do, and that its advice then leads on.

use tempfile::TempDir;
use testbed::{Cluster, Role, Setup};

use super::{KEYS, apply, assert_shape};
use crate::support::{await_failure, quick, restricted, suggested, trib};

#[test]
fn two_clusters_are_never_merged_and_a_new_nodes_keys_never_discarded() {
    let (cluster, backups) = (Cluster::standard(), TempDir::new().unwrap());
    let other = Cluster::of(quick().start_many(3));
    apply(&other, "").succeeds();
    for options in ["", "--prune", "--force"] {
        apply(&cluster, &format!("{} {options}", other.addresses())).fails("different clusters");
        apply(&other, &format!("{} {options}", cluster.entry())).fails("different clusters");
    }
    other.fill(100, 10);
    let import = suggested(&apply(&cluster, &other.addresses()), "bring the other's keys");
    trib(&import).run().succeeds();
    cluster.assert_filled(100, 10);

    let used = Setup::default().start();
    used.run("cluster addslotsrange 0 16383");
    testbed::eventually("it serves", || used.try_run("set kept 1").is_ok());
    used.run("cluster delslotsrange 0 16383");
    let refused = apply(&cluster, &format!("{} --force", used.address())).fails("holds 1 key(s)");
    trib(&suggested(&refused, "save them with").replace("DIR", backups.path().to_str().unwrap()))
        .run()
        .says(".rdb");
    assert_eq!((used.key_count(), cluster[0].nodes().len(), other[0].nodes().len()), (1, 3, 3));
}

#[test]
fn slots_without_an_owner_or_a_live_master_are_left_to_the_operator() {
    let mut cluster = Cluster::thirds(&quick(), &[]);
    cluster.fill(KEYS, 10);
    cluster.uncover("7");
    let refused = apply(&cluster, "--force").fails("1 slot(s) have no owner");
    trib(&suggested(&refused, "yours to decide")).endless_yes().run().succeeds();
    assert_shape(&cluster, 0);

    cluster[2].kill();
    await_failure(&cluster[0], 2);
    let spare = quick().start();
    let listed = format!("{} {} {}", cluster[0].address(), cluster[1].address(), spare.address());
    trib(&format!("apply {listed} --prune --yes --force")).run().fails("is down").says("doctor");
    assert_eq!((spare.nodes().len(), cluster[0].nodes().len()), (1, 3));
}

#[test]
fn what_would_fail_half_way_is_refused_before_any_change() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0)]);
    let spares = Cluster::of(Setup::default().start_many(2));
    cluster.fill(KEYS, 1000);
    let run = |options: &str| apply(&cluster, &format!("{} {options}", spares.addresses()));
    run("").fails("--replicas N");
    run("--replicas 2").fails("fewer than 3 masters");
    run("--replicas 1 --nodes 5").fails("lead to 6 node(s), not to 5");
    run("--replicas 1 --nodes 7 --wait-timeout 1").fails("Nothing was changed");
    let login = restricted(cluster.servers.iter().chain(&spares.servers), "-cluster|replicate");
    run(&format!("--replicas 1 {login}")).fails("cluster|replicate");
    let login = restricted(cluster.servers.iter().chain(&spares.servers), "-migrate");
    apply(&cluster, &format!("--replicas 0 {login}")).fails("migrate");
    spares[0].run("config set masterauth wrong");
    run("--replicas 1").fails("has no masterauth that");
    spares[0].run("config set masterauth '' maxmemory 1");
    trib(&format!("apply {} {} --replicas 0 --yes", cluster[0].address(), spares.addresses()))
        .run()
        .fails("--prune");
    let masters = Vec::from_iter(cluster.masters().map(|master| master.address())).join(" ");
    trib(&format!("apply {masters} {} --replicas 0 --prune --yes", spares.addresses()))
        .run()
        .fails("maxmemory");
    cluster[0].run("config set min-replicas-to-write 1");
    trib(&format!("apply {masters} --replicas 0 --prune --yes")).run().fails("--allow min-replicas");
    let picky = Cluster::of(Setup::default().with("min-replicas-to-write 1").start_many(3));
    apply(&picky, "").fails("--allow min-replicas");
    assert_eq!(cluster[3].master(), Some(cluster[0].id()));
    assert_eq!((cluster[0].nodes().len(), spares[0].nodes().len(), spares[1].nodes().len()), (4, 1, 1));
}
