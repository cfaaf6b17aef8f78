//! `--json`: the documents of `docs/json.md`.

use serde_json::{Value, json};
use tempfile::TempDir;
use testbed::{Cluster, Port, Role, Setup, Signal};

use crate::support::{cli, document, json, quick, source_with, trib};

/// Fields that differ from run to run.
const MEASURED: [&str; 6] = ["started_before", "bytes", "used_bytes", "version", "before", "after"];

/// Lists of these are in the order in which a server names its peers.
const UNORDERED: [&str; 8] = ["replies", "timeouts", "files", "findings", "keys", "nodes", "notes", "loads"];

fn steady(name: &str, value: &mut Value) {
    match value {
        Value::Object(fields) => fields.iter_mut().for_each(|(name, value)| steady(name, value)),
        Value::Array(items) => {
            items.iter_mut().for_each(|item| steady("", item));
            if UNORDERED.contains(&name) {
                items.sort_by_key(Value::to_string);
            }
        }
        _ if MEASURED.contains(&name) => *value = json!("…"),
        _ => {}
    }
}

/// Runs commands in which `@N` is a server's address and `DIR` a directory, and keeps their documents.
struct Transcript {
    names: Vec<(String, String)>,
    text: String,
}

impl Transcript {
    fn of<'a>(servers: impl IntoIterator<Item = &'a testbed::Server>) -> Self {
        let mut names = Vec::new();
        for (node, server) in servers.into_iter().enumerate() {
            names.push((format!("@{node}"), server.address()));
            names.push((format!("PORT{node}"), format!("-{}-", server.port.number)));
            names.extend(server.setup.is_cluster.then(|| (format!("%{node}"), server.id())));
        }
        Self { names, text: String::new() }
    }

    fn run(&mut self, line: &str) {
        let command = self.names.iter().fold(line.to_owned(), |line, (name, real)| line.replace(name, real));
        let text =
            self.names.iter().fold(json(&command).to_string(), |text, (name, real)| text.replace(real, name));
        let mut document: Value = serde_json::from_str(&text).unwrap();
        steady("", &mut document);
        // The cluster's state has one form, which `check` shows in full.
        if let Some(nodes) =
            document.pointer_mut("/result/cluster/nodes").filter(|_| !line.starts_with("check"))
        {
            *nodes = json!(nodes.as_array().unwrap().len());
        }
        // `log.rs` looks at whole steps.
        for step in document.pointer_mut("/result/plan").and_then(Value::as_array_mut).into_iter().flatten() {
            *step = step["step"].take();
        }
        self.text += &format!("$ {line}\n{document:#}\n\n");
    }

    fn snapshot(&self, name: &str) {
        insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!(format!("json-{name}"), self.text);
        });
    }
}

#[test]
fn reading_and_moving() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0), Role::ReplicaOf(0)]);
    cluster.fill(300, 10);
    let mut transcript = Transcript::of(&cluster.servers);
    for line in [
        "check @0",
        "info @0",
        "doctor @0",
        "call @0 --only-masters --fail-on-error strlen key:0",
        "set-timeout @0 15000",
        "reshard @0 --from aaaa --to bbbb --slots 100",
        "reshard @0 --from aaaa --to bbbb --slots 100 --yes",
        "rebalance @0 --threshold 0 --simulate",
        "rebalance @0 --by keys --threshold 50",
        "spread-replicas @0 --yes",
        "failover @0 bbbb --yes",
        "del-node @0 cccc",
    ] {
        transcript.run(line);
    }
    cluster.open_slot(200, 0, 2);
    transcript.run("fix @0");
    transcript.snapshot("reading-and-moving");
}

#[test]
fn forming() {
    let servers = quick().start_many(4);
    let mut transcript = Transcript::of(&servers);
    for line in ["create @0 @1 @2 --yes", "add-node @3 @0 --slave --master-id @1", "del-node @0 @3"] {
        transcript.run(line);
    }
    transcript.snapshot("forming");
}

#[test]
fn whole_jobs() {
    let cluster = Cluster::on_hosts(&Setup::default(), &crate::support::THREE_HOSTS);
    let mut transcript = Transcript::of(&cluster.servers);
    for line in [
        "apply @0 @1 @2 @3 @4",
        "ok-to-stop @0 @0",
        "ok-to-stop @0 @3",
        "rolling-restart @0 --exec false --simulate",
        "failover @0 --balance",
    ] {
        transcript.run(line);
    }
    transcript.snapshot("whole-jobs");
}

#[test]
fn data() {
    let (cluster, source, directory) = (Cluster::standard(), source_with(20), TempDir::new().unwrap());
    let mut transcript = Transcript::of(cluster.servers.iter().chain([&source]));
    transcript.names.push(("DIR".to_owned(), directory.path().display().to_string()));
    source.run("eval \"redis.call('set', 'bin\\\\255', 1)\" 0");
    for line in [
        "import @0 --from @3 --copy --match key:*",
        "import @0 --from @3 --copy --match key:1",
        "verify @0 --from @3",
        "backup @0 DIR",
        "restore @0 DIR --match key:1 --yes",
        "restore @0 DIR --skip-existing --yes",
    ] {
        transcript.run(line);
    }
    transcript.snapshot("data");

    let mut following =
        trib(&format!("import {} --from {} --follow --replace --json", cluster.entry(), source.address()))
            .spawn();
    testbed::eventually("the last key arrives", || {
        cluster.servers.iter().map(testbed::Server::key_count).sum::<usize>() == 21
    });
    following.signal(Signal::INT);
    let result = &document(&following.finish())["result"];
    assert_eq!((&result["keys"]["imported"], &result["still_written"]), (&json!(21), &json!(false)));
}

#[test]
fn failures_before_any_server_answers() {
    let (mut transcript, port) = (Transcript::of([]), Port::reserve());
    transcript.names.push(("@-".to_owned(), format!("127.0.0.1:{}", port.number)));
    for line in ["check @-", "check", "reshard @- --slots many", "frobnicate"] {
        transcript.run(line);
    }
    transcript.snapshot("failures");
}

#[test]
fn beside_cluster_only_the_long_spelling_gives_json() {
    let cluster = Cluster::standard();
    cli(&format!("info {} --json", cluster.entry())).run().succeeds().says("[OK] 0 keys");
    assert_eq!(document(&cli(&format!("info {} --cluster-json", cluster.entry())).run())["command"], "info");
}

#[test]
fn call_fails_on_an_error_or_a_dead_node_only_when_asked() {
    let mut cluster = Cluster::standard();
    let entry = cluster.entry();
    let call = |words: &str| trib(&format!("call {entry} {words}")).run();
    call("ping --fail-on-error").succeeds();
    call("nonsense").exits(0);
    call("nonsense --fail-on-error").fails("failed on");
    cluster[2].kill();
    call("ping").exits(0);
    call("ping --fail-on-error").fails(&cluster[2].address());
}

#[test]
fn the_command_of_a_remedy_runs_as_it_is_printed_in_both_spellings() {
    for (spelling, flag) in [(trib as fn(&str) -> testbed::Program, "--json"), (cli, "--cluster-json")] {
        let cluster = Cluster::standard();
        crate::support::restricted(&cluster.servers, "");
        cluster.open_slot(1, 0, 1);
        // Only the right user gets in, so the remedy must carry it.
        cluster.servers.iter().for_each(|server| server.run("acl setuser default -cluster"));
        let check = || {
            spelling(&format!("check {} --user ops {flag}", cluster.entry())).env("REDISCLI_AUTH", "pw").run()
        };
        let error = &document(&check())["error"];
        assert_eq!(error["code"], "check-failed");
        let (_, words) = error["commands"][0].as_str().unwrap().split_once(' ').unwrap();
        trib(words).env("REDISCLI_AUTH", "pw").run().exits(0);
        check().exits(0);
    }
}
