//! What the tool makes of its own limits, of its own other runs, and of servers that cannot do as asked.

use std::fs;

use testbed::{Cluster, Flavour, Program, Role, Setup, Signal, eventually};

use crate::doctor::findings;
use crate::rolling_restart::supervisor::Supervisor;
use crate::support::{binary, cli, reshard, trib};

#[test]
fn a_setting_that_a_node_cannot_save_is_an_error() {
    let cluster = Cluster::standard();
    let file = cluster[1].directory().join("redis.conf");
    fs::remove_file(&file).unwrap();
    fs::create_dir_all(file.join("taken")).unwrap();
    let set = format!("set-timeout {} 9000", cluster.entry());
    trib(&set).run().fails("2 OK, 1 ERR").says("lost in the next restart");
    cli(&set).run().succeeds().says("2 OK, 1 ERR");
    trib(&set).named("redis-trib.rb").run().succeeds().says("2 OK, 1 ERR");
    let copy = format!("copy-config {} users --from aaaa --to bbbb --yes", cluster.entry());
    trib(&copy).run().fails("could not rewrite").omits("[OK]");
    cli(&copy).run().exits(0).omits("[OK]");
}

#[test]
fn doctor_reports_a_move_that_is_under_way_with_its_progress() {
    let cluster = Cluster::replicated(&Setup::default());
    cluster.fill(3000, 10);
    let mut run = reshard(&cluster, 0, 1, 5000, "--max-keys-per-second 20").spawn();
    eventually("slots have moved, and others are open", || {
        cluster[0].owned_slots().len() < 5461 && cluster[0].slots().contains('[')
    });
    eventually("it tells its progress", || {
        let report = trib(&format!("doctor {}", cluster.entry())).run().succeeds().says("'reshard', process");
        report.stdout.contains(" of 5000 slots") && !report.stdout.contains("moved 0 of")
    });
    run.signal(Signal::TERM);
    run.finish().fails("Stopped by a signal");
    assert_eq!(findings(&cluster, "").get("run-in-progress"), None);
}

#[test]
fn doctor_names_a_loop_of_full_syncs_and_the_limit_behind_it() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0)]);
    cluster.fill(3000, 10);
    cluster[0].run("config set rdb-key-save-delay 1000 ; config set repl-backlog-size 16kb");
    cluster[0].run("config set client-output-buffer-limit 'replica 64kb 64kb 0'");
    let (key, mut writer) = (testbed::key_in(0, "large"), cluster[0].connect());
    let mut write = || redis::cmd("SET").arg(&key).arg(vec![0u8; 200_000]).exec(&mut writer).unwrap();

    eventually("it loops", || {
        write();
        cluster[0].field("info stats", "sync_full").parse::<u32>().unwrap() >= 3
    });
    let mut running = trib(&format!("doctor {} --json", cluster.entry())).spawn();
    eventually("doctor ends", || {
        write();
        running.has_ended()
    });
    let report = crate::support::document(&running.finish());
    let finding =
        report["result"]["findings"].as_array().unwrap().iter().find(|it| it["kind"] == "replica-sync-loop");
    let finding = finding.unwrap_or_else(|| panic!("{report:#}"));
    assert!(
        finding["message"]
            .as_str()
            .unwrap()
            .contains("client-output-buffer-limit for replicas, which is '65536 65536 0'")
    );
    trib(finding["command"].as_str().unwrap().trim_start_matches("redis-trib ")).run().succeeds();
    eventually("it syncs", || {
        write();
        cluster[3].field("info replication", "master_link_status") == "up"
    });
}

#[test]
#[ignore = "needs redis-7.4, valkey-8.0"]
fn a_change_from_redis_7_4_to_valkey_is_sent_to_import() {
    let mut cluster = Cluster::replicated(&Setup::of(Flavour::named("redis-7.4")));
    let stopped = Supervisor::new().run(&mut cluster, "", |server| {
        server.wipe(&["dump.rdb"]);
        server.setup.flavour = Flavour::named("valkey-8.0");
        server.start();
    });
    let advice = "No release of Valkey reads RDB version 12";
    stopped.fails(advice).says("import --from-cluster").omits("Upgrade it");
    trib(&format!("doctor {} --wait-timeout 1", cluster.entry())).run().fails(advice).omits("Upgrade it");
}

#[test]
fn our_own_limit_on_open_files_is_named() {
    let cluster = Cluster::thirds(&Setup::default(), &[0, 1, 2, 0, 1, 2].map(Role::ReplicaOf));
    for command in [
        format!("check {}", cluster.entry()),
        format!("apply {}", cluster.addresses()),
        format!("rejoin {}", cluster.addresses()),
    ] {
        let limited = |files| {
            Program::new(
                "sh",
                &format!("-c 'ulimit -n {files} && exec {} {command} --wait-timeout 1'", binary()),
            )
            .run()
        };
        limited(9).fails("own limit on open files").says("ulimit -n").omits("covered").omits("leave it out");
        limited(4 * 9 + 100).succeeds();
    }
}

#[test]
#[ignore = "needs mount-namespaces"]
fn as_process_1_it_ends_on_a_signal_like_any_other() {
    let cluster = Cluster::standard();
    let arguments =
        format!("--map-root-user --pid --fork --kill-child {} reshard {}", binary(), cluster.entry());
    let mut run = Program::new("unshare", &arguments).held_input().spawn();
    run.await_output("How many slots");
    let child = fs::read_to_string(format!("/proc/{0}/task/{0}/children", run.pid())).unwrap();
    Program::new("sh", &format!("-c 'kill -TERM {child}'")).run().succeeds();
    run.finish().exits(128 + 15);
}
