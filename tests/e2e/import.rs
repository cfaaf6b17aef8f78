//! `import`.

use testbed::{Cluster, Server, Setup};

use crate::support::{cli, trib};

fn source_with(keys: usize) -> Server {
    let source = Setup::default().standalone().start();
    source.fill(&Vec::from_iter(0..keys), 20);
    source
}

#[test]
fn every_server_gets_each_key_once_with_a_line_for_it() {
    let (cluster, source) = (Cluster::standard(), source_with(5000));
    source.run("select 1 ; set left behind");
    let import = format!("import {} --from {}", cluster.entry(), source.address());
    let copied = cli(&format!("{import} --copy")).run().succeeds().says("DB 1 holds 1 keys");
    assert_eq!((copied.stdout.matches(": OK\n").count(), source.key_count()), (5000, 5000));
    cluster.assert_filled(5000, 20);

    cli(&format!("{import} --copy")).run().fails("BUSYKEY").omits(": OK\n");
    cli(&format!("{import} --replace")).run().succeeds();
    assert_eq!(source.key_count(), 0);
    cluster.assert_filled(5000, 20);
}

#[test]
fn only_the_colliding_keys_fail_and_they_stay_on_the_source() {
    for options in ["", "--copy"] {
        let (cluster, source) = (Cluster::standard(), source_with(500));
        cluster.fill(10, 5);
        let outcome = trib(&format!("import {} --from {} {options}", cluster.entry(), source.address()))
            .run()
            .fails("10 key(s)");
        assert_eq!(
            (outcome.stdout.matches("BUSYKEY").count(), outcome.stdout.matches(": OK\n").count()),
            (10, 490)
        );
        assert_eq!(source.key_count(), if options.is_empty() { 10 } else { 500 });
        assert_eq!(cluster.servers.iter().map(Server::key_count).sum::<usize>(), 500);
    }
}

#[test]
fn a_name_with_a_nul_byte_arrives_whole() {
    let (cluster, source) = (Cluster::standard(), source_with(0));
    redis::cmd("SET").arg(b"{b}bin\0ary\xff").arg("v").exec(&mut source.connect()).unwrap();
    cli(&format!("import {} --cluster-from {}", cluster.entry(), source.address())).run().succeeds();
    assert_eq!(cluster[0].get::<Vec<Vec<u8>>>("keys *"), [b"{b}bin\0ary\xff"]);
}
