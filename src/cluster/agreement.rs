//! Waits until the nodes agree, pushing news to those that lag instead of waiting for gossip.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use redis::{Cmd, Value};

use super::ClusterManager;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::{command, in_parallel};
use crate::node::{ClusterNode, Info};
use crate::topology::{Lag, LagKind, Member, NodeId, SLOT_COUNT};

/// A broadcast needs no help, and arrives well within this.
const GRACE: Duration = Duration::from_millis(30);
const NEWS_UNDER_WAY: Duration = Duration::from_secs(2);
const MEET_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// Each MEET opens a connection; in a large cluster, gossip does the rest meanwhile.
const MEETS_PER_NODE: usize = 48;
const LINKS_NAMED: usize = 8;

/// What to wait for, beyond every node knowing each other's role and slots.
#[derive(Clone, Copy)]
pub struct Agreement<'a> {
    /// Nodes that must know, and be known to, all others.
    pub joining: &'a [NodeId],
    /// Replicas and their masters. If any are named, the wait ends once each knows its own, with its slots, and
    /// fails if one of them has gone.
    pub only_until_known: &'a [(NodeId, NodeId)],
    /// Also wait for `cluster_state:ok` everywhere.
    pub serving: bool,
}

impl<'a> Agreement<'a> {
    pub const ROLES: Self = Self { joining: &[], only_until_known: &[], serving: false };
    pub const SERVICE: Self = Self { serving: true, ..Self::ROLES };

    pub fn on_joining(joining: &'a [NodeId]) -> Self {
        Self { joining, ..Self::ROLES }
    }
}

/// Has nodes MEET others, and remembers which it has asked lately.
#[derive(Default)]
pub struct Messenger {
    sent: HashMap<(NodeId, NodeId), Instant>,
}

impl Messenger {
    fn is_recent(&self, pair: (NodeId, NodeId)) -> bool {
        self.sent.get(&pair).is_some_and(|at| at.elapsed() < MEET_AGAIN_AFTER)
    }

    /// Has the first node of each pair meet the second, with the command that `meet` gives. A MEET that fails for a
    /// passing reason is tried again later, and one from the other side does as well.
    pub fn send(
        &mut self,
        cluster: &mut ClusterManager,
        pairs: impl IntoIterator<Item = (NodeId, NodeId)>,
        meet: impl Fn(&ClusterManager, NodeId) -> Result<Cmd>,
    ) -> Result<()> {
        let (mut queues, mut commands) = (HashMap::<NodeId, Vec<Cmd>>::new(), HashMap::new());
        for (sender, receiver) in pairs {
            let queue = queues.entry(sender).or_default();
            if queue.len() < MEETS_PER_NODE && !self.is_recent((sender, receiver)) {
                let command = commands.remove(&receiver).map_or_else(|| meet(cluster, receiver), Ok)?;
                queue.push(command.clone());
                commands.insert(receiver, command);
                self.sent.insert((sender, receiver), Instant::now());
            }
        }
        cluster.try_on(
            |member| queues.get(&member.id()).is_some_and(|queue| !queue.is_empty()),
            |node, member| match node.query_all::<Value>(&queues[&member.id()]) {
                Err(error) if error.is_transient() => Ok(()),
                outcome => outcome.map(drop),
            },
        )?;
        Ok(())
    }

    /// Has each node MEET those that lag behind it. A MEET carries its sender's role and slots, also to a
    /// node that already knows it.
    pub fn push_news(&mut self, cluster: &mut ClusterManager, lags: &[Lag], goal: &Agreement) -> Result<()> {
        if lags.is_empty() {
            return Ok(());
        }
        cluster.learn_bus_hosts();
        // Meeting a node of another cluster would merge the two.
        let foreign = cluster.snapshot().members_of_other_clusters().map(Member::id);
        let foreign = Vec::from_iter(foreign.filter(|id| !goal.joining.contains(id)));
        let urgent = lags.iter().filter(|lag| goal.only_until_known.contains(&(lag.viewer, lag.subject)));
        let mut pairs = Vec::new();
        let mut strangers = HashSet::new();
        for &Lag { viewer, subject, kind } in urgent.chain(lags) {
            // One MEET introduces two strangers to each other.
            let is_covered = kind == LagKind::Unknown
                && (self.is_recent((viewer, subject))
                    || !strangers.insert((viewer.min(subject), viewer.max(subject))));
            pairs.extend(
                (!is_covered && !foreign.contains(&viewer) && !foreign.contains(&subject))
                    .then_some((subject, viewer)),
            );
        }
        match self.send(cluster, pairs, ClusterManager::meet_command) {
            // Gossip still works without our help, unless the nodes have yet to meet.
            Err(problem)
                if problem.node_error().is_some_and(|error| error.refusal().is_some())
                    && goal.joining.is_empty() =>
            {
                Ok(())
            }
            outcome => outcome,
        }
    }
}

impl ClusterManager {
    /// Reads the cluster again, and gives news that is under way a moment to arrive. It sends nothing. In the
    /// middle of a failover, two masters claim the same slots, which is nothing to repair.
    pub fn allow_for_gossip(&mut self) -> Result<()> {
        self.refresh()?;
        self.wait_for(NEWS_UNDER_WAY, |snapshot| snapshot.lags(&[]).is_empty()).map(drop)
    }

    /// Waits until the nodes agree.
    pub fn settle(&mut self, goal: &Agreement) -> Result<()> {
        self.settle_with(goal, &mut || {})
    }

    /// Like [`Self::settle`], and calls `tick` once for each second waited.
    pub fn settle_with(&mut self, goal: &Agreement, tick: &mut dyn FnMut()) -> Result<()> {
        let (mut messenger, mut ticks, mut down) = (Messenger::default(), 0, Vec::new());
        self.refresh()?;
        let agree = self.wait_until(self.timeouts().wait, |cluster, waited| {
            goal.joining.iter().try_for_each(|&id| cluster.member(id).map(drop))?;
            let lags = cluster.snapshot().lags(goal.joining);
            down.clear();
            let mut is_done = !goal.only_until_known.is_empty();
            for &(replica, master) in goal.only_until_known {
                is_done &= knows(cluster.member(replica)?, cluster.member(master)?);
            }
            if goal.only_until_known.is_empty() && lags.is_empty() && !cluster.snapshot().has_handshakes() {
                down = if goal.serving { cluster.not_serving()? } else { Vec::new() };
                is_done = down.is_empty();
            }
            if !is_done && (waited >= GRACE || !goal.joining.is_empty()) {
                messenger.push_news(cluster, &lags, goal)?;
            }
            while !is_done && ticks < waited.as_secs() {
                ticks += 1;
                tick();
            }
            Ok(is_done)
        })?;
        if agree { Ok(()) } else { Err(self.explain_timeout(&self.snapshot().lags(goal.joining), &down)) }
    }

    pub fn not_serving(&mut self) -> Result<Vec<NodeId>, NodeError> {
        let states = self.try_on(|_| true, is_serving)?;
        Ok(states.into_iter().filter(|&(_, is_serving)| !is_serving).map(|(id, _)| id).collect())
    }

    fn explain_timeout(&self, lags: &[Lag], down: &[NodeId]) -> Problem {
        let snapshot = self.snapshot();
        let waited = self.timeouts().wait;
        if let Some(&node) = down.first() {
            return Problem::new(
                Code::TimedOut,
                format!("After {waited:.0?}, {} still reports cluster_state:fail.", snapshot.label(node)),
                Remedy::doctor(
                    "It must reach a majority of the masters on the cluster bus. Allow more time with --wait-timeout, or look for the cause",
                ),
            );
        }
        let mut lines = vec![format!("The nodes did not come to agree within {waited:.0?}:")];
        lines.extend(in_parallel(lags.iter().take(LINKS_NAMED), |lag| {
            let state = if lag.kind == LagKind::Unknown { "has not met" } else { "has old news of" };
            let bus = self.bus_address(lag.subject).map_or_else(String::new, |bus| {
                let verdict = if self.connector().port_is_open(&bus) { "open" } else { "closed" };
                format!(" (bus port {}, {verdict} from here)", bus.port)
            });
            format!("    {} {state} {}{bus}", snapshot.label(lag.viewer), snapshot.label(lag.subject))
        }));
        if lags.len() > LINKS_NAMED {
            lines.push(format!("    and {} more links", lags.len() - LINKS_NAMED));
        }
        if lags.is_empty() {
            let describe = |member: &Member| format!("    {} has a handshake unanswered", member.address);
            lines.extend(snapshot.members_in_handshake().take(LINKS_NAMED).map(describe));
        }
        Problem::new(
            Code::TimedOut,
            lines.join("\n"),
            "Likely causes: a firewall on the bus ports; NAT or containers without cluster-announce-ip and \
             cluster-announce-bus-port; tls-cluster set on some nodes only; a node forgotten under 60 s ago. \
             Fix that and run the command again, or allow more time with --wait-timeout.",
        )
    }
}

/// Whether the node serves clients. Where CLUSTER INFO is denied, the node's view shows what it would have
/// answered.
fn is_serving(node: &mut ClusterNode, member: &Member) -> Result<bool, NodeError> {
    match node.query::<Info>(command!("CLUSTER", "INFO")) {
        Err(error) if error.is_denied() => {
            let owners = member.view.nodes().filter(|entry| !entry.is_suspected());
            Ok(owners.map(|entry| entry.slots.len()).sum::<usize>() == SLOT_COUNT)
        }
        Err(error) if error.refusal().is_some() => Ok(false),
        state => Ok(state?.text("cluster_state") == Some("ok")),
    }
}

fn knows(viewer: &Member, master: &Member) -> bool {
    viewer.view.get(master.id()).is_some_and(|entry| entry.is_master())
        && (master.slots().is_empty() || viewer.knows_slots_of(master.id()))
}
