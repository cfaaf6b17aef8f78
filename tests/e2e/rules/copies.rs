//! Second copies: of a node, and of keys that clients have deleted since.

use std::fs;

use testbed::{Client, Cluster, PATIENCE, Port, Setup, eventually, numbered_key, slot_of};

use super::{BYTES, KEYS, filled, obey};
use crate::doctor::findings;
use crate::support::{await_failure, cli, quick, reshard, suggested, trib};

/// Deletes 200 keys of the lowest slots, and gives their names.
fn delete_keys(cluster: &Cluster) -> Vec<String> {
    let keys = Vec::from_iter((0..KEYS).map(numbered_key).filter(|key| slot_of(key) < 4000).take(200));
    let mut client = Client::new(cluster, PATIENCE);
    keys.iter().for_each(|key| assert_eq!(client.get::<usize>(&format!("del {key}")), 1));
    keys
}

fn served(cluster: &Cluster, keys: &[String]) -> usize {
    let mut client = Client::new(cluster, PATIENCE);
    keys.iter().map(|key| client.get::<usize>(&format!("exists {key}"))).sum()
}

/// The first master has given slots away, and has restarted from a file that still has their keys.
fn with_old_keys() -> (Cluster, Vec<String>) {
    let mut cluster = filled(Cluster::standard());
    cluster.save();
    reshard(&cluster, 0, 1, 4000, "").run().succeeds();
    let deleted = delete_keys(&cluster);
    cluster[0].kill();
    cluster[0].start();
    eventually("it serves", || cluster[0].field("cluster info", "cluster_state") == "ok");
    (cluster, deleted)
}

#[test]
fn every_server_that_restarts_from_an_old_file_brings_no_deleted_key_back() {
    let (cluster, deleted) = with_old_keys();
    // Newer servers drop those keys as they load.
    if cluster[0].slots().contains('[') {
        cli(&format!("fix {}", cluster.entry())).run().fails("--cluster-allow old-keys");
        trib(&format!("apply {} --yes", cluster.addresses())).run().fails("--discard-old-keys");
        trib(&findings(&cluster, "")["check-fails"]).run().succeeds().says("Discarded").omits("Moving");
    }
    trib(&format!("fix {} --search-multiple-owners", cluster.entry())).run().succeeds();
    cluster.assert_settled();
    assert_eq!(
        (served(&cluster, &deleted), cluster.masters().map(|it| it.key_count()).sum()),
        (0, KEYS - 200)
    );
}

#[test]
fn old_keys_are_served_again_for_an_operator_who_asks_for_that() {
    let (cluster, _) = with_old_keys();
    obey(&trib(&format!("fix {}", cluster.entry())).run().exits(1), "deleted ones too");
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn the_first_advice_for_a_replaced_master_that_has_lost_its_nodes_conf_is_to_discard_its_keys() {
    let mut cluster = filled(Cluster::replicated(&quick()));
    cluster.save();
    cluster[0].wipe(&["nodes.conf"]);
    await_failure(&cluster[1], 0);
    eventually("its replica takes over", || cluster[3].master().is_none());
    let (mut former, entry) = (cluster.servers.remove(0), cluster.entry());
    let deleted = delete_keys(&cluster);
    former.start();
    let add = format!("add-node {} {entry} --slave --master-id dddd", former.address());
    let refused = trib(&add).run().fails("brings back those that clients have deleted");
    assert!(suggested(&refused, "Hint:").ends_with("flushall"), "{}", refused.text());
    trib(&format!("apply {} {} --yes", cluster.addresses(), former.address())).run().fails("an old copy");
    obey(&refused, "Discard them");
    obey(&refused, "give up their slots");
    trib(&add).run().succeeds();
    assert_eq!(served(&cluster, &deleted), 0);
}

#[test]
fn two_servers_with_one_id_are_named_and_stop_every_change() {
    let cluster = filled(Cluster::replicated(&Setup::default()));
    let mut clone = Setup::default().prepare(Port::reserve());
    fs::copy(cluster[1].directory().join("nodes.conf"), clone.directory().join("nodes.conf")).unwrap();
    clone.start();
    eventually("a peer lists the clone", || {
        cluster[0].nodes().iter().any(|it| it[1].starts_with(&clone.address()))
    });
    let (entry, directory) = (cluster.entry(), clone.directory().display());
    for command in [
        format!("doctor {entry}"),
        format!("doctor {}", clone.address()),
        format!("ok-to-stop {entry} eeee"),
        format!("reshard {entry} --from aaaa --to bbbb --slots 10"),
        format!("del-node {entry} eeee"),
        format!("backup {entry} {directory}"),
        format!("rejoin {} {}", cluster.addresses(), clone.address()),
    ] {
        let outcome = trib(&format!("{command} --yes --force --wait-timeout 2")).run();
        outcome.fails("two servers with one ID").says(&clone.address()).says(&cluster[1].address());
    }
    assert_eq!(cluster[0].slots(), "0-5460");
}
