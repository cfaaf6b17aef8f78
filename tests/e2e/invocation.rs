//! Names, the shim, help and bad input.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use tempfile::TempDir;
use testbed::{Cluster, Port, Program};

use crate::support::{BINARY, cli, reshard, trib};

fn path_with(directories: &[&Path]) -> String {
    let ours: Vec<_> = directories.iter().map(|directory| directory.display().to_string()).collect();
    format!("{}:{}", ours.join(":"), std::env::var("PATH").unwrap())
}

#[test]
fn as_redis_cli_other_commands_go_to_the_real_one() {
    let cluster = Cluster::standard();
    let (linked, copied) = (TempDir::new().unwrap(), TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    let ours = linked.path().join("redis-cli");
    symlink(BINARY, &ours).unwrap();
    fs::hard_link(BINARY, copied.path().join("redis-cli")).unwrap();
    let path = path_with(&[linked.path(), copied.path()]);

    let ping = format!("-p {} echo --cluster", cluster[0].port.number);
    assert_eq!(Program::new(&ours, &ping).env("PATH", &path).run().succeeds().stdout, "--cluster\n");
    Program::new(&ours, &format!("--cluster del-node {} aaaa", cluster.entry()))
        .env("PATH", &path)
        .run()
        .fails("Hint: Move its slots");
    Program::new(&ours, "ping").env("PATH", linked.path()).run().fails("no other on PATH");
}

fn shim_in(directory: &TempDir) -> std::path::PathBuf {
    let shim = directory.path().join("redis-trib.rb");
    fs::write(&shim, trib("shim").run().succeeds().stdout).unwrap();
    fs::set_permissions(&shim, fs::Permissions::from_mode(0o755)).unwrap();
    symlink(BINARY, directory.path().join("redis-trib")).unwrap();
    shim
}

#[test]
fn findings_fail_check_except_under_the_old_name() {
    let (cluster, directory) = (Cluster::standard(), TempDir::new().unwrap());
    cluster.open_slot(1, 0, 1);
    let check = format!("check {}", cluster.entry());
    trib(&check).run().fails("slots are open");
    cli(&check).named("redis-trib.rb").run().fails("slots are open");
    Program::new("sh", &format!("{} {check}", shim_in(&directory).display()))
        .run()
        .succeeds()
        .says("slots are open");
}

#[test]
#[ignore = "needs ruby"]
fn ruby_runs_the_shim() {
    let directory = TempDir::new().unwrap();
    let shim = shim_in(&directory);
    Program::new("ruby", &format!("{} help 'add-node'", shim.display())).run().succeeds().says("--master-id");
    Program::new("ruby", &format!("{} check", shim.display())).run().fails("Wrong number of arguments");
}

#[test]
fn help_completions_and_the_man_page_come_from_the_binary() {
    for arguments in ["help", "--help", "-h", "--cluster help"] {
        trib(arguments).run().succeeds().says("rebalance");
    }
    trib("").run().fails("Usage:");
    trib("--version").run().succeeds().says(env!("CARGO_PKG_VERSION"));
    for shell in ["bash", "zsh", "fish"] {
        trib(&format!("completions {shell}")).run().succeeds().says("use-empty-masters");
    }
    trib("man").run().succeeds().says(".SH REBALANCE").says("threshold").says("cacert");
}

#[test]
fn bad_input_names_its_cause_before_any_connection() {
    let port = Port::reserve();
    for (arguments, cause) in [
        ("reshard @ --pipeline 0", "at least 1"),
        ("reshard @ --pipeline ten", "whole number"),
        ("reshard @ --slots 1,000", "whole number"),
        ("reshard @ --slots 16385", "only 16384"),
        ("reshard @ --to ''", "unset"),
        ("reshard @ --slots", "needs a value"),
        ("reshard @ \u{2013}yes", "typographic dash"),
        ("reshard @ --engine atomic --max-keys-per-second 5", "cannot be throttled"),
        ("reshard @ --engine atomic --max-load 5", "cannot be throttled"),
        ("reshard @ --max-load 0", "from 1 to 100"),
        ("rebalance @ --weight abc", "NODE=WEIGHT"),
        ("rebalance @ --weight a=-1", "from 0 up"),
        ("rebalance @ --threshold 1,5", "decimal point"),
        ("create @ --replicas -1", "whole number"),
        ("check @ --slots 1", "option of 'reshard'"),
        ("check @ --max-load 1", "'reshard', 'rebalance'"),
        ("check @ @", "Wrong number"),
        ("check localhost:99999", "1 to 65535"),
        ("check @ -t soon", "from 0 up"),
        ("check @ --tls --cacert /no/such/file", "No such file"),
        ("check @ --tls --key k", "needs --cert"),
        ("check @ -u http://host", "redis://"),
        ("set-timeout @ 5s", "whole number"),
        ("backup @ /no/such/directory", "must exist"),
    ] {
        trib(&arguments.replace('@', &format!("127.0.0.1:{}", port.number)))
            .run()
            .fails(cause)
            .omits("t connect");
    }
}

#[test]
fn nodes_and_addresses_are_taken_as_people_give_them() {
    let cluster = Cluster::standard();
    let port = cluster[0].port.number;
    for address in [
        format!("127.0.0.1 {port}"),
        format!("localhost:{port}@1,name"),
        format!("redis://127.0.0.1:{port}/0"),
        format!("'[::ffff:127.0.0.1]:{port} '"),
    ] {
        trib(&format!("INFO {address} -a ''")).run().succeeds().says("in 3 masters");
    }
    for name in [
        "B".repeat(40),
        "bb".to_owned(),
        "bbbbbbbb...".to_owned(),
        format!("localhost:{}", cluster[1].port.number),
    ] {
        trib(&format!("--yes reshard --cluster-slots=1 --to {name} {} --from aa", cluster.entry()))
            .run()
            .succeeds();
    }
    cli(&format!("reshard {} --from aa --to cc --slots 1", cluster.entry()))
        .env("VALKEYCLI_CLUSTER_YES", "1")
        .run()
        .succeeds();
    trib(&format!("reshard {}", cluster.entry()))
        .input("\u{feff} 1 \r\nCC\r\nALL\r\nYES\r\n")
        .run()
        .succeeds();
    assert_eq!(cluster.slot_counts(), [5456, 5465, 5463]);
    trib(&format!("reshard {}", cluster.entry())).endless_yes().run().fails("no usable answer");
}

#[test]
fn a_closed_stdout_does_not_abandon_a_move() {
    let cluster = Cluster::standard();
    cluster.fill(5000, 10);
    reshard(&cluster, 0, 1, 2000, "").closed_output().run().succeeds();
    assert_eq!(cluster.slot_counts(), [3461, 7462, 5461]);
    cluster.assert_filled(5000, 10);
}

#[test]
fn call_passes_bytes_and_dashes_through() {
    let cluster = Cluster::standard();
    let entry = cluster.entry();
    cli(&format!("call {entry} rpush b first TAG -X TAG")).input(*b"\0\xff\r\n").run().succeeds();
    assert_eq!(cluster[0].get::<Vec<Vec<u8>>>("lrange b 0 -1")[1], b"\0\xff\r\n");
    trib(&format!("call {entry} lrange b -2 -2")).run().succeeds().says("[\"first\"]");
    trib(&format!("call {entry} flushall --dry-run")).run().succeeds();
    assert_eq!(cluster[0].key_count(), 1);
}
