//! What a move costs the cluster's clients: their share of the nodes' time, and open slots.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::Value;
use tempfile::TempDir;
use testbed::{Cluster, Role, Server, Setup, Signal, THIRDS, Workload, eventually, key_in};

use crate::log::lines;
use crate::support::{calls, reshard, restricted, spread_slots, suggested, trib};

const KEYS: usize = 100_000;

fn filled() -> Cluster {
    let cluster = Cluster::standard();
    cluster.fill(KEYS, 10);
    cluster
}

/// The `open` lines of a move of 600 slots.
fn openings(cluster: &Cluster, options: &str) -> Vec<Value> {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("log");
    // The throttle leaves time for many readings of the statistics.
    reshard(cluster, 0, 1, 600, &format!("--max-keys-per-second 4000 --log {} {options}", path.display()))
        .run()
        .succeeds();
    lines(&path).into_iter().filter(|line| line["event"] == "open").collect()
}

fn all_are(openings: &[Value], field: &str, value: bool) -> bool {
    !openings.is_empty() && openings.iter().all(|opening| opening[field] == value)
}

/// Sends a command again and again, a hundred at a time, while `work` runs.
fn under<T>(server: &Server, line: &str, work: impl FnOnce() -> T) -> T {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::SeqCst);
        }
    }
    let (mut connection, mut commands, is_done) = (server.connect(), redis::pipe(), AtomicBool::new(false));
    (0..100)
        .for_each(|_| _ = commands.add_command(redis::Cmd::new().arg(shlex::split(line).unwrap()).clone()));
    commands.exec(&mut connection).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::SeqCst) {
                commands.exec(&mut connection).unwrap();
            }
        });
        let _done = Done(&is_done);
        work()
    })
}

#[test]
fn every_server_gets_wide_windows_unless_clients_use_several_keys_and_pauses_only_for_clients() {
    let (cluster, key) = (filled(), key_in(5000, "k"));
    let idle = openings(&cluster, "");
    assert!(all_are(&idle, "is_narrow", false) && all_are(&idle, "is_yielding", false), "{idle:?}");

    let single = under(&cluster[0], &format!("get {key}"), || openings(&cluster, ""));
    assert!(all_are(&single, "is_narrow", false), "{single:?}");
    assert!(single.iter().any(|opening| opening["is_yielding"] == true), "{single:?}");

    for line in [format!("mget {key} {key}2"), format!("eval 'return 1' 1 {key}")] {
        cluster[0].run("config resetstat");
        let several = under(&cluster[0], &line, || openings(&cluster, ""));
        assert!(all_are(&several, "is_narrow", true) && several.len() >= 600 / 32, "{several:?}");
    }
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn every_server_with_replicas_and_no_clients_is_moved_without_pauses() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0), Role::ReplicaOf(1)]);
    cluster.fill(KEYS, 10);
    let idle = openings(&cluster, "");
    assert!(all_are(&idle, "is_yielding", false), "{idle:?}");
}

#[test]
fn a_move_yields_to_a_client_whatever_it_sends() {
    let (cluster, key) = (filled(), key_in(5000, "k"));
    for line in [
        format!("llen {key}"),
        format!("type {key}"),
        // PUBLISH would flood the cluster bus, and stall the other nodes.
        format!("spublish {key} x"),
        "dbsize".to_owned(),
        "ping".to_owned(),
    ] {
        let openings = under(&cluster[0], &line, || openings(&cluster, ""));
        assert!(openings.iter().any(|opening| opening["is_yielding"] == true), "{line}: {openings:?}");
    }
}

#[test]
fn transactions_count_as_several_keys_and_so_does_what_cannot_be_read() {
    let (cluster, key) = (filled(), key_in(5000, "k"));
    let sections = ["server", "keyspace", "memory", "persistence", "replication", "stats", "cluster"];
    let rules = format!("-info {}", sections.map(|section| format!("+info|{section}")).join(" "));
    assert!(all_are(&openings(&cluster, restricted(&cluster.servers, &rules)), "is_narrow", true));
    let under_reads = |options| under(&cluster[0], &format!("get {key}"), || openings(&cluster, options));
    assert!(all_are(&under_reads(restricted(&cluster.servers, "-command")), "is_narrow", true));
    assert!(all_are(&under_reads(""), "is_narrow", false));
    cluster[0].run(&format!("multi ; get {key} ; exec"));
    assert!(all_are(&under_reads(""), "is_narrow", true));
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn every_server_keeps_all_writes_through_narrow_windows_into_one_target() {
    let roles = [Role::Master(""), Role::ReplicaOf(0), Role::ReplicaOf(3)];
    let cluster = Cluster::thirds(&Setup::default(), &roles);
    let workload = Workload::start(&cluster, &spread_slots(), 1);
    (0..3).for_each(|node| cluster[node].run(&format!("mget {}", key_in(node * 5500, "k"))));
    let (entry, target) = (cluster.entry(), cluster[3].address());
    trib(&format!("reshard {entry} --from all --to {target} --slots 900 --yes --engine keys"))
        .run()
        .succeeds();
    cluster.assert_settled();
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
fn max_load_makes_a_move_pause_without_clients_and_is_repeated_for_the_rest() {
    let cluster = filled();
    let openings = openings(&cluster, "--max-load 10%");
    assert!(all_are(&openings, "is_yielding", true), "{openings:?}");

    let mut running = reshard(&cluster, 0, 1, 4000, "--max-load 12.5").spawn();
    running.await_output(&format!(" to {}: ", cluster[1].address()));
    running.signal(Signal::INT);
    assert!(suggested(&running.finish().exits(1), "Move the rest with").ends_with("--max-load 12.5"));
    cluster.assert_settled();
}

#[test]
fn sources_send_to_one_target_at_once_unless_it_is_short_of_memory_and_their_lines_keep_their_order() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::Master("")]);
    cluster.fill(KEYS, 10);
    let (entry, target) = (cluster.entry(), cluster[3].address());
    for (limit, options, overlaps) in [("0", "", true), ("0", "--parallel 1", false), ("100mb", "", false)] {
        cluster[3].run(&format!("config set maxmemory {limit}"));
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("log");
        let options = format!("--max-keys-per-second 2000 --log {} {options}", path.display());
        let outcome =
            trib(&format!("reshard {entry} --from all --to {target} --slots 600 --yes {options}")).run();

        let mut senders = lines(&path);
        senders.retain(|line| line["command"].as_str().is_some_and(|command| command.starts_with("MIGRATE")));
        senders.dedup_by_key(|line| line["node"].clone());
        assert_eq!(senders.len() > 3, overlaps, "{options}");
        let stdout = outcome.succeeds().stdout;
        let slots = |start: &str| {
            Vec::from_iter(stdout.lines().filter_map(|line| line.strip_prefix(start)?.split(' ').next()))
        };
        assert_eq!(slots("Moving slot "), slots("    Moving slot "));
    }
    cluster.assert_settled();
    cluster.assert_filled(KEYS, 10);
}

#[test]
fn a_drained_node_redirects_after_all_have_forgotten_it_and_a_signal_only_ends_that_wait() {
    let roles = [THIRDS[0], THIRDS[1], Role::Master("10923-16382"), Role::Master("16383")];
    let mut cluster = Cluster::start(&Setup::default(), &roles);
    let (id, read) = (cluster[3].id(), format!("get {}", key_in(16383, "k")));
    let mut running = trib(&format!("del-node {} {id} --drain --yes", cluster.entry())).spawn();
    eventually("it is forgotten", || (0..3).all(|node| cluster[node].nodes().len() == 3));
    let (asked, mut own_calls) = (calls(&cluster[3], "info"), 0);
    eventually("the run waits for the redirections to end", || {
        assert!(cluster[3].try_run(&read).is_err_and(|error| error.code() == Some("MOVED")));
        own_calls += 1;
        calls(&cluster[3], "info") > asked + own_calls + 2
    });
    running.signal(Signal::INT);
    running.finish().succeeds().says("is drained and removed");
    eventually("it is shut down", || !cluster[3].is_running());
}
