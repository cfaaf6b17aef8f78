//! `fix`, by the state that it leaves.

use testbed::{Cluster, Role, Setup, key_in};

use crate::support::{cli, document, reshard, trib};

fn fix(cluster: &Cluster, options: &str) -> testbed::Outcome {
    cli(&format!("fix {} {options}", cluster.entry())).endless_yes().run()
}

fn keys_in(cluster: &Cluster, node: usize, slot: usize) -> usize {
    cluster[node].get(&format!("cluster countkeysinslot {slot}"))
}

/// Each slot gets another combination of marks and keys on its owner, node 0, and two other masters.
#[test]
fn every_server_has_all_open_slot_states_repaired_by_one_run() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0), Role::ReplicaOf(1)]);
    let mut expected = Vec::new();
    for slot in 0..64 {
        let bit = |position: usize| slot >> position & 1;
        let (is_migrating, importing, keys) =
            (bit(0) == 1, [bit(1) == 1, bit(2) == 1], [bit(3), bit(4) * 2, bit(5) * 4]);
        if !is_migrating && importing == [false; 2] {
            continue;
        }
        cluster[0].put(slot, "own", keys[0], "v");
        for node in [1, 2] {
            cluster.strand(node, slot, &format!("on{node}-"), keys[node], "v");
            if importing[node - 1] {
                cluster[node].run(&format!("cluster setslot {slot} importing {}", Cluster::preset_id(0)));
            }
        }
        if is_migrating {
            cluster[0].run(&format!("cluster setslot {slot} migrating {}", Cluster::preset_id(1)));
        }
        expected.push((
            slot,
            usize::from(is_migrating && (importing[0] || keys[1] > 0)),
            keys.iter().sum::<usize>(),
        ));
    }
    let before = cluster[0].slots();
    fix(&cluster, "--cluster-simulate").succeeds();
    assert_eq!(cluster[0].slots(), before);
    fix(&cluster, "").succeeds();
    cluster.assert_settled();
    for &(slot, owner, keys) in &expected {
        assert!(cluster[owner].owned_slots().contains(&slot), "slot {slot}");
        assert_eq!(keys_in(&cluster, owner, slot), keys, "slot {slot}");
    }
}

#[test]
fn every_server_has_uncovered_slots_given_to_the_holders_of_their_keys() {
    let cluster = Cluster::replicated(&Setup::default());
    cluster[0].put(10, "k", 2, "v");
    cluster.strand(1, 10, "stray", 4, "v");
    cluster.strand(2, 20, "stray", 3, "v");
    cluster.uncover("10 20 4000-7999");
    cli(&format!("fix {} --cluster-yes", cluster.entry())).run().exits(1);
    fix(&cluster, "").succeeds();
    cluster.assert_settled();
    assert_eq!((keys_in(&cluster, 1, 10), keys_in(&cluster, 2, 20), cluster[0].key_count()), (6, 3, 0));
    assert_eq!([0, 1, 2].map(|node| cluster[node].slots().split(' ').count()), [3, 2, 2]);
    assert!(cluster.slot_counts()[..3].iter().all(|count| (5461..=5462).contains(count)));
}

#[test]
fn every_server_has_stray_keys_brought_to_the_owner_however_many_there_are() {
    let cluster = Cluster::standard();
    cluster[0].put(3300, "k", 2, "v");
    cluster.strand(1, 3300, "stray", 5, "v");
    let search = || trib(&format!("check {} --search-multiple-owners", cluster.entry())).run();
    search().exits(1).omits("No multiple owners");
    fix(&cluster, "").succeeds().says(&format!("{} holds 5 key(s)", cluster[1].address()));
    assert_eq!(cluster[0].key_count(), 2);
    fix(&cluster, "--cluster-search-multiple-owners")
        .succeeds()
        .says("Slot 3300 has 2 owners")
        .says("[OK] No multiple owners found.");
    cluster.assert_settled();
    assert_eq!((cluster[0].key_count(), cluster[1].key_count()), (7, 0));
    search().succeeds().says("[OK] No multiple owners found.");
}

#[test]
fn every_server_passes_equal_copies_and_keeps_the_served_one_of_different_ones() {
    let cluster = Cluster::standard();
    let (hash, text, stray) = (key_in(0, "hash"), key_in(1, "text0"), key_in(9, "text0"));
    cluster[0].run(&format!("hmset {hash} a 1 b 2"));
    cluster[1].run(&format!(
        "cluster setslot 0 importing {} ; asking ; hmset {hash} b 2 a 1 ; cluster setslot 0 stable",
        cluster[0].id()
    ));
    for slot in [1, 9] {
        cluster[0].put(slot, "text", 2, "served");
        cluster.strand(1, slot, "text", 1, "stale");
    }
    cluster[0].put(2, "k", 3, "v");

    reshard(&cluster, 0, 1, 3, "")
        .run()
        .fails(&format!("    - {text}"))
        .says("Slots left open: 1\n")
        .omits(&hash);
    assert_eq!((keys_in(&cluster, 1, 0), keys_in(&cluster, 1, 2)), (1, 3));
    fix(&cluster, "").fails(&text);
    fix(&cluster, "--cluster-replace").succeeds();
    assert_eq!(cluster[1].get::<String>(&format!("get {text}")), "served");

    fix(&cluster, "--cluster-search-multiple-owners").fails(&stray);
    fix(&cluster, "--cluster-replace").succeeds();
    cluster.assert_settled();
    assert_eq!(cluster[0].get::<String>(&format!("get {stray}")), "served");
}

#[test]
fn every_server_has_a_slot_that_only_its_owner_dropped_covered_with_its_keys() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(2)]);
    cluster[2].put(12000, "k", 3, "v");
    cluster.strand(0, 12000, "stray", 5, "v");
    cluster[2].run("cluster delslots 12000");
    trib(&format!("check {}", cluster.entry())).run().fails("Nodes don't agree");
    fix(&cluster, "").succeeds();
    cluster.assert_settled();
    assert_eq!(keys_in(&cluster, 2, 12000), 8);
}

#[test]
fn a_dead_masters_replica_is_promoted_rather_than_emptied() {
    let mut cluster =
        Cluster::thirds(&Setup::default().with("cluster-replica-no-failover yes"), &[Role::ReplicaOf(2)]);
    cluster.fill(1000, 10);
    cluster.await_replication();
    cluster.servers.remove(2);
    fix(&cluster, "").fails("dangerous");
    fix(&cluster, "--cluster-fix-with-unreachable-masters").exits(0).says("have keys in just one node");
    cluster.assert_filled(1000, 10);
}

/// A node ignores what gossip says of a slot that it is importing, so it misses the failover for that slot.
#[test]
fn every_server_finishes_a_move_whose_source_crashed_and_was_replaced() {
    let mut cluster = Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0)]);
    cluster[0].put(7, "own", 3, "v");
    cluster.await_replication();
    cluster.open_slot(7, 0, 1);
    cluster[1].put(7, "moved", 2, "v");
    cluster[0].kill();
    cluster[3].run("cluster failover takeover");
    cluster[0].start();
    testbed::eventually("the old master follows the new", || cluster[0].master().is_some());
    fix(&cluster, "").exits(0);
    cluster.assert_settled();
    assert_eq!(keys_in(&cluster, 1, 7) + keys_in(&cluster, 3, 7), 5);
    assert!([0, 5].contains(&keys_in(&cluster, 1, 7)));
}

#[test]
fn a_healthy_cluster_passes_for_a_user_who_may_not_count_keys() {
    let cluster = Cluster::standard();
    cluster.fill(100, 10);
    cluster.servers.iter().for_each(|server| server.run("acl setuser default -cluster|countkeysinslot"));
    fix(&cluster, "").succeeds();
}

#[test]
fn a_simulation_shows_the_steps_of_all_rounds() {
    let cluster = Cluster::standard();
    cluster[0].put(10, "k", 2, "v");
    cluster.strand(2, 6000, "stray", 3, "v");
    cluster.open_slot(10, 0, 1);
    cluster.uncover("20");
    let steps = |options: &str| {
        let command = format!("fix {} --search-multiple-owners --cover --json {options}", cluster.entry());
        let plan = document(&trib(&command).run().succeeds())["result"]["plan"].take();
        Vec::from_iter(plan.as_array().unwrap().iter().map(|step| step["step"].as_str().unwrap().to_owned()))
    };
    let shown = steps("--simulate");
    assert!(
        ["cover", "move-slots", "gather-keys"].iter().all(|kind| shown.contains(&kind.to_string())),
        "{shown:?}"
    );
    assert_eq!(steps(""), shown);
    cluster.assert_settled();
}
