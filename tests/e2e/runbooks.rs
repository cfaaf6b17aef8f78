//! Runs the commands of `docs/runbooks.md`, from top to bottom.

use std::time::Duration;

use tempfile::TempDir;
use testbed::{
    Cluster, Flavour, Gate, Partition, Proxy, Server, Setup, Workload, eventually, in_own_network,
};

use crate::hotspots::{skewed, under_load};
use crate::rolling_restart::supervisor::{Supervisor, crash_and_start};
use crate::support::{THREE_HOSTS, move_to_other_hosts, quick, spread_slots, trib};

const PAGE: &str = include_str!("../../docs/runbooks.md");

/// The page's names for the nodes of [`THREE_HOSTS`], and for three new ones.
const NODES: [&str; 9] =
    ["1:7000", "2:7000", "3:7000", "2:7001", "3:7001", "1:7001", "4:7000", "5:7000", "6:7000"];

struct Reader {
    blocks: std::vec::IntoIter<Vec<String>>,
}

/// Where each part of the page begins. A part has a cluster of its own.
const PARTS: [&str; 7] = [
    "## Create",
    "## Restart or upgrade",
    "## One master is busy",
    "## Scale out",
    "## The nodes have new addresses",
    "## Through a tunnel",
    "## A partition",
];

fn names(cluster: &Cluster, listed: &[&str]) -> Vec<(String, String)> {
    listed
        .iter()
        .zip(&cluster.servers)
        .map(|(name, server)| (format!("192.0.2.{name}"), server.address()))
        .collect()
}

impl Reader {
    /// `names` are the page's words, and what stands for each here.
    fn new(heading: &str, names: &[(String, String)]) -> Self {
        let part = PARTS.iter().position(|part| part.ends_with(heading)).unwrap();
        let end = PARTS.get(part + 1).map_or(PAGE.len(), |next| PAGE.find(next).unwrap());
        let page = PAGE[PAGE.find(PARTS[part]).unwrap()..end].replace("\\\n", "");
        let page = names
            .iter()
            .fold(page, |page, (name, real)| page.replace(name, real))
            .replace("192.0.2.", "127.0.0.");
        let commands = |block: &str| {
            let lines = block.lines().take_while(|&line| line != "```");
            lines.map(|line| line.strip_prefix("redis-trib ").unwrap().to_owned()).collect()
        };
        Self { blocks: page.split("```sh\n").skip(1).map(commands).collect::<Vec<_>>().into_iter() }
    }

    #[track_caller]
    fn run_next_block(&mut self) {
        self.expect_of_next_block(0);
    }

    #[track_caller]
    fn expect_of_next_block(&mut self, code: i32) {
        self.blocks
            .next()
            .unwrap()
            .iter()
            .for_each(|command| _ = trib(command).input("yes\n").run().exits(code));
    }
}

#[test]
fn the_runbook_for_a_new_cluster_works_as_written() {
    let cluster =
        Cluster::of(THREE_HOSTS.map(|(host, _)| quick().on(&format!("127.0.0.{host}")).start()).into());
    let mut reader = Reader::new("Create", &names(&cluster, &NODES));
    reader.run_next_block();
    cluster.assert_settled();
    assert_eq!((reader.blocks.len(), &cluster.slot_counts()[3..]), (0, &[0; 3][..]));
}

#[test]
fn the_runbook_for_a_restart_works_as_written() {
    let (mut cluster, mut supervisor) =
        (Cluster::on_hosts(&Setup::default(), &THREE_HOSTS), Supervisor::new());
    let names =
        [names(&cluster, &NODES), vec![("./restart-node.sh".to_owned(), supervisor.script())]].concat();
    let (mut reader, workload) =
        (Reader::new("upgrade", &names), Workload::start(&cluster, &spread_slots(), 1));
    for command in reader.blocks.next().unwrap() {
        let outcome =
            supervisor.serve(trib(&command).input("yes\n").spawn(), &mut cluster, |cluster, node, _| {
                crash_and_start(&mut cluster[node]);
                0
            });
        outcome.succeeds();
    }
    assert_eq!((reader.blocks.len(), supervisor.asked.len()), (0, 6));
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
#[ignore = "needs valkey-9.1"]
fn the_runbook_for_a_busy_master_works_as_written() {
    let cluster = Cluster::on_hosts(&Setup::of(Flavour::named("valkey-9.1")), &THREE_HOSTS);
    let mut reader = Reader::new("is busy", &names(&cluster, &NODES));
    let workload = Workload::on_few_keys(&cluster, &spread_slots());
    under_load(&cluster, &skewed(), || reader.run_next_block());
    assert!(reader.blocks.len() == 0 && cluster.slot_counts()[0] < 5461);
    workload.stop().assert_nothing_lost(&cluster);
}

#[test]
fn the_runbooks_work_as_written() {
    let setup = Setup::default().with("cluster-node-timeout 4000");
    let (mut cluster, backups) = (Cluster::on_hosts(&setup, &THREE_HOSTS), TempDir::new().unwrap());
    cluster.fill(3000, 10);
    cluster.servers.extend((4..=6).map(|host| setup.clone().on(&format!("127.0.0.{host}")).start()));
    let mut names = names(&cluster, &NODES);
    names.push(("/var/backups/cluster".to_owned(), backups.path().display().to_string()));
    let mut reader = Reader::new("Scale out", &names);
    let workload = Workload::on_few_keys(&cluster, &spread_slots());

    reader.run_next_block();
    assert_eq!(cluster.slot_counts()[6], 4096);
    reader.run_next_block();
    assert_eq!(cluster[0].nodes().len(), 6);
    reader.run_next_block();
    assert_eq!(cluster[1].master(), Some(cluster[4].id()));
    reader.run_next_block();
    assert_eq!(cluster[4].master(), Some(cluster[1].id()));
    reader.run_next_block();
    assert_eq!((cluster[5].master(), cluster[2].nodes().len()), (Some(cluster[8].id()), 1));
    cluster.open_slot(cluster[0].owned_slots()[0], 0, 1);
    reader.run_next_block();

    let audit = workload.stop();
    [7, 6, 2].into_iter().for_each(|gone| _ = cluster.servers.remove(gone));
    cluster.await_replication();
    cluster.servers.iter().for_each(|server| server.run("config set cluster-replica-no-failover yes"));
    cluster.servers.remove(1);
    // Masters vote on the replacement of one master only once in two node timeouts.
    std::thread::sleep(Duration::from_secs(8));
    reader.run_next_block();
    cluster.servers.remove(2);
    reader.run_next_block();

    assert_eq!(reader.blocks.len(), 0);
    cluster.assert_settled();
    cluster.assert_values(3000, 10);
    audit.assert_nothing_lost(&cluster);
}

#[test]
fn the_runbook_for_new_addresses_works_as_written() {
    let mut cluster = Cluster::on_hosts(&quick(), &THREE_HOSTS);
    cluster.fill(3000, 10);
    cluster.save();
    move_to_other_hosts(&mut cluster);
    cluster.servers.iter_mut().for_each(Server::start);
    let mut reader = Reader::new(
        "new addresses",
        &names(&cluster, &["7:7000", "8:7000", "9:7000", "8:7001", "9:7001", "7:7001"]),
    );
    reader.run_next_block();
    assert_eq!(reader.blocks.len(), 0);
    cluster.assert_filled(3000, 10);
}

#[test]
fn the_runbook_for_a_tunnel_works_as_written() {
    let cluster = Cluster::replicated(&Setup::default());
    let start = |server: &Server| Proxy::start(&server.port, Duration::ZERO, &Gate::default());
    let (tunnels, mut names) = (Vec::from_iter(cluster.servers.iter().map(start)), names(&cluster, &NODES));
    names
        .extend((7101..).zip(&tunnels).map(|(port, tunnel)| (format!("127.0.0.1:{port}"), tunnel.address())));
    let mut reader = Reader::new("a tunnel", &names);
    reader.run_next_block();
    assert_eq!((reader.blocks.len(), cluster[0].slots().as_str()), (0, "100-5460"));
}

#[test]
#[ignore = "needs network-namespaces"]
fn the_runbook_for_a_partition_works_as_written() {
    in_own_network(|| {
        let cluster = Cluster::on_hosts(&quick(), &THREE_HOSTS);
        cluster.fill(3000, 10);
        cluster.await_replication();
        let mut reader = Reader::new("A partition", &names(&cluster, &NODES));
        let partition = Partition::between(&["127.0.0.1"], &["127.0.0.2", "127.0.0.3"]);
        reader.expect_of_next_block(1);
        eventually("the other side has promoted the replica", || {
            cluster[3].log().contains("Failover election won")
        });
        drop(partition);
        cluster.await_health();
        // Masters vote on the replacement of one master only once in two node timeouts.
        std::thread::sleep(Duration::from_secs(6));
        reader.run_next_block();
        assert_eq!((reader.blocks.len(), cluster[0].master()), (0, None));
        cluster.assert_filled(3000, 10);
    });
}
