//! Points nodes at new masters, so that none can be elected before it has its new master's keys.
//!
//! A replica may stand for election if it had a link to any master lately, and the highest offset wins. One that has
//! just changed masters would win with the keys of its former shard, and the other replicas would copy those.

use redis::Value;

use super::{Agreement, ClusterManager};
use crate::error::{Problem, Remedy, Result, Suggestion};
use crate::net::command;
use crate::topology::settings::{FACTOR_UNTIL_SYNCED, VALIDITY_FACTOR};
use crate::topology::{Capability, Member, NodeId};

const NO_FAILOVER: &str = "cluster-slave-no-failover";

/// A setting that keeps a replica out of elections until it has synced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ElectionBar {
    /// In place of a validity factor of 0. It does no harm if it stays.
    ValidityFactor,
    /// For servers on which nothing else works.
    NoFailover,
}

impl ElectionBar {
    /// The setting, its value meanwhile, and its usual value.
    fn setting(self) -> (&'static str, String, &'static str) {
        match self {
            Self::ValidityFactor => (VALIDITY_FACTOR, FACTOR_UNTIL_SYNCED.to_string(), "0"),
            Self::NoFailover => (NO_FAILOVER, "yes".to_owned(), "no"),
        }
    }
}

impl ClusterManager {
    /// Points a node at a master of another shard. [`Self::lift_election_bars`] must follow.
    pub fn follow(&mut self, id: NodeId, master: NodeId) -> Result<()> {
        self.bar_until_synced(id)?;
        if self.member(id)?.own().master.is_none_or(|present| present == master) {
            return Ok(self.node(id)?.replicate(master)?);
        }
        let node = self.node(id)?;
        if node.has(Capability::KeepsLinkTimeAfterReset)? {
            if node.setting::<String>(NO_FAILOVER)?.as_deref() == Some("no") {
                self.bar(id, ElectionBar::NoFailover)?;
            }
            return Ok(self.node(id)?.replicate(master)?);
        }
        // A reset makes it a node that has never had a link, whatever becomes of this run. It also makes it forget its
        // peers, so the MEETs go in the same write.
        self.learn_bus_hosts();
        let peers = Vec::from_iter(self.snapshot().insiders().map(Member::id).filter(|&peer| peer != id));
        let mut commands = vec![command!("CLUSTER", "RESET", "SOFT")];
        peers.into_iter().try_for_each(|peer| self.meet_command(peer).map(|meet| commands.push(meet)))?;
        self.node(id)?.retry(|node| node.query_all::<Value>(&commands))?;
        let goal = Agreement { joining: &[id], only_until_known: &[(id, master)], serving: false };
        let advice = format!(
            "Node {} has left its master, and is empty now. To make it a replica again, give its address for NEW_ADDR",
            self.snapshot().label(id)
        );
        self.await_agreement(&goal, &mut || {})
            .and_then(|()| Ok(self.node(id)?.replicate(master)?))
            .map_err(|problem| problem.then(Remedy::run(advice, "add-node", &["--slave"])))?;
        self.await_agreement(&Agreement { joining: &[id], ..Agreement::default() }, &mut || {})
    }

    /// Keeps a node with a validity factor of 0 from being elected before its first sync.
    pub fn bar_until_synced(&mut self, id: NodeId) -> Result<()> {
        match self.node(id)?.retry(|node| node.setting::<u64>(VALIDITY_FACTOR))? {
            Some(0 | FACTOR_UNTIL_SYNCED) => self.bar(id, ElectionBar::ValidityFactor),
            _ => Ok(()),
        }
    }

    fn bar(&mut self, id: NodeId, bar: ElectionBar) -> Result<()> {
        let (name, value, _) = bar.setting();
        self.node(id)?.run(command!("CONFIG", "SET", name, value))?;
        self.election_bars.push((id, bar));
        Ok(())
    }

    /// Waits until each barred replica has synced, and puts its setting back. A failure of `tick` ends the wait.
    pub fn lift_election_bars(&mut self, tick: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        while let Some(&(id, bar)) = self.election_bars.last() {
            self.await_sync(id, tick)?;
            let (name, _, usual) = bar.setting();
            self.node(id)?.retry(|node| node.run(command!("CONFIG", "SET", name, usual)))?;
            self.election_bars.pop();
        }
        Ok(())
    }

    /// Adds to a failure how to lift the bars that would outlast their replicas' syncs.
    pub fn with_lasting_bars(&self, problem: Problem) -> Problem {
        let lasting = self.election_bars.iter().filter(|(_, bar)| *bar == ElectionBar::NoFailover);
        lasting.fold(problem, |problem, &(id, _)| {
            let node = self.snapshot().label(id);
            let advice = format!("Replica {node} is kept out of elections. Once it has synced, run");
            problem.then(Remedy::from(Suggestion::call_on(
                advice,
                &node,
                &["config", "set", NO_FAILOVER, "no"],
            )))
        })
    }
}
