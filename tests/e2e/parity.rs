//! Beside the real programs: the same stdout, stderr and exit code, and the same plans. We add only
//! the state of a node that cannot be read.

use std::path::{Path, PathBuf};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use testbed::{Cluster, Flavour, Outcome, Program, Role, Setup};

use crate::support::trib;

struct Twins {
    original: PathBuf,
    name: &'static str,
}

impl Twins {
    fn both(&self, arguments: &str, input: &str) -> (Outcome, Outcome) {
        (
            trib(arguments).named(self.name).input(input).run(),
            Program::new(&self.original, arguments).input(input).run(),
        )
    }

    #[track_caller]
    fn agree(&self, arguments: &str) {
        let (ours, theirs) = self.both(&format!("--cluster {arguments}"), "");
        let is_added =
            |line: &&str| ["*** Node 127", "*** For a step"].iter().any(|start| line.starts_with(start));
        let shared: String = ours.stdout.split_inclusive('\n').filter(|line| !is_added(line)).collect();
        assert_eq!(shared, theirs.stdout, "{arguments}");
        assert_eq!((ours.stderr, ours.code), (theirs.stderr, theirs.code), "{arguments}");
    }

    fn read_alike(&self, flavour: Flavour) {
        let extra = [Role::ReplicaOf(0), Role::ReplicaOf(0), Role::ReplicaOf(2), Role::Master("")];
        let mut cluster = Cluster::thirds(&Setup::of(flavour.clone()), &extra);
        cluster.fill(1000, 10);
        cluster[0].run("rpush {b}list x 'y z'");
        cluster.await_replication();
        let entry = cluster.entry();
        let agree_on = |lines: &[&str]| lines.iter().for_each(|line| self.agree(&line.replace('@', &entry)));
        agree_on(&[
            "info @",
            "check @",
            "check @ --cluster-search-multiple-owners",
            "fix @",
            "call @ ping",
            "call @ dbsize --cluster-only-replicas",
            "call @ get {b}missing",
            "call @ lrange {b}list 0 5 --cluster-only-masters",
            "call @ keys nomatch*",
            "call @ nosuchcommand x",
            "call @ eval 'return {1,{\"a\",false},{},\"b\"}' 0",
            "call @ dbsize --cluster-only-masters --cluster-only-replicas",
            "rebalance @ --cluster-simulate",
            "rebalance @ --cluster-simulate --cluster-use-empty-masters --verbose",
            "rebalance @ --cluster-simulate --cluster-threshold 0.001 --verbose",
            "rebalance @ --cluster-simulate --cluster-weight 999=1",
        ]);
        self.agree(&format!("check {}", cluster[3].address()));
        self.agree(&format!("info 127.0.0.1 {} -a unneeded", cluster[0].port.number));
        let (ours, theirs) = self.both(&format!("-x --cluster call {entry} echo"), "from stdin");
        assert_eq!(ours, theirs);

        cluster.open_slot(3300, 0, 1);
        agree_on(&["check @", "rebalance @ --cluster-simulate"]);
        [0, 1].iter().for_each(|&node| cluster[node].run("cluster setslot 3300 stable"));
        cluster[2].kill();
        agree_on(&["check @", "info @", "call @ ping", "fix @"]);
        self.agree(&format!("check {}", cluster[2].address()));
        let standalone = Setup::of(flavour).standalone().start();
        self.agree(&format!("check {}", standalone.address()));
        standalone.run("config set requirepass secret");
        self.agree(&format!("check {}", standalone.address()));
        self.agree(&format!("check {} -a wrong", standalone.address()));
    }

    fn plan_alike(&self) {
        let ranges = ["0-999 3000-3499", "1000-2999", "3500-9000", "9001-9030", "9031-16383", ""];
        let cluster = Cluster::start(&Setup::default(), &ranges.map(Role::Master));
        let (entry, mut random) = (cluster.entry(), SmallRng::seed_from_u64(1));
        for _ in 0..25 {
            let weights: Vec<String> = (0..6)
                .map(|node| format!("{}={:.2}", Cluster::preset_id(node), random.random_range(0.1..3.0)))
                .collect();
            let empty = if random.random() { "--cluster-use-empty-masters" } else { "" };
            self.agree(&format!(
                "rebalance {entry} --cluster-simulate --verbose {empty} --cluster-weight {}",
                weights.join(" ")
            ));

            // The original's plan may fall a few slots short; ours must hold all of it.
            let (target, count) =
                (Cluster::preset_id(random.random_range(0..6)), random.random_range(1..3000));
            let (ours, theirs) = self.both(&format!("--cluster reshard {entry} --cluster-from all --cluster-to {target} --cluster-slots {count}"), "no\n");
            let planned = |outcome: &Outcome| outcome.stdout.matches("    Moving slot").count();
            let mut our_lines = ours.stdout.lines();
            assert!(
                theirs.stdout.lines().all(|line| our_lines.any(|ours| ours == line)),
                "{count} to {target}"
            );
            assert!(planned(&ours) == count && planned(&theirs) + 5 > count);
        }

        let hosts = [1, 1, 1, 2, 2, 2, 3, 3, 3];
        let nodes = Cluster::of(
            hosts.iter().map(|host| Setup::default().on(&format!("127.0.0.{host}")).start()).collect(),
        );
        for replicas in 0..2 {
            let (ours, theirs) = self.both(
                &format!("--cluster create {} --cluster-replicas {replicas}", nodes.addresses()),
                "no\n",
            );
            assert_eq!(ours.stdout, theirs.stdout);
        }
    }
}

fn fetched(server: &str, name: &'static str) -> Twins {
    Twins { original: Flavour::directory(server).join("redis-cli"), name }
}

#[test]
fn the_systems_redis_cli_reads_and_plans_alike() {
    let twins = Twins { original: Path::new("redis-cli").to_owned(), name: "redis-cli" };
    twins.read_alike(Flavour::under_test());
    twins.plan_alike();
}

#[test]
#[ignore = "needs redis-8.10"]
fn redis_cli_8_reads_and_plans_alike() {
    fetched("redis-8.10", "redis-cli").read_alike(Flavour::named("redis-8.10"));
    fetched("redis-8.10", "redis-cli").plan_alike();
}

#[test]
#[ignore = "needs valkey-8.0"]
fn valkey_cli_reads_and_plans_alike() {
    fetched("valkey-8.0", "valkey-cli").read_alike(Flavour::named("valkey-8.0"));
    fetched("valkey-8.0", "valkey-cli").plan_alike();
}
