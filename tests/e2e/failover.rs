//! `failover`.

use testbed::{Cluster, Flavour, Outcome, Role, Setup, Signal, THIRDS, Workload, eventually};

use crate::support::{THREE_HOSTS, spread_slots, trib};

fn failover(cluster: &Cluster, words: &str) -> Outcome {
    trib(&format!("failover {} {words} --yes", cluster[1].address())).run()
}

/// Replicas never take over by themselves.
fn passive() -> Setup {
    Setup::default().with("cluster-replica-no-failover yes")
}

pub fn able_to_drop_packets() -> Setup {
    Setup::of(Flavour::named("redis-8.10")).with("enable-debug-command yes\ncluster-node-timeout 600000")
}

#[test]
fn every_server_fails_over_and_back_without_losing_a_write() {
    let cluster = Cluster::replicated(&Setup::default());
    let workload = Workload::start(&cluster, &spread_slots(), 1);
    trib(&format!("failover {} dddd", cluster.entry())).run().fails("takes over from");
    assert_eq!(cluster[3].master(), Some(cluster[0].id()));

    failover(&cluster, "dddd").succeeds();
    cluster.assert_settled();
    assert_eq!((cluster[3].slots().as_str(), cluster[0].master()), ("0-5460", Some(cluster[3].id())));
    workload.await_writes(100);
    // A former master that had been left paused would be behind now, and refused.
    failover(&cluster, &cluster[3].address()).succeeds();
    cluster.assert_settled();
    assert_eq!(cluster[0].slots(), "0-5460");
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
#[ignore = "needs redis-5.0"]
fn an_old_server_is_not_paused_for_a_failover_before_its_first_write() {
    let setup =
        Setup::of(Flavour::named("redis-5.0")).with("repl-ping-replica-period 3600\nrepl-timeout 7200");
    let cluster = Cluster::thirds(&setup, &[Role::ReplicaOf(0)]);
    cluster.await_replication();
    failover(&cluster, "dddd").fails("is 0, at which").says("Write a new key");
    assert!(!cluster[0].log().contains("Manual failover"));
    cluster[0].put(0, "key", 1, "v");
    failover(&cluster, "dddd").succeeds();
    assert_eq!(cluster[0].master(), Some(cluster[3].id()));
}

#[test]
fn a_replica_that_was_elected_lately_rests_before_it_stands_again() {
    let cluster = Cluster::replicated(&passive());
    failover(&cluster, "dddd").succeeds().omits("elected lately");
    failover(&cluster, "aaaa").succeeds().omits("elected lately");
    cluster[3].run("config set cluster-node-timeout 3600000");
    failover(&cluster, "dddd").fails("may have been elected lately");

    cluster.servers.iter().for_each(|server| server.run("config set cluster-node-timeout 4000"));
    let workload = Workload::start(&cluster, &spread_slots(), 1);
    failover(&cluster, "dddd").succeeds();
    assert_eq!(cluster[3].slots(), "0-5460");
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
fn a_replica_that_is_cut_off_is_passed_over_or_refused() {
    let cluster = Cluster::thirds(&passive(), &[Role::ReplicaOf(0), Role::ReplicaOf(0)]);
    cluster[3].run("config set masterauth wrong masteruser nobody ; client kill type master");
    cluster.fill(100, 10);
    failover(&cluster, "dddd --wait-timeout 1").fails("has no link to its master");
    failover(&cluster, "bbbb --wait-timeout 1").fails("has no replica").says("add-node");
    cluster.open_slot(1, 0, 1);
    failover(&cluster, "eeee --wait-timeout 1").fails("would split their keys");
    [0, 1].iter().for_each(|&node| cluster[node].run("cluster setslot 1 stable"));
    failover(&cluster, "aaaa").succeeds();
    assert_eq!(cluster[4].slots(), "0-5460");
    cluster.assert_values(100, 10);
}

#[test]
#[ignore = "needs redis-8.10"]
fn a_replica_that_missed_the_election_is_led_to_the_new_master() {
    let cluster = Cluster::thirds(&able_to_drop_packets(), &[Role::ReplicaOf(0), Role::ReplicaOf(0)]);
    cluster.fill(100, 10);
    // The winner announces itself with a PONG. Without that, the former master's next PING brings the news.
    cluster[0].run("config set cluster-ping-interval 1");
    cluster[4].run("debug drop-cluster-packet-filter 1");
    let running = trib(&format!("failover {} dddd --yes", cluster[1].address())).spawn();
    let (former, successor) = (cluster[0].id(), cluster[3].id());
    eventually("the other replica has the news", || {
        cluster[4].nodes().iter().any(|line| line[0] == former && line[3] == successor)
    });
    cluster[4].run("debug drop-cluster-packet-filter -1");
    running.finish().succeeds();
    assert_eq!(cluster[4].master(), Some(successor));
    cluster.assert_settled();
    cluster.assert_values(100, 10);
}

#[test]
#[ignore = "needs redis-8.10"]
fn a_node_whose_handshake_holds_up_the_agreement_is_named() {
    let cluster = Cluster::thirds(&able_to_drop_packets(), &[Role::ReplicaOf(0), Role::ReplicaOf(2)]);
    cluster[4].run("debug drop-cluster-packet-filter 1");
    cluster[4].run(&format!("cluster meet 127.0.0.1 {}", cluster[1].port.number));
    failover(&cluster, "dddd --wait-timeout 5")
        .fails(&format!("{} has a handshake unanswered", cluster[4].address()));
}

#[test]
fn a_host_is_cleared_of_all_its_masters_or_of_none() {
    let mut nodes = THREE_HOSTS.to_vec();
    nodes[2].0 = 2;
    nodes.push((2, Role::ReplicaOf(1)));
    let cluster = Cluster::on_hosts(&Setup::default(), &nodes);
    let workload = Workload::start(&cluster, &spread_slots(), 2);
    failover(&cluster, "--host 127.0.0.9").fails("The hosts are 127.0.0.1, 127.0.0.2, 127.0.0.3");
    failover(&cluster, "--host 127.0.0.2").succeeds();
    cluster.assert_settled();
    assert_eq!(cluster.slot_counts(), [5461, 0, 0, 0, 5462, 5461, 0]);
    failover(&cluster, "--host 127.0.0.2").succeeds().says("Nothing to do");
    workload.stop().assert_nothing_lost(&cluster);

    let lopsided = Cluster::on_hosts(
        &Setup::default(),
        &[(1, THIRDS[0]), (1, THIRDS[1]), (2, THIRDS[2]), (2, Role::ReplicaOf(0))],
    );
    failover(&lopsided, "--host 127.0.0.1").fails("has no replica");
    assert_eq!(lopsided.slot_counts()[3], 0);
}

#[test]
fn a_dead_master_needs_force_and_a_dead_majority_takeover() {
    let mut cluster = Cluster::replicated(&passive());
    cluster.fill(300, 10);
    cluster.await_replication();
    cluster[0].kill();
    failover(&cluster, "aaaa").fails("add --force").says("had not replicated are lost");
    failover(&cluster, "aaaa --force").exits(0).says("had not replicated are lost");
    assert_eq!(cluster[3].slots(), "0-5460");

    cluster[0].start();
    eventually("the old master follows the new", || cluster[0].master().is_some());
    cluster.await_health();
    cluster.await_replication();
    cluster[2].kill();
    cluster[3].kill();
    failover(&cluster, "ffff --force").fails("add --takeover");
    failover(&cluster, "ffff --takeover").exits(0).says("both sides take writes");
    failover(&cluster, "aaaa --takeover").exits(0).says("(force)");
    cluster.servers.drain(2..4);
    cluster.assert_filled(300, 10);
}

#[test]
fn a_replica_that_lost_its_keys_in_a_restart_is_not_forced_on_clients() {
    let mut cluster = Cluster::thirds(&passive().with("repl-diskless-load swapdb"), &[Role::ReplicaOf(0)]);
    cluster.fill(300, 10);
    // Otherwise doctor cannot rule out that the master runs at a new address.
    cluster.await_pongs_at(1);
    cluster[0].signal(Signal::KILL);
    cluster[3].kill();
    cluster[3].start();
    failover(&cluster, "dddd --force").fails("has yet to sync");
    trib(&format!("doctor {}", cluster[1].address())).run().fails("--takeover");
    failover(&cluster, "dddd --takeover --simulate").exits(0).says("may lack any or all keys");
}

#[test]
fn every_server_passes_over_a_replica_that_still_holds_another_shard() {
    let mut cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0), Role::ReplicaOf(2)]);
    cluster.fill(300, 10);
    cluster[2].put(16383, "more", 300, "v");
    cluster.await_replication();
    cluster[0].kill();
    cluster[4].run(&format!("cluster replicate {}", Cluster::preset_id(0)));
    failover(&cluster, "eeee --force").fails("has yet to sync");
    failover(&cluster, "aaaa --force").exits(0);
    assert_eq!(cluster[3].slots(), "0-5460");
    cluster.servers.remove(0);
    cluster.assert_values(300, 10);
}

#[test]
fn a_plan_that_another_failover_has_overtaken_is_not_carried_out() {
    let mut cluster =
        Cluster::thirds(&passive(), &[Role::ReplicaOf(0), Role::ReplicaOf(0), Role::ReplicaOf(1)]);
    let ask = |command: String| {
        let mut running = trib(&command).held_input().spawn();
        running.await_output("Go ahead");
        running
    };
    let mut removal = ask(format!("del-node --drain {} ffff", cluster.entry()));
    cluster[5].run("cluster failover takeover");
    eventually("the old master follows the new", || cluster[1].master().is_some());
    removal.answer("yes\n");
    removal.finish().fails("is not empty");

    cluster[0].kill();
    let mut promotion = ask(format!("failover {} dddd --force", cluster[2].address()));
    cluster[4].run("cluster failover takeover");
    eventually("the other replica follows the new master", || cluster[3].master() == Some(cluster[4].id()));
    promotion.answer("yes\n");
    promotion.finish().fails("no longer follows");
}

#[test]
fn a_dead_master_that_was_named_may_be_replaced_by_another_replica_meanwhile() {
    let mut cluster = Cluster::thirds(&passive(), &[Role::ReplicaOf(0), Role::ReplicaOf(0)]);
    cluster.await_replication();
    cluster[0].kill();
    let command = format!("failover {} aaaa --allow dead-master", cluster[1].address());
    let mut running = trib(&command).held_input().spawn();
    running.await_output("Go ahead");
    let (planned, rival) = if running.output().contains(&format!("{} takes over", cluster[3].address())) {
        (3, 4)
    } else {
        (4, 3)
    };
    cluster[rival].run("cluster failover takeover");
    eventually("it follows the new master", || cluster[planned].master() == Some(cluster[rival].id()));
    running.answer("yes\n");
    running.finish().succeeds().says(&format!("{} has taken over meanwhile", cluster[rival].address()));
}

#[test]
fn force_lets_a_master_that_only_we_cannot_reach_hand_over() {
    let cluster = Cluster::replicated(&Setup::default());
    cluster[0].run("acl setuser default -cluster|nodes");
    failover(&cluster, "aaaa --force").exits(0);
    let log = cluster[0].log();
    assert!(log.contains("Manual failover requested"), "{log}");
}

#[test]
fn a_master_that_returns_while_the_question_waits_is_not_replaced_by_force() {
    let mut cluster = Cluster::thirds(&passive(), &[Role::ReplicaOf(0)]);
    cluster.await_replication();
    cluster[0].kill();
    let mut running =
        trib(&format!("failover {} dddd --allow dead-master", cluster[1].address())).held_input().spawn();
    running.await_output("Go ahead");
    cluster[0].start();
    cluster.await_health();
    running.answer("yes\n");
    running.finish().fails("is back");
    assert_eq!(cluster[3].master(), Some(cluster[0].id()));
}

#[test]
fn a_replica_that_restarts_empty_while_the_question_waits_is_not_promoted() {
    for command in ["failover @ dddd --allow dead-master", "fix @ --fix-with-unreachable-masters"] {
        let setup = passive().with("cluster-node-timeout 2000\nrepl-diskless-load swapdb");
        let mut cluster = Cluster::thirds(&setup, &[Role::ReplicaOf(0), Role::ReplicaOf(0)]);
        cluster.fill(300, 10);
        cluster.await_replication();
        cluster[0].kill();
        let mut running = trib(&command.replace('@', &cluster[1].address())).held_input().spawn();
        running.await_output("to accept");
        // Which of the two fix has chosen does not show yet.
        for replica in [3, 4] {
            cluster[replica].kill();
            cluster[replica].start();
        }
        // Until its first ping, a restarted node may seem to have heard from the master, which is refused first.
        let awaits_pong = |fields: &Vec<String>| fields[0] == Cluster::preset_id(0) && fields[4] != "0";
        eventually("every node has pinged the master", || {
            cluster.servers[1..].iter().all(|server| server.nodes().iter().any(awaits_pong))
        });
        running.answer("yes\n");
        running.finish().fails("has restarted");
        assert_eq!([3, 4].map(|replica| cluster[replica].master().is_some()), [true; 2]);
    }
}

#[test]
fn a_slot_that_opens_while_the_question_waits_stops_the_failover() {
    let cluster = Cluster::thirds(&passive(), &[Role::ReplicaOf(0)]);
    cluster.await_replication();
    let mut running = trib(&format!("failover {} dddd", cluster.entry())).held_input().spawn();
    running.await_output("Go ahead");
    cluster.open_slot(1, 0, 1);
    running.answer("yes\n");
    running.finish().fails("would split their keys");
    assert_eq!(cluster[3].master(), Some(cluster[0].id()));
}
