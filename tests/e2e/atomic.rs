//! Atomic slot migration, on the two servers that have it.

use std::time::Duration;

use testbed::{Cluster, Flavour, Gate, Role, Setup, Signal, THIRDS, eventually, key_in};

use crate::support::{calls, cli, reshard, trib};

fn both() -> [Setup; 2] {
    ["redis-8.8", "valkey-9.1"].map(|name| Setup::of(Flavour::named(name)))
}

fn start_job(cluster: &Cluster, range: &str) {
    match cluster[0].setup.flavour.is_valkey {
        true => cluster[0].run(&format!("cluster migrateslots slotsrange {range} node {}", cluster[1].id())),
        false => cluster[1].run(&format!("cluster migration import {range}")),
    }
}

#[test]
#[ignore = "needs redis-8.8, valkey-9.1"]
fn auto_is_atomic_unless_an_option_or_a_stray_key_needs_migrate() {
    for setup in both() {
        let cluster = Cluster::start(&setup, &THIRDS);
        cluster.fill(5000, 10);
        let (from, to) = (cluster[0].id(), cluster[1].id());
        let moved = cli(&format!("reshard {} --from {from} --to {to} --slots 500 --yes", cluster.entry()))
            .run()
            .succeeds();
        moved.says(if setup.flavour.is_valkey {
            "Moving slot 499 from 127"
        } else {
            "Waiting for migration task"
        });
        reshard(&cluster, 0, 2, 500, "--cluster-use-atomic-slot-migration").run().succeeds();
        assert_eq!(calls(&cluster[0], "migrate"), 0);

        for options in ["--replace", "--max-keys-per-second 100000", "--max-load 90", "--engine keys"] {
            let before = calls(&cluster[0], "migrate");
            reshard(&cluster, 0, 1, 100, options).run().succeeds();
            assert!(calls(&cluster[0], "migrate") > before, "{options}");
        }
        cluster.assert_settled();
        cluster.assert_filled(5000, 10);

        cluster.strand(1, 1400, "stray", 1, "kept");
        reshard(&cluster, 0, 1, 1, "--engine atomic").run().fails("stray keys");
        reshard(&cluster, 0, 1, 1, "").run().succeeds();
        assert_eq!(cluster[1].get::<String>(&format!("get {}", key_in(1400, "stray0"))), "kept");
    }
}

#[test]
fn every_server_either_offers_the_atomic_engine_or_is_said_not_to() {
    let cluster = Cluster::standard();
    let outcome = reshard(&cluster, 0, 1, 5, "--engine atomic").run();
    if cluster[0].setup.flavour.has_atomic_migration() {
        outcome.succeeds()
    } else {
        outcome.fails("do not both offer it")
    };
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_valkey_job_that_cannot_log_in_gives_way_to_migrate() {
    let cluster = Cluster::start(&Setup::of(Flavour::named("valkey-9.1")).password("pw"), &THIRDS);
    cluster.fill(3000, 10);
    reshard(&cluster, 0, 1, 1000, "-a pw --engine atomic")
        .run()
        .fails("0 slots were moved")
        .says("No slot is left open");
    reshard(&cluster, 0, 1, 1000, "-a pw").run().succeeds().says("set primaryauth").omits("NOAUTH");
    assert_eq!(cluster.slot_counts()[0], 4461);
    cluster.assert_filled(3000, 10);
}

#[test]
#[ignore = "needs redis-8.8"]
fn a_redis_job_that_retries_is_reported_cancelled_and_replaced_by_migrate() {
    let cluster =
        Cluster::proxied(&Setup::of(Flavour::named("redis-8.8")), &THIRDS, Duration::ZERO, &Gate::default());
    cluster.fill(3000, 10);
    // The target cannot reach the source; we can, by its own port.
    cluster.proxies[0].block_clients(true);
    let entry = format!("127.0.0.1:{}", cluster[0].port.number);
    start_job(&cluster, "0 99");
    eventually("check sees it retry", || {
        trib(&format!("check {entry}")).run().exits(1).stdout.contains("is being retried")
    });
    trib(&format!("fix {entry}")).run().succeeds();
    trib(&format!("check {entry}")).run().succeeds();

    trib(&format!("reshard {entry} --from aa --to bb --slots 1000 --yes"))
        .run()
        .succeeds()
        .says("Moving key by key");
    assert_eq!(cluster.slot_counts()[0], 4461);
    cluster.assert_filled(3000, 10);
}

#[test]
#[ignore = "needs redis-8.8"]
fn the_sources_half_of_a_broken_redis_job_does_not_block_migrate() {
    let cluster = Cluster::start(&Setup::of(Flavour::named("redis-8.8")), &THIRDS);
    cluster.fill(3000, 10);
    cluster[0].run("config set rdb-key-save-delay 1000000");
    let cancel_on_target = || {
        eventually("the job runs", || cluster[0].has_child());
        cluster[1].run("cluster migration cancel all");
        eventually("its child has gone", || !cluster[0].has_child());
    };
    let falling_back = reshard(&cluster, 0, 1, 1000, "").spawn();
    cancel_on_target();
    falling_back.finish().succeeds().says("Moving key by key");

    start_job(&cluster, "1000 1999");
    cancel_on_target();
    assert!(cluster[0].try_run("cluster setslot 1000 stable").is_err());
    reshard(&cluster, 0, 1, 1000, "--engine keys").run().succeeds();
    assert_eq!(cluster.slot_counts()[0], 3461);
    cluster.assert_filled(3000, 10);
}

#[test]
#[ignore = "needs redis-8.8, valkey-9.1"]
fn a_signal_cancels_a_job_and_fix_finishes_one_that_a_killed_run_left() {
    for setup in both() {
        let cluster = Cluster::start(&setup, &THIRDS);
        cluster.fill(3000, 10);
        cluster[0].run("config set rdb-key-save-delay 1000000");
        let mut stopped = reshard(&cluster, 0, 1, 5000, "").spawn();
        eventually("the job runs", || cluster[0].has_child());
        trib(&format!("check {}", cluster.entry())).run().fails("An atomic migration of slots 0-164");
        stopped.signal(Signal::INT);
        stopped.finish().fails("0 slots were moved").says("No slot is left open");
        trib(&format!("check {}", cluster.entry())).run().succeeds();

        eventually("its child has gone", || !cluster[0].has_child());
        cluster[0].run("cluster setslot 0 stable");
        cluster[0].run("config set rdb-key-save-delay 100000");
        let mut killed = reshard(&cluster, 0, 1, 5000, "").spawn();
        eventually("the job runs", || cluster[0].has_child());
        killed.signal(Signal::KILL);
        killed.finish();
        trib(&format!("fix {}", cluster.entry())).run().succeeds();
        cluster.assert_settled();
        assert_eq!(cluster.slot_counts()[0], 5461 - 165);
        cluster.assert_filled(3000, 10);
    }
}

#[test]
#[ignore = "needs valkey-9.1"]
fn all_of_valkeys_databases_are_counted_moved_and_repaired() {
    let setup = Setup::of(Flavour::named("valkey-9.1")).with("cluster-databases 4");
    let cluster = Cluster::thirds(&setup, &[Role::Master("")]);
    let keys_of = |node: usize| {
        [0, 1, 3].map(|database| cluster[node].get::<usize>(&format!("select {database} ; dbsize")))
    };
    for (database, slot) in
        [0, 1, 3].into_iter().flat_map(|database| (0..4).map(move |slot| (database, slot)))
    {
        cluster[0].run(&format!("select {database} ; set {} in{database}", key_in(slot, "k")));
    }
    trib(&format!("info {}", cluster.entry())).run().succeeds().says("12 keys in 4 masters");
    reshard(&cluster, 0, 1, 1, "--engine keys").run().succeeds();
    reshard(&cluster, 0, 1, 1, "--engine atomic").run().fails("several databases");
    reshard(&cluster, 0, 1, 1, "").run().succeeds();
    cluster.open_slot(2, 0, 1);
    cluster[3].run(&format!(
        "cluster setslot 3 importing {} ; select 3 ; asking ; set {} v",
        cluster[0].id(),
        key_in(3, "stray")
    ));
    cluster[3].run("cluster setslot 3 stable");
    trib(&format!("del-node {} dddd", cluster.entry())).run().fails("1 key(s)");
    trib(&format!("fix {} --search-multiple-owners", cluster.entry())).run().succeeds();
    assert_eq!([0, 1, 3].map(keys_of), [[1, 1, 2], [3, 3, 3], [0, 0, 0]]);
    assert_eq!(cluster[1].get::<String>(&format!("select 3 ; get {}", key_in(2, "k"))), "in3");

    let spare = setup.with("cluster-require-full-coverage no").start();
    spare.run("cluster addslots 3300");
    eventually("it takes a key", || spare.try_run("select 2 ; set b 1 ; cluster delslots 3300").is_ok());
    trib(&format!("add-node {} {}", spare.address(), cluster.entry())).run().fails("holds 1 key(s)");
}
