//! Networks that drop packets.

use testbed::{Cluster, Partition, Proxy, Setup, eventually, in_own_network};

use super::{BYTES, KEYS, filled, states};
use crate::doctor::findings_at;
use crate::support::{quick, reshard, six_hosts, trib};

fn hosts<const N: usize>(cluster: &Cluster, nodes: [usize; N]) -> Vec<&str> {
    nodes.iter().map(|&node| cluster[node].setup.host.as_str()).collect()
}

#[test]
#[ignore = "needs network-namespaces"]
fn on_the_minority_side_nothing_is_advised_or_removed() {
    in_own_network(|| {
        let cluster = filled(six_hosts(&quick()));
        cluster.await_pongs();
        let (entry, near) = (cluster.entry(), [hosts(&cluster, [0]), vec![Partition::OPERATOR]].concat());
        let partition = Partition::between(&near, &hosts(&cluster, [1, 2, 3, 4, 5]));
        let findings = findings_at(&entry, "-t 1 --ignore no-persistence");
        assert!(
            findings.contains_key("no-majority")
                && findings.values().all(|command| command.starts_with("doctor"))
        );
        assert_eq!(states(&entry, "-t 1"), [&["up"][..], &["unknown"; 5]].concat());
        trib(&format!("del-node {entry} dddd -t 1"))
            .run()
            .fails("may be a partition")
            .says("--allow no-majority");
        drop(partition);
        cluster.await_health();
        assert_eq!(cluster[0].master(), Some(cluster[3].id()));
        cluster.assert_filled(KEYS, BYTES);
    });
}

#[test]
#[ignore = "needs network-namespaces"]
fn seeing_both_sides_fix_leaves_the_dispute_to_the_servers() {
    in_own_network(|| {
        let cluster = filled(six_hosts(&quick()));
        let partition = Partition::between(&hosts(&cluster, [0]), &hosts(&cluster, [1, 2, 3, 4, 5]));
        eventually("the replica takes over", || cluster[3].master().is_none());
        trib(&format!("fix {}", cluster.entry())).run().fails("may be a partition");
        assert!(
            findings_at(&cluster.entry(), "--ignore no-persistence")
                .values()
                .all(|command| command.starts_with("doctor"))
        );
        assert_eq!(states(&cluster[1].address(), "")[0], "cut-off");
        drop(partition);
        cluster.await_health();
        cluster.assert_filled(KEYS, BYTES);
    });
}

#[test]
#[ignore = "needs network-namespaces"]
fn a_cut_that_no_node_has_flagged_yet_is_found_by_its_lost_pings() {
    in_own_network(|| {
        let cluster = six_hosts(&Setup::default().with("cluster-node-timeout 8000"));
        let _partition = Partition::between(&hosts(&cluster, [3]), &hosts(&cluster, [0, 1, 2, 4, 5]));
        cluster[3].await_lost_ping();
        let findings = findings_at(&cluster.entry(), "--ignore no-persistence");
        assert!(findings.contains_key("cut-off"), "{findings:?}");
    });
}

#[test]
#[ignore = "needs network-namespaces"]
fn a_run_that_is_cut_off_in_mid_move_does_no_harm_when_the_network_heals() {
    in_own_network(|| {
        let cluster = filled(six_hosts(&quick()));
        // MIGRATE leaves from the operator's address too, so the first run gets a way of its own.
        let forward = |server: &testbed::Server| Proxy::forward(("127.0.0.99", server.port.number), server);
        let _tunnels: Vec<_> = cluster.servers.iter().map(forward).collect();
        let map =
            (11..17).map(|host| format!("--map 127.0.0.{host}=127.0.0.99")).collect::<Vec<_>>().join(" ");
        let first = reshard(&cluster, 0, 1, 5000, &format!("--max-keys-per-second 100 {map}")).spawn();
        eventually("slots are open", || cluster[0].slots().contains('['));
        let partition = Partition::between(&[Partition::OPERATOR], &["127.0.0.99"]);
        eventually("the lease lapses", || trib(&format!("fix {}", cluster.entry())).run().code == Some(0));
        let slots = cluster.slot_counts();
        drop(partition);
        first.finish().fails("lease has lapsed");
        assert_eq!(cluster.slot_counts(), slots);
        cluster.assert_settled();
        cluster.assert_filled(KEYS, BYTES);
    });
}
