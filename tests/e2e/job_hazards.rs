//! States in which the servers' atomic migration would lose data and report success.

use testbed::{Cluster, Flavour, Role, Setup, THIRDS, Workload, eventually, key_in};

use crate::support::{LIBRARY, calls, reshard};

fn redis() -> Setup {
    Setup::of(Flavour::named("redis-8.8"))
}

fn valkey() -> Setup {
    Setup::of(Flavour::named("valkey-9.1"))
}

/// `--engine atomic` is refused for this reason, and the default moves key by key.
#[track_caller]
fn assert_moves_by_keys(cluster: &Cluster, why: &str) {
    reshard(cluster, 0, 1, 100, "--engine atomic --allow functions").run().fails(why);
    let (keys, before) = (cluster[0].key_count() + cluster[1].key_count(), calls(&cluster[0], "migrate"));
    reshard(cluster, 0, 1, 100, "--allow functions").run().succeeds().omits("atomic");
    assert!(calls(&cluster[0], "migrate") > before);
    assert_eq!(cluster[0].key_count() + cluster[1].key_count(), keys);
}

/// A job that would take most of a minute is cancelled once `mishap` has run on `node`.
#[track_caller]
fn assert_job_is_cancelled(setup: &Setup, (node, mishap): (usize, &str), why: &str) {
    let cluster = Cluster::start(setup, &THIRDS);
    cluster.fill(30_000, 10);
    cluster[0].run("config set rdb-key-save-delay 5000");
    let running = reshard(&cluster, 0, 1, 5000, "--engine atomic").spawn();
    eventually("the job runs", || cluster[0].has_child());
    cluster[node].run(mishap);
    running.finish().fails(why).says("0 slots were moved");
    cluster.assert_values(30_000, 10);
}

#[test]
#[ignore = "needs redis-8.8"]
fn a_redis_target_that_needs_replicas_for_writes_is_given_no_job() {
    let cluster = Cluster::thirds(&redis(), &[Role::ReplicaOf(1)]);
    cluster[0].put(0, "k", 3, "v");
    cluster[1].run("config set min-replicas-to-write 1");
    assert_moves_by_keys(&cluster, "min-replicas-to-write");
    assert_job_is_cancelled(&redis(), (1, "config set min-replicas-to-write 1"), "refused imported writes");
}

#[test]
#[ignore = "needs redis-8.8, valkey-9.1"]
fn a_source_whose_clients_use_commands_that_a_job_drops_is_given_no_job() {
    let cluster = Cluster::start(&redis(), &THIRDS);
    let (hash, write) = (key_in(0, "hash"), format!("msetex 1 {} v ex 9999", key_in(0, "k")));
    for command in [write.clone(), format!("hset {hash} a 1 ; hpersist {hash} fields 1 a")] {
        cluster[0].run(&format!("config resetstat ; {command}"));
        reshard(&cluster, 0, 1, 1, "--engine atomic").run().fails("whose writes a job can lose");
    }
    assert_moves_by_keys(&cluster, "HPERSIST");
    for setup in [redis(), valkey()] {
        assert_job_is_cancelled(&setup, (0, &write), "clients used MSETEX");
    }
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_valkey_source_that_would_not_redirect_its_clients_keeps_its_slots_unless_forced() {
    let cluster = Cluster::start(&valkey(), &THIRDS);
    cluster[0].run(&format!("msetex 1 {} v", key_in(0, "k")));
    reshard(&cluster, 0, 1, 1, "").run().fails("would go on accepting it");
    assert_eq!((cluster[0].slots().as_str(), cluster[0].key_count()), ("0-5460", 1));
    reshard(&cluster, 0, 1, 1, "--force").run().succeeds();
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_valkey_source_with_io_threads_loses_no_write() {
    let (setup, threads) = (valkey().with("io-threads-always-active yes"), "config set io-threads 2");
    let cluster = Cluster::start(&setup, &THIRDS);
    cluster[0].run(&format!("{threads} ; config set rdb-key-save-delay 50000"));
    let workload = Workload::on_few_keys(&cluster, &[0, 1, 2]);
    reshard(&cluster, 0, 1, 3, "").run().succeeds();
    workload.stop().assert_nothing_lost(&cluster);

    cluster[0].put(3, "k", 3, "v");
    assert_moves_by_keys(&cluster, "I/O threads");
    drop(cluster);
    assert_job_is_cancelled(&setup, (0, threads), "began to use I/O threads");
    let unknown = Cluster::start(&valkey().with("rename-command CONFIG \"\""), &THIRDS);
    unknown[0].put(0, "k", 3, "v");
    assert_moves_by_keys(&unknown, "I/O threads");
}

#[test]
#[ignore = "needs redis-8.8"]
fn a_redis_target_with_other_functions_or_fewer_commands_is_given_no_job() {
    let mut cluster = Cluster::start(&redis(), &THIRDS);
    [0, 100].into_iter().for_each(|slot| cluster[0].put(slot, "k", 3, "v"));
    cluster[0].run(&format!("function load {LIBRARY}"));
    cluster[1].run(&format!("function load {}", LIBRARY.replace("42", "43")));
    assert_moves_by_keys(&cluster, "function libraries");
    assert_eq!(cluster[1].get::<usize>("fcall answer 0"), 43);

    cluster[1].kill();
    let file = cluster[1].directory().join("redis.conf");
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + "rename-command RESTORE \"\"\n").unwrap();
    cluster[1].start();
    cluster.await_health();
    assert_moves_by_keys(&cluster, "write commands");
}

#[test]
#[ignore = "needs redis-8.8, valkey-9.1"]
fn a_replica_that_lacks_a_jobs_keys_is_waited_for_and_then_fails_the_move() {
    for setup in [redis(), valkey()] {
        let cluster = Cluster::thirds(&setup, &[Role::ReplicaOf(1)]);
        (0..2).for_each(|slot| cluster[0].put(slot, "k", 3, "v"));
        reshard(&cluster, 0, 1, 1, "--engine atomic").run().succeeds().omits("has not confirmed");
        assert_eq!(cluster[3].key_count(), 3);
        cluster[3].run("client pause 100000 write");
        reshard(&cluster, 0, 1, 1, "--engine atomic --wait-timeout 3").run().fails("is not in sync with");
    }
}
