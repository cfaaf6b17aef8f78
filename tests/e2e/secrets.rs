//! A password goes only to its own servers, only with its TLS, and into no output.

use std::collections::BTreeSet;

use tempfile::TempDir;
use testbed::{Cluster, Flavour, Role, Server, Setup, Signal, THIRDS, Tap, in_own_network};

use crate::support::{Certificates, calls, cli, quick, reshard, source_with, trib};

const OURS: &str = "cluster-secret";
const THEIRS: &str = "source-secret";

/// Gives the servers the user `ops`. The test itself stays the default user, and so never sends that password.
fn add_user<'a>(servers: impl IntoIterator<Item = &'a Server>, password: &str) {
    servers.into_iter().for_each(|server| server.run(&format!("acl setuser ops on >{password} ~* &* +@all")));
}

fn ports<'a>(servers: impl IntoIterator<Item = &'a Server>) -> BTreeSet<u16> {
    servers.into_iter().map(|server| server.announced_port).collect()
}

/// Runs each command that connects in a way of its own.
fn run_everything(cluster: &Cluster, source: &Server, (login, from): (&str, &str)) {
    let (entry, directory) = (cluster.entry(), TempDir::new().unwrap());
    let (directory, import) = (directory.path().display(), format!("import {entry} {from} --replace"));
    let mut follow = trib(&format!("{import} --follow {login}")).spawn();
    follow.await_output("In sync");
    follow.signal(Signal::INT);
    follow.finish().succeeds();
    for command in [
        format!("verify {entry} {from}"),
        format!("{import} --copy"),
        import.clone(),
        format!("backup {entry} {directory}"),
        format!("restore {entry} {directory} --replace --yes"),
        format!("call {entry} ping"),
    ] {
        trib(&format!("{command} {login}")).run().succeeds().omits("secret");
    }
    reshard(cluster, 0, 1, 2000, login).run().succeeds();
    source.fill(&Vec::from_iter(0..100), 20);
}

#[test]
#[ignore = "needs network-namespaces"]
fn each_password_reaches_its_own_side_alone() {
    in_own_network(|| {
        let (cluster, source) = (Cluster::standard(), source_with(100));
        add_user(&cluster.servers, OURS);
        add_user([&source], THEIRS);
        let tap = Tap::start();
        let from = format!("--from redis://ops:{THEIRS}@{}", source.address());
        run_everything(&cluster, &source, (&format!("--user ops -a {OURS}"), &from));
        assert_eq!(tap.take_ports([OURS, THEIRS]), [ports(&cluster.servers), ports([&source])]);
    });
}

#[test]
#[ignore = "needs network-namespaces"]
fn a_password_for_tls_never_travels_in_plain_text_also_between_servers() {
    in_own_network(|| {
        let certificates = Certificates::named(&["localhost"]);
        let ((cluster, _ports), (source, _port)) =
            (certificates.cluster(), certificates.server(&Setup::default().standalone()));
        source.run("config set tls-cluster no");
        source.fill(&Vec::from_iter(0..100), 20);
        add_user(&cluster.servers, OURS);
        add_user([&source], THEIRS);
        let tap = Tap::start();
        let login = format!("--user ops -a {OURS} {}", certificates.options());
        let from = format!("--from rediss://ops:{THEIRS}@localhost:{}", source.announced_port);
        run_everything(&cluster, &source, (&login, &from));
        let by_migrate = || {
            trib(&format!("import {} {from} --copy --replace --pipeline 9 {login}", cluster.entry())).run()
        };
        by_migrate().succeeds().says("not known to use TLS for MIGRATE");
        source.run("config set tls-cluster yes");
        by_migrate().succeeds().omits("Relaying");

        // Otherwise its next ping would tell its peers its plain port, where our TLS finds no answer.
        cluster[1].run(&format!("config set cluster-announce-port {}", cluster[1].announced_port));
        cluster[1].run("config set tls-cluster no");
        reshard(&cluster, 1, 2, 2000, &login).run().fails("without TLS").says("--allow plain-text");
        assert_eq!(tap.take_ports([OURS, THEIRS]), [BTreeSet::new(), BTreeSet::new()]);

        reshard(&cluster, 1, 2, 2000, &format!("{login} --allow plain-text --simulate")).run().succeeds();
        assert_eq!(tap.take_ports([OURS]), [BTreeSet::from([cluster[2].port.number])]);
    });
}

#[test]
fn keys_move_over_tls_for_a_user_who_may_not_read_tls_cluster() {
    let certificates = Certificates::new();
    let (cluster, _ports) = certificates.cluster();
    cluster.fill(300, 10);
    let login = crate::support::restricted(&cluster.servers, "-config");
    reshard(&cluster, 0, 1, 2000, &format!("{login} {}", certificates.options())).run().exits(0);
    cluster.assert_filled(300, 10);
}

#[test]
fn a_certificate_for_another_name_gets_no_password() {
    let certificates = Certificates::named(&["localhost"]);
    let ((cluster, _ports), (source, _port)) =
        (certificates.cluster(), certificates.server(&quick().standalone()));
    add_user(cluster.servers.iter().chain([&source]), OURS);
    let check = |entry: &str, options: &str| {
        trib(&format!("check {entry} --tls {} --user ops -a {OURS} {options}", certificates.identity()))
            .env("SSL_CERT_FILE", format!("{}/ca.crt", certificates.directory()))
            .run()
    };
    check(&cluster.entry(), "").fails("mismatch").says("--sni");
    assert_eq!(calls(&cluster[0], "auth"), 0);
    check(&cluster.entry(), "--sni localhost").succeeds();
    // The other nodes are listed by their addresses, and have the certificate of the name that was typed.
    check(&format!("localhost:{}", cluster[0].announced_port), "").succeeds();

    let verify = |from: &str| {
        trib(&format!(
            "verify {} {} --from rediss://ops:{OURS}@{from}",
            cluster.entry(),
            certificates.options()
        ))
        .run()
    };
    verify(&source.address()).fails("mismatch").says("--from-sni");
    assert_eq!(calls(&source, "auth"), 0);
    verify(&format!("{} --from-sni localhost", source.address())).succeeds();
    verify(&format!("localhost:{}", source.announced_port)).succeeds();
}

#[test]
fn a_source_is_sent_its_name() {
    let (cluster, listener) = (Cluster::standard(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let port = listener.local_addr().unwrap().port();
    let _running = trib(&format!("verify {} --from rediss://localhost:{port}", cluster.entry())).spawn();
    let mut greeting = [0; 8192];
    let length = std::io::Read::read(&mut listener.accept().unwrap().0, &mut greeting).unwrap();
    assert!(greeting[..length].windows(9).any(|name| name == b"localhost"));
}

#[test]
fn redis_url_is_used_for_its_own_host_and_with_its_tls() {
    let cluster = Cluster::on_hosts(
        &Setup::default().password(OURS),
        &[(1, THIRDS[0]), (2, THIRDS[1]), (3, THIRDS[2])],
    );
    let check =
        |url: &str| trib(&format!("check {}", cluster.entry())).env("REDIS_URL", url.replace("PW", OURS));
    check("redis://:PW@app.example").run().fails("NOAUTH");
    check("rediss://:PW@127.0.0.1").run().fails("NOAUTH");
    check("rediss://:PW@app.example").named("redis-trib.rb").run().fails("NOAUTH");
    check("redis://:PW@127.0.0.1").run().succeeds();
    check("redis://:PW@app.example").named("redis-trib.rb").run().succeeds();
}

#[test]
#[ignore = "needs redis-5.0"]
fn a_source_that_would_show_it_in_its_slowlog_is_not_given_the_password() {
    let cluster = Cluster::start(&Setup::default().password(OURS), &[Role::Master("0-16383")]);
    let source = Setup::of(Flavour::named("redis-5.0"))
        .standalone()
        .with("slowlog-log-slower-than 0\nslowlog-max-len 9999")
        .start();
    source.fill(&Vec::from_iter(0..10), 20);
    let far =
        testbed::Proxy::start(&source.port, std::time::Duration::from_millis(6), &testbed::Gate::default());
    trib(&format!("import {} --from {} --copy -a {OURS}", cluster.entry(), far.address())).run().succeeds();
    let log = format!("{:?}", source.get::<redis::Value>("slowlog get 9999"));
    assert!(log.contains("SCAN") && !log.contains(OURS));
    cluster.assert_filled(10, 20);
}

#[test]
fn no_mistake_gets_a_password_into_the_output_or_the_log() {
    let (cluster, directory) = (Cluster::standard(), TempDir::new().unwrap());
    let (entry, log) = (cluster.entry(), directory.path().join("run.log"));
    let uri = "redis://ops:Hunter2@h.example:1";
    for command in [
        format!("del-node {entry} {uri}"),
        format!("failover {entry} {uri} --yes"),
        format!("reshard {entry} --from {uri} --to {uri} --slots 1 --yes"),
        format!("import {entry} --from-file {uri}"),
        format!("import {entry} --from-file=redis://h.example/?password=Hunter2"),
        format!("import {entry} --from redis://h.example:1?password=Hunter2"),
        format!("verify {entry} --from redis://h.example/0?password=Hunter2"),
        format!("import {entry} --from redis://ops:Hunter2"),
        format!("import {entry} --from redis://ops:Hunter2h.example:1"),
        format!("import {entry} --from h.example:1 --from-askpass=Hunter2"),
        format!("import {entry} --from 127.0.0.1:1 --from-user ops:Hunter2"),
        format!("restore {entry} {uri}"),
        format!("backup {entry} {uri}"),
        format!("check {entry} --map {uri}"),
        format!("check {entry} --timeout {uri}"),
        format!("check {uri}"),
        format!("call {entry} acl setuser app '<Hunter2'"),
        format!("call {entry} 'config set requirepass Hunter2'"),
        format!("call {entry} config sett requirepass Hunter2"),
        format!("call {entry} nosuchcommand '{uri}'"),
    ] {
        for program in
            [trib(&format!("{command} --log {log:?}")), trib(&format!("{command} --json")), cli(&command)]
        {
            let text = program.run().text().to_lowercase();
            assert!(!text.is_empty() && !text.contains("hunter2"), "{command}: {text}");
        }
    }
    let log = std::fs::read_to_string(log).unwrap().to_lowercase();
    assert!(log.contains("***") && !log.contains("hunter2"), "{log}");
}

#[test]
fn a_password_that_is_an_ordinary_word_changes_no_line_and_no_reply() {
    let cluster = Cluster::start(&Setup::default().password("master"), &[Role::Master("0-16383")]);
    cluster[0].run("set k \"'master'\"");
    trib(&format!("check {} -a master", cluster.entry()))
        .run()
        .succeeds()
        .omits("*** ")
        .says("slots) master");
    trib(&format!("call {} get k -a master", cluster.entry())).run().succeeds().says(": 'master'");
}
