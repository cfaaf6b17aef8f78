//! Gathers evidence about nodes that we, or their peers, may have lost.

use std::time::Duration;

use super::{Agreement, ClusterManager};
use crate::error::{Code, Problem, Result};
use crate::net::in_parallel;
use crate::node::ClusterNode;
use crate::topology::{Address, Certainty, NodeId, Snapshot, State};

/// A live node has a ping unanswered for a moment, so silence counts only once it has lasted this long.
const QUIET: Duration = Duration::from_millis(300);
/// A node that has just come back looks cut off until its peers have dialled it again.
const REDIALLING: Duration = Duration::from_secs(2);
/// For the masters to pass on that a node has failed, or is back.
const GOSSIP: Duration = Duration::from_secs(5);

impl ClusterManager {
    /// Watches the members until `certainty` is reached, and then tries the absent nodes once more. The snapshot tells
    /// if the time ran out. Calls `begin` with the time allowed, if it has to wait long.
    pub fn gather_evidence(&mut self, certainty: Certainty, begin: &mut dyn FnMut(Duration)) -> Result<()> {
        let may_be_back =
            |snapshot: &Snapshot| certainty == Certainty::Verdict && snapshot.has_live_suspect();
        let is_final =
            |it| !matches!(self.snapshot.state_of(it), State::Suspected | State::Unknown | State::CutOff);
        let mut is_certain = self.snapshot.is_certain(certainty)
            && self.snapshot.absent.iter().all(is_final)
            && !may_be_back(&self.snapshot);
        if !is_certain {
            let (limit, mut has_begun) = (self.time_for_evidence(), false);
            let (mut quiet, mut last_look) = (Duration::ZERO, Duration::ZERO);
            self.wait_until(limit, |cluster, waited| {
                let (snapshot, interval) =
                    (cluster.snapshot(), waited - std::mem::replace(&mut last_look, waited));
                is_certain = snapshot.is_certain(certainty);
                if is_certain {
                    quiet += interval.min(QUIET / 3);
                } else if waited > QUIET && !std::mem::replace(&mut has_begun, true) {
                    begin(limit);
                }
                is_certain &= quiet >= QUIET;
                Ok(is_certain && (quiet >= REDIALLING || !may_be_back(snapshot)))
            })?;
            self.retry_absent()?;
        }
        self.snapshot.is_undecided = !is_certain;
        Ok(())
    }

    /// Waits until the pings that are open now have an answer or a verdict. Until the node timeout has
    /// passed, they are the only sign of a cut between nodes that we can read.
    pub fn outlast_open_pings(&mut self, begin: &mut dyn FnMut(Duration)) -> Result<()> {
        let (mut open, mut has_begun) = (self.snapshot.open_pings(), false);
        let limit = if open.is_empty() { Duration::ZERO } else { self.time_for_evidence() };
        self.wait_until(limit, |cluster, waited| {
            open = &open & &cluster.snapshot().open_pings();
            if waited > REDIALLING && !std::mem::replace(&mut has_begun, true) {
                begin(limit);
            }
            Ok(open.is_empty())
        })
        .map(drop)
    }

    /// Waits until every node serves, and none suspects another. Peers hold a master failed for two node timeouts, and
    /// other commands would leave it out until then.
    pub fn settle_fully(&mut self) -> Result<()> {
        self.settle(&Agreement::SERVICE)?;
        self.wait_for(self.timeouts().wait, |snapshot| !snapshot.is_split())?;
        self.snapshot.lost_by_peers().next().map_or(Ok(()), |(node, peer)| {
            let what = format!(
                "Node {} does not get through to {}.",
                self.snapshot.label(peer),
                self.snapshot.label(node)
            );
            Err(Problem::new(Code::TimedOut, what, "Open the cluster bus between them."))
        })
    }

    fn time_for_evidence(&mut self) -> Duration {
        let timeouts =
            self.on_each(|node, _| node.node_timeout().unwrap_or(ClusterNode::DEFAULT_NODE_TIMEOUT));
        (timeouts.into_iter().max().unwrap_or_default() * 2 + GOSSIP).min(self.timeouts().wait)
    }

    /// The members that give their clients an address at which they do not answer.
    pub fn misannounced(&self) -> Vec<NodeId> {
        let doubtful = self
            .snapshot
            .insiders()
            .filter_map(|it| Some((it.id(), self.snapshot.own_address_in_doubt(it)?)));
        self.not_found_at(doubtful.collect())
    }

    /// The nodes that do not answer us at these addresses.
    pub fn not_found_at(&self, places: Vec<(NodeId, &Address)>) -> Vec<NodeId> {
        let is_wrong = |(id, address): (NodeId, &Address)| {
            let view = self.connector().node(address.clone()).view();
            (!view.is_ok_and(|view| view.own().id == id)).then_some(id)
        };
        in_parallel(places, is_wrong).into_iter().flatten().collect()
    }
}
