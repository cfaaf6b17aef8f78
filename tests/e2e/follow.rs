//! `import --follow`.

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use testbed::{
    Cluster, Flavour, Gate, Proxy, Running, Server, Setup, Signal, contents, eventually, fill_with_every_type,
};

use crate::support::{calls, source_with, trib};

fn follow(cluster: &Cluster, source: &str, options: &str) -> Running {
    let mut running = trib(&format!("import {} --from {source} --follow {options}", cluster.entry())).spawn();
    running.await_output("In sync");
    running
}

fn finish(mut running: Running) -> testbed::Outcome {
    running.signal(Signal::INT);
    running.finish().succeeds().says("[OK] The backlog is drained")
}

/// Commands of every kind on few keys, so that they collide. Those that fail are part of the mix.
fn write_at_random(source: &Server, seed: u64, goes_on: impl Fn(usize) -> bool) {
    let (mut random, mut connection) = (SmallRng::seed_from_u64(seed), source.connect());
    for turn in (0..).take_while(|&turn| goes_on(turn)) {
        let [a, b, stream] = [("key:", 60), ("key:", 60), ("stream", 3)]
            .map(|(name, keys)| format!("{name}{}", random.random_range(0..keys)));
        let line = match random.random_range(0..17) {
            0 => format!("mset {a} {turn} {b} {turn}"),
            1 => format!("rename {a} {b}"),
            2 => format!("del {a} {b}"),
            3 => format!("expire {a} 100000"),
            4 => format!("persist {a}"),
            5 => format!("pexpire {a} 0"),
            6 => format!("rpush {a} {turn}"),
            7 => format!("hset {a} {turn} v"),
            8 => format!(
                "eval \"redis.call('set', KEYS[1], 1) redis.call('sadd', ARGV[1], ARGV[2])\" 1 {a} {b} {turn}"
            ),
            9 | 10 => format!("xadd {stream} {}-{turn} n {turn}", seed + 1),
            11 => format!("xgroup create {stream} {} 0", turn % 3),
            12 => format!("xreadgroup group {} c{} count 2 streams {stream} >", turn % 3, turn % 2),
            13 => format!("xack {stream} {} {}-{}", turn % 3, seed + 1, turn.saturating_sub(20)),
            14 => format!("xtrim {stream} maxlen 30"),
            // A key grows past a batch, is renamed over others, shrinks and goes.
            15 if turn % 8 == 0 => format!("setrange {a} {} {turn}", 1 << random.random_range(8..21)),
            15 => format!("hset wide {} {turn}", turn % 50),
            _ => format!("sunionstore {a} {b} key:0"),
        };
        redis::Cmd::new().arg(shlex::split(&line).unwrap()).exec(&mut connection).ok();
    }
}

/// The source has values of mixed sizes, and little room for replies before it would evict.
fn follow_random_commands(cluster: &Cluster, source: &Server, excluded: &[&str]) {
    source.fill(&Vec::from_iter(0..3000), 20);
    (3000..3010).for_each(|number| source.fill(&[number], 1 << (number - 2989)));
    source.fill_key("wide", "hash", 30_000, 100);
    fill_with_every_type(source, "typed:");
    excluded.iter().for_each(|key| source.run(&format!("del typed:{key}")));
    let used: u64 = source.field("info memory", "used_memory").parse().unwrap();
    source.run(&format!(
        "config set maxmemory {} ; config set maxmemory-policy allkeys-lru",
        used + (20 << 20)
    ));
    let running = std::thread::scope(|scope| {
        let syncing = scope.spawn(|| follow(cluster, &source.address(), ""));
        write_at_random(source, 0, |turn| turn < 4000 || !syncing.is_finished());
        syncing.join().unwrap()
    });
    write_at_random(source, 1, |turn| turn < 1000);
    finish(running).omits("still being written");
    trib(&format!("verify {} --from {}", cluster.entry(), source.address())).run().succeeds();
    assert_eq!(source.field("info stats", "evicted_keys"), "0");
    source.run("config set maxmemory 0");
    assert!(contents(&cluster.servers) == contents([source]));
}

#[test]
fn every_server_is_followed_through_random_commands() {
    let (cluster, source) = (Cluster::standard(), source_with(0));
    if source.setup.flavour.version < (6, 0) {
        trib(&format!("import {} --from {} --follow", cluster.entry(), source.address()))
            .run()
            .fails("notify-keyspace-events KA");
        source.run("config set notify-keyspace-events KA");
    }
    follow_random_commands(&cluster, &source, &[]);
}

#[test]
#[ignore = "needs redis-6.2, redis-8.10, valkey-8.0, valkey-9.1"]
fn another_product_is_followed_through_random_commands() {
    let setup = |name| Setup::of(Flavour::named(name));
    // Valkey has no arrays or vector sets, and no pending entry without a consumer.
    let redis_only = ["array", "ring", "vectors", "stream"];
    for (from, to, excluded) in [
        ("redis-8.10", "valkey-9.1", &redis_only[..]),
        ("valkey-9.1", "redis-8.10", &[]),
        ("valkey-8.0", "redis-6.2", &[]),
    ] {
        follow_random_commands(
            &Cluster::thirds(&setup(to), &[]),
            &setup(from).standalone().start(),
            excluded,
        );
    }
}

#[test]
fn a_change_to_a_streams_group_alone_arrives_while_it_runs() {
    let (cluster, source) = (Cluster::standard(), source_with(0));
    source.run("xadd s 1-1 a b ; xgroup create s g 0 ; xreadgroup group g ann streams s >");
    let running = follow(&cluster, &source.address(), "");
    source.run("xack s g 1-1");
    eventually("the acknowledgement arrives", || contents(&cluster.servers) == contents([&source]));
    finish(running);
}

#[test]
fn what_happened_behind_a_cut_connection_or_in_a_flush_arrives_and_other_keys_stay() {
    let (cluster, source) = (Cluster::standard(), source_with(2000));
    let proxy = Proxy::start(&source.port, Duration::ZERO, &Gate::default());
    cluster[0].run("set b ours");
    trib(&format!("import {} --from {} --follow", cluster.entry(), proxy.address())).run().fails("--replace");
    let running = follow(&cluster, &proxy.address(), "--replace");
    let key_total = || cluster.servers.iter().map(Server::key_count).sum::<usize>();

    proxy.block_clients(true);
    write_at_random(&source, 2, |turn| turn < 500);
    source.run("del key:1999 key:1998");
    proxy.block_clients(false);
    eventually("the deletions arrive", || key_total() == source.key_count() + 1);
    source.run("set b theirs ; del b ; flushall ; set after flush");
    cluster[0].run("set {b}kept ours");
    finish(running).says("a connection was lost");
    assert_eq!(cluster[0].get::<String>("get {b}kept"), "ours");
    cluster[0].run("del b {b}kept");
    assert_eq!(contents(&cluster.servers), contents([&source]));
}

#[test]
fn the_source_is_never_changed_and_other_databases_and_patterns_are_kept_apart() {
    let (cluster, source) = (Cluster::standard(), source_with(100));
    source.run("select 1 ; mset key:1 one other x");
    let running = follow(&cluster, &source.address(), "--from-db 1 --match key:*");
    source.run("del key:1 ; set key:2 zero ; select 1 ; mset key:3 three another y");
    let changes = source.field("info persistence", "rdb_changes_since_last_save");
    finish(running).says("2 keys");
    assert_eq!(contents(&cluster.servers).into_keys().collect::<Vec<_>>(), ["key:1", "key:3"]);
    assert_eq!(
        (source.field("info persistence", "rdb_changes_since_last_save"), calls(&source, "config|set")),
        (changes, 0)
    );
}

#[test]
fn a_cluster_is_followed_while_both_sides_reshard() {
    let (cluster, source) = (Cluster::standard(), Cluster::standard());
    source.fill(3000, 20);
    let running = follow(&cluster, &source.entry(), "--from-cluster");
    let workload = testbed::Workload::start(&source, &[0, 500, 999, 9000], 1);
    crate::support::reshard(&source, 0, 1, 1000, "").run().succeeds();
    crate::support::reshard(&cluster, 0, 2, 1000, "").run().fails("Another redis-trib run");
    crate::support::reshard(&cluster, 0, 2, 1000, "--force").run().succeeds();
    workload.await_writes(200);
    let audit = workload.stop();
    finish(running);
    audit.assert_nothing_lost(&cluster);
    assert_eq!(contents(&cluster.servers), contents(&source.servers));
}

#[test]
fn a_source_that_restarts_empty_does_not_empty_the_cluster() {
    let (cluster, mut source) = (Cluster::standard(), source_with(500));
    let running = follow(&cluster, &source.address(), "");
    source.kill();
    source.start();
    running.finish().fails("has restarted with 0 keys").says("Retrying");
    cluster.assert_filled(500, 20);
}

#[test]
fn one_source_master_or_a_replicas_master_that_restarts_empty_does_not_either() {
    let (cluster, mut source) = (Cluster::standard(), Cluster::standard());
    source.fill(500, 20);
    let running = follow(&cluster, &source.entry(), "--from-cluster");
    source[1].kill();
    source[1].start();
    running.finish().fails("has restarted with 0 keys");
    cluster.assert_filled(500, 20);

    let (mut master, replica) = (source_with(500), source_with(0));
    replica.run(&format!("replicaof 127.0.0.1 {}", master.port.number));
    eventually("the replica has synced", || replica.field("info replication", "master_link_status") == "up");
    let running = follow(&cluster, &replica.address(), "--replace");
    master.kill();
    master.start();
    running.finish().fails("has restarted with 0 keys");
    cluster.assert_filled(500, 20);
}

#[test]
fn a_cluster_that_keeps_refusing_writes_ends_it() {
    let (cluster, source) = (Cluster::standard(), source_with(10));
    let running = follow(&cluster, &source.address(), "--wait-timeout 1");
    cluster[0].run("config set min-replicas-to-write 1");
    source.run("set b 1");
    running.finish().fails("NOREPLICAS");
}

#[test]
fn a_source_master_that_dies_is_followed_through_its_successor() {
    let (cluster, mut source) = (Cluster::standard(), Cluster::replicated(&Setup::default()));
    source.fill(500, 20);
    source.await_replication();
    let running = follow(&cluster, &source.entry(), "--from-cluster");
    source[0].kill();
    source[3].run("cluster failover takeover");
    eventually("the successor takes writes", || source[3].try_run("set b late").is_ok());
    finish(running);
    assert_eq!(cluster[0].get::<String>("get b"), "late");
    cluster.assert_values(500, 20);
}

#[test]
fn a_source_shard_is_followed_through_a_failover_and_back() {
    let (cluster, source) = (Cluster::standard(), Cluster::replicated(&Setup::default()));
    source.fill(500, 20);
    let running = follow(&cluster, &source.entry(), "--from-cluster");
    for master in [3, 0] {
        trib(&format!("failover {} {} --yes", source.entry(), source[master].address())).run().succeeds();
        source[master].run(&format!("set b {master}"));
        eventually("the write arrives", || cluster[0].get::<Option<usize>>("get b") == Some(master));
    }
    finish(running);
    assert!(contents(cluster.masters()) == contents(source.masters()));
}

#[test]
fn changes_that_the_cluster_loses_in_a_failover_or_a_flush_are_made_again() {
    let (mut cluster, source) = (Cluster::replicated(&Setup::default()), source_with(500));
    source.run("set {b}gone v");
    let mut running = follow(&cluster, &source.address(), "");
    cluster.await_replication();
    cluster[0].run("acl setuser default -psync -sync ; client kill type replica");
    source.run("del {b}gone ; set {b}new v");
    eventually("only the master has the changes", || {
        cluster[0].get::<Vec<String>>("keys {b}*") == ["{b}new"]
    });
    cluster[0].kill();
    cluster[3].run("cluster failover takeover");
    running.await_output("Scanning again");
    let is_whole = || contents([3, 1, 2].map(|node| &cluster[node])) == contents([&source]);
    eventually("the successor has the changes", || cluster[3].get::<Vec<String>>("keys {b}*") == ["{b}new"]);
    cluster[1].run("flushall");
    finish(running);
    assert!(is_whole());
}

#[test]
#[ignore = "needs redis-5.0"]
fn what_keyspace_notifications_miss_is_made_up_for_or_ends_it() {
    let setup = Setup::of(Flavour::named("redis-5.0")).standalone().with("notify-keyspace-events KA");
    let (cluster, source) = (Cluster::standard(), setup.start());
    source.run("mset moved 1 kept 1 ; sadd emptied a");
    let running = follow(&cluster, &source.address(), "--from-db 0");
    source.run("move moved 1 ; sinterstore emptied emptied none");
    finish(running);
    assert_eq!(contents(&cluster.servers).into_keys().collect::<Vec<_>>(), ["kept"]);

    source.run("expire kept 100000 ; select 1 ; flushdb");
    let running = follow(&cluster, &source.address(), "--replace");
    source.run("persist kept");
    finish(running);
    assert_eq!(contents(&cluster.servers), contents([&source]));

    let running = follow(&cluster, &source.address(), "--replace");
    source.run("config set notify-keyspace-events Ex");
    running.finish().fails("notify-keyspace-events KA").says("Following has ended");
}

#[test]
fn a_writer_in_another_database_does_not_count_as_still_writing() {
    let (cluster, source) = (Cluster::standard(), source_with(1));
    let mut running = follow(&cluster, &source.address(), "--from-db 0");
    running.signal(Signal::INT);
    let mut writer = source.connect();
    redis::cmd("SELECT").arg(5).exec(&mut writer).unwrap();
    eventually("it ends", || {
        (0..1000).for_each(|_| redis::cmd("INCR").arg("elsewhere").exec(&mut writer).unwrap());
        running.has_ended()
    });
    running.finish().succeeds().omits("still being written");
}

#[test]
fn an_empty_replica_that_takes_over_on_the_source_does_not_empty_the_cluster() {
    let (cluster, mut source) = (Cluster::standard(), Cluster::replicated(&Setup::default()));
    source[0].run("acl setuser default -psync -sync ; client kill type replica");
    source.fill(500, 20);
    let running = follow(&cluster, &source.entry(), "--from-cluster");
    source[0].kill();
    source[3].run("cluster failover takeover");
    running.finish().fails("has taken over with 0 keys");
    cluster.assert_filled(500, 20);
}
