//! How far replicas are, and changing whom they follow.

use std::collections::HashMap;
use std::time::Duration;

use redis::Value;

use super::ClusterManager;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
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

    /// How many full syncs each master has begun.
    pub fn full_syncs(&mut self) -> HashMap<NodeId, u64> {
        self.on_each(|node, member| Some((member.id(), node.info("stats").ok()?.get("sync_full")?)))
            .into_iter()
            .flatten()
            .collect()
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

    /// Waits until a replica has all that its master had when their link came up, and all nodes agree. The time
    /// of a full sync does not count against `--wait-timeout`. A failure of `tick` ends the wait.
    pub fn await_sync(&mut self, id: NodeId, tick: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let timeouts = self.connector().settings().timeouts;
        let (mut wait, mut idle) = (Wait::up_to(timeouts.long_wait), Wait::up_to(timeouts.wait));
        // A replica that loads a snapshot may have become absent for that.
        let loading = self.error_of(id).filter(|error| error.code() == Some("LOADING"));
        let mut replica = loading
            .map_or_else(|| self.new_connection(id), |it| Ok(self.connector().node(it.address.clone())))?;
        let mut goal = None;
        loop {
            let state = self.sync_state(&mut replica, &mut goal);
            match state {
                Ok(LinkState::Current) => break,
                Ok(LinkState::Syncing) => idle = Wait::up_to(timeouts.wait),
                Err(problem) if problem.transient_cause().is_none() => return Err(problem),
                _ => {}
            }
            tick()?;
            if idle.elapsed() > timeouts.wait || !wait.again() {
                let master =
                    self.member(id).ok().and_then(|it| it.own().master).map(|it| self.snapshot().label(it));
                let what = format!(
                    "Replica {} has not synced with {}.",
                    replica.address(),
                    master.as_deref().unwrap_or("its master")
                );
                let advice = "See its log and its masterauth, or allow more time with --wait-timeout. For other causes, run";
                return Err(state
                    .err()
                    .unwrap_or_else(|| Problem::new(Code::ReplicaNotReady, what, Remedy::doctor(advice))));
            }
        }
        if self.member(id).is_err() {
            self.retry_absent()?;
        }
        self.settle()?;
        Ok(self.links().map(drop)?)
    }

    /// `goal` is its master's INFO from when the link came up. A node that has become a master counts as current.
    fn sync_state(&mut self, replica: &mut ClusterNode, goal: &mut Option<Info>) -> Result<LinkState> {
        let master = match replica.fail_if_loading().and_then(|()| replica.view()) {
            Err(error) if error.code() == Some("LOADING") => return Ok(LinkState::Syncing),
            view => view?.own().master,
        };
        let Some(master) = master else { return Ok(LinkState::Current) };
        let source =
            goal.take().map_or_else(|| Ok::<_, Problem>(self.node(master)?.info("replication")?), Ok)?;
        Ok(match replica.link(Some(&source))?.state {
            LinkState::Down if source.has_syncing_replicas() => LinkState::Syncing,
            state => {
                *goal = matches!(state, LinkState::Behind { .. }).then_some(source);
                state
            }
        })
    }

    /// Runs `work` while masters that lose their last slots, and their replicas, stay as they are. Otherwise the servers
    /// would point them at the node that got the slot. Also gives the nodes that were held back.
    pub fn holding_roles<T>(
        &mut self,
        masters: &[NodeId],
        work: impl FnOnce(&mut Self) -> T,
    ) -> (T, Vec<NodeId>) {
        let shards = self.snapshot().members.iter().filter(|member| masters.contains(&member.shard()));
        let mut held =
            Vec::from_iter(shards.filter_map(|it| Some((it.id(), self.new_connection(it.id()).ok()?))));
        let set = |node: &mut ClusterNode, value| {
            node.query::<Value>(command!("CONFIG", "SET", MIGRATION, value)).is_ok()
        };
        held.retain_mut(|(_, node)| {
            node.setting::<String>(MIGRATION).is_ok_and(|now| now.as_deref() == Some("yes"))
                && set(node, "no")
        });
        let outcome = work(self);
        for (_, node) in &mut held {
            set(node, "yes");
        }
        (outcome, held.into_iter().map(|(id, _)| id).collect())
    }
}
