//! `hotspots`, and `rebalance --by cpu` and `--by network`.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;
use testbed::{Client, Cluster, Flavour, PATIENCE, Role, Setup, Signal, Workload, eventually, key_in};

use crate::support::{calls, document, json, restricted, spread_slots, trib};

/// Large enough that counting its bits outweighs all other work of the servers.
const VALUE_BYTES: usize = 512 << 10;

/// Slots, each with how often its key is read in one round.
type Weights = [(usize, usize)];

/// Runs `test` while a client reads a large key in each slot, as often as its weight says.
pub fn under_load<T>(cluster: &Cluster, weights: &Weights, test: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (mut client, is_stopping) = (Client::new(cluster, PATIENCE), AtomicBool::new(false));
    for &(slot, _) in weights {
        client.get::<usize>(&format!("setrange {} {} x", key_in(slot, "hot"), VALUE_BYTES - 1));
    }
    let round = weights.iter().flat_map(|&(slot, weight)| std::iter::repeat_n(key_in(slot, "hot"), weight));
    std::thread::scope(|scope| {
        let _stop = Stop(&is_stopping);
        scope.spawn(|| {
            for key in round.cycle().take_while(|_| !is_stopping.load(Ordering::Relaxed)) {
                // One takes the server's time, and the other its network.
                client.send(&key, redis::cmd("BITCOUNT").arg(&key));
                client.send(&key, redis::cmd("GETRANGE").arg(&key).arg(0).arg(4000));
            }
        });
        test()
    })
}

/// Nearly all of it on the first master.
pub fn skewed() -> Vec<(usize, usize)> {
    (0..60).map(|number| (number * 100 + 3, number % 4 + 1)).collect()
}

/// The busiest master's part of the weights, against the mean.
fn skew(cluster: &Cluster, weights: &Weights) -> f64 {
    let load =
        |slots: Vec<usize>| weights.iter().filter(|(slot, _)| slots.contains(slot)).map(|it| it.1).sum();
    let loads: Vec<usize> = cluster.masters().map(|master| load(master.owned_slots())).collect();
    (loads.iter().max().unwrap() * loads.len()) as f64 / loads.iter().sum::<usize>() as f64
}

fn with_statistics(name: &str) -> Setup {
    Setup::of(Flavour::named(name)).with("cluster-slot-stats-enabled yes")
}

#[test]
fn every_server_shows_its_busy_master_and_says_what_it_cannot_show() {
    let mut cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(1)]);
    let command = format!("hotspots {} --seconds 1", cluster.entry());
    let (result, text) =
        under_load(&cluster, &[(6000, 1)], || (json(&command)["result"].take(), trib(&command).run()));
    let figure = |node: usize, name: &str| {
        let rows = result["load"].as_array().unwrap();
        rows.iter().find(|row| row["node"]["id"] == cluster[node].id()).unwrap()[name].as_f64().unwrap()
    };
    for name in ["operations_per_second", "bytes_out_per_second"] {
        assert!(figure(1, name) > figure(0, name) * 2.0, "{result:#}");
    }
    assert!(figure(1, "cpu_percent") > 0.0, "{result:#}");
    text.succeeds().says("███████").says("No hottest slots");
    assert_eq!(calls(&cluster[1], "monitor"), 0);
    trib(&format!("rebalance {} --by cpu --yes", cluster.entry()))
        .run()
        .fails("the slots' traffic is unknown");
    cluster[2].kill();
    trib(&command).run().fails("1 master(s) could not be measured").says("Commands/s");
}

/// A server counts the time for which it is preempted as the command's, so on a busy machine the figures of many
/// small slots are off by a quarter. These three get a master each even then.
const THREE_EQUAL: &Weights = &[(3, 1), (103, 1), (203, 1)];

fn balances(name: &str, measure: &str, weights: &Weights) {
    let cluster = Cluster::replicated(&Setup::of(Flavour::named(name)));
    cluster.fill(3000, 10);
    let rebalance = || trib(&format!("rebalance {} --by {measure} --seconds 3 --yes", cluster.entry())).run();
    let refusal = json(&format!("rebalance {} --by {measure}", cluster.entry()));
    trib(refusal["error"]["commands"][0].as_str().unwrap().trim_start_matches("redis-trib "))
        .run()
        .succeeds();
    trib(&format!("rebalance {} --by {measure} --seconds 0.5", cluster.entry()))
        .run()
        .succeeds()
        .says("too little traffic");

    let workload = Workload::on_few_keys(&cluster, &spread_slots());
    assert!(skew(&cluster, weights) > 2.5);
    under_load(&cluster, weights, rebalance).succeeds().says("measured -> expected");
    let (skew, moved) = (skew(&cluster, weights), 5461 - cluster.slot_counts()[0]);
    println!(
        "By {measure} on {name}: the busiest master has {skew:.3} of the mean, after {moved} slots moved"
    );
    assert!(skew <= 1.15);
    // At most the slots with traffic, each hot one with a gap of 16 that joins it to a written one.
    assert!(moved <= spread_slots().len() / 3 + 1 + weights.len() * 17);
    workload.stop().assert_nothing_lost(&cluster);
    cluster.assert_values(3000, 10);
}

#[test]
#[ignore = "needs redis-8.8"]
fn cpu_is_evened_out_on_redis() {
    balances("redis-8.8", "cpu", THREE_EQUAL);
}

#[test]
#[ignore = "needs valkey-8.0"]
fn cpu_is_evened_out_on_valkey() {
    balances("valkey-8.0", "cpu", THREE_EQUAL);
}

#[test]
#[ignore = "needs valkey-9.1"]
fn network_is_evened_out_on_valkey() {
    balances("valkey-9.1", "network", &skewed());
}

#[test]
#[ignore = "needs valkey-9.1"]
fn memory_is_a_hard_limit_and_a_slot_that_is_too_hot_is_named() {
    let cluster = Cluster::thirds(&with_statistics("valkey-9.1"), &[Role::ReplicaOf(1)]);
    let command = format!("rebalance {} --by network --seconds 1", cluster.entry());
    let named = under_load(&cluster, &[(7, 10), (8, 1)], || json(&format!("{command} --simulate")));
    assert_eq!(named["result"]["too_large"][0]["slot"], 7);

    // The master has room, and its replica has none.
    cluster[3].run(&format!("config set maxmemory {}", cluster[3].field("info memory", "used_memory")));
    let weights = Vec::from_iter((0..40).map(|slot| (slot, 1)));
    let outcome = under_load(&cluster, &weights, || trib(&format!("{command} --yes")).run());
    outcome.succeeds().says(&format!("{} lacks the memory", cluster[1].address()));
    assert!(cluster[1].key_count() == 0 && cluster[2].key_count().abs_diff(20) <= 3);
}

#[test]
#[ignore = "needs redis-8.8"]
fn the_hottest_slot_and_key_are_named_and_no_collection_is_disturbed_or_left() {
    let cluster = Cluster::thirds(&with_statistics("redis-8.8"), &[]);
    let command = format!("hotspots {} --seconds 1 --top 3", cluster.entry());
    let is_collecting = |node: usize| cluster[node].field("info hotkeys", "hotkeys-tracking-active") == "1";
    cluster[2].run("hotkeys start metrics 1 cpu");
    let result =
        under_load(&cluster, &[(7, 30), (8, 1), (6000, 1), (6001, 1)], || json(&command)["result"].take());
    for (list, field, hottest) in
        [("hot_slots", "slot", json!(7)), ("hot_keys", "key", json!(key_in(7, "hot")))]
    {
        let rows = result[list].as_array().unwrap();
        let most = rows.iter().max_by_key(|row| row["bytes_per_second"].as_f64().map(|bytes| bytes as u64));
        assert_eq!((&most.unwrap()[field], rows.len()), (&hottest, 3), "{result:#}");
    }
    assert_eq!(
        (&result["missing"][0]["why"], is_collecting(0), is_collecting(2)),
        (&json!("in-use"), false, true)
    );

    let mut run = trib(&format!("hotspots {} --seconds 1000 --json", cluster.entry())).spawn();
    eventually("it collects", || is_collecting(0));
    run.signal(Signal::INT);
    assert_eq!((&document(&run.finish())["error"]["code"], is_collecting(0)), (&json!("interrupted"), false));

    let starts = calls(&cluster[0], "hotkeys|start");
    trib(&format!("{command} --simulate")).run().succeeds().says("a simulation starts no");
    let login = restricted(&cluster.servers, "-hotkeys -cluster|slot-stats");
    trib(&format!("{command} {login}"))
        .run()
        .succeeds()
        .says("may not run HOTKEYS")
        .says("may not run CLUSTER SLOT");
    assert_eq!(calls(&cluster[0], "hotkeys|start"), starts);
}
