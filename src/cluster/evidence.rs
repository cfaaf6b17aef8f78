//! Gathers evidence about nodes that we, or their peers, may have lost.

use std::time::{Duration, Instant};

use super::ClusterManager;
use crate::error::{Code, NodeError, Problem, Result};
use crate::net::{Wait, command, in_parallel};
use crate::node::{ClusterNode, Info};
use crate::topology::{Address, Certainty, Member, NodeId, State};

/// A live node has a ping unanswered for a moment, so silence counts only after several looks.
const QUIET_LOOKS: usize = 3;
/// A node that has just come back looks cut off until its peers have dialled it again.
const LOOKS_AT_A_LIVE_SUSPECT: usize = 20;
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// For the masters to pass on that a node has failed, or is back.
const GOSSIP: Duration = Duration::from_secs(5);

impl ClusterManager {
    /// Watches the members until `certainty` is reached, and then tries the absent nodes once more.
    /// Calls `begin` with the time allowed, if it has to wait long. False if that time ran out.
    pub fn await_evidence(
        &mut self,
        certainty: Certainty,
        begin: &mut dyn FnMut(Duration),
    ) -> Result<bool, NodeError> {
        let is_certain = |cluster: &Self| cluster.snapshot().is_certain(certainty);
        let is_final = |absent| {
            !matches!(self.snapshot().state_of(absent), State::Suspected | State::Unknown | State::CutOff)
        };
        let may_be_back =
            |cluster: &Self| certainty == Certainty::Verdict && cluster.snapshot().has_live_suspect();
        if is_certain(self) && self.snapshot().absent.iter().all(is_final) && !may_be_back(self) {
            return Ok(true);
        }
        let limit = self.time_for_evidence();
        let (started, mut quiet_looks, mut has_begun) = (Instant::now(), 0, false);
        loop {
            std::thread::sleep(LOOK_INTERVAL);
            self.refresh()?;
            quiet_looks += usize::from(is_certain(self));
            let is_done = quiet_looks >= QUIET_LOOKS && is_certain(self);
            let allows_more_time = quiet_looks < LOOKS_AT_A_LIVE_SUSPECT && may_be_back(self);
            if (is_done && !allows_more_time) || started.elapsed() > limit {
                self.retry_absent()?;
                return Ok(is_done);
            }
            if quiet_looks == 0 && !std::mem::replace(&mut has_begun, true) {
                begin(limit);
            }
        }
    }

    /// Waits until the pings that are open now have an answer or a verdict. Until the node timeout has
    /// passed, they are the only sign of a cut between nodes that we can read.
    pub fn await_open_pings(&mut self, begin: &mut dyn FnMut(Duration)) -> Result<(), NodeError> {
        let mut open = self.snapshot().open_pings();
        if open.is_empty() {
            return Ok(());
        }
        let (started, limit) = (Instant::now(), self.time_for_evidence());
        for look in 1.. {
            std::thread::sleep(LOOK_INTERVAL);
            self.refresh()?;
            open = &open & &self.snapshot().open_pings();
            if open.is_empty() || started.elapsed() > limit {
                break;
            }
            if look == LOOKS_AT_A_LIVE_SUSPECT {
                begin(limit);
            }
        }
        Ok(())
    }

    /// Waits until no node suspects another. Peers hold a master failed for two node timeouts, and other commands
    /// would leave it out until then.
    pub fn await_cleared_suspicions(&mut self) -> Result<()> {
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        loop {
            let Some((id, peer)) = self.snapshot().lost_by_peers().next() else { return Ok(()) };
            if !wait.again() {
                let (peer, node) = (self.snapshot().label(peer), self.snapshot().label(id));
                let what = format!("Node {peer} does not get through to {node}.");
                return Err(Problem::new(Code::TimedOut, what, "Open the cluster bus between them."));
            }
            self.refresh()?;
        }
    }

    fn time_for_evidence(&mut self) -> Duration {
        let timeouts =
            self.on_each(|node, _| node.node_timeout().unwrap_or(ClusterNode::DEFAULT_NODE_TIMEOUT));
        let limit = timeouts.into_iter().max().unwrap_or_default() * 2 + GOSSIP;
        limit.min(self.connector().settings().timeouts.wait)
    }

    /// Whether a member has come back at another address, or has not been seen to hear from any node.
    /// The nodes that it misses may then be alive at addresses that it does not know.
    pub fn may_have_moved(&mut self) -> bool {
        let is_alone = |node: &mut ClusterNode, member: &Member| {
            let state = node.optional::<Info>(command!("CLUSTER", "INFO")).ok().flatten().unwrap_or_default();
            state.get::<u64>("cluster_stats_messages_received").unwrap_or(0) == 0
                && member.view.peers().count() > 0
        };
        self.on_each(is_alone).contains(&true) || !self.misannounced().is_empty()
    }

    /// The members that give their clients an address at which they do not answer.
    pub fn misannounced(&self) -> Vec<NodeId> {
        let snapshot = self.snapshot();
        let doubtful = snapshot
            .insiders()
            .filter_map(|member| snapshot.own_address_in_doubt(member).map(|address| (member.id(), address)));
        self.not_found_at(doubtful.collect())
    }

    /// The nodes that do not answer us at these addresses.
    pub(super) fn not_found_at(&self, places: Vec<(NodeId, &Address)>) -> Vec<NodeId> {
        let is_wrong = |(id, address): (NodeId, &Address)| {
            let view = self.connector().node(address.clone()).view();
            (!view.is_ok_and(|view| view.own().id == id)).then_some(id)
        };
        in_parallel(places, is_wrong).into_iter().flatten().collect()
    }
}
