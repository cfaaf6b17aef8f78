//! What known callers of the originals run, and what they need of the result.

use std::time::Duration;

use testbed::{Cluster, Role, Setup};

use crate::support::{Certificates, cli, quick, trib};

const RAW_ERRORS: [&str; 6] = ["ERR ", "CLUSTERDOWN", "MOVED", "BUSYKEY", "TRYAGAIN", "replied with error"];

#[test]
fn ot_container_kit_counts_three_oks_over_tls() {
    let certificates = Certificates::new();
    let (cluster, _ports) = certificates.cluster();
    let check = cli(&format!("check {} --tls {} --insecure", cluster.entry(), certificates.identity()));
    let outcome = check.patience(Duration::from_secs(15)).run().succeeds().omits("[ERR]");
    assert_eq!(outcome.stdout.matches("[OK]").count(), 3);
}

#[test]
fn the_bitnami_image_creates_under_an_endless_yes() {
    let cluster = Cluster::of(quick().start_many(6));
    let create = cli(&format!("create {} --cluster-replicas 1 --cluster-yes", cluster.addresses()));
    create.named("redis-cli").endless_yes().run().succeeds().says("All 16384 slots covered");
    cluster.assert_settled();
}

#[test]
fn the_bitnami_chart_alternates_rebalance_and_fix() {
    let certificates = Certificates::new();
    let (cluster, _ports) = certificates.cluster();
    let (tls, entry) = (certificates.options(), cluster.entry());
    let rebalance = || cli(&format!("rebalance {tls} {entry} --cluster-use-empty-masters")).run();
    cluster.open_slot(7, 0, 1);
    rebalance().exits(1);
    cli(&format!("fix {tls} {entry}")).run().succeeds();
    rebalance().succeeds().says("No rebalancing needed");
}

#[test]
fn kubeblocks_forgets_matches_phrases_and_pipes_its_answers() {
    let cluster = Cluster::thirds(&Setup::default().password("pw"), &[Role::Master("")]);
    let (entry, spare) = (cluster.entry(), cluster[3].id());
    cli(&format!("add-node {} {entry} -a pw", cluster[1].address())).run().fails("is not empty");
    cluster.open_slot(7, 0, 1);
    cluster.uncover("100-199");
    cli(&format!("check {entry} -a pw"))
        .run()
        .fails("has slots in migrating state")
        .says("Not all 16384 slots are covered by nodes");
    cli(&format!("fix {entry} -a pw")).input("yes\n".repeat(128)).run().exits(0);
    cluster.assert_settled();

    trib(&format!("-p 6379 --cluster call {entry} cluster forget {spare} -a pw")).run().exits(0);
    assert!(cluster.servers[..3].iter().all(|server| server.nodes().len() == 3));
}

#[test]
fn payu_tolerates_no_stderr_and_no_raw_error() {
    let cluster = Cluster::standard();
    cluster[0].put(3300, "k", 2, "v");
    cluster.strand(1, 3300, "k", 3, "v");
    cluster[0].put(7, "k", 2, "v");
    cluster.open_slot(7, 0, 2);
    cluster.uncover("3300 9000-9100");
    let fix = cli(&format!("fix {} --cluster-fix-with-unreachable-masters --cluster-yes", cluster.entry()));
    let outcome = fix.endless_yes().run().succeeds();
    assert!(!RAW_ERRORS.iter().any(|error| outcome.stdout.contains(error)), "{}", outcome.stdout);
    cluster.assert_settled();
    assert_eq!([0, 1, 2].map(|node| cluster[node].key_count()), [0, 3, 2]);
}

#[test]
fn tcl_answers_without_a_newline() {
    let cluster = Cluster::standard();
    cluster.uncover("100");
    cli(&format!("fix {}", cluster.entry())).input("yes").run().succeeds();
    cluster.assert_settled();
}

#[test]
fn ansible_creates_then_drains_by_short_id() {
    let cluster = Cluster::of(quick().start_many(4));
    trib(&format!("create {}", cluster.addresses())).endless_yes().run().succeeds();
    trib(&format!("rebalance --weight {:.8}=0.0 {}", cluster[3].id(), cluster.entry())).run().succeeds();
    assert_eq!(cluster.slot_counts()[3], 0);
    cluster.assert_settled();
}
