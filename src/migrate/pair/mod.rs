//! The two masters of one move, on connections of their own.

mod arrivals;
mod epoch;
mod replicas;

use std::time::{Duration, Instant};

use super::MoveOptions;
use super::event::{Event, Notice, Report};
use super::pace::BurstPace;
use crate::cluster::{ClusterManager, ReplicaWatch};
use crate::error::{Cause, Code, Guard, NodeError, Problem, Remedy, Result};
use crate::migrate::run::Run;
use crate::net::{Retry, Wire};
use crate::node::{ClusterNode, Delivery, MemoryGuard, Route, TrafficReader};
use crate::plan::Move;
use crate::topology::{Capability, NodeId, SlotSet, View};

pub use arrivals::Baseline;
pub use epoch::GOSSIP_GRACE;

const SHORTEST_MIGRATE_TIMEOUT: Duration = Duration::from_millis(500);
const LONGEST_MIGRATE_TIMEOUT: Duration = Duration::from_secs(60);
/// The part of the node timeout that a source keeps for answering its peers' pings.
const TIME_TO_ANSWER: u32 = 16;
/// No master is failed over in this time, besides a round trip.
const FRESH_LOOK: Duration = Duration::from_millis(20);
/// A low estimate of how fast a value with many small elements is dumped, sent and restored.
const SLOWEST_BYTES_PER_MS: u64 = 8 << 10;

pub struct Side {
    pub id: NodeId,
    pub node: ClusterNode,
    pub watch: ReplicaWatch,
    traffic: TrafficReader,
}

pub struct Pair {
    pub source: Side,
    pub target: Side,
    pub route: Route,
    /// False before the target has joined. Until then we cannot know how the source would reach it.
    pub have_met: bool,
    pub round_trip: Duration,
    pub pace: BurstPace,
    /// Whether the source answers MEMORY USAGE.
    pub can_size_keys: bool,
    /// One, until the source is known.
    pub most_keys_per_migrate: usize,
    /// Whether the source holds stray keys, of slots that it does not own.
    pub is_gathering: bool,
    pub memory: MemoryGuard,
    /// Kept from the start, since it matters once the target no longer answers.
    pub target_replicates_marks: bool,
    /// When the target's replicas last had all of its keys. `None` once more keys may have arrived.
    pub replicas_confirmed_at: Option<Instant>,
    looked_at: Option<Instant>,
    /// The source's current epoch at the last look for an election. `None` where none can harm us, or it does not tell.
    last_epoch: Option<u64>,
    node_timeout: Duration,
    migrate_timeout: Option<Duration>,
}

pub struct Views {
    pub source: View,
    pub target: View,
}

impl Pair {
    /// Connects to nothing yet.
    pub fn new(cluster: &ClusterManager, step: &Move, options: &MoveOptions) -> Result<Self> {
        let (source, target) = (Side::new(cluster, step.source)?, Side::new(cluster, step.target)?);
        // An address that was typed, such as localhost, may mean another machine to the source.
        let listed = cluster.member(step.source)?.view.get(step.target);
        let announced = listed.and_then(|entry| entry.address.clone());
        Ok(Self {
            have_met: listed.is_some() && cluster.member(step.target)?.view.get(step.source).is_some(),
            route: Route::new(
                announced.unwrap_or_else(|| target.node.address().clone()),
                cluster.connector(),
            ),
            source,
            target,
            round_trip: Duration::ZERO,
            pace: BurstPace::new(options.max_stall, Duration::ZERO, Duration::ZERO),
            can_size_keys: true,
            most_keys_per_migrate: 1,
            is_gathering: false,
            replicas_confirmed_at: None,
            looked_at: None,
            last_epoch: None,
            memory: MemoryGuard::default(),
            target_replicates_marks: false,
            node_timeout: ClusterNode::DEFAULT_NODE_TIMEOUT,
            migrate_timeout: options.migrate_timeout,
        })
    }

    pub fn measure(&mut self, options: &MoveOptions) -> Result<(), NodeError> {
        let source = &mut self.source.node;
        self.node_timeout = source.node_timeout()?;
        if !self.source.watch.replicas.is_empty() && source.has(Capability::RestartsElections)? {
            self.last_epoch = source.current_epoch()?;
        }
        self.round_trip = source.round_trip()?;
        self.most_keys_per_migrate = source.most_keys_per_migrate(options.keys_per_migrate)?;
        self.pace = BurstPace::new(options.max_stall, self.round_trip, self.round_trip);
        self.target_replicates_marks = self.target.node.has(Capability::ReplicatesMarks)?;
        if options.allowed.has(Guard::PlainText) {
            self.route.allow_plain_text();
        }
        self.choose_port()
    }

    /// Fails if the target has evicted keys, unless that was accepted beforehand.
    pub fn require_no_evictions(&mut self, report: Report) -> Result<()> {
        self.memory
            .finish()?
            .into_iter()
            .for_each(|evictions| report(Event::Notice(Notice::Evicted(evictions))));
        Ok(())
    }

    /// Chooses the target's port for MIGRATE. A node lists the kind of port that we came in by, but MIGRATE
    /// uses TLS just if `tls-cluster` is set.
    fn choose_port(&mut self) -> Result<(), NodeError> {
        let source = &mut self.source.node;
        let told = source.migrate_wire()?;
        self.route.wire = told.map_or_else(|| source.bus_wire(), Ok)?;
        let names = match told.filter(|&wire| wire != source.wire()) {
            None => return Ok(()),
            Some(Wire::Encrypted) => ["tls-port", "cluster-announce-tls-port"],
            Some(Wire::Plain) => ["port", "cluster-announce-port"],
        };
        for name in names {
            let port = self.target.node.setting::<u16>(name)?.filter(|&port| port > 0);
            self.route.target.port = port.unwrap_or(self.route.target.port);
        }
        Ok(())
    }

    /// Refuses a MIGRATE that would carry in plain text a password which we were given for TLS.
    pub fn require_safe_login(&self) -> Result<()> {
        if !self.route.withholds_login() {
            return Ok(());
        }
        let what = format!(
            "Node {} would send the password to {} without TLS, in each MIGRATE.",
            self.source.node.address(),
            self.target.node.address()
        );
        let next = "MIGRATE uses TLS only with tls-cluster yes. Set that on every node.";
        Err(Problem::guarded(Guard::PlainText, what, next))
    }

    /// The target and each of its replicas must read what the source sends.
    pub fn require_readers(&mut self) -> Result<()> {
        let (written, sender) = (self.source.node.rdb_format()?, Some(self.source.node.address()));
        self.target.node.require_reads(&written, sender)?;
        for replica in &mut self.target.watch.replicas {
            match replica.node.require_reads(&written, sender) {
                // One that has gone since we read it is told apart later, as a replica that is behind.
                Err(error) if error.transient_cause().is_some() => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    pub fn disconnect(&mut self) {
        for side in [&mut self.source, &mut self.target] {
            side.node.disconnect();
            side.watch.replicas.iter_mut().for_each(|replica| replica.node.disconnect());
        }
    }

    /// For a MIGRATE that carries `bytes`, and is one of `in_flight`.
    ///
    /// A source serves nobody, its peers included, while it waits for a paused target, and each MIGRATE that is
    /// under way waits in turn. By default they all give up just within the node timeout, before a failover can
    /// start. Giving up earlier would leave keys in doubt for no reason.
    pub fn delivery(&self, in_flight: usize, bytes: u64) -> Delivery {
        let share = (self.longest_wait() / in_flight.max(1) as u32)
            .clamp(SHORTEST_MIGRATE_TIMEOUT, LONGEST_MIGRATE_TIMEOUT);
        let timeout =
            self.migrate_timeout.unwrap_or(share.max(Duration::from_millis(bytes / SLOWEST_BYTES_PER_MS)));
        Delivery { database: self.source.node.database(), timeout, ..Delivery::default() }
    }

    fn longest_wait(&self) -> Duration {
        self.node_timeout - self.node_timeout / TIME_TO_ANSWER
    }

    pub fn most_migrates_in_flight(&self) -> usize {
        (self.longest_wait().div_duration_f64(SHORTEST_MIGRATE_TIMEOUT) as usize).max(1)
    }

    /// How long to wait for the reply to a MIGRATE.
    pub fn patience(&self, delivery: Delivery) -> Duration {
        self.source.node.timeouts().reply + delivery.timeout * 2
    }

    /// Reads both views, and confirms that both nodes are still the masters that they were.
    ///
    /// Each is judged by the other too. A master that was frozen and failed over takes writes for a
    /// moment after it wakes, and then discards them with whatever was migrated to it.
    pub fn look(&mut self) -> Result<Views> {
        let asked_at = Instant::now();
        self.source.node.ask_for_view()?;
        let target = self.target.node.view();
        let views = Views { source: self.source.node.receive_view()?, target: target? };
        self.source.confirm(&views.source, &views.target)?;
        self.target.confirm(&views.target, &views.source)?;
        self.looked_at = Some(asked_at);
        Ok(views)
    }

    /// Like [`Self::look`], unless one has just been taken.
    pub fn look_unless_fresh(&mut self) -> Result<()> {
        if self.looked_at.is_none_or(|at| at.elapsed() > FRESH_LOOK + self.round_trip) {
            self.look()?;
        }
        Ok(())
    }

    /// Selects a database on both nodes. False if the target lacks it, and the slots have no keys in it.
    ///
    /// MIGRATE sends on although its SELECT was refused, and the keys would appear in database 0.
    pub fn select(&mut self, database: u32, slots: &SlotSet) -> Result<bool> {
        self.source.node.select(database)?;
        match self.target.node.select(database) {
            Err(error) if error.refusal().is_some() && !error.is_transient() => {}
            outcome => return Ok(outcome.map(|()| true)?),
        }
        if self.source.node.count_selected_keys(slots)?.is_empty() {
            return Ok(false);
        }
        let what = format!(
            "Node {} has keys of these slots in database {database}, which {} refuses to select.",
            self.source.node.address(),
            self.target.node.address()
        );
        Err(Problem::new(
            Code::Unsupported,
            what,
            "Start the target with the source's cluster-databases, and allow SELECT.",
        ))
    }

    /// Replaces a refusal by its cause, if that is a failover. A master that has been failed over refuses our
    /// commands in words that do not say so.
    fn explain(&mut self, error: Problem) -> Problem {
        if error.node_error().and_then(NodeError::refusal).is_none() {
            return error;
        }
        self.disconnect();
        self.look().err().filter(|problem| problem.node_error().is_none()).unwrap_or(error)
    }

    /// Repeats `attempt` through failures that pass, until the deadline or `gives_up`.
    pub fn retry<T>(&mut self, run: &Run, mut attempt: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let timeouts = self.source.node.timeouts();
        let mut retry = Retry::up_to(timeouts.wait);
        loop {
            let error = match attempt(self) {
                Err(error) => error,
                outcome => return outcome,
            };
            let Some(cause) = error.transient_cause() else { return Err(self.explain(error)) };
            self.disconnect();
            self.source.confirm_by(&mut self.target.node)?;
            self.target.confirm_by(&mut self.source.node)?;
            // Even a stop gets a few tries, since it should leave no slot open.
            if !retry.after(cause) || (run.is_interrupted() && retry.elapsed() > timeouts.connect) {
                return Err(error);
            }
        }
    }
}

impl Side {
    fn new(cluster: &ClusterManager, id: NodeId) -> Result<Self> {
        Ok(Self { watch: ReplicaWatch::of(cluster, id)?, ..Self::alone(id, cluster.new_connection(id)?) })
    }

    /// A master whose replicas are not looked at.
    pub fn alone(id: NodeId, node: ClusterNode) -> Self {
        Self { id, node, watch: ReplicaWatch::of_none(id), traffic: TrafficReader::default() }
    }

    fn confirm(&self, own: &View, other: &View) -> Result<()> {
        if own.own().id != self.id {
            return Err(self.node.error(Cause::Replaced(own.own().id)).into());
        }
        self.confirm_role(own)?;
        self.confirm_role(other)?;
        if other.get(self.id).is_none_or(|entry| entry.is_suspected()) {
            return Err(self
                .node
                .error(Cause::Unreachable("its peer has no contact with it on the cluster bus".to_owned()))
                .into());
        }
        Ok(())
    }

    fn confirm_role(&self, view: &View) -> Result<()> {
        let is_master = |id| view.get(id).map(|entry| entry.is_master());
        if is_master(self.id) == Some(false)
            || self.watch.replicas.iter().any(|replica| is_master(replica.id) == Some(true))
        {
            return Err(Problem::new(
                Code::ClusterChanged,
                format!("Node {} was failed over during the move.", self.node.address()),
                Remedy::fix("Before you move the rest, run"),
            ));
        }
        Ok(())
    }

    /// Fails if `peer` has seen this side replaced. Waiting for a dead node is pointless once its peer has
    /// seen it replaced.
    fn confirm_by(&self, peer: &mut ClusterNode) -> Result<()> {
        match peer.view() {
            // A source that has given away its last slot follows the target.
            Ok(view) if view.get(self.id).is_some_and(|entry| entry.is_suspected()) => {
                self.confirm_role(&view)
            }
            _ => Ok(()),
        }
    }
}
