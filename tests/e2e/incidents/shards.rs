//! `doctor` on whether clients are served, and whether a failover would work.

use testbed::{Cluster, Flavour, Role, Setup, eventually};

use super::{BYTES, KEYS, filled};
use crate::doctor::{assert_repaired, findings, findings_at};
use crate::support::{quick, restricted, six_hosts, suggested, trib};

fn doctor(cluster: &Cluster) -> testbed::Outcome {
    trib(&format!("doctor {} --ignore no-persistence", cluster.entry())).run()
}

#[test]
fn a_shard_that_would_not_fail_over_is_serious() {
    let cluster = six_hosts(&Setup::default());
    cluster[4].run("config set cluster-replica-no-failover yes");
    doctor(&cluster).fails("would take over by itself");
    assert_repaired(&cluster, "failover-disabled", "");
}

#[test]
fn a_master_that_refuses_writes_is_serious_and_so_is_a_replica_that_would() {
    let cluster = six_hosts(&Setup::default().with("enable-protected-configs yes"));
    for (node, kind) in [(1, "writes-refused"), (3, "replica-cannot-save")] {
        cluster[node].break_disk(true);
        doctor(&cluster).exits(1);
        let command = findings(&cluster, "").remove(kind).unwrap();
        if node == 3 {
            trib(&format!("failover {} dddd --yes", cluster.entry())).run().fails("cannot save");
        }
        cluster[node].break_disk(false);
        trib(&command).run().succeeds();
        eventually("it has saved", || doctor(&cluster).code == Some(0));
    }
    cluster[2].run("config set min-replicas-to-write 2");
    doctor(&cluster).fails("NOREPLICAS");
}

#[test]
fn no_move_is_advised_while_its_source_refuses_writes() {
    let masters = [Role::Master("0-15999"), Role::Master("16000-16199"), Role::Master("16200-16383")];
    let cluster = filled(Cluster::start(&Setup::default().with("enable-protected-configs yes"), &masters));
    cluster.servers.iter().for_each(|server| server.run("config set save '3600 1'"));
    let rebalance = findings(&cluster, "").remove("key-skew").unwrap() + " --yes";
    cluster[0].break_disk(true);
    let advice = findings(&cluster, "");
    assert!(advice["key-skew"].starts_with("doctor"), "{advice:?}");
    trib(&rebalance).run().fails("It cannot save to its disk");
    cluster[0].break_disk(false);
    trib(&advice["writes-refused"]).run().succeeds();
    eventually("it has saved", || !findings(&cluster, "").contains_key("writes-refused"));
    trib(&rebalance).run().succeeds();
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_master_that_could_not_follow_its_successor_is_named_before_the_failover() {
    let cluster = six_hosts(&Setup::default().password("hidden").with("masterauth hidden"));
    cluster[0].run("config set masterauth ''");
    let run =
        |command: &str| trib(command).env("REDISCLI_AUTH", "hidden").input("yes\n").run().omits("hidden");
    run(&format!("doctor {}", cluster.entry())).exits(0).says("has no masterauth");
    let failover = format!("failover {} dddd", cluster.entry());
    let refusal = run(&failover).fails("--allow unfit-replica");
    run(&suggested(&refusal, "Give it the login")).succeeds();
    run(&failover).succeeds();
    cluster.await_health();

    cluster[1].run("config set masterauth outdated");
    let refusal =
        run(&format!("failover {} eeee", cluster.entry())).fails("wrong masterauth").omits("outdated");
    run(&suggested(&refusal, "Give it the login")).succeeds();
    run(&format!("doctor {}", cluster.entry())).omits("masterauth");

    cluster.servers.iter().for_each(|server| server.run("config set masterauth ''"));
    let command = findings(&cluster, "-a hidden").remove("master-login-missing").unwrap();
    trib(&command).input("hidden\nhidden").run().succeeds().omits("hidden");
    assert!(findings(&cluster, "-a hidden")["master-login-missing"].starts_with("copy-config"));
}

#[test]
fn users_and_limits_are_compared_and_no_secret_is_shown() {
    let cluster = filled(six_hosts(&Setup::default()));
    [1, 4].iter().for_each(|&node| cluster[node].run("config set maxmemory 1gb"));
    assert_eq!(doctor(&cluster).stdout, "[OK] No findings.\n");

    let on_all_but_a_replica =
        |command| [0, 1, 2, 4, 5].into_iter().for_each(|node| cluster[node].run(command));
    on_all_but_a_replica("acl setuser app on >hidden ~app:* +get '(~other:* +set)'");
    doctor(&cluster).exits(0).says("lacks these ACL users").omits("hidden").omits("#");
    trib(&format!("failover {} dddd --yes", cluster.entry())).run().fails("app");
    assert_repaired(&cluster, "users-missing", "yes\n");
    cluster[3].run("auth app hidden");
    on_all_but_a_replica("acl setuser app >newer");
    assert_repaired(&cluster, "users-differ", "yes\n");

    for setting in ["maxmemory 2gb", "maxmemory-policy allkeys-lru"] {
        cluster[4].run(&format!("config set {setting}"));
        doctor(&cluster).exits(0);
        assert_repaired(&cluster, "settings-differ", "");
    }
    cluster[4].run("config set maxmemory 100kb");
    doctor(&cluster).fails("would evict or refuse keys");
    let login = restricted(&cluster.servers, "-config");
    assert!(findings(&cluster, login).contains_key("replica-too-small"));
    assert_repaired(&cluster, "replica-too-small", "");
}

#[test]
fn no_persistence_warns_and_can_be_ignored() {
    let cluster = six_hosts(&Setup::default());
    trib(&format!("doctor {}", cluster.entry())).run().succeeds().says("comes back empty");
    assert_eq!(doctor(&cluster).stdout, "[OK] No findings.\n");
    trib(&format!("doctor {} --ignore persistence", cluster.entry())).run().fails("no-persistence");
    trib(&findings_at(&cluster.entry(), "")["no-persistence"]).run().succeeds();
    assert_eq!(findings_at(&cluster.entry(), "").len(), 0);
}

#[test]
#[ignore = "needs redis-6.2"]
fn a_replica_of_a_replica_is_led_to_their_master() {
    let cluster =
        Cluster::thirds(&Setup::of(Flavour::named("redis-6.2")), &[Role::ReplicaOf(0), Role::Master("")]);
    let (middle, head) = (cluster[4].id(), cluster[0].id());
    cluster[3].run(&format!("cluster replicate {middle}"));
    cluster[4].run(&format!("cluster replicate {head}"));
    doctor(&cluster).fails("is itself a replica").omits("no link");
    assert_repaired(&cluster, "replica-of-replica", "");
    assert_eq!(cluster[3].master(), Some(head));
}

#[test]
fn every_server_has_a_wrong_masterauth_found_and_repaired() {
    let cluster =
        Cluster::thirds(&Setup::default().password("pw").with("masterauth pw"), &[Role::ReplicaOf(0)]);
    cluster[0].run("config set masterauth wrong");
    let command = findings(&cluster, "-a pw").remove("master-login-missing").unwrap();
    trib(&command).input("pw\nyes\n").run().succeeds();
    assert_eq!(findings(&cluster, "-a pw").get("master-login-missing"), None);
}

#[test]
fn a_dead_master_is_to_be_started_only_if_it_would_bring_its_keys() {
    for (persistence, advice) in
        [("appendonly no", "Do not start it yet"), ("appendonly yes", "which loses nothing")]
    {
        let setup = quick().with("cluster-replica-no-failover yes").with(persistence);
        let mut cluster = filled(six_hosts(&setup));
        cluster.await_pongs();
        cluster[1].kill();
        let says_so = |outcome: testbed::Outcome| {
            assert_eq!(
                outcome.stdout.contains("loses nothing"),
                persistence.ends_with("yes"),
                "{}",
                outcome.brief()
            );
            outcome.fails(advice)
        };
        says_so(doctor(&cluster)).says("--allow dead-master");
        cluster[2].kill();
        says_so(doctor(&cluster)).omits("redis-trib failover");
    }
}

#[test]
fn a_masterauth_that_no_node_asks_for_is_cleared() {
    let cluster = six_hosts(&Setup::default());
    cluster[0].run("config set masterauth unwanted");
    assert_repaired(&cluster, "master-login-missing", "");
}
