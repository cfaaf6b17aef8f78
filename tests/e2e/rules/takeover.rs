//! A node is to take over slots or a role, and differs from the node that has them.

use testbed::{Cluster, Flavour, Role, Setup, THIRDS, key_in};

use super::{BYTES, KEYS, filled, obey};
use crate::doctor::{assert_repaired, findings};
use crate::support::{LIBRARY, cli, quick, reshard, restricted, trib};

const APP: &str = "user app on >pw ~* +@all";

#[test]
fn a_new_node_that_lacks_a_user_gets_no_slots_and_no_role_until_it_is_copied() {
    let mut cluster = filled(Cluster::thirds(&quick().with(APP), &[]));
    let (entry, new) = (cluster.entry(), quick().start());
    let apply = format!("apply {} {} --yes", cluster.addresses(), new.address());
    for options in ["--rebalance --yes", "--slave", "--rebalance --simulate"] {
        trib(&format!("add-node {} {entry} {options}", new.address())).run().fails("lacks these ACL users");
    }
    let refused = trib(&apply).run().fails("lacks these ACL users").says("--allow unfit-target");
    assert_eq!(new.nodes().len(), 1);
    obey(&refused, "Copy them");
    trib(&apply).run().succeeds();
    cluster.servers.push(new);
    cluster[3].run("auth app pw ; acl deluser nobody");
    cluster.assert_filled(KEYS, BYTES);

    cluster[3].run("acl deluser app");
    assert_repaired(&cluster, "users-missing", "yes\n");
    cluster[0].run("acl setuser app resetpass >other");
    assert_repaired(&cluster, "users-differ", "yes\n");
    cluster[0].run("auth app pw");
}

#[test]
fn a_replica_with_an_old_password_or_less_memory_is_not_promoted() {
    let setup = Setup::default().with(APP).with("maxmemory 100mb\nmaxmemory-policy allkeys-lru");
    let cluster = filled(Cluster::replicated(&setup));
    let failover = || trib(&format!("failover {} dddd --yes", cluster.entry())).run();
    cluster[0].run("acl setuser app resetpass >new");
    obey(&failover().fails("other passwords or rights").says("--allow unfit-replica"), "copy them");
    cluster[3].run("config set maxmemory 50mb");
    obey(&failover().fails("has maxmemory 50.00 MiB"), "set the same limit");
    failover().succeeds();
    cluster[3].run("auth app new");
}

#[test]
fn every_server_takes_a_plain_node_or_one_of_another_size_from_a_redis_cli_script() {
    let mut cluster = filled(Cluster::thirds(&quick().with("maxmemory 1gb"), &[]));
    cluster
        .servers
        .extend([quick().start(), quick().with("maxmemory 200mb\nhz 20\nloglevel warning").start()]);
    for node in [3, 4] {
        cli(&format!("add-node {} {}", cluster[node].address(), cluster.entry())).run().succeeds();
    }
    let rebalance = cli(&format!("rebalance {} --cluster-use-empty-masters", cluster.entry())).run();
    rebalance.succeeds().says("in maxmemory, hz.").omits("loglevel");
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn what_our_user_may_not_compare_is_named_and_refuses_nothing() {
    let cluster = filled(Cluster::standard());
    cluster[0].run("acl setuser app on >pw");
    let login = restricted(&cluster.servers, "-config -acl");
    reshard(&cluster, 0, 1, 10, login)
        .run()
        .succeeds()
        .says("Could not compare settings (CONFIG GET), users (ACL LIST)");
}

#[test]
fn a_master_without_a_host_name_gets_no_slots_where_clients_are_sent_to_host_names() {
    let setup = quick().with("cluster-preferred-endpoint-type hostname");
    let cluster = filled(Cluster::thirds(&setup.clone().with("cluster-announce-hostname localhost"), &[]));
    let new = setup.start();
    let add = || trib(&format!("add-node {} {} --rebalance --yes", new.address(), cluster.entry())).run();
    add().fails("announces no host name");
    new.run("config set cluster-announce-hostname localhost");
    add().succeeds();
}

#[test]
fn a_function_that_the_target_lacks_is_copied_by_the_advice_and_scripts_are_named() {
    let cluster = filled(Cluster::standard());
    cluster[0].run(&format!("function load {LIBRARY} ; script load 'return 1'"));
    obey(&reshard(&cluster, 0, 1, 10, "").run().fails("--allow functions"), "Copy them");
    reshard(&cluster, 0, 1, 10, "--simulate").run().succeeds().says("EVALSHA will fail there");
    assert_eq!(cluster[1].get::<usize>("fcall answer 0"), 42);

    cluster.servers.iter().for_each(|server| server.run("script load 'return 1'"));
    let new = quick().start();
    trib(&format!("add-node {} {} --rebalance --yes", new.address(), cluster.entry()))
        .run()
        .succeeds()
        .says("1 cached script(s)");
}

fn with_module(setup: &Setup, file: &str) -> Setup {
    setup.clone().with(format!("loadmodule {}", Flavour::directory("redis-stack").join(file).display()))
}

#[test]
#[ignore = "needs redis-8.8, redis-stack"]
fn keys_of_a_module_do_not_move_to_a_master_or_a_replica_that_lacks_it() {
    let plain = Setup::of(Flavour::named("redis-8.8"));
    let bloom = with_module(&plain, "redisbloom.so");
    let cluster = Cluster::of_setups(&[
        (bloom.clone(), THIRDS[0]),
        (plain.clone(), THIRDS[1]),
        (bloom, THIRDS[2]),
        (plain, Role::ReplicaOf(2)),
    ]);
    (0..300).for_each(|slot| cluster[0].run(&format!("bf.add {} item", key_in(slot, "filter"))));
    for (target, lacking) in [(1, 1), (2, 3)] {
        let refused = reshard(&cluster, 0, target, 300, "").run().fails("lacks these modules");
        refused.says(&format!("{} lacks", cluster[lacking].address()));
    }
    assert!(findings(&cluster, "").contains_key("modules-differ"));
    assert_eq!(cluster[0].key_count(), 300);

    // Once that is waived, the loss ends with the first job.
    reshard(&cluster, 0, 1, 300, "--allow unfit-target").run().exits(1);
    assert!(cluster[0].key_count() >= 300 - 32);
}

#[test]
#[ignore = "needs redis-stack"]
fn keys_do_not_move_to_a_master_that_lacks_a_search_index() {
    let cluster =
        Cluster::start(&with_module(&Setup::of(Flavour::named("redis-stack")), "redisearch.so"), &THIRDS);
    // This build takes the name of an index for a key, so only the owner of that slot can make one.
    let index = key_in(100, "names");
    cluster[0]
        .run(&format!("ft.create {index} on hash schema name text ; hset {} name ada", key_in(0, "person")));
    reshard(&cluster, 0, 1, 10, "").run().fails("lacks these search indexes").says("names");
    cluster[0].run(&format!("ft.dropindex {index}"));
    reshard(&cluster, 0, 1, 10, "").run().succeeds();
}
