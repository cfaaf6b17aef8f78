//! Moves whose target pauses, while a client deletes the keys that are on their way.

use std::time::Duration;

use redis::Value;
use testbed::{Cluster, Connection, Running, Signal, eventually, key_in};

use crate::support::{document, reshard};

const KEYS: usize = 200;

fn names() -> Vec<String> {
    (0..KEYS).map(|number| key_in(0, format!("k{number}"))).collect()
}

/// Pauses the target while a MIGRATE is under way, and sends the source a DEL for each key of the slot.
fn delete_during_a_pause(cluster: &Cluster, options: &str) -> (Running, Connection) {
    cluster[0].put(0, "k", KEYS, "v");
    let running = reshard(cluster, 0, 1, 1, &format!("--max-keys-per-second 60 {options}")).spawn();
    eventually("keys arrive", || cluster[1].key_count() > 0);
    let (mut probe, mut client) = (cluster[0].connect(), cluster[0].connect());
    probe.set_timeout(Duration::from_millis(600));
    cluster[1].signal(Signal::STOP);
    eventually("the source waits inside MIGRATE", || redis::cmd("PING").exec(&mut probe).is_err());
    let mut deletions = redis::pipe();
    names().iter().for_each(|name| _ = deletions.del(name));
    client.send(&deletions.get_packed_pipeline()).unwrap();
    (running, client)
}

/// The keys whose deletion the source has acknowledged. It redirects the others.
fn deleted(client: &mut Connection) -> Vec<String> {
    let deleted = Vec::from_iter(names().into_iter().filter(|_| client.receive().unwrap() == Value::Int(1)));
    assert!(!deleted.is_empty());
    deleted
}

fn on_target(cluster: &Cluster, keys: &[String]) -> Vec<String> {
    keys.iter().filter(|key| cluster[1].get(&format!("exists {key}"))).cloned().collect()
}

#[test]
fn the_source_waits_out_a_pause_of_more_than_half_the_node_timeout() {
    let cluster = Cluster::standard();
    let (running, mut client) = delete_during_a_pause(&cluster, "");
    std::thread::sleep(Duration::from_secs(9));
    cluster[1].signal(Signal::CONT);
    let deleted = deleted(&mut client);
    running.finish().succeeds();
    assert_eq!(cluster[1].key_count(), KEYS - deleted.len());
    assert_eq!(cluster[0].field("info errorstats", "errorstat_IOERR"), "");
}

#[test]
fn every_server_keeps_deleted_keys_deleted_after_migrate_has_given_up() {
    let cluster = Cluster::standard();
    let (running, mut client) = delete_during_a_pause(&cluster, "--timeout 1500");
    let deleted = deleted(&mut client);
    cluster[1].signal(Signal::CONT);
    running.finish().succeeds();
    assert_eq!(on_target(&cluster, &deleted), [""; 0]);
    assert_eq!(cluster[1].key_count(), KEYS - deleted.len());
}

#[test]
fn a_key_that_a_client_may_have_written_again_is_kept_and_named() {
    let cluster = Cluster::standard();
    let (mut running, mut client) = delete_during_a_pause(&cluster, "--timeout 1500 --json");
    let deleted = deleted(&mut client);
    running.signal(Signal::STOP);
    cluster[1].signal(Signal::CONT);
    deleted.iter().for_each(|key| cluster[1].run(&format!("asking ; set {key} v")));
    running.signal(Signal::CONT);

    let document = document(&running.finish());
    assert_eq!(document["error"]["code"], "keys-in-doubt");
    let named: Vec<String> = serde_json::from_value(document["result"]["keys_in_doubt"].clone()).unwrap();
    assert!(!named.is_empty() && named.iter().all(|key| deleted.contains(key)), "{named:?}");
    cluster.assert_settled();
    assert_eq!(cluster[1].key_count(), KEYS);
}

#[test]
fn a_client_that_deletes_one_late_key_itself_does_not_keep_the_others_from_being_deleted() {
    let cluster = Cluster::standard();
    let (mut running, mut client) = delete_during_a_pause(&cluster, "--timeout 1500");
    let deleted = deleted(&mut client);
    running.signal(Signal::STOP);
    cluster[1].signal(Signal::CONT);
    let late = || {
        let on_target: Vec<String> = cluster[1].get(&format!("cluster getkeysinslot 0 {KEYS}"));
        Vec::from_iter(on_target.into_iter().filter(|key| deleted.contains(key)))
    };
    eventually("the late keys arrive", || late().len() > 1);

    // Writes that are held back run in order, so the client's comes between our WATCH and our EXEC.
    let held = |clients: &str| cluster[1].field("info clients", "blocked_clients") == clients;
    cluster[1].run("client pause 100000 write");
    let mut rival = cluster[1].connect();
    rival.send(&redis::pipe().cmd("ASKING").del(&late()[0]).get_packed_pipeline()).unwrap();
    eventually("the client waits", || held("1"));
    running.signal(Signal::CONT);
    eventually("our deletion waits", || held("2"));
    cluster[1].run("client unpause");

    running.finish().succeeds();
    assert_eq!(late(), [""; 0]);
}
