//! The seeded fault test of `docs/safety.md`. `scripts/faults` runs many rounds of it.

use std::collections::{BTreeMap, HashSet};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use testbed::{Audit, Cluster, Flavour, Gate, Role, Running, Setup, Signal, THIRDS, Workload, eventually};

use crate::support::{reshard, trib};

const KEYS: usize = 20_000;
const VALUE_BYTES: usize = 50;
const SHORT_RUN: u64 = 7;
/// Thousands of narrow openings through proxies take minutes while four clusters share two cores.
const LONGEST_MOVE: Duration = Duration::from_secs(600);
/// A write that its master acknowledged this shortly before crashing may not have been replicated.
const REPLICATION_LAG: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fault {
    KillTool,
    StopTool,
    Freeze,
    Restart,
    Failover,
    Crash,
    Cut,
}

const FAULTS: [Fault; 7] = [
    Fault::KillTool,
    Fault::StopTool,
    Fault::Freeze,
    Fault::Restart,
    Fault::Failover,
    Fault::Crash,
    Fault::Cut,
];

type Tally = BTreeMap<&'static str, usize>;

struct Round {
    cluster: Cluster,
    random: SmallRng,
    fault: Fault,
    source: usize,
    /// A master. Its replica is three positions on.
    victim: usize,
    struck_at: Instant,
}

impl Round {
    fn new(flavour: &Flavour, seed: u64) -> Self {
        // Replicas take over only when a round says so, however loaded the machine is.
        let setup = Setup::of(flavour.clone()).with(
            "appendonly yes\nappendfsync no\ncluster-node-timeout 4000\ncluster-replica-no-failover yes",
        );
        let roles = [THIRDS, [0, 1, 2].map(Role::ReplicaOf)].concat();
        let cluster = Cluster::proxied(&setup, &roles, Duration::ZERO, &Gate::default());
        cluster.fill(KEYS, VALUE_BYTES);
        cluster.await_replication();
        let fault = FAULTS[seed as usize % FAULTS.len()];
        let mut random = SmallRng::seed_from_u64(seed);
        let source = random.random_range(0..3);
        Self { cluster, random, fault, source, victim: 0, struck_at: Instant::now() }
    }

    fn pause(&mut self, most_milliseconds: u64) {
        sleep(Duration::from_millis(self.random.random_range(0..most_milliseconds)));
    }

    /// In each kind of move, the source gives away its lowest slots. In the last, another sends to its target too.
    fn start_move(&mut self, engine: &str) -> Running {
        let source = self.source;
        let target = (source + self.random.random_range(1..3)) % 3;
        self.victim = *[source, target].choose(&mut self.random).unwrap();
        let options = format!("--engine {engine} --wait-timeout 30");
        let program = match self.random.random_range(0..if engine == "keys" { 3 } else { 2 }) {
            0 => reshard(&self.cluster, source, target, self.random.random_range(3000..5000), &options),
            2 => {
                let (entry, target) = (self.cluster.entry(), Cluster::preset_id(target));
                trib(&format!("reshard {entry} --from all --to {target} --slots 8000 --yes {options}"))
            }
            _ => trib(&format!(
                "rebalance {} --weight {}=0.2 {options}",
                self.cluster.entry(),
                Cluster::preset_id(source)
            )),
        };
        let mut running = program.patience(LONGEST_MOVE).spawn();
        let is_under_way = || {
            self.cluster[source].slots().contains('[')
                || self.cluster[source].has_child()
                || self.cluster[source].owned_slots().len() < 5461
        };
        eventually("the move is under way", || is_under_way() || running.has_ended());
        // `auto` falls back to keys without a word, and the round would then test the wrong engine.
        if engine == "keys" {
            assert_eq!(job_count(&self.cluster[source]), 0);
        } else {
            eventually("an atomic job has begun", || job_count(&self.cluster[source]) > 0);
        }
        running
    }

    fn strike(&mut self, running: &mut Running) {
        let (victim, replica) = (self.victim, self.victim + 3);
        self.struck_at = Instant::now();
        match self.fault {
            Fault::KillTool => running.signal(Signal::KILL),
            Fault::StopTool => running.signal(Signal::TERM),
            Fault::Freeze => {
                let frozen = *[victim, victim, replica].choose(&mut self.random).unwrap();
                self.cluster[frozen].signal(Signal::STOP);
                self.pause(3000);
                self.cluster[frozen].signal(Signal::CONT);
            }
            Fault::Restart => {
                self.cluster[victim].kill();
                self.pause(500);
                self.cluster[victim].start();
            }
            Fault::Failover => self.promote(replica, ""),
            Fault::Crash => {
                self.cluster[victim].kill();
                self.promote(replica, "force");
                self.cluster[victim].start();
            }
            Fault::Cut => {
                for _ in 0..5 {
                    self.cluster.proxies[victim].cut_clients();
                    self.pause(100);
                }
            }
        }
        if self.fault != Fault::StopTool && self.random.random_ratio(1, 4) {
            running.signal(Signal::KILL);
        }
    }

    fn promote(&self, replica: usize, mode: &str) {
        let mut asked: Option<Instant> = None;
        eventually("the replica takes over", || {
            if asked.is_none_or(|at| at.elapsed() > Duration::from_secs(6)) {
                asked = self.cluster[replica]
                    .try_run(&format!("cluster failover {mode}"))
                    .ok()
                    .map(|_| Instant::now());
            }
            self.cluster[replica].master().is_none()
        });
    }

    /// Keys that more than one master holds.
    fn doubles(&self) -> HashSet<String> {
        let mut seen = HashSet::new();
        self.cluster
            .masters()
            .flat_map(|master| master.get::<Vec<String>>("keys *"))
            .filter(|key| !seen.insert(key.clone()))
            .collect()
    }

    /// Whether a crashed target has come back with slots that it had claimed unheard, beside its successor.
    fn has_split_shard(&self) -> bool {
        self.fault == Fault::Crash && self.victim != self.source && self.cluster.masters().count() == 4
    }

    /// Returns the keys that two masters held, and whether fix refused to choose between copies.
    fn repair(&self) -> (HashSet<String>, bool) {
        eventually("every node is up, in one role", || {
            let is_up = |server: &testbed::Server| {
                server.nodes().iter().all(|fields| !fields[2].split(',').any(|flag| flag.starts_with("fail")))
            };
            let claims: usize = self.cluster.masters().map(|master| master.owned_slots().len()).sum();
            self.cluster.servers.iter().all(is_up) && claims <= 16384
        });
        let doubles = self.doubles();
        let search = if self.has_split_shard() { "--search-multiple-owners" } else { "" };
        let fix = |options: &str| {
            trib(&format!("fix {} {search} {options}", self.cluster.entry())).endless_yes().run()
        };
        let first = fix("");
        if first.code == Some(0) {
            return (doubles, false);
        }
        assert!(![Fault::KillTool, Fault::StopTool].contains(&self.fault), "{}", first.brief());
        first.fails("having different values");
        fix("--replace").exits(0);
        (doubles, true)
    }

    fn audit(&self, audit: &Audit, doubles: &HashSet<String>, tally: &mut Tally) {
        let is_valkey = self.cluster[0].setup.flavour.is_valkey;
        let may_split = self.victim == self.source
            && (self.fault == Fault::Crash || (self.fault == Fault::Failover && !is_valkey));
        let has_returned = self.fault == Fault::Crash
            && self.victim != self.source
            && is_valkey
            && self.cluster[self.victim].master().is_none();
        for write in audit.lost(&self.cluster) {
            let was_unreplicated = self.fault == Fault::Crash
                && write.node == self.victim
                && write.at + REPLICATION_LAG > self.struck_at;
            let cause = if may_split && doubles.contains(&write.key) {
                "writes in one copy of a key that the source's failover split"
            } else if self.has_split_shard() && doubles.contains(&write.key) {
                "writes in one copy of a key whose slot a restarted target took"
            } else if was_unreplicated {
                "writes that a crashed master had not replicated"
            } else if has_returned && write.node == self.victim + 3 {
                "writes on a successor that a restarted Valkey target deposed"
            } else {
                panic!("an acknowledged write is lost: {write:?}")
            };
            *tally.entry(cause).or_default() += 1;
        }
    }
}

/// The atomic migrations that a server has on record, running or ended.
fn job_count(server: &testbed::Server) -> usize {
    let flavour = &server.setup.flavour;
    let listing =
        if flavour.is_valkey { "cluster getslotmigrations" } else { "cluster migration status all" };
    if flavour.has_atomic_migration() { server.get::<Vec<redis::Value>>(listing).len() } else { 0 }
}

fn play(flavour: &Flavour, engine: &str, seed: u64, tally: &mut Tally) {
    let mut round = Round::new(flavour, seed);
    let source = round.source;
    println!("seed {seed}: {:?} while node {source} gives slots", round.fault);
    if engine != "keys" {
        round.cluster[source].run("config set rdb-key-save-delay 20");
    }
    let slots: Vec<usize> = round.cluster[source].owned_slots().into_iter().step_by(40).collect();
    let workload = Workload::start(&round.cluster, &slots, seed);
    // Each fault meets wide windows in one series of rounds, and narrow ones in the next.
    if seed / SHORT_RUN % 2 == 1 {
        round.cluster.masters().for_each(|master| {
            master.run(&format!("mget {}", testbed::key_in(master.owned_slots()[0], "absent")))
        });
    }
    let mut running = round.start_move(engine);
    round.pause(200);
    let was_running = !running.has_ended();
    round.strike(&mut running);
    let outcome = running.finish();
    println!(
        "node {} was struck; the move ended with {:?}:\n{}",
        round.victim,
        outcome.code,
        outcome
            .text()
            .lines()
            .filter(|line| !line.contains("Moving slot") && !line.starts_with(['#', ' ', 'M', 'S']))
            .collect::<Vec<_>>()
            .join("\n")
    );
    if round.fault == Fault::StopTool && outcome.code.is_some() {
        round.cluster.assert_settled();
    }
    if [Fault::Freeze, Fault::Restart, Fault::Cut].contains(&round.fault) {
        assert_ne!(outcome.code, Some(1), "the move gave up on a fault that passed");
    }
    if round.fault == Fault::Failover && outcome.text().contains("was elected just as slots") {
        return *tally.entry("rounds in which an election within a handover cost keys").or_default() += 1;
    }
    round.pause(200);
    let audit = workload.stop();

    let (doubles, needed_replace) = round.repair();
    eventually("the nodes agree", || round.cluster.agrees());
    round.cluster.assert_settled();
    round.cluster.assert_values(KEYS, VALUE_BYTES);
    assert_eq!(round.doubles(), HashSet::new());
    round.audit(&audit, &doubles, tally);
    for (name, count) in [
        ("rounds", 1),
        ("rounds struck while the move ran", usize::from(was_running)),
        ("rounds in which the move still succeeded", usize::from(outcome.code == Some(0))),
        ("rounds in which fix needed --replace", usize::from(needed_replace)),
        ("acknowledged writes", audit.writes.len()),
    ] {
        *tally.entry(name).or_default() += count;
    }
}

fn play_rounds(flavour: &Flavour, engine: &str) {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, mut tally) = (number("TRIB_SEED", 0), Tally::new());
    (first..first + number("TRIB_ROUNDS", SHORT_RUN))
        .for_each(|seed| play(flavour, engine, seed, &mut tally));
    println!(
        "RESULT {} {:?}, engine {engine}: {tally:?}",
        if flavour.is_valkey { "Valkey" } else { "Redis" },
        flavour.version
    );
}

#[test]
#[ignore = "needs --long"]
fn key_by_key() {
    play_rounds(&Flavour::under_test(), "keys");
}

#[test]
#[ignore = "needs valkey-9.1, --long"]
fn key_by_key_on_valkey() {
    play_rounds(&Flavour::named("valkey-9.1"), "keys");
}

#[test]
#[ignore = "needs redis-8.10, --long"]
fn atomic_on_redis() {
    play_rounds(&Flavour::named("redis-8.10"), "auto");
}

#[test]
#[ignore = "needs valkey-9.1, --long"]
fn atomic_on_valkey() {
    play_rounds(&Flavour::named("valkey-9.1"), "auto");
}

#[test]
fn the_audit_notices_a_lost_write_of_each_kind() {
    let cluster = Cluster::standard();
    let audit = Workload::start(&cluster, &[0], 1).stop();
    assert_eq!(audit.lost(&cluster).len(), 0);
    let key = |kind: &str| audit.writes.iter().find(|write| write.key.ends_with(kind)).unwrap();
    cluster[0].run(&format!("decr {} ; lpop {}", key("counter").key, key("list").key));
    cluster[0].run(&format!(
        "hdel {} {} ; persist {}",
        key("hash").key,
        key("hash").token,
        key("expiring").key
    ));
    assert_eq!(audit.lost(&cluster).len(), 4);
}
