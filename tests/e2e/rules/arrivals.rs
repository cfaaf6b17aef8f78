//! Keys that a move would damage, and keys that do not arrive.

use testbed::{Cluster, Flavour, Role, Setup, THIRDS, Workload, eventually, key_in};

use super::{BYTES, KEYS, filled};
use crate::support::{calls, reshard, trib};

#[test]
fn a_replica_that_drops_the_moved_keys_without_a_word_stops_the_move_at_its_first_window() {
    let deaf = Setup::default().with("rename-command RESTORE-ASKING \"\"\nrename-command RESTORE \"\"");
    let masters = THIRDS.map(|role| (Setup::default(), role));
    let cluster = filled(Cluster::of_setups(&[&masters[..], &[(deaf, Role::ReplicaOf(1))]].concat()));
    reshard(&cluster, 0, 1, 4000, "").run().fails(&format!("are missing on {}", cluster[3].address()));
    assert_eq!(cluster[0].owned_slots().len(), 5461 - 64);
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn keys_that_vanish_from_the_target_stop_the_move() {
    let cluster = Cluster::standard();
    cluster[0].put(0, "k", 400, "v");
    cluster[0].put(1, "k", 400, "v");
    let run = reshard(&cluster, 0, 1, 2, "--max-keys-per-second 100").spawn();
    eventually("keys have arrived", || cluster[1].key_count() > 20);
    cluster[1].run("flushall");
    run.finish().fails(&format!("are missing on {}", cluster[1].address()));
    assert_eq!(cluster[0].key_count(), 400);
}

#[test]
fn every_server_moves_keys_that_expire_or_are_deleted_meanwhile_without_an_alarm() {
    let cluster = Cluster::replicated(&Setup::default());
    let mut expiring = redis::pipe();
    for number in 0..20_000 {
        expiring.cmd("SET").arg(key_in(number % 2000, number)).arg("v").arg("PX").arg(200 + number % 1999);
    }
    expiring.exec(&mut cluster[0].connect()).unwrap();
    (0..200).for_each(|slot| cluster[0].put(slot * 10, "doomed", 1, "v"));
    let mut client = testbed::Client::new(&cluster, testbed::PATIENCE);
    for round in 0..4 {
        let run = reshard(&cluster, 0, 1, 500, "").spawn();
        (round * 50..round * 50 + 50)
            .for_each(|slot| client.get(&format!("del {}", key_in(slot * 10, "doomed0"))));
        run.finish().succeeds();
    }
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_source_with_several_databases_moves_key_by_key() {
    let cluster =
        filled(Cluster::replicated(&Setup::of(Flavour::named("valkey-9.1")).with("cluster-databases 4")));
    (0..50).for_each(|slot| cluster[0].run(&format!("select 1 ; set {} v", key_in(slot, "other"))));
    cluster[0].run("config set rdb-key-save-delay 2000");
    let workload = Workload::on_few_keys(&cluster, &Vec::from_iter(0..50));
    reshard(&cluster, 0, 1, 1000, "--engine atomic").run().fails("several databases");
    reshard(&cluster, 0, 1, 1000, "").run().succeeds();
    workload.stop().assert_nothing_lost(&cluster);
    assert_eq!(cluster[1].get::<usize>("select 1 ; dbsize"), 50);
}

#[test]
#[ignore = "needs redis-8.8, valkey-9.1"]
fn only_the_slot_of_a_stream_with_trimmed_pending_entries_moves_key_by_key() {
    for server in ["redis-8.8", "valkey-9.1"] {
        let (cluster, stream) =
            (filled(Cluster::start(&Setup::of(Flavour::named(server)), &THIRDS)), key_in(700, "stream"));
        cluster[0].fill_key(&stream, "stream", 20_000, 10);
        cluster[0].run(&format!("xgroup create {stream} g 0 ; xreadgroup group g c streams {stream} > ; xtrim {stream} maxlen 15000"));
        reshard(&cluster, 0, 1, 1000, "--engine atomic").run().fails("pending entries");
        reshard(&cluster, 0, 1, 1000, "").run().succeeds();
        let (pending, ..): (usize, String, String, redis::Value) =
            cluster[1].get(&format!("xpending {stream} g"));
        assert_eq!(pending, 20_000);
        assert!((1..10).contains(&calls(&cluster[1], "restore-asking")), "{server}");
        cluster.assert_values(KEYS, BYTES);
    }
}

#[test]
#[ignore = "needs redis-7.2.4"]
fn a_stream_does_not_leave_a_server_that_its_blocked_reader_would_crash() {
    let (mut cluster, stream) =
        (Cluster::start(&Setup::of(Flavour::named("redis-7.2.4")), &THIRDS), key_in(50, "stream"));
    cluster[0].run(&format!("xgroup create {stream} g $ mkstream"));
    cluster[0].put(0, "k", 3, "v");
    let mut reader = cluster[0].connect();
    reader
        .send(
            &redis::cmd("XREADGROUP")
                .arg(&["GROUP", "g", "c", "BLOCK", "0", "STREAMS", &stream, ">"])
                .get_packed_command(),
        )
        .unwrap();
    eventually("it is blocked", || cluster[0].field("info clients", "blocked_clients") == "1");
    reshard(&cluster, 0, 1, 100, "--wait-timeout 2")
        .run()
        .fails("Redis 7.2.7 and Valkey 7.2.6")
        .says("--allow server-crash");
    reshard(&cluster, 0, 1, 10, "").run().succeeds();
    drop(reader);
    eventually("it has left", || cluster[0].field("info clients", "blocked_clients") == "0");
    cluster[0].run("config resetstat");
    reshard(&cluster, 0, 1, 100, "").run().succeeds();
    assert!(cluster[0].is_running());
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_replication_user_without_the_rights_for_a_job_is_named_and_the_keys_move_one_by_one() {
    let setup = Setup::of(Flavour::named("valkey-9.1"))
        .with("user sync on >pw +psync +replconf +ping\nprimaryuser sync\nprimaryauth pw");
    let cluster = filled(Cluster::replicated(&setup));
    let moved = reshard(&cluster, 0, 1, 500, "").run().succeeds().omits("failed");
    let rules = moved.stdout.split_once("needs these ACL rules too: ").unwrap().1.lines().next().unwrap();
    trib(&format!("call {} acl setuser sync {rules}", cluster.entry())).run().succeeds();
    reshard(&cluster, 0, 1, 500, "--engine atomic").run().succeeds();
    cluster.assert_filled(KEYS, BYTES);
}
