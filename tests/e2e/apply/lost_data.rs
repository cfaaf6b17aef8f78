//! A master has lost its files, and only its replica still has the keys.

use std::fs;

use tempfile::TempDir;
use testbed::{Cluster, Server, Setup, eventually, key_in};

use super::{KEYS, apply, assert_shape, filled};
use crate::doctor::findings;
use crate::support::{THREE_HOSTS, move_to_other_hosts, quick, suggested, trib};

/// The first master has restarted empty, and its replica cannot log in to it.
fn with_empty_master() -> Cluster {
    let mut cluster = filled(Cluster::replicated(&Setup::default()));
    cluster[3].run("config set masterauth wrong");
    cluster[0].kill();
    fs::remove_file(cluster[0].directory().join("dump.rdb")).ok();
    cluster[0].start();
    eventually("it serves", || cluster[0].field("cluster info", "cluster_state") == "ok");
    cluster
}

#[test]
fn the_replica_of_an_empty_master_is_promoted_by_apply_and_by_doctors_advice() {
    let cluster = with_empty_master();
    trib(&findings(&cluster, "")["replication-broken"]).input("yes\n").run().succeeds();
    cluster.assert_filled(KEYS, 10);

    let cluster = with_empty_master();
    apply(&cluster, "--simulate").succeeds().says("has come back empty");
    apply(&cluster, "").succeeds();
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn no_command_drops_that_replicas_keys_once_clients_have_refilled_its_master() {
    let (cluster, directory) = (with_empty_master(), TempDir::new().unwrap());
    cluster[0].put(7, "new", KEYS, "v");
    let entry = cluster.entry();
    for command in [
        format!("ok-to-stop {entry} dddd"),
        format!("del-node {entry} dddd"),
        format!("rolling-restart {entry} --exec false"),
        format!("apply {}", cluster.addresses()),
        format!("apply {} --replicas 0", cluster.addresses()),
    ] {
        trib(&format!("{command} --yes --wait-timeout 1")).run().fails("may hold the only copy");
    }

    let file = directory.path().join("saved.rdb");
    fs::remove_file(cluster[3].directory().join("dump.rdb")).ok();
    trib(&findings(&cluster, "")["replication-broken"]).run().succeeds();
    eventually("it has saved", || fs::copy(cluster[3].directory().join("dump.rdb"), &file).is_ok());
    trib(&format!("import {entry} --from-file {} --skip-existing --yes", file.display())).run().exits(0);
    cluster.assert_values(KEYS, 10);
    assert_eq!(cluster[0].get::<String>(&format!("get {}", key_in(7, "new0"))), "v");
}

#[test]
fn a_replica_is_promoted_before_it_copies_a_new_server_at_its_masters_address() {
    let mut cluster = filled(Cluster::replicated(&Setup::default()));
    cluster[1].wipe(&["nodes.conf", "dump.rdb"]);
    cluster[1].configure("repl-diskless-sync-delay 600");
    cluster[1].start();
    trib(&format!("doctor {}", cluster.entry())).run().fails("stop that one now");
    apply(&cluster, "--replicas 1 --prune").succeeds().says("before it copies");
    assert_shape(&cluster, 1);
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn the_advice_leads_on_when_all_nodes_have_moved_and_a_master_has_lost_its_files() {
    let mut cluster = filled(Cluster::on_hosts(&quick(), &THREE_HOSTS));
    cluster.save();
    move_to_other_hosts(&mut cluster);
    cluster[1].wipe(&["nodes.conf", "dump.rdb"]);
    cluster.servers.iter_mut().for_each(Server::start);
    let refused = apply(&cluster, "--replicas 1 --prune").fails("not reshaped without it");
    trib(&suggested(&refused, "gone for good")).input("yes\n").run().succeeds();
    apply(&cluster, "--replicas 1 --prune").succeeds();
    assert_shape(&cluster, 1);
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn a_node_that_has_lost_only_its_nodes_conf_is_saved_emptied_and_joined() {
    let (mut cluster, backups) = (filled(Cluster::replicated(&quick())), TempDir::new().unwrap());
    cluster.save();
    cluster[4].wipe(&["nodes.conf"]);
    cluster[4].start();
    let refused = apply(&cluster, "--replicas 1 --prune").fails("may have lost its nodes.conf");
    trib(&suggested(&refused, "save them with").replace("DIR", backups.path().to_str().unwrap())).run();
    assert!(crate::support::file_names(backups.path()).iter().any(|name| name.ends_with(".rdb")));
    cluster[4].run("flushall ; cluster reset");
    apply(&cluster, "--replicas 1 --prune").succeeds();
    assert_shape(&cluster, 1);
    cluster.assert_filled(KEYS, 10);
}
