//! Shows that the model is true: after each step, real servers come to be as `Snapshot::after` has said.

use crate::plan::Purpose;
use crate::topology::Fact;
use crate::topology::Libraries;
use crate::topology::NodeEntry;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::time::Duration;

use testbed::{Cluster, Role, Server, Setup, eventually};

use crate::cluster::ClusterManager;
use crate::error::{Allowed, Guard};
use crate::execute::{Event, Executor, Input, Memory, Restart};
use crate::migrate::{Engine, MoveOptions};
use crate::net::Connector;
use crate::plan::repair::rounds::Wishes;
use crate::plan::repair::{rejoin, rounds};
use crate::plan::roles::joining::Newcomer;
use crate::plan::roles::restart::Procedure;
use crate::plan::roles::spread::Resync;
use crate::plan::roles::{failover, joining, layout, removal};
use crate::plan::{Arithmetic, Move, Plan, RemovalAction, Step, support};
use crate::signals::Signals;
use crate::topology::testing::place;
use crate::topology::{Counted, Look, Member, NodeId, Slot, SlotKeys, SlotSet, Snapshot};

/// The slots that these tests write to: two of each third.
const SLOTS: [usize; 6] = [10, 20, 6000, 6010, 12000, 12010];

/// What the model says of a node. Nodes are named by their ports, which outlast a reset and a move.
#[derive(Debug, PartialEq, Eq)]
struct Essence {
    master: Option<u16>,
    is_linked: bool,
    is_overrated: bool,

    slots: SlotSet,
    open: SlotSet,
    keys: SlotKeys,
    libraries: Fact<Libraries>,
    node_timeout: Fact<u64>,
}

fn essences(snapshot: &Snapshot) -> BTreeMap<u16, Essence> {
    let port = |id| snapshot.entries_about(id).find_map(|entry| Some(entry.address.as_ref()?.port));
    let essence = |member: &Member| Essence {
        master: member
            .master()
            .map(|id| snapshot.member(id).map(|it| it.address.port).or(port(id)).unwrap_or(0)),
        is_linked: member.is_online(),
        is_overrated: snapshot.overrated_master() == Some(member.id()),

        slots: member.slots().clone(),
        open: member.own().open_slots(),
        keys: member.counted.as_ref().unwrap().keys.clone(),
        libraries: member.vitals().and_then(|vitals| vitals.libraries.clone()),
        node_timeout: member.vitals().and_then(|vitals| vitals.node_timeout),
    };
    snapshot.members.iter().map(|member| (member.address.port, essence(member))).collect()
}

fn id_of(server: &Server) -> NodeId {
    server.id().parse().unwrap()
}

fn slots(text: &str) -> SlotSet {
    text.parse().unwrap()
}

fn manager_of(cluster: &Cluster) -> Option<ClusterManager> {
    let connector = Connector::for_tests();
    let running = cluster.servers.iter().filter(|server| server.try_run("ping").is_ok());
    let addresses = Vec::from_iter(running.map(|server| server.address().parse().unwrap()));
    let mut manager = ClusterManager::load(&connector, &addresses[0]).ok()?;
    for address in &addresses {
        let (node, member) = ClusterManager::read_new_node(&connector, address).ok()?;
        if manager.member(member.id()).is_err() {
            manager.add(node, member);
        }
    }
    Some(manager)
}

/// A snapshot in which all keys are counted.
fn look(cluster: &Cluster, manager: &mut ClusterManager) -> Option<Snapshot> {
    let mut snapshot =
        manager.examine(&Look { stray_slots: SlotSet::all(), may_mark: true, ..Look::default() }).ok()?;
    for member in &mut snapshot.members {
        let server = cluster.servers.iter().find(|server| server.port.number == member.address.port)?;
        let count = |slot| (Slot::new(slot).unwrap(), server.get(&format!("cluster countkeysinslot {slot}")));
        let keys = SLOTS.map(count).into_iter().filter(|&(_, keys)| keys > 0).collect();
        member.counted = Ok(Counted { slots: SlotSet::all(), keys });
    }
    Some(snapshot)
}

/// Waits until the nodes of the prediction are as it says.
fn await_prediction(cluster: &Cluster, predicted: &Snapshot, what: &str) {
    let (predicted, mut found) = (essences(predicted), BTreeMap::new());
    eventually(&format!("{what} has left {predicted:#?}"), || {
        let Some(real) = manager_of(cluster).and_then(|mut manager| look(cluster, &mut manager)) else {
            return false;
        };
        let mut real = essences(&real);
        real.retain(|port, _| predicted.contains_key(port));
        if real != found {
            println!("after {what}: {real:?}");
        }
        found = real;
        found == predicted
    });
}

struct Trial {
    cluster: Cluster,
    allowed: Allowed,
    /// The kinds of step that have been compared.
    kinds: BTreeSet<String>,
}

impl Trial {
    fn of(cluster: Cluster) -> Self {
        Self { cluster, allowed: Allowed::default(), kinds: BTreeSet::new() }
    }

    fn filled(cluster: Cluster) -> Self {
        for master in cluster.masters() {
            let owned = master.owned_slots();
            SLOTS
                .iter()
                .filter(|slot| owned.contains(slot))
                .for_each(|&slot| master.put(slot, "key", 3, "value"));
        }
        cluster.await_replication();
        Self::of(cluster)
    }

    fn id(&self, node: usize) -> NodeId {
        id_of(&self.cluster[node])
    }

    /// Has the executor carry out a plan, and compares after each step. False if there is nothing to do.
    fn take(&mut self, plan: impl FnOnce(&Snapshot) -> Plan) -> bool {
        let Self { cluster, allowed, kinds } = self;
        let mut manager = manager_of(cluster).unwrap();
        let mut state = look(cluster, &mut manager).unwrap();
        let plan = support::complete(&state, plan(&state));
        let options = MoveOptions {
            engine: Engine::Keys,
            replace: false,
            allowed: *allowed,
            parallel: None,
            max_load: None,
            max_stall: MoveOptions::DEFAULT_MAX_STALL,
            keys_per_migrate: None,
            max_keys_per_second: None,
            migrate_timeout: None,
        };
        let (signals, mut memory) = (Signals::install().unwrap(), Memory::default());
        memory.begin(&mut manager);
        let mut compare = |event: Event| match event {
            // The command of a restart only gives the cue.
            Event::Restart(Restart::Output(_)) => {
                let Step::Restart { node, .. } = plan.0[0] else { return };
                let server = cluster.servers.iter_mut().find(|server| id_of(server) == node).unwrap();
                server.kill();
                server.start();
            }
            Event::Ended { step, succeeded: true, .. } => {
                let kind = serde_json::to_value(step).unwrap()["step"].as_str().unwrap().to_owned();
                state = std::mem::take(&mut state).after(step);
                // No other node hears of a rescue before they meet.
                if !matches!(step, Step::Promote { purpose: Purpose::Rescue { .. }, .. }) {
                    await_prediction(cluster, &state, &kind);
                }
                kinds.insert(kind);
            }
            _ => {}
        };
        let executor = Executor::new(&mut manager, &options, &signals, &mut memory, Input::None);
        executor.run(&plan, &mut compare).unwrap_or_else(|problem| panic!("{}", problem.what));
        !plan.is_empty()
    }

    fn fix(&mut self, wishes: &Wishes) {
        let next = |snapshot: &Snapshot| {
            rounds::next(snapshot, wishes).unwrap().map(|(_, plan)| plan).unwrap_or_default()
        };
        assert!((0..rounds::MOST_ROUNDS).any(|_| !self.take(next)));
    }

    fn promote(&mut self, node: NodeId) {
        self.take(|snapshot| {
            failover::plan(
                snapshot,
                &[failover::Planner { snapshot, may_take_over: false }.for_node(node).unwrap()],
            )
        });
    }

    fn kill(&mut self, node: usize) {
        let id = self.id(node);
        self.cluster[node].kill();
        let is_failed =
            |manager: ClusterManager| manager.snapshot().entries_about(id).all(NodeEntry::is_failed);
        eventually("it is held failed", || manager_of(&self.cluster).is_some_and(is_failed));
    }

    #[track_caller]
    fn assert_compared(&self, kinds: &str) {
        assert!(kinds.split(' ').all(|kind| self.kinds.contains(kind)), "only {:?}", self.kinds);
    }
}

fn quick() -> Setup {
    Setup::default().with("cluster-node-timeout 1500")
}

#[test]
fn creating_a_cluster_and_adding_nodes() {
    let mut trial = Trial::of(Cluster::of(Setup::default().start_many(6)));
    trial.take(|snapshot| {
        let places = Vec::from_iter(snapshot.members.iter().map(|member| place(&member.address.host)));
        joining::create(snapshot, &layout::plan(&places, 1, Arithmetic::C).unwrap())
    });
    let mut trial = Trial { kinds: trial.kinds, ..Trial::filled(trial.cluster) };
    trial.cluster.servers.push(Setup::default().start());
    let newcomer = Newcomer {
        id: trial.id(6),
        must_join: true,
        master: Some(trial.id(0)),
        libraries: None,
        moves: Vec::new(),
    };
    trial.take(|_| joining::add_node(newcomer));
    trial.assert_compared("assign-slots assign-epochs meet replicate confirm-joined await-agreement");
}

#[test]
fn moving_slots_until_a_master_has_none() {
    let mut trial = Trial::filled(Cluster::replicated(&Setup::default()));
    let (source, target) = (trial.id(0), trial.id(1));
    // A peer comes to credit the source with a higher epoch than it has.
    let peer = &mut trial.cluster[5];
    peer.kill();
    let path = peer.directory().join("nodes.conf");
    let overrate = |line: &str| {
        let mut fields = Vec::from_iter(line.split(' '));
        if line.starts_with(&source.to_string()) {
            fields[6] = "50";
        }
        fields.join(" ") + "\n"
    };
    fs::write(&path, String::from_iter(fs::read_to_string(&path).unwrap().lines().map(overrate))).unwrap();
    peer.start();
    trial.cluster.await_health();

    for text in ["5-15", "0-4,16-5460"] {
        trial.take(|_| Plan::moving(vec![Move { source, target, slots: slots(text) }]));
    }
    trial.assert_compared("raise-epoch move-slots join-shard");
}

#[test]
fn changing_roles() {
    let mut trial = Trial::filled(Cluster::thirds(&Setup::default(), &[0, 0, 0, 1].map(Role::ReplicaOf)));
    let [first, second, replica, spare, idle] = [0, 1, 3, 4, 5].map(|node| trial.id(node));
    trial.take(|_| {
        Plan::of(Step::Resync {
            resync: Resync { replica: spare, from: first, to: second },
            may_leave_gap: false,
        })
    });
    trial.promote(replica);
    let procedure =
        Procedure { command: "echo now".into(), time_limit: Duration::from_secs(120), version: None };
    trial.take(|_| {
        Plan(vec![
            Step::Restart { node: first, is_alone: false, procedure },
            Step::AwaitSync { replica: first },
        ])
    });
    trial.take(|_| Plan(vec![Step::Reset { node: idle }]));
    trial.cluster.servers.remove(5);
    trial.take(|_| Plan(vec![Step::Prune { node: spare }]));
    trial.assert_compared("resync promote restart await-sync reset prune");
}

#[test]
fn removing_a_master() {
    let mut trial = Trial::filled(Cluster::replicated(&Setup::default()));
    let node = trial.id(2);
    trial.take(|snapshot| {
        removal::plan(snapshot, node, removal::drain(snapshot, node).ok(), RemovalAction::Reset).unwrap()
    });
    trial.assert_compared("move-slots confirm-removable forget dismiss");
}

#[test]
fn repairing_slots() {
    let mut trial = Trial::filled(Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(1)]));
    let cluster = &trial.cluster;
    cluster.open_slot(10, 0, 1);
    cluster[1].put(10, "moved", 2, "value");
    cluster[0].run(&format!("cluster setslot 30 migrating {}", cluster[2].id()));
    cluster.strand(2, 6000, "stray", 2, "value");
    cluster.uncover("12000 12001");
    cluster.await_replication();
    trial.fix(&Wishes { gathers_stray_keys: true, ..Wishes::default() });
    trial.assert_compared("cover move-slots close-slots gather-keys");
}

#[test]
fn discarding_old_keys() {
    let mut trial = Trial::filled(Cluster::standard());
    let (source, target) = (trial.id(0), trial.id(1));
    trial.cluster[0].run("save");
    trial.take(|_| Plan::moving(vec![Move { source, target, slots: slots("10") }]));
    trial.cluster[0].kill();
    trial.cluster[0].start();
    trial.fix(&Wishes { discards_old_keys: true, ..Wishes::default() });
    trial.assert_compared("discard-keys");
}

#[test]
fn replacing_and_giving_up_dead_masters() {
    let setup = quick().with("cluster-slave-no-failover yes");
    let mut trial = Trial::filled(Cluster::thirds(&setup, &[Role::ReplicaOf(0)]));
    trial.allowed = Allowed::new(false, &[Guard::DeadMaster]);
    let master = trial.id(0);
    trial.kill(0);
    trial.promote(master);
    trial.kill(2);
    trial.take(|snapshot| Plan(Vec::from_iter(rounds::give_up(snapshot))));
    trial.fix(&Wishes { may_abandon: true, ..Wishes::default() });
    trial.assert_compared("promote confirm-still-down cover");
}

#[test]
fn rescuing_a_replica_of_an_empty_master() {
    let mut trial = Trial::filled(Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0)]));
    trial.cluster.save();
    trial.cluster[0].wipe(&["dump.rdb"]);
    for (node, server) in trial.cluster.servers.iter_mut().enumerate() {
        server.move_to(&format!("127.0.0.{}", node + 2));
    }
    trial.cluster.servers.iter_mut().for_each(Server::start);
    trial.take(|snapshot| rejoin::plan(snapshot, Allowed::default()));
    trial.assert_compared("promote update-addresses");
}

#[test]

fn changing_functions_timeouts_and_marks() {
    let mut trial = Trial::of(Cluster::thirds(&Setup::default(), &[Role::Master("")]));
    let code = "#!lua name=shared\nredis.register_function('one', function() return 1 end)";
    for master in &trial.cluster.servers[..3] {
        redis::cmd("function").arg(&["load", code]).exec(&mut master.connect()).unwrap();
    }
    let (source, target, node) = (trial.id(0), trial.id(1), trial.id(3));
    trial.take(|_| Plan::of(Step::LoadFunctions { node, libraries: vec![code.into()] }));
    trial.take(|_| Plan::of(Step::SetNodeTimeout { milliseconds: 15_001 * 13, before: BTreeMap::new() }));
    trial.take(rounds::put_back_timeouts);
    trial.take(|_| Plan::of(Step::MarkImporting(Move { source, target, slots: slots("10") })));
    trial.assert_compared("load-functions set-node-timeout put-back-node-timeouts mark-importing");
}

#[test]
fn giving_a_replica_its_link_back() {
    let mut trial = Trial::filled(Cluster::thirds(&Setup::default(), &[Role::ReplicaOf(0)]));
    trial.cluster[3].break_link();
    trial.cluster[0].put(10, "later", 2, "value");
    let (from, to) = (trial.id(0), trial.id(3));
    trial.take(|_| Plan::of(Step::CopyConfig { from, to, users: None, masterauth: true, functions: false }));
    trial.assert_compared("copy-config");
}

#[test]
fn the_cluster_elects_the_replica_that_the_model_names_even_if_it_lacks_keys() {
    let Trial { mut cluster, .. } = Trial::filled(Cluster::thirds(
        &quick().with("cluster-slave-validity-factor 0"),
        &[0, 0].map(Role::ReplicaOf),
    ));
    cluster[3].run("config set cluster-slave-no-failover yes");
    cluster[4].break_link();
    cluster[0].put(10, "later", 2, "value");
    let (master, mut manager) = (id_of(&cluster[0]), manager_of(&cluster).unwrap());
    let mut predicted = look(&cluster, &mut manager).unwrap();
    let elected = predicted.elected_replica(master, &[]).unwrap().id();
    assert_eq!(elected, id_of(&cluster[4]));
    predicted.promote(elected, master);
    predicted.members.retain(|member| member.id() != master);
    cluster[0].kill();
    await_prediction(&cluster, &predicted, "an election");
}
