//! How far replicas are, and changing whom they follow.

use std::collections::HashMap;
use std::time::Duration;

use redis::Value;

use super::ClusterManager;
use crate::error::{Code, NodeError, Problem, Result};
use crate::net::{Wait, command, in_parallel};
use crate::node::{ClusterNode, Info};
use crate::topology::{Capability, Link, LinkState, Member, NodeId};

/// A master waits 5 s for more replicas before a diskless sync, and the link counts as down meanwhile.
const SYNC_DELAY: Duration = Duration::from_secs(8);
const MIGRATION: &str = "cluster-allow-replica-migration";

impl ClusterManager {
    /// Each replica's link, as far as its master confirms it.
    ///
    /// A replica calls its link up once it has loaded the snapshot. Its master sends it no writes, and
    /// does not count it, until it has noticed that the transfer is over.
    pub fn links(&mut self) -> Result<HashMap<NodeId, Link>, NodeError> {
        let mut wait = Wait::up_to(self.connector().settings().timeouts.connect);
        loop {
            let masters = self.try_on(Member::is_master, |node, _| node.info("replication"))?;
            let masters: HashMap<NodeId, Info> = masters.into_iter().collect();
            let links = self.try_on(
                |member| !member.is_master(),
                |node, member| node.settled_link(member.own().master.and_then(|master| masters.get(&master))),
            )?;
            let links: HashMap<NodeId, Link> = links.into_iter().collect();
            let is_online = |replica: &&Member| links.get(&replica.id()).is_some_and(Link::is_online);
            let is_late = |(&master, info): (&NodeId, &Info)| {
                info.online_replicas() < self.snapshot().replicas_of(master).filter(is_online).count()
            };
            if !masters.iter().any(is_late) || !wait.again() {
                return Ok(links);
            }
        }
    }

    /// Waits for marks that are still on their way to replicas. Valkey sends marks down the replication
    /// stream, and only while a replica is online. One whose link broke can so get a mark late, and never the
    /// end of it. This allows the replicas that still follow these masters a moment to get what is on its
    /// way, and reads the cluster again.
    pub fn await_replicated_marks(&mut self, followers: &[(NodeId, NodeId)]) -> Result<(), NodeError> {
        let mut links = Vec::new();
        for &(replica, master) in followers {
            let follows = self.member(replica).is_ok_and(|replica| replica.own().master == Some(master))
                && self.member(master).is_ok_and(Member::is_master);
            // A node that has just been read fails this only if it was cut off, so that is no reason to skip it.
            let keeps_marks =
                |node: &mut ClusterNode| matches!(node.has(Capability::ReplicatesMarks), Ok(false));
            if follows && !self.node(master).is_ok_and(keeps_marks) {
                links.extend(self.new_connection(replica).ok().zip(self.new_connection(master).ok()));
            }
        }
        if links.is_empty() {
            return Ok(());
        }
        in_parallel(links, |(mut replica, mut master)| {
            let (mut wait, mut goal) = (Wait::up_to(replica.timeouts().connect), None);
            loop {
                goal = goal.or_else(|| master.info("replication").ok());
                if replica.link(goal.as_ref()).is_ok_and(|link| link.state == LinkState::Current)
                    || !wait.again()
                {
                    break;
                }
            }
        });
        self.refresh()
    }

    /// Marks as never synced the replicas of missing masters that hold the keys of an earlier master.
    ///
    /// A replica that changed masters keeps its old keys and offset until its first sync, and
    /// nothing in INFO tells that state from a lost link. Its keys do.
    pub fn check_orphans(&mut self, links: &mut HashMap<NodeId, Link>) -> Result<(), NodeError> {
        let snapshot = self.snapshot().clone();
        let masters: HashMap<NodeId, NodeId> =
            snapshot.orphans().map(|(orphan, master)| (orphan.id(), master)).collect();
        let holdings = self.try_on(
            |member| masters.contains_key(&member.id()),
            |node, member| {
                let fitting = node.count_keys(&snapshot.slots_left_with(masters[&member.id()]))?;
                Ok((!fitting.is_empty(), node.key_total()? > 0))
            },
        )?;
        let has_successor =
            |master| holdings.iter().any(|(other, (fits, _))| *fits && masters[other] == master);
        let unfit = holdings
            .iter()
            .filter(|&&(id, (fits, has_keys))| !fits && (has_keys || has_successor(masters[&id])));
        for &(replica, _) in unfit {
            links.entry(replica).and_modify(|link| link.offset = None);
        }
        Ok(())
    }

    /// Like [`Self::links`], allowing for replicas that were added a moment ago.
    pub fn links_after_pending_syncs(&mut self) -> Result<HashMap<NodeId, Link>, NodeError> {
        let mut wait = Wait::up_to(SYNC_DELAY.min(self.connector().settings().timeouts.wait));
        loop {
            let links = self.links()?;
            let has_master = |id| self.snapshot().orphans().all(|(orphan, _)| orphan.id() != id);
            if links.iter().all(|(&id, link)| link.is_online() || !has_master(id)) || !wait.again() {
                return Ok(links);
            }
        }
    }

    /// Points a replica at `master`, and waits until it has that master's keys.
    pub fn resync(&mut self, replica: NodeId, master: NodeId) -> Result<()> {
        self.node(replica)?.replicate(master)?;
        let timeouts = self.connector().settings().timeouts;
        let (mut wait, mut idle) = (Wait::up_to(timeouts.long_wait), Wait::up_to(timeouts.wait));
        loop {
            let source = self.node(master)?.retry(|node| node.info("replication"))?;
            let link = self.node(replica)?.retry(|node| node.link(Some(&source)))?;
            if link.is_online() {
                self.settle()?;
                return Ok(self.links().map(drop)?);
            }
            if link.state == LinkState::Syncing || source.has_syncing_replicas() {
                idle = Wait::up_to(timeouts.wait);
            }
            if idle.elapsed() > timeouts.wait || !wait.again() {
                let (replica, master) = (self.snapshot().label(replica), self.snapshot().label(master));
                let next = "See its log and its masterauth, or allow more time with --wait-timeout. Then run the command again.";
                return Err(Problem::new(
                    Code::ReplicaNotReady,
                    format!("Replica {replica} has not synced with {master}."),
                    next,
                ));
            }
        }
    }

    /// Runs `work` while a master that loses its last slot, and its replicas, stay as they are.
    /// Otherwise each would fetch the whole data set of the node that got the slot, for nothing.
    pub fn holding_roles<T>(&mut self, master: NodeId, work: impl FnOnce(&mut Self) -> T) -> T {
        let shard = self.snapshot().replicas_of(master).map(|replica| replica.id()).chain([master]);
        let mut held: Vec<ClusterNode> = shard.filter_map(|id| self.new_connection(id).ok()).collect();
        let set = |node: &mut ClusterNode, value| {
            node.query::<Value>(command!("CONFIG", "SET", MIGRATION, value)).is_ok()
        };
        held.retain_mut(|node| {
            node.setting::<String>(MIGRATION).is_ok_and(|now| now.as_deref() == Some("yes"))
                && set(node, "no")
        });
        let outcome = work(self);
        for node in &mut held {
            set(node, "yes");
        }
        outcome
    }
}
