//! Exit 0 means that the cluster equals its source.

use std::time::Duration;

use testbed::{Flavour, Gate, Proxy, Server, Setup, Signal, eventually};

use super::{
    COPIES, Way, assert_same, names, one_master, replica_of, verify, while_repeating, while_running,
};
use crate::support::{LIBRARY, calls, cli, restricted, source_with, trib};

#[test]
fn a_replica_without_a_link_is_never_in_sync() {
    let (cluster, source) = (one_master(&Setup::default()), source_with(1000));
    let successor = replica_of(&source);
    let mut running = Way::Follow.program(&cluster, &source, "").spawn();
    running.await_output("In sync");
    successor.run("replicaof no one ; acl setuser default -psync -sync");
    successor.fill(&Vec::from_iter(1000..1500), 20);
    source.run(&format!("replicaof 127.0.0.1 {}", successor.port.number));
    running.await_output("Waiting for the source's master");
    running.signal(Signal::INT);
    let outcome = running.finish().fails("without a link to its master").omits("[OK] The backlog");
    assert_eq!(outcome.stdout.matches("In sync").count(), 1);
    verify(&cluster, &source, "").fails("--allow stale-source");
    verify(&cluster, &source, "--allow stale-source").succeeds().says("without a link");
    Way::Copy.run(&cluster, &source, "").fails("without a link");
    cli(&format!("import {} --from {} --copy", cluster.entry(), source.address()))
        .run()
        .succeeds()
        .says("without a link");

    successor.run("acl setuser default +@all");
    eventually("it has synced", || {
        source.key_count() == 1500 && source.field("info replication", "master_link_status") == "up"
    });
    let mut running = Way::Follow.program(&cluster, &source, "--replace").spawn();
    running.await_output("In sync");
    successor.run("acl setuser default -psync -sync ; client kill type replica ; del key:0");
    running.await_output("Do not cut over");
    successor.run("acl setuser default +@all");
    eventually("it is in sync again", || running.output().matches("In sync").count() == 2);
    running.signal(Signal::INT);
    running.finish().succeeds();
    assert_same(&cluster, &successor);
}

/// The steps of `docs/data.md`, first with a writer that nobody has stopped.
#[test]
fn a_cut_over_fails_while_any_client_still_writes() {
    let (cluster, source) = (one_master(&Setup::default()), source_with(0));
    source.fill_key("jobs", "stream", 20_000, 1);
    source.fill_key("queue", "list", 50_000, 1);
    source.run("xgroup create jobs g 0");
    let follow = |command: &str, pause| {
        source.run("config resetstat");
        let mut running = Way::Follow.program(&cluster, &source, "--replace").spawn();
        running.await_output("In sync");
        let name = command.split(' ').next().unwrap();
        while_repeating(&source, command, Duration::from_millis(pause), || {
            eventually("it has written twice", || calls(&source, name) >= 2);
            running.signal(Signal::INT);
            running.finish()
        })
    };
    for (command, pause) in [
        ("incr n", 2),
        ("incr n", 2500),
        ("lpop queue", 2),
        ("xreadgroup group g ann count 1 streams jobs >", 20),
    ] {
        follow(command, pause).fails("still being written").omits("[OK] The backlog");
    }
    follow("set same value", 2).succeeds().says("[OK] The backlog is drained");
    verify(&cluster, &source, "").succeeds();
}

#[test]
fn a_large_hash_that_changes_is_never_torn() {
    let (cluster, source) = (one_master(&Setup::default()), source_with(0));
    source.run("eval \"for n = 1, 200000 do redis.call('hset', 'accounts', n, 0) end\" 0");
    let transfer = "eval \"redis.call('hincrby', 'accounts', math.floor(redis.call('time')[2] / 5) + 1, -1) \
                    redis.call('hincrby', 'accounts', 1, 1)\" 0";
    let sum = || cluster[0].get::<Vec<i64>>("hvals accounts").iter().sum::<i64>();
    while_running(&source, transfer, || {
        Way::Copy.run(&cluster, &source, "").succeeds();
        assert_eq!((sum(), cluster[0].get("hlen accounts")), (0, 200_000));
        cluster[0].run("flushall");
        let mut running = Way::Follow.program(&cluster, &source, "").spawn();
        running.await_output("In sync");
        assert_eq!(sum(), 0);
    });
}

#[test]
#[ignore = "needs redis-8.10, valkey-9.1"]
fn a_stream_in_pieces_keeps_its_lag_and_its_producers_or_fails() {
    let redis = Setup::of(Flavour::named("redis-8.10"));
    let (cluster, source) = (one_master(&redis), redis.standalone().start());
    source.fill_key("s", "stream", 40_000, 200);
    source.run(
        "xgroup create s g 0 ; xreadgroup group g ann count 39900 noack streams s > ; xtrim s maxlen 30000",
    );
    let field = |server: &Server, command: &str, name: &str| {
        let text = format!("{:?}", server.get::<redis::Value>(command));
        text.split_once(&format!("\"{name}\""))
            .unwrap()
            .1
            .split("int(")
            .nth(1)
            .unwrap()
            .split(')')
            .next()
            .unwrap()
            .to_owned()
    };
    for way in [Way::File, Way::Copy] {
        way.run(&cluster, &source, "").succeeds();
        assert_eq!(
            (field(&cluster[0], "xinfo groups s", "lag"), calls(&cluster[0], "xsetid") > 0),
            ("100".to_owned(), true)
        );
    }
    verify(&cluster, &source, "").succeeds();
    cluster[0].run("xgroup setid s g 39900-0 entriesread 10000");
    verify(&cluster, &source, "").fails("groups: s");

    let add = "xadd s idmp producer once * a b";
    let id: String = source.get(add);
    for way in [Way::File, Way::Copy] {
        way.run(&cluster, &source, "").succeeds();
        verify(&cluster, &source, "").succeeds();
        assert_eq!(cluster[0].get::<String>(add), id);
    }
    let valkey = one_master(&Setup::of(Flavour::named("valkey-9.1")));
    Way::Copy.run(&valkey, &source, "").fails("idempotent producers");
    assert_eq!(valkey[0].key_count(), 0);
}

#[test]
fn other_databases_must_be_named_and_functions_are_loaded_and_compared() {
    let (cluster, source) = (one_master(&Setup::default()), source_with(1));
    source.run(&format!("function load {LIBRARY} ; select 2 ; set other v"));
    for way in COPIES {
        way.program(&cluster, &source, "").run().fails("DB 2 holds 1 keys").says("--from-db 0");
    }
    let import = format!("import {} --from {} --copy", cluster.entry(), source.address());
    cli(&import).run().succeeds().says("DB 2 holds 1 keys").says("lacks the source's function library lib");
    verify(&cluster, &source, "").fails("DB 2 holds 1 keys");
    verify(&cluster, &source, "--from-db 0").fails("library: lib (the function library is missing");
    Way::Copy.run(&cluster, &source, "--from-db 0").succeeds();
    verify(&cluster, &source, "--from-db 0").succeeds();
    source.run(&format!("function load replace {}", LIBRARY.replace("42", "43")));
    verify(&cluster, &source, "--from-db 0").fails("the function library differs");
    verify(&cluster, &source, "--from-db 0 --match *").succeeds();
    trib(&format!("{import} --from-db 2 --to-db 2")).run().fails("The cluster has no database 2");
}

#[test]
#[ignore = "needs valkey-9.1"]
fn it_says_which_database_the_keys_go_to_and_that_can_be_chosen() {
    let cluster = one_master(&Setup::of(Flavour::named("valkey-9.1")).with("cluster-databases 4"));
    let source = source_with(0);
    source.run("select 2 ; set k v");
    Way::Copy
        .run(&cluster, &source, "--from-db 2")
        .succeeds()
        .says("DB 2 is imported into the cluster's DB 0");
    assert_eq!(names(&cluster), ["k"]);
    for way in COPIES.into_iter().chain([Way::Move]) {
        way.run(&cluster, &source, "--from-db 2 --to-db 3").succeeds();
        assert_eq!(
            (cluster[0].key_count(), cluster[0].get::<String>("select 3 ; get k")),
            (0, "v".to_owned())
        );
        verify(&cluster, &source, "--from-db 2 --to-db 3").exits(i32::from(way == Way::Move));
    }
    verify(&cluster, &source, "").fails("The cluster's DB 3 holds 1 keys");
}

#[test]
#[ignore = "needs redis-stack"]
fn a_search_index_is_not_left_behind_unless_that_is_allowed() {
    let module = Flavour::directory("redis-stack").join("redisearch.so");
    let setup = Setup::of(Flavour::named("redis-stack")).with(format!("loadmodule {}", module.display()));
    let (cluster, source) = (one_master(&setup), setup.standalone().start());
    source.run("hset person name ada");
    [Way::File, Way::Copy].into_iter().for_each(|way| _ = way.run(&cluster, &source, "").succeeds());
    restricted([&source], "-ft._list");
    let blind = "--from-user ops --from-pass pw";
    verify(&cluster, &source, blind).succeeds();
    let create = "ft.create names on hash schema name text";
    source.run(create);
    verify(&cluster, &source, "").fails("index: names");
    verify(&cluster, &source, blind).fails("FT._LIST is denied");
    verify(&cluster, &source, &format!("{blind} --allow left-behind"))
        .succeeds()
        .says("WARNING")
        .says("FT._LIST is denied");
    for way in [Way::File, Way::Copy] {
        way.run(&cluster, &source, "").fails("FT.CREATE");
        way.run(&cluster, &source, "--allow left-behind").succeeds().says("WARNING");
    }
    cluster[0].run(create);
    Way::Copy.program(&cluster, &source, "--replace").run().succeeds();
    verify(&cluster, &source, "").succeeds();
}

#[test]
#[ignore = "needs redis-8.8"]
fn fields_keep_the_time_that_they_have_left_where_clocks_differ() {
    let redis = Setup::of(Flavour::named("redis-8.8"));
    let (cluster, source) = (one_master(&redis), redis.standalone().start());
    source.fill_key("large", "hash", 60_000, 100);
    source.run("hset small 0 v ; hexpire small 5000 fields 1 0 ; hexpire large 5000 fields 1 0");
    // By its TIME the source is 1,000 s behind, so its fields have that much longer to live.
    let slow = Proxy::start(&source.port, Duration::ZERO, &Gate::default());
    slow.rewrite_replies(|reply| {
        match reply.strip_prefix(b"*2\r\n$10\r\n").and_then(|rest| rest.split_at_checked(10)) {
            Some((seconds, rest)) => {
                let seconds: u64 = str::from_utf8(seconds).unwrap().parse().unwrap();
                [format!("*2\r\n$10\r\n{}", seconds - 1000).as_bytes(), rest].concat()
            }
            None => reply,
        }
    });
    let sides = format!("{} --from {}", cluster.entry(), slow.address());
    trib(&format!("import {sides} --copy")).run().succeeds().says("clock is");
    for key in ["small", "large"] {
        assert!(cluster[0].get::<[u64; 1]>(&format!("httl {key} fields 1 0"))[0] > 5500);
    }
    trib(&format!("verify {sides}")).run().succeeds();
}

#[test]
fn data_commands_yield_to_a_busy_client_and_not_to_an_idle_server() {
    let (cluster, source) = (one_master(&Setup::default()), source_with(60_000));
    for command in ["import --copy", "verify"] {
        let (name, options) = command.split_once(' ').unwrap_or((command, ""));
        let log = tempfile::NamedTempFile::new().unwrap();
        let run = || {
            let sides = format!("{} --from {}", cluster.entry(), source.address());
            trib(&format!("{name} {sides} {options} --log {:?}", log.path())).run().succeeds();
            std::fs::read_to_string(log.path())
                .unwrap()
                .lines()
                .any(|line| line.contains("\"yield\"") && line.contains(&source.address()))
        };
        if name == "import" {
            assert!(!run(), "an idle source is yielded to");
            cluster[0].run("flushall");
        }
        assert!(while_repeating(&source, "get key:0", Duration::ZERO, run));
    }
}

#[test]
fn what_happens_on_either_side_during_a_load_is_told() {
    let cluster = one_master(&Setup::default());
    let meanwhile = |way: Way, on_source: &str, on_cluster: &str| {
        let source = source_with(600);
        cluster[0].run("flushall");
        let mut running = way.program(&cluster, &source, "--max-keys-per-second 300").spawn();
        eventually("keys arrive", || cluster[0].key_count() > 0);
        source.run(on_source);
        assert_eq!(cluster[0].try_run(on_cluster).is_err(), on_cluster.starts_with("swapdb"));
        if way == Way::Follow {
            running.signal(Signal::INT);
        }
        running.finish()
    };
    for way in [Way::Move, Way::Copy, Way::File] {
        meanwhile(way, "ping", "flushall").fails("was flushed");
    }
    for way in [Way::Move, Way::File, Way::Follow] {
        meanwhile(way, "ping", "swapdb 0 1").succeeds().omits("was flushed");
    }
    for way in [Way::Move, Way::Follow] {
        meanwhile(way, "eval \"redis.call('select', 1) redis.call('set', 'k', 1)\" 0", "ping")
            .fails("DB 1 holds 1 keys");
    }
    meanwhile(Way::Copy, "set key:0 new", "ping").succeeds().says("was written to");
    meanwhile(Way::Copy, "save", "ping").succeeds().omits("was written to");
    meanwhile(Way::Move, &format!("function load {LIBRARY}"), "ping").fails("libraries have changed");
}
