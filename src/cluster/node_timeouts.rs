//! Raises `cluster-node-timeout` on all nodes while a big key blocks some of them, and puts it back.

use super::ClusterManager;
use crate::error::{Allowed, Guard, NodeError, Result};
use crate::net::{command, in_parallel};
use crate::node::ClusterNode;
use crate::plan::slots::big_keys::BigKey;
use crate::plan::slots::raised_timeout::{is_too_short, raised, replaced_by};
use crate::topology::Member;

/// All nodes, on connections of their own. Each judges a silent peer by its own timeout.
pub struct NodeTimeouts {
    nodes: Vec<Timed>,
    /// Masters that may be running, and that we cannot read.
    unread_masters: usize,
    /// How many masters must agree that a node has failed.
    majority: usize,
}

struct Timed {
    node: ClusterNode,
    is_master: bool,
    /// In milliseconds. `None` until it is read, or if the node does not tell.
    usual: Option<u64>,
    is_raised: bool,
}

impl Timed {
    /// The timeout under which the key would move. With `change`, it is set; otherwise the right is tested.
    fn prepare(&mut self, key: &BigKey, change: bool) -> Result<Option<u64>, NodeError> {
        let is_ample = |usual: u64| raised(usual, key.stall).is_none();
        // A value that is to be put back must be fresh.
        if !self.usual.is_some_and(is_ample) {
            let read = self.node.configured_node_timeout()?;
            self.usual = read.map(|now| replaced_by(now).unwrap_or(now));
        }
        let Some(usual) = self.usual else { return Ok(None) };
        let Some(wanted) = raised(usual, key.stall) else { return Ok(Some(usual)) };
        let outcome = if change {
            // If the reply is lost, the value may be set all the same.
            self.is_raised = true;
            self.node
                .change_node_timeout(wanted)
                .inspect_err(|error| self.is_raised = error.refusal().is_none())
        } else {
            self.node.require_rights(&[command!("CONFIG", "SET", "-", "-")])
        };
        Ok(Some(if outcome.is_ok() { wanted } else { usual }))
    }
}

impl NodeTimeouts {
    /// Connects to nothing yet.
    pub fn of(cluster: &ClusterManager) -> Result<Self> {
        let snapshot = cluster.snapshot();
        let timed = |member: &Member| {
            let node = cluster.new_connection(member.id())?;
            Ok(Timed { node, is_master: member.is_master(), usual: None, is_raised: false })
        };
        let unread = snapshot
            .absent
            .iter()
            .filter(|absent| absent.entry.is_master() && !absent.has_left_its_address());
        Ok(Self {
            nodes: snapshot.members.iter().map(timed).collect::<Result<_>>()?,
            unread_masters: unread.count(),
            majority: (snapshot.owners().count() + snapshot.absent_holders().len()) / 2 + 1,
        })
    }

    /// Refuses a key that [`Self::raise`] would refuse, and changes nothing.
    pub fn check(&mut self, key: &BigKey, allowed: Allowed) -> Result<()> {
        self.prepare(key, false, allowed)
    }

    /// Raises the timeouts that are too short for this key. Refuses if enough masters keep such a timeout to
    /// hold its node failed. Whatever the outcome, [`Self::put_back`] must follow.
    pub fn raise(&mut self, key: &BigKey, allowed: Allowed) -> Result<()> {
        self.prepare(key, true, allowed)
    }

    pub fn are_raised(&self) -> bool {
        self.nodes.iter().any(|timed| timed.is_raised)
    }

    fn prepare(&mut self, key: &BigKey, change: bool, allowed: Allowed) -> Result<()> {
        let timeouts = in_parallel(&mut self.nodes, |timed| timed.prepare(key, change).ok().flatten());
        let hasty = Vec::from_iter(
            self.nodes
                .iter()
                .zip(timeouts)
                .filter(|(timed, timeout)| timed.is_master && is_too_short(*timeout, key.stall)),
        );
        let unread = if is_too_short(None, key.stall) { self.unread_masters } else { 0 };
        let Some((example, timeout)) = hasty.first().filter(|_| hasty.len() + unread >= self.majority) else {
            return Ok(());
        };
        let address = example.node.address();
        let why = match timeout {
            Some(timeout) => {
                format!("cluster-node-timeout is {timeout} ms on {address}, and we cannot raise it enough")
            }
            None => format!("we can neither read nor raise cluster-node-timeout on {address}"),
        };
        let what =
            format!("{key}, and would block it for {}. That may cause a failover: {why}.", key.stall_text());
        let next =
            "Use a login that may run CONFIG GET and CONFIG SET on every node, or split or delete the key.";
        allowed.require(Guard::BigKey, what, next)
    }

    /// Puts back what was raised, and gives the failures.
    pub fn put_back(&mut self) -> Vec<NodeError> {
        let raised = self.nodes.iter_mut().filter(|timed| timed.is_raised);
        let outcomes = in_parallel(raised, |timed| {
            timed.is_raised = false;
            timed.usual.map_or(Ok(()), |usual| timed.node.lower_node_timeout(usual))
        });
        outcomes.into_iter().filter_map(Result::err).collect()
    }
}
