//! Waits until the nodes agree, pushing news to those that lag instead of waiting for gossip.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use redis::{Cmd, Value};

use super::ClusterManager;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::{Wait, command, in_parallel};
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
#[derive(Default)]
pub struct Agreement<'a> {
    /// Nodes that must know, and be known to, all others.
    pub joining: &'a [NodeId],
    /// Replicas and their masters. If any are named, the wait ends once each knows its own, with its slots, and
    /// fails if one of them has gone.
    pub only_until_known: &'a [(NodeId, NodeId)],
    /// Also wait for `cluster_state:ok` everywhere.
    pub serving: bool,
}

impl ClusterManager {
    pub fn settle(&mut self) -> Result<()> {
        self.await_agreement(&Agreement::default(), &mut || {})
    }

    /// Reads the cluster again, and gives news that is under way a moment to arrive. It sends nothing. In the
    /// middle of a failover, two masters claim the same slots, which is nothing to repair.
    pub fn await_gossip(&mut self) -> Result<(), NodeError> {
        let mut wait = Wait::up_to(NEWS_UNDER_WAY);
        loop {
            self.refresh()?;
            if self.snapshot().lags(&[]).is_empty() || !wait.again() {
                return Ok(());
            }
        }
    }

    /// Like [`Self::settle`], and until every node serves.
    pub fn await_service(&mut self) -> Result<()> {
        self.await_agreement(&Agreement { serving: true, ..Agreement::default() }, &mut || {})
    }

    /// Calls `tick` once for each second waited.
    pub fn await_agreement(&mut self, goal: &Agreement, tick: &mut dyn FnMut()) -> Result<()> {
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        let mut met: HashMap<Lag, Instant> = HashMap::new();
        let mut ticks = 0;
        loop {
            self.refresh()?;
            goal.joining.iter().try_for_each(|&id| self.member(id).map(drop))?;
            let lags = self.snapshot().lags(goal.joining);
            let mut down = Vec::new();
            if !goal.only_until_known.is_empty() {
                let mut all_know = true;
                for &(replica, master) in goal.only_until_known {
                    all_know &= knows(self.member(replica)?, self.member(master)?);
                }
                if all_know {
                    return Ok(());
                }
            } else if lags.is_empty() && !self.snapshot().has_handshakes() {
                down = if goal.serving { self.not_serving()? } else { down };
                if down.is_empty() {
                    return Ok(());
                }
            }
            if wait.elapsed() >= GRACE || !goal.joining.is_empty() {
                self.push_news(&lags, goal, &mut met)?;
            }
            while ticks < wait.elapsed().as_secs() {
                ticks += 1;
                tick();
            }
            if !wait.again() {
                return Err(self.explain_timeout(&lags, &down));
            }
        }
    }

    pub fn not_serving(&mut self) -> Result<Vec<NodeId>, NodeError> {
        let states = self.try_on(|_| true, is_serving)?;
        Ok(states.into_iter().filter(|&(_, is_serving)| !is_serving).map(|(id, _)| id).collect())
    }

    /// Has each node MEET those that lag behind it. A MEET carries its sender's role and slots, also to a
    /// node that already knows it.
    pub(super) fn push_news(
        &mut self,
        lags: &[Lag],
        goal: &Agreement,
        met: &mut HashMap<Lag, Instant>,
    ) -> Result<()> {
        if lags.is_empty() {
            return Ok(());
        }
        self.learn_bus_hosts();
        let of_other_clusters: Vec<NodeId> = self
            .snapshot()
            .members_of_other_clusters()
            .map(Member::id)
            .filter(|id| !goal.joining.contains(id))
            .collect();
        let is_urgent = |lag: &&Lag| goal.only_until_known.contains(&(lag.viewer, lag.subject));
        let mut meets: HashMap<NodeId, Vec<Cmd>> = HashMap::new();
        let mut endpoints: HashMap<NodeId, Cmd> = HashMap::new();
        for lag in lags.iter().filter(is_urgent).chain(lags) {
            let is_recent = |lag: &Lag| met.get(lag).is_some_and(|at| at.elapsed() < MEET_AGAIN_AFTER);
            // One MEET introduces two strangers to each other.
            let mirror = Lag { viewer: lag.subject, subject: lag.viewer, kind: LagKind::Unknown };
            let queue = meets.entry(lag.subject).or_default();
            let is_covered = is_recent(lag) || (lag.kind == LagKind::Unknown && is_recent(&mirror));
            // Meeting a node of another cluster would merge the two.
            if is_covered
                || queue.len() >= MEETS_PER_NODE
                || of_other_clusters.iter().any(|id| [lag.viewer, lag.subject].contains(id))
            {
                continue;
            }
            let meet = endpoints.remove(&lag.viewer).map_or_else(|| self.meet_command(lag.viewer), Ok)?;
            queue.push(meet.clone());
            endpoints.insert(lag.viewer, meet);
            met.insert(*lag, Instant::now());
        }
        let queue_of = |member: &Member| meets.get(&member.id()).map_or(&[][..], Vec::as_slice);
        match self.try_on(
            |member| !queue_of(member).is_empty(),
            |node, member| node.query_all::<Value>(queue_of(member)),
        ) {
            // Gossip still works without our help, unless the nodes have yet to meet.
            Err(error) if !error.is_transient() && !goal.joining.is_empty() => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn explain_timeout(&self, lags: &[Lag], down: &[NodeId]) -> Problem {
        let snapshot = self.snapshot();
        let waited = self.connector().settings().timeouts.wait;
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
