//! Marks that reach a Valkey replica after its master has cleared them.

use std::time::Duration;

use testbed::{Cluster, Flavour, Role, Running, Server, Setup, Signal, eventually};

use crate::support::{calls, reshard, trib};

/// Node 3 is cut off from node 1. Node 4 is online, so that node 1 still puts its marks into the stream.
fn valkey_with_a_stalled_replica() -> Cluster {
    let cluster = Cluster::thirds(&Setup::of(Flavour::named("valkey-9.1")), &[Role::ReplicaOf(1); 2]);
    cluster[3].run("config set masterauth wrong ; client kill type master");
    await_online_replicas(&cluster[1], 1);
    cluster
}

fn await_online_replicas(master: &Server, count: usize) {
    eventually("the master counts its replicas so", || {
        master.get::<String>("info replication").matches("state=online").count() == count
    });
}

/// Lets node 3 reconnect only after the program that `go_on` gives has seen it without a mark.
fn assert_late_mark_is_cleared(cluster: &Cluster, go_on: impl FnOnce() -> Running) {
    let looks = calls(&cluster[3], "cluster|nodes");
    let running = go_on();
    eventually("it looks at the replica", || calls(&cluster[3], "cluster|nodes") > looks);
    std::thread::sleep(Duration::from_millis(300));
    cluster[3].run("config set masterauth ''");
    running.finish().succeeds();
    let goal: u64 = cluster[1].field("info replication", "master_repl_offset").parse().unwrap();
    eventually("the replica catches up", || {
        cluster[3]
            .field("info replication", "slave_repl_offset")
            .parse()
            .is_ok_and(|offset: u64| offset >= goal)
    });
    assert_eq!(cluster[3].slots(), "");
}

#[test]
#[ignore = "needs valkey-9.1"]
fn fix_clears_a_mark_that_is_still_on_its_way_to_a_valkey_replica() {
    let mut cluster = valkey_with_a_stalled_replica();
    cluster[1].run(&format!("cluster setslot 0 importing {}", cluster[0].id()));
    cluster[4].kill();
    await_online_replicas(&cluster[1], 0);
    cluster[1].run("cluster setslot 0 stable");
    assert_late_mark_is_cleared(&cluster, || trib(&format!("fix {} -t 60", cluster.entry())).spawn());
}

#[test]
#[ignore = "needs valkey-9.1"]
fn a_move_clears_a_mark_that_is_still_on_its_way_to_a_valkey_replica() {
    let mut cluster = valkey_with_a_stalled_replica();
    cluster[0].put(0, "k", 20, "v");
    let mut running =
        reshard(&cluster, 0, 1, 1, "--max-keys-per-second 5 -t 60 --allow replica-behind").spawn();
    eventually("keys arrive", || cluster[1].key_count() > 0);
    running.signal(Signal::STOP);
    cluster[4].kill();
    await_online_replicas(&cluster[1], 0);
    assert_late_mark_is_cleared(&cluster, || {
        running.signal(Signal::CONT);
        running
    });
}
