//! Nodes at new addresses, and nodes behind tunnels.

use std::collections::BTreeSet;
use std::time::Duration;

use tempfile::TempDir;
use testbed::{Cluster, Flavour, Gate, Port, Proxy, Role, Server, Setup, THIRDS, eventually};

use super::{BYTES, KEYS, abandon, filled};
use crate::doctor::findings_at;
use crate::support::{
    Certificates, await_failure, cli, json, pod, quick, six_hosts, suggested, trib, with_hosts_file,
};

/// Restarts them together on 127.0.0.N, for N from `first` up.
fn move_all(servers: &mut [Server], first: usize) {
    (first..).zip(servers.iter_mut()).for_each(|(host, server)| server.move_to(&format!("127.0.0.{host}")));
    servers.iter_mut().for_each(Server::start);
}

fn await_mutual_suspicion(cluster: &Cluster) {
    let suspects_all =
        |server: &Server| server.nodes().iter().filter(|fields| fields[2].contains("fail?")).count() == 5;
    eventually("each has lost the others", || cluster.servers.iter().all(suspects_all));
}

#[track_caller]
fn assert_whole(cluster: &Cluster) {
    cluster.await_health();
    for server in &cluster.servers {
        assert!(server.own_line()[1].starts_with(&server.address()) || server.own_line()[1].starts_with(':'));
    }
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn every_server_rejoins_from_new_addresses_and_leaves_strangers_alone() {
    let mut cluster = filled(six_hosts(&quick()));
    let other = Cluster::standard();
    move_all(&mut cluster.servers, 21);
    let entry = cluster.entry();
    let findings = findings_at(&entry, "--ignore no-persistence");
    assert_eq!(findings["no-majority"], format!("rejoin {entry} NODE_ADDRS"));
    assert!(findings.values().all(|command| command.starts_with("doctor") || command.starts_with("rejoin")));
    trib(&format!("check {entry}")).run().says("redis-trib rejoin");
    trib(&format!("fix {entry} --fix-with-unreachable-masters --cover"))
        .run()
        .fails("--allow no-majority")
        .says("rejoin");
    trib(&format!("add-node {} {entry}", cluster[1].address())).run().fails("redis-trib rejoin");
    let refusal = trib(&format!("create {} --replicas 1 --yes", cluster.addresses())).run().exits(1);
    let rejoin = suggested(&refusal, "Keep its keys with");

    trib(&format!("{rejoin} --simulate")).run().succeeds();
    assert!(
        cluster[0]
            .nodes()
            .iter()
            .all(|fields| fields[2].contains("myself") || fields[1].starts_with("127.0.0.1"))
    );
    let stranger = quick().start();
    trib(&format!("add-node {} {}", stranger.address(), other.entry())).run().succeeds();
    trib(&format!("{rejoin} {}", stranger.address())).run().succeeds().says("is not met");
    assert_eq!((cluster[0].nodes().len(), stranger.nodes().len()), (6, 4));
    assert_whole(&cluster);
    trib(&rejoin).run().succeeds();
    let target = cluster.masters().next().unwrap().id();
    trib(&format!("reshard {entry} --from all --to {target} --slots 500 --yes")).run().succeeds();
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn doctor_still_points_to_rejoin_after_one_that_found_a_single_shard() {
    let mut cluster = filled(six_hosts(&quick()));
    move_all(&mut cluster.servers, 21);
    let entry = cluster.entry();
    trib(&format!("rejoin {entry} {}", cluster[3].address())).run().fails("were not among them");
    let command = findings_at(&entry, "").remove("no-majority").unwrap();
    assert_eq!(command, format!("rejoin {entry} NODE_ADDRS"));
    trib(&command.replace("NODE_ADDRS", &cluster.addresses())).run().succeeds();
    assert_whole(&cluster);
}

/// The masters flag each other as they meet, which lets such a replica stand for election at once.
#[test]
fn a_replica_with_old_keys_that_may_always_fail_over_syncs_before_the_masters_meet() {
    let setup =
        quick().with("cluster-replica-validity-factor 0\nrepl-diskless-sync-delay 3\nrepl-backlog-size 16kb");
    let mut cluster = six_hosts(&setup);
    cluster.save();
    cluster.fill(KEYS, BYTES);
    cluster.servers[..3].iter().for_each(|master| master.run("save"));
    move_all(&mut cluster.servers, 21);
    await_mutual_suspicion(&cluster);
    let without_a_master = cluster.addresses().replace(&cluster[2].address(), "");
    trib(&format!("rejoin {without_a_master}")).run().fails("--allow dead-master");
    trib(&format!("rejoin {}", cluster.addresses())).run().succeeds();
    assert_whole(&cluster);
}

#[test]
fn rejoin_names_the_masters_that_it_was_not_given() {
    let mut cluster =
        filled(Cluster::on_hosts(&quick(), &[11, 12, 13].map(|host| (host, THIRDS[host as usize - 11]))));
    let old = cluster[2].address();
    move_all(&mut cluster.servers, 21);
    trib(&format!("rejoin {} {}", cluster.entry(), cluster[1].address()))
        .run()
        .fails(&format!("not among them: {old}"));
    // It is held failed, and its old port is closed.
    assert!(findings_at(&cluster.entry(), "")["master-down"].ends_with("NODE_ADDRS"));
    trib(&format!("rejoin {} {}", cluster.entry(), cluster[2].address())).run().succeeds();
    assert_whole(&cluster);
}

#[test]
#[ignore = "needs mount-namespaces"]
fn a_name_stands_for_all_nodes_in_a_namespace() {
    let port = Port::reserve();
    let mut cluster = Cluster::of((11..14).map(|host| pod(host, &port)).collect());
    trib(&format!("create {} --yes", cluster.addresses())).run().succeeds();
    cluster = filled(cluster);
    // Two swap addresses, so each dials the other where it used to be itself.
    cluster
        .servers
        .iter_mut()
        .zip([12, 11, 23])
        .for_each(|(server, host)| server.move_to(&format!("127.0.0.{host}")));
    cluster.servers.iter_mut().for_each(Server::start);

    let hosts = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&hosts, "127.0.0.23 pods\n127.0.0.12 pods\n127.0.0.11 pods\n").unwrap();
    with_hosts_file(hosts.path(), &format!("rejoin pods:{}", port.number))
        .run()
        .succeeds()
        .says("3 nodes know each other");
    assert_whole(&cluster);
}

#[test]
fn every_server_has_two_masters_that_swapped_addresses_repaired_by_fix() {
    let mut cluster = filled(Cluster::start(&quick(), &THIRDS));
    let [_, one, other] = &mut cluster.servers[..] else { unreachable!() };
    one.kill();
    other.kill();
    std::mem::swap(&mut one.port, &mut other.port);
    for server in [one, other] {
        server.announced_port = server.port.number;
        server.configure(&format!("port {}", server.port.number));
        server.start();
    }
    eventually("one has lost the other", || {
        cluster[1].nodes().iter().any(|fields| fields[2].contains("noaddr"))
    });
    eventually("the entry node has found both", || {
        cluster[0].nodes().iter().all(|fields| fields[7] == "connected")
    });
    if cluster[1].nodes().iter().any(|fields| fields[2].contains("noaddr"))
        && cluster[1].setup.flavour.version == (7, 0)
    {
        assert!(findings_at(&cluster.entry(), "")["wrong-address"].starts_with("rejoin"));
        cli(&format!("check {}", cluster[1].address())).run().fails("--cluster rejoin");
    }
    trib(&format!("fix {}", cluster.entry())).run().exits(0).omits("Covering");
    assert_whole(&cluster);
}

/// Stops all nodes, and has two credit the second with the third's epoch, as after an exchange of their addresses.
fn overrate_second_master(cluster: &mut Cluster) {
    let (id, epoch) = (cluster[1].id(), cluster[2].own_line()[6].clone());
    cluster.servers.iter_mut().for_each(Server::kill);
    for peer in [0, 2] {
        let file = cluster[peer].directory().join("nodes.conf");
        let edit = |line: &str| {
            let mut fields = Vec::from_iter(line.split(' '));
            if fields[0] == id {
                fields[6] = &epoch;
            }
            fields.join(" ") + "\n"
        };
        std::fs::write(&file, String::from_iter(std::fs::read_to_string(&file).unwrap().lines().map(edit)))
            .unwrap();
    }
}

/// How many different epochs the nodes hold for the second.
fn epochs_of_second_master(cluster: &Cluster) -> usize {
    let (id, lines) = (cluster[1].id(), cluster.servers.iter().flat_map(Server::nodes));
    BTreeSet::from_iter(lines.filter(|fields| fields[0] == id).map(|fields| fields[6].clone())).len()
}

#[test]
fn every_server_moves_slots_though_a_master_is_credited_with_the_epoch_of_another() {
    let mut cluster = filled(Cluster::start(&Setup::default(), &THIRDS));
    overrate_second_master(&mut cluster);
    cluster.servers.iter_mut().for_each(Server::start);
    cluster.await_health();
    assert_eq!(epochs_of_second_master(&cluster), 2);
    let (to, from) = (cluster.entry(), cluster[2].address());
    trib(&format!("reshard {to} --from {from} --to {to} --slots 500 --yes")).run().succeeds();
    assert_eq!(cluster[0].owned_slots().len(), 5961);
    assert_whole(&cluster);
}

#[test]
fn every_server_fails_over_a_master_that_is_credited_with_the_epoch_of_another() {
    let mut cluster = filled(Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(1)]));
    overrate_second_master(&mut cluster);
    cluster.servers.iter_mut().for_each(Server::start);
    cluster.await_health();
    cluster.await_replication();
    trib(&format!("failover {} {} --yes", cluster.entry(), cluster[3].address())).run().succeeds();
    assert_eq!(cluster[1].master(), Some(cluster[3].id()));
    assert_whole(&cluster);
}

#[test]
fn rejoin_corrects_an_epoch_that_a_master_is_wrongly_credited_with() {
    let mut cluster = filled(Cluster::start(&Setup::default(), &THIRDS));
    overrate_second_master(&mut cluster);
    move_all(&mut cluster.servers, 11);
    assert_eq!(epochs_of_second_master(&cluster), 2);
    trib(&format!("rejoin {} --yes", cluster.addresses())).run().succeeds();
    assert_eq!(epochs_of_second_master(&cluster), 1);
    assert_whole(&cluster);
}

#[test]
fn a_node_that_joins_gives_up_the_own_address_that_it_had_before() {
    let mut cluster = Cluster::start(&Setup::default(), &THIRDS);
    for command in ["add-node NEW ENTRY", "apply ALL --yes"] {
        let mut new = Setup::default().start();
        let (id, port, bus) = (new.id(), new.port.number, new.port.bus());
        new.kill();
        let line = format!("{id} 127.0.0.9:{port}@{bus} myself,master - 0 0 0 connected\n");
        std::fs::write(new.directory().join("nodes.conf"), line).unwrap();
        new.start();
        let command = command.replace("NEW", &new.address()).replace("ENTRY", &cluster.entry());
        cluster.servers.push(new);
        trib(&command.replace("ALL", &cluster.addresses())).run().succeeds();
        let new = cluster.servers.last().unwrap();
        assert!(new.own_line()[1].starts_with(&new.address()), "{:?}", new.own_line());
    }
}

#[test]
fn a_master_that_gives_clients_its_old_address_is_repaired() {
    let mut cluster = filled(six_hosts(&quick().with("cluster-replica-no-failover yes")));
    for (host, repair) in [(21, "rejoin"), (22, "fix")] {
        move_all(&mut cluster.servers[1..2], host);
        cluster.await_health();
        assert!(!cluster[1].own_line()[1].starts_with(&cluster[1].address()));
        let command = findings_at(&cluster.entry(), "").remove("wrong-address").unwrap();
        trib(&if repair == "fix" { format!("fix {}", cluster.entry()) } else { command }).run().succeeds();
        assert_whole(&cluster);
    }
}

#[test]
fn every_server_keeps_the_keys_of_a_replica_whose_master_came_back_empty() {
    let mut cluster = filled(six_hosts(&quick()));
    cluster.servers.iter_mut().for_each(Server::kill);
    std::fs::remove_file(cluster[1].directory().join("dump.rdb")).unwrap();
    move_all(&mut cluster.servers, 21);
    let rejoin = format!("rejoin {}", cluster.addresses());
    let masters = Vec::from_iter(cluster.servers[..3].iter().map(Server::address)).join(" ");
    trib(&format!("rejoin {masters} --yes")).run().fails("could not tell whether its replica has its keys");
    trib(&rejoin).run().fails("has come back empty");
    trib(&rejoin).input("yes\n").run().exits(0);
    assert_whole(&cluster);
}

#[test]
fn a_master_whose_slots_were_given_away_is_not_met_until_its_keys_are_saved() {
    let mut cluster =
        filled(Cluster::on_hosts(&quick(), &[11, 12, 13].map(|host| (host, THIRDS[host as usize - 11]))));
    cluster[2].kill();
    await_failure(&cluster[0], 2);
    abandon(&cluster.entry(), "").exits(0);
    cluster.servers[..2].iter().for_each(|server| server.run("save"));
    move_all(&mut cluster.servers, 21);

    let refusal = trib(&format!("rejoin {}", cluster.addresses())).run().fails("--allow replaced-master");
    let directory = TempDir::new().unwrap();
    let follow =
        |marker| trib(&suggested(&refusal, marker).replace("DIR", directory.path().to_str().unwrap()));
    follow("save them with").run().fails("The backup lacks the keys of");
    trib(&format!("rejoin {} --allow replaced-master", cluster.addresses())).run().exits(0);
    follow("Load them later with").input("yes\n").run().exits(0);
    cluster.assert_values(KEYS, BYTES);
}

#[test]
fn every_command_works_through_tunnels() {
    let cluster = filled(Cluster::thirds(&quick(), &[Role::ReplicaOf(0)]));
    let newcomer = quick().start();
    let servers = || cluster.servers.iter().chain([&newcomer]);
    let tunnels: Vec<Proxy> =
        servers().map(|server| Proxy::start(&server.port, Duration::ZERO, &Gate::default())).collect();
    tunnels.iter().for_each(|tunnel| tunnel.block_bus(true));
    let rules = servers()
        .zip(&tunnels)
        .map(|(server, tunnel)| format!("--map {}={}", server.address(), tunnel.address()));
    let (map, backup) = (rules.collect::<Vec<_>>().join(" "), TempDir::new().unwrap());
    let (entry, directory) = (tunnels[0].address(), backup.path().display());
    for command in [
        format!("add-node --rebalance {} {entry}", tunnels[4].address()),
        format!("failover {entry} dddd"),
        format!("rejoin {entry}"),
        format!("backup {entry} {directory}"),
        format!("restore {entry} {directory} --replace"),
        format!("del-node {entry} {} --drain", newcomer.address()),
    ] {
        trib(&format!("{command} --yes {map}")).run().exits(0).omits(&tunnels[1].address());
    }
    cluster.assert_filled(KEYS, BYTES);
    assert!(
        cluster[1]
            .nodes()
            .iter()
            .all(|fields| tunnels.iter().all(|tunnel| !fields[1].contains(&tunnel.address())))
    );
    tunnels[1].block_clients(true);
    assert_eq!(
        json(&format!("check {entry} {map}"))["result"]["cluster"]["nodes"][1]["state"],
        "out-of-reach"
    );
    assert!(findings_at(&entry, &map)["out-of-reach"].ends_with(&map));
}

#[test]
fn certificates_are_verified_by_the_names_that_the_nodes_announce() {
    let certificates = Certificates::named(&["localhost", "node-1.test", "node-2.test"]);
    let start = |name| certificates.server(&quick().with(format!("cluster-announce-hostname {name}")));
    let (servers, _ports): (Vec<_>, Vec<_>) =
        ["localhost", "node-1.test", "node-2.test"].map(start).into_iter().unzip();
    let cluster = Cluster::of(servers);
    trib(&format!("create {} --yes {}", cluster.addresses(), certificates.options())).run().succeeds();
    let options = format!("{} --tls-verify-hostname", certificates.options());
    let entry = format!("localhost:{}", cluster[0].announced_port);
    let await_name = |name| {
        eventually("the name is known", || cluster[0].nodes().iter().any(|fields| fields[1].contains(name)))
    };
    ["node-1.test", "node-2.test"].into_iter().for_each(await_name);
    cli(&format!("check {entry} {options}")).run().succeeds();

    cluster[2].run("config set cluster-announce-hostname other.test");
    await_name("other.test");
    abandon(&entry, &options).fails("is up, but TLS with it fails");
}

#[test]
#[ignore = "needs valkey-9.1"]
fn valkey_is_met_on_its_bus_and_not_where_it_sends_clients() {
    // The second address forwards the client port alone, as a load balancer does.
    let setup = Setup::of(Flavour::named("valkey-9.1"))
        .with("cluster-announce-client-ipv4 127.0.0.1\ncluster-node-timeout 3000");
    let start = |host| {
        let server = setup.clone().on(&format!("127.0.0.{host}")).start();
        (Proxy::forward(("127.0.0.1", server.port.number), &server), server)
    };
    let (_forwards, servers): (Vec<_>, Vec<_>) = (11..16).map(start).unzip();
    let cluster = Cluster::of(servers);
    let address = |node: usize| cluster[node].address();
    trib(&format!("create {} {} {} --yes", address(0), address(1), address(2))).run().succeeds();
    trib(&format!("add-node {} {} --wait-timeout 20", address(3), address(0))).run().succeeds();
    let login = crate::support::restricted(&cluster.servers, "-config");
    trib(&format!("add-node {} {} --wait-timeout 20 {login}", address(4), address(0))).run().succeeds();
    assert!(cluster.servers.iter().all(|server| server.nodes().len() == 5));
}

#[test]
fn a_removed_node_that_comes_back_is_not_brought_in_again() {
    let mut cluster = filled(six_hosts(&quick()));
    cluster[0].kill();
    eventually("its replica takes over", || cluster[3].master().is_none());
    trib(&format!("del-node {} aaaa", cluster[1].address())).run().exits(0);
    cluster[0].start();
    let entry = cluster.entry();
    let findings = findings_at(&entry, "");
    assert!(findings.len() == 1 && !findings["forgotten-node"].contains(&entry), "{findings:?}");
    trib(&format!("fix {entry}")).run().fails("was removed from this cluster");
    trib(&format!("rejoin {entry}")).run().succeeds().says("was removed from this cluster, and is not met");
    assert_eq!(cluster[1].nodes().len(), 5);
}

#[test]
fn a_master_that_all_have_forgotten_by_mistake_rejoins_with_its_keys() {
    let cluster = filled(Cluster::standard());
    cluster.servers[..2].iter().for_each(|server| server.run(&format!("cluster forget {}", cluster[2].id())));
    trib(&format!("rejoin {}", cluster.addresses())).run().succeeds();
    assert_whole(&cluster);
}

#[test]
fn a_master_that_came_back_with_an_older_file_gives_way_to_its_replica() {
    let mut cluster = six_hosts(&quick());
    cluster.fill(100, BYTES);
    cluster.save();
    cluster.fill(KEYS, BYTES);
    cluster.await_replication();
    [0, 2, 3, 4, 5].into_iter().for_each(|node| cluster[node].run("save"));
    move_all(&mut cluster.servers, 21);
    await_mutual_suspicion(&cluster);
    // With slow ticks, the master often hears of its successor, and then of its address, from the other nodes.
    [1, 4].into_iter().for_each(|node| cluster[node].run("config set dynamic-hz no hz 1"));
    // The roles are not compared: once it has synced, the master may be elected again, where the others still hold
    // its replica failed.
    trib(&format!("rejoin {} --yes", cluster.addresses()))
        .run()
        .exits(0)
        .says("come back with an older file");
    [1, 4].into_iter().for_each(|node| cluster[node].run("config set hz 10"));
    assert_whole(&cluster);
}

#[test]
fn rejoin_fails_while_a_node_announces_its_old_address() {
    let node = |host: usize| {
        let ip = format!("127.0.0.{}", 11 + host);
        (quick().on(&ip).with(format!("cluster-announce-ip {ip}")), THIRDS[host])
    };
    let mut cluster = filled(Cluster::of_setups(&[0, 1, 2].map(node)));
    move_all(&mut cluster.servers[2..], 21);
    let rejoin = format!("rejoin {} -t 2 --wait-timeout 10", cluster.addresses());
    trib(&rejoin).run().fails("cluster-announce-ip").omits("[OK]");
    cluster[2].run("config set cluster-announce-ip 127.0.0.21");
    trib(&rejoin).run().exits(0);
    assert_whole(&cluster);
}

#[test]
fn rejoin_accepts_an_announced_address_that_only_the_peers_reach() {
    let closed = testbed::Port::reserve();
    let announces = format!("cluster-announce-ip 127.0.0.13\ncluster-announce-port {}", closed.number);
    let hidden = quick().on("127.0.0.13").with("bind 127.0.0.13 127.0.0.23");
    let setups =
        [(quick().on("127.0.0.11"), THIRDS[0]), (quick().on("127.0.0.12"), THIRDS[1]), (hidden, THIRDS[2])];
    let cluster = Cluster::of_setups(&setups);
    announces.lines().for_each(|setting| cluster[2].run(&format!("config set {setting}")));
    let addresses = cluster.addresses().replace("127.0.0.13", "127.0.0.23");
    trib(&format!("rejoin {addresses}")).run().succeeds();
}

#[test]
fn rules_that_are_swapped_never_lead_to_the_wrong_node() {
    let mut cluster = six_hosts(&Setup::default());
    let (one, other) = (cluster[3].address(), cluster[4].address());
    let map = format!("--map {one}={other} --map {other}={one}");
    trib(&format!("del-node {} {one} --force {map}", cluster.entry())).run().fails("leads to another server");
    trib(&format!("del-node {one} {one} --force {map}")).run().fails("fits 2 nodes");
    assert!(cluster.servers.iter_mut().all(|server| server.is_running() && server.nodes().len() == 6));
}
