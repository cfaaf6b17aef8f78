//! `reshard` and `rebalance`.

use testbed::{Cluster, Role, Setup, Workload, key_in};

use crate::support::{calls, cli, reshard, spread_slots, trib};

#[test]
fn every_server_keeps_all_acknowledged_writes_through_a_reshard_and_back() {
    let cluster = Cluster::replicated(&Setup::default());
    let workload = Workload::start(&cluster, &spread_slots()[..60], 1);
    for engine in ["keys", "auto"] {
        reshard(&cluster, 0, 1, 2000, &format!("--engine {engine}")).run().succeeds();
        cluster.assert_settled();
        reshard(&cluster, 1, 0, 2000, &format!("--engine {engine}")).run().succeeds();
        workload.await_writes(100);
    }
    workload.stop().assert_nothing_lost(&cluster);
    assert_eq!(cluster[0].slots(), "0-5460");
}

#[test]
fn every_server_rebalances_in_parallel_under_writes_with_whole_lines() {
    let cluster = Cluster::thirds(&Setup::default(), &[Role::Master(""); 3]);
    let rebalance =
        format!("rebalance {} --cluster-use-empty-masters --cluster-engine keys", cluster.entry());
    let planned = cli(&format!("{rebalance} --cluster-simulate")).run().succeeds();
    let workload = Workload::start(&cluster, &spread_slots(), 2);
    assert_eq!(cli(&rebalance).run().succeeds(), planned);
    cluster.assert_settled();
    workload.stop().assert_nothing_lost(&cluster);
    assert!(cluster.slot_counts().iter().all(|count| (2730..=2732).contains(count)));
    cli(&rebalance).run().succeeds().says("No rebalancing needed");
}

#[test]
fn every_server_gives_away_its_last_slots() {
    for engine in ["keys", "auto"] {
        let roles = [
            Role::Master("0-8189"),
            Role::Master("8190-16283"),
            Role::Master("16284-16383"),
            Role::ReplicaOf(2),
            Role::ReplicaOf(0),
        ];
        let cluster = Cluster::start(&Setup::default(), &roles);
        cluster.fill(5000, 10);
        reshard(&cluster, 2, 0, 100, &format!("--engine {engine}")).run().succeeds();
        assert_eq!(cluster.slot_counts(), [8290, 8094, 0, 0, 0]);
        cluster.await_health();
        cluster.assert_filled(5000, 10);
    }
}

#[test]
fn every_server_moves_binary_names_lifetimes_and_crowded_slots() {
    let cluster = Cluster::standard();
    let mut connection = cluster[0].connect();
    let names: Vec<Vec<u8>> = (0..3000u16)
        .map(|number| [key_in(0, "\0 \r\n").as_bytes(), &number.to_be_bytes()].concat())
        .collect();
    let mut fill = redis::pipe();
    names.iter().for_each(|name| _ = fill.cmd("SET").arg(name).arg(name).arg("EX").arg(5000));
    fill.cmd("SET").arg("").arg("empty").cmd("SET").arg(key_in(1, "brief")).arg("x").arg("PX").arg(1);
    fill.exec(&mut connection).unwrap();
    reshard(&cluster, 0, 1, 2, "--engine keys --pipeline 7").run().succeeds();

    let mut connection = cluster[1].connect();
    assert_eq!(redis::cmd("MGET").arg(&names).query::<Vec<Vec<u8>>>(&mut connection).unwrap(), names);
    assert!((1..=5000).contains(&redis::cmd("TTL").arg(&names[0]).query(&mut connection).unwrap()));
    assert_eq!((cluster[1].get::<String>("get ''").as_str(), cluster[0].key_count()), ("empty", 0));
    assert!(calls(&cluster[0], "migrate") >= 3000 / 7);
}

#[test]
fn a_threshold_of_zero_balances_exactly() {
    let cluster =
        Cluster::start(&Setup::default(), &["0-5470", "5471-10922", "10923-16383"].map(Role::Master));
    let rebalance =
        || trib(&format!("rebalance {} --threshold 0 --auto-weights", cluster.entry())).run().succeeds();
    rebalance();
    assert_eq!(cluster.slot_counts(), [5462, 5461, 5461]);
    rebalance().says("No rebalancing needed");
}

/// Before Redis 3.2.7, a MIGRATE of several keys would give the others the TTL of one.
#[test]
fn every_server_gives_no_ttl_to_a_key_that_has_none() {
    let (cluster, source) = (Cluster::standard(), crate::support::source_with(0));
    let fill = |server: &testbed::Server, name: &str| {
        for number in 0..20 {
            server.run(&format!("set {{b}}{name}{number} v ; set {{b}}{name}{number}:brief v ex 100000"));
        }
    };
    fill(&cluster[0], "moved");
    fill(&source, "imported");
    trib(&format!("import {} --from {} --pipeline 100", cluster.entry(), source.address())).run().succeeds();
    trib(&format!("reshard {} --slot-range 3300 --to {} --yes", cluster.entry(), cluster[1].address()))
        .run()
        .succeeds();
    assert!(cluster[1].field("info keyspace", "db0").starts_with("keys=80,expires=40,"));
}
