//! Keys whose MIGRATE blocks a node for long.

use testbed::{Cluster, Flavour, Gate, Role, Server, Setup, THIRDS, key_in};

use crate::stops::kill_after;
use crate::support::{json, reshard, restricted, suggested, trib};

const TIMEOUT: &str = "3000";

fn setup() -> Setup {
    Setup::default().with(format!("cluster-node-timeout {TIMEOUT}"))
}

/// A string of zeros. It is expected to stall for 10 ms a megabyte, and really moves faster.
fn put_string(server: &Server, slot: usize, megabytes: usize) -> String {
    let key = key_in(slot, "big");
    server.run(&format!("asking ; setrange {key} {} x", megabytes * 1_000_000));
    key
}

fn timeouts(cluster: &Cluster) -> Vec<String> {
    let of = |server: &Server| server.get::<(String, String)>("config get cluster-node-timeout").1;
    cluster.servers.iter().map(of).collect()
}

#[track_caller]
fn assert_usual_timeouts(cluster: &Cluster) {
    assert_eq!(timeouts(cluster), vec![TIMEOUT; cluster.servers.len()]);
}

#[test]
fn rebalance_and_add_node_move_other_slots_than_those_with_big_keys() {
    let mut cluster = Cluster::thirds(&setup(), &[Role::Master("")]);
    cluster.fill(20_000, 10);
    // The last is in the slot that would be the first to stand in.
    let keys = [7, 1000, 1365, 1366].map(|slot| put_string(&cluster[0], slot, 3));
    let rebalance = format!("rebalance {} --use-empty-masters", cluster.entry());
    let planned = json(&format!("{rebalance} --simulate"));
    assert_eq!(planned["result"]["avoided_keys"][0]["slot"], 7);
    trib(&rebalance).run().succeeds().says("Slot 7 stays, and another moves instead.").omits("moves alone");
    assert_eq!(cluster.slot_counts(), [4096; 4]);

    cluster.servers.push(setup().start());
    let add = format!("add-node {} {} --rebalance --yes", cluster[4].address(), cluster.entry());
    trib(&add).run().succeeds().says(&format!("Key {} on {}", keys[1], cluster[0].address()));
    assert!(cluster.slot_counts().iter().all(|slots| slots.abs_diff(3277) <= 1));
    keys.iter().for_each(|key| assert_eq!(cluster[0].get::<usize>(&format!("del {key}")), 1));
    cluster.assert_filled(20_000, 10);
}

#[test]
#[ignore = "needs redis-8.8"]
fn a_rebalance_avoids_big_keys_just_where_it_cannot_move_atomically() {
    let cluster = Cluster::thirds(&Setup::of(Flavour::named("redis-8.8")), &[Role::Master("")]);
    put_string(&cluster[0], 7, 3);
    let rebalance = format!("rebalance {} --use-empty-masters --simulate", cluster.entry());
    trib(&rebalance).run().succeeds().omits("Slot 7 stays");
    cluster[0].run(&format!("hpersist {} fields 1 a", key_in(0, "hash")));
    trib(&rebalance).run().succeeds().says("Slot 7 stays");
}

#[test]
fn a_big_key_that_must_move_is_named_beforehand_and_goes_last_in_a_window_of_its_own() {
    let cluster = Cluster::start(&setup(), &THIRDS);
    put_string(&cluster[0], 1, 20);
    let simulated = reshard(&cluster, 0, 1, 3, "--simulate").run().succeeds();
    simulated.says("It is in slot 1, and will block that node for about 2");
    // Not even the trial of the route has touched it.
    assert_eq!(cluster[1].field("info errorstats", "errorstat_MOVED"), "");
    let outcome = reshard(&cluster, 0, 1, 3, "").run().succeeds().omits("cluster-node-timeout");
    let order = [
        "Moving slot 2 from 127",
        "It moves alone, and blocks both nodes for about 2",
        "Moving slot 1 from 127",
    ];
    assert!(order.map(|text| outcome.stdout.find(text).unwrap()).is_sorted(), "{}", outcome.stdout);
}

#[test]
fn a_hash_that_blocks_for_longer_than_the_node_timeout_causes_no_failover() {
    const FIELDS: usize = 3_000_000;
    let cluster = Cluster::replicated(&setup());
    let (key, mut connection) = (key_in(0, "big"), cluster[0].connect());
    for first in (0..FIELDS).step_by(10_000) {
        let fields = Vec::from_iter((first..first + 10_000).map(|field| (field, field)));
        redis::cmd("HSET").arg(&key).arg(fields).exec(&mut connection).unwrap();
    }
    cluster.await_replication();
    reshard(&cluster, 0, 1, 2, "").run().succeeds().says("cluster-node-timeout is raised meanwhile");
    assert_usual_timeouts(&cluster);
    cluster.await_health();
    assert_eq!(cluster.slot_counts(), [5459, 5464, 5461, 0, 0, 0]);
    assert_eq!(cluster[1].get::<usize>(&format!("hlen {key}")), FIELDS);
    assert!(
        cluster
            .servers
            .iter()
            .all(|server| server.field("cluster info", "cluster_stats_messages_fail_sent").is_empty())
    );
}

#[test]
fn fix_puts_back_the_timeouts_of_a_killed_run_and_raises_them_for_its_own_big_keys() {
    let gate = Gate::default();
    let cluster = Cluster::proxied(&setup(), &THIRDS, std::time::Duration::ZERO, &gate);
    let key = put_string(&cluster[0], 0, 100);
    for steps in 0.. {
        assert!(kill_after(steps, &gate, reshard(&cluster, 0, 1, 1, "")));
        if cluster[0].slots().contains("[0->-") {
            break;
        }
        trib(&format!("fix {}", cluster.entry())).run().succeeds();
        assert_usual_timeouts(&cluster);
    }
    assert_eq!(timeouts(&cluster), ["39013"; 3]);

    let findings = json(&format!("doctor {}", cluster.entry()))["result"]["findings"].clone();
    let raised =
        findings.as_array().unwrap().iter().find(|finding| finding["kind"] == "timeout-raised").unwrap();
    let fix = raised["command"].as_str().unwrap().strip_prefix("redis-trib ").unwrap();
    trib(&format!("{fix} --simulate")).run().succeeds().says("goes back to 3000 ms");
    trib(fix)
        .run()
        .succeeds()
        .says("Putting back cluster-node-timeout on 3 node(s)")
        .says("is raised meanwhile");
    assert_usual_timeouts(&cluster);

    // A stray key is sized too, although its holder redirects commands on it.
    cluster[1].run(&format!("del {key}"));
    cluster[2].run(&format!("cluster setslot 0 importing {}", cluster[1].id()));
    put_string(&cluster[2], 0, 100);
    trib(fix).run().succeeds().says("It moves alone").says("is raised meanwhile");
    assert_usual_timeouts(&cluster);
    assert_eq!(cluster[1].key_count(), 1);
}

#[test]
fn a_key_that_may_cause_a_failover_is_refused_before_its_slot_opens_where_the_timeout_cannot_be_raised() {
    let cluster = Cluster::start(&setup(), &THIRDS);
    put_string(&cluster[0], 1, 170);
    let login = restricted(&cluster.servers, "-config");
    reshard(&cluster, 0, 1, 3, &format!("{login} --simulate")).run().fails("can neither read nor raise");
    restricted(&cluster.servers, "-config|set");
    let refusal = reshard(&cluster, 0, 1, 3, login).run().fails("is 3000 ms on").says("--allow big-key");
    cluster.assert_settled();
    assert_eq!(cluster[1].slots(), "0 2 5461-10922");

    // Two of three masters are enough: one cannot declare a failure.
    restricted(&cluster.servers[..2], "");
    let rest = suggested(&refusal, "Move the rest with");
    trib(&rest).input("pw\n").run().succeeds();
    assert_usual_timeouts(&cluster);
    restricted(&cluster.servers, "-config");
    reshard(&cluster, 1, 0, 3, &format!("{login} --allow big-key")).run().succeeds().says("It moves alone");
}

#[test]
fn a_big_key_beyond_the_first_listing_of_a_crowded_slot_is_guarded_too() {
    let cluster = Cluster::start(&setup(), &THIRDS);
    // Redis 7.0 lists a slot's newest keys first.
    put_string(&cluster[0], 0, 100);
    let small = Vec::from_iter((0..51_000).map(|number| (key_in(0, number), "v")));
    redis::cmd("MSET").arg(small).exec(&mut cluster[0].connect()).unwrap();
    reshard(&cluster, 0, 1, 1, "--simulate").run().succeeds().omits("will block");
    reshard(&cluster, 0, 1, 1, "").run().succeeds().says("It moves alone").says("is raised meanwhile");
    assert_usual_timeouts(&cluster);
    assert_eq!(cluster[1].key_count(), 51_001);
}

#[test]
fn without_memory_usage_lengths_tell_and_without_those_the_run_says_so() {
    let cluster = Cluster::start(&setup(), &THIRDS);
    let fields = Vec::from_iter((0..70_000).map(|field| (field, field)));
    redis::cmd("HSET").arg(key_in(0, "big")).arg(fields).exec(&mut cluster[0].connect()).unwrap();
    let login = restricted(&cluster.servers, "-memory");
    reshard(&cluster, 0, 1, 1, login).run().succeeds().says("It moves alone").omits("Could not look");
    restricted(&cluster.servers, "-memory -hlen");
    reshard(&cluster, 1, 0, 1, login).run().succeeds().says("Could not look for big keys");
}

#[test]
fn a_few_large_values_among_many_small_ones_make_a_big_key() {
    let (cluster, key) = (Cluster::start(&setup(), &THIRDS), key_in(0, "big"));
    let value = |field: usize| "x".repeat(if field.is_multiple_of(1000) { 3_000_000 } else { 100 });
    let fields = Vec::from_iter((0..4000).map(|field| (field, value(field))));
    redis::cmd("HSET").arg(&key).arg(fields).exec(&mut cluster[0].connect()).unwrap();
    let planned =
        json(&format!("reshard {} --slot-range 0 --to {} --simulate", cluster.entry(), cluster[1].id()));
    let exact: u64 = cluster[0].get(&format!("memory usage {key} samples 0"));
    assert_eq!(planned["result"]["big_keys"][0]["bytes"], exact);
}
