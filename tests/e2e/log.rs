//! `--log`: the lines of `docs/log.md`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;
use testbed::{Cluster, Program, Setup, Signal, THIRDS, eventually};

use crate::support::{calls, reshard, source_with, trib};

/// The whole lines so far.
pub fn lines(path: &Path) -> Vec<Value> {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    text.split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn events<'a>(lines: &'a [Value], event: &'a str) -> impl Iterator<Item = &'a Value> {
    lines.iter().filter(move |line| line["event"] == event)
}

#[test]
fn a_move_logs_its_plan_its_engine_and_each_change_that_the_servers_got() {
    let (cluster, directory) = (Cluster::standard(), TempDir::new().unwrap());
    cluster.fill(3000, 10);
    let path = directory.path().join("log");
    reshard(&cluster, 0, 1, 100, &format!("--max-keys-per-second 100000 --log {}", path.display()))
        .run()
        .succeeds();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let log = lines(&path);
    assert_eq!(
        (&log[0]["event"], &log[0]["command"], &log[log.len() - 1]["ok"]),
        (&json!("start"), &json!("reshard"), &json!(true))
    );
    assert!(
        log.iter().all(|line| line["time"].as_str().unwrap().ends_with('Z') && line["pid"] == log[0]["pid"])
    );
    let plan = events(&log, "plan").next().unwrap();
    let moves = json!([{ "source": cluster[0].id(), "target": cluster[1].id(), "slots": [[0, 99]] }]);
    assert_eq!(plan["steps"], json!([{ "step": "move-slots", "moves": moves, "leaving": null }]));
    assert_eq!(plan["nodes"][cluster[1].id()], cluster[1].address());
    let engine = events(&log, "engine").next().unwrap();
    assert!(engine["engine"] == "keys" && engine["why"].as_str().unwrap().contains("throttled"), "{engine}");

    let logged = |node: usize, start: &str| {
        let is_it = |line: &&Value| {
            line["node"] == cluster[node].address() && line["command"].as_str().unwrap().starts_with(start)
        };
        events(&log, "command").filter(is_it).inspect(|line| assert_eq!(line["outcome"], "ok")).count()
    };
    for node in [0, 1] {
        assert_eq!(logged(node, "CLUSTER SETSLOT"), calls(&cluster[node], "cluster|setslot"));
    }
    assert!(logged(0, "MIGRATE") > 0 && logged(1, "CLUSTER SETSLOT 7 IMPORTING") == 1);
}

#[test]
fn runs_append_and_no_password_key_or_value_is_written() {
    let (cluster, directory) =
        (Cluster::start(&Setup::default().password("hidden-1"), &THIRDS), TempDir::new().unwrap());
    let (path, entry, source) = (directory.path().join("log"), cluster.entry(), source_with(0));
    cluster[0].put(0, "hidden-2", 5, "hidden-3");
    source.run("set hidden-4 hidden-5 ; set hidden-6 hidden-7 ; config set requirepass hidden-8");
    let from = format!("--from redis://:hidden-8@{} --copy --replace", source.address());
    let commands = [
        format!("reshard {entry} --slot-range 0 --to bbbb --yes"),
        format!("call {entry} config set masterauth hidden-9"),
        format!("call {entry} acl setuser app on >hidden-10"),
        format!("call {entry} set hidden-11 hidden-12"),
        format!("call {entry} config set maxmemory-policy hidden-13"),
        format!("call {entry} 'set hidden-14 hidden-15'"),
        format!("copy-config {entry} users masterauth --from aaaa --to bbbb --yes"),
        format!("import {entry} {from} --pipeline 10"),
        format!("import {entry} {from} --relay"),
    ];
    for command in &commands {
        trib(&format!("{command} -a hidden-1 --log {}", path.display())).run().exits(0);
    }
    trib(&format!("check {entry} -a hidden-16 --log {}", path.display())).run().exits(1);
    let (text, log) = (std::fs::read_to_string(&path).unwrap(), lines(&path));
    // An ACL rule holds a password's hash behind a `#`.
    assert!(!text.contains("hidden") && !text.contains('#'), "{text}");
    assert_eq!(events(&log, "start").count(), commands.len() + 1);
    assert_eq!(log[log.len() - 1]["code"], "login-refused");
    assert!(events(&log, "command").any(|line| line["outcome"] == "refused" && line["error"] == "MOVED"));
    assert_eq!(events(&log, "keys").map(|line| line["count"].as_u64().unwrap()).sum::<u64>(), 2);
}

#[test]
fn retries_and_commands_without_an_answer_are_logged() {
    let (cluster, directory) = (Cluster::replicated(&Setup::default()), TempDir::new().unwrap());
    cluster.fill(3000, 10);
    let path = directory.path().join("log");
    cluster[1].run("config set min-replicas-to-write 2");
    let running = reshard(&cluster, 0, 1, 100, &format!("--log {}", path.display())).spawn();
    let is_retry = |line: &Value| {
        line["node"] == cluster[1].address() && line["cause"].as_str().unwrap().contains("NOREPLICAS")
    };
    eventually("it retries", || events(&lines(&path), "retry").any(is_retry));
    cluster[1].run("config set min-replicas-to-write 0");
    running.finish().succeeds();

    let mut blocked =
        trib(&format!("call {} --only aaaa blpop b 0 --log {}", cluster.entry(), path.display())).spawn();
    eventually("the command is logged before its answer", || {
        lines(&path).last().unwrap()["command"] == "blpop (2 more words)"
    });
    blocked.signal(Signal::KILL);
    blocked.finish();
    trib(&format!("call {} --only aaaa blpop b 0 --timeout 1000 --log {}", cluster.entry(), path.display()))
        .run()
        .exits(0);
    assert_eq!(events(&lines(&path), "command").last().unwrap()["outcome"], "unknown");
}

#[test]
fn a_log_that_cannot_be_opened_stops_the_run_and_one_that_fills_up_does_not() {
    let (cluster, directory) = (Cluster::standard(), TempDir::new().unwrap());
    let pipe = directory.path().join("pipe");
    Program::new("mkfifo", pipe.to_str().unwrap()).run().succeeds();
    for path in [directory.path(), &pipe] {
        reshard(&cluster, 0, 1, 10, &format!("--log {}", path.display())).run().fails("Cannot open the log");
    }
    assert_eq!(cluster.slot_counts()[0], 5461);
    reshard(&cluster, 0, 1, 10, "--log /dev/full").run().exits(0).says("The log lacks lines");
    assert_eq!(cluster.slot_counts()[0], 5451);
}
