//! Runs the commands of `docs/runbooks.md`, from top to bottom.

use tempfile::TempDir;
use testbed::{Cluster, Setup, Workload};

use crate::support::{THREE_HOSTS, spread_slots, trib};

const PAGE: &str = include_str!("../../docs/runbooks.md");

/// The page's names for the nodes of [`THREE_HOSTS`], and for three new ones.
const NODES: [&str; 9] =
    ["1:7000", "2:7000", "3:7000", "2:7001", "3:7001", "1:7001", "4:7000", "5:7000", "6:7000"];

struct Reader {
    blocks: std::vec::IntoIter<Vec<String>>,
}

impl Reader {
    fn new(cluster: &Cluster, backups: &TempDir) -> Self {
        let mut page = PAGE.replace("/var/backups/cluster", &backups.path().display().to_string());
        for (name, server) in NODES.iter().zip(&cluster.servers) {
            page = page.replace(&format!("192.0.2.{name}"), &server.address());
        }
        let page = page.replace("192.0.2.", "127.0.0.");
        let commands = |block: &str| {
            let lines = block.lines().take_while(|&line| line != "```");
            lines.map(|line| line.strip_prefix("redis-trib ").unwrap().to_owned()).collect()
        };
        Self { blocks: page.split("```sh\n").skip(1).map(commands).collect::<Vec<_>>().into_iter() }
    }

    #[track_caller]
    fn run_next_block(&mut self) {
        self.blocks
            .next()
            .unwrap()
            .iter()
            .for_each(|command| _ = trib(command).input("yes\n").run().exits(0));
    }
}

#[test]
fn the_runbooks_work_as_written() {
    let setup = Setup::default().with("cluster-node-timeout 4000\ncluster-replica-no-failover yes");
    let (mut cluster, backups) = (Cluster::on_hosts(&setup, &THREE_HOSTS), TempDir::new().unwrap());
    cluster.fill(3000, 10);
    cluster.servers.extend((4..=6).map(|host| setup.clone().on(&format!("127.0.0.{host}")).start()));
    let mut reader = Reader::new(&cluster, &backups);
    let workload = Workload::on_few_keys(&cluster, &spread_slots());

    reader.run_next_block();
    assert_eq!(cluster.slot_counts()[6], 4096);
    reader.run_next_block();
    assert_eq!(cluster[0].nodes().len(), 6);
    reader.run_next_block();
    assert_eq!(cluster[5].master(), Some(cluster[8].id()));
    reader.run_next_block();
    assert_eq!(cluster[1].master(), Some(cluster[4].id()));
    reader.run_next_block();
    assert_eq!(cluster[4].master(), Some(cluster[1].id()));
    cluster.open_slot(cluster[0].owned_slots()[0], 0, 1);
    reader.run_next_block();

    let audit = workload.stop();
    [7, 6, 2].into_iter().for_each(|gone| _ = cluster.servers.remove(gone));
    cluster.await_replication();
    cluster.servers.remove(1);
    // Masters vote on the replacement of one master only once in two node timeouts.
    std::thread::sleep(std::time::Duration::from_secs(8));
    reader.run_next_block();
    cluster.servers.remove(2);
    reader.run_next_block();

    assert_eq!(reader.blocks.len(), 0);
    cluster.assert_settled();
    cluster.assert_values(3000, 10);
    audit.assert_nothing_lost(&cluster);
}
