//! The steps by which nodes form a cluster, or join one and stay.
//!
//! From 7.2, a node that was told to FORGET an ID passes that on with every ping for 60 s. A node that
//! is met again in that time joins, and is dropped again a moment later.

use std::collections::BTreeMap;
use std::time::Duration;

use super::addresses::correct_own_addresses;
use super::{Event, Events, Executor};
use crate::cluster::{Agreement, ClusterManager};
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::Wait;
use crate::plan::Meeting;
use crate::plan::repair::rejoin::forgotten;
use crate::topology::{Capability, Member, NodeId, SlotSet, Snapshot};

/// Between two tries, so that the node does not come and go all the time.
const PAUSE: Duration = Duration::from_secs(4);

impl Executor<'_> {
    pub(super) fn assign_slots(&mut self, owners: &BTreeMap<NodeId, SlotSet>) -> Result<()> {
        self.cluster.try_on(
            |member| owners.contains_key(&member.id()),
            |node, member| node.add_slots(&owners[&member.id()]),
        )?;
        Ok(())
    }

    pub(super) fn assign_epochs(&mut self, nodes: &[NodeId]) -> Result<()> {
        let epoch =
            |member: &Member| nodes.iter().position(|&id| id == member.id()).map(|position| position + 1);
        self.cluster
            .try_on(|_| true, |node, member| epoch(member).map_or(Ok(()), |epoch| node.offer_epoch(epoch)))?;
        Ok(())
    }

    pub(super) fn load_functions(&mut self, node: NodeId, libraries: &[Vec<u8>]) -> Result<()> {
        let node = self.cluster.node(node)?;
        Ok(libraries.iter().try_for_each(|code| node.load_library(code))?)
    }

    pub(super) fn meet(&mut self, meeting: &Meeting, events: Events) -> Result<()> {
        let (joining, is_awaited_to_serve) = match *meeting {
            Meeting::NewCluster { ref followers, .. } if followers.is_empty() => return Ok(()),
            Meeting::NewCluster { ref nodes, ref followers } => {
                let pairs: Vec<_> = followers.iter().map(|it| (it.replica, it.master)).collect();
                let goal = Agreement { joining: nodes, only_until_known: &pairs, serving: false };
                return self.cluster.settle_with(&goal, &mut || events(Event::Waiting));
            }
            Meeting::NewMaster { node } => (vec![node], true),
            Meeting::NewReplica { node } => (vec![node], false),
            Meeting::Nodes { ref nodes } => (nodes.clone(), true),
            Meeting::Rejoin => (forgotten(self.cluster.snapshot().members.iter()), false),
        };
        // A cluster that is down anyway would never serve.
        let serving =
            is_awaited_to_serve && self.cluster.not_serving()?.iter().all(|down| joining.contains(down));
        join(self.cluster, &Agreement { serving, ..Agreement::on_joining(&joining) }, events)?;
        correct_own_addresses(self.cluster, &joining)?;
        self.cluster.move_lease();
        Ok(())
    }

    pub(super) fn confirm_joined(&mut self, node: NodeId, master: Option<NodeId>) -> Result<()> {
        if master.is_some() {
            self.cluster.settle(&Agreement::on_joining(&[node]))?;
        }
        if self.cluster.member(node)?.own().master != master {
            let what = format!(
                "Node {} has joined, but not in the role that it was given.",
                self.cluster.snapshot().label(node)
            );
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::check("A failover came in between. Run"),
            ));
        }
        Ok(())
    }
}

/// Waits until the nodes agree, and no node is left that would drop the joining ones.
fn join(cluster: &mut ClusterManager, goal: &Agreement, events: Events) -> Result<()> {
    let (gossipers, mut was_banned) = (ban_gossipers(cluster, goal.joining)?, false);
    let stays = Wait::up_to(cluster.timeouts().wait).until(|_| {
        if was_banned {
            std::thread::sleep(PAUSE);
        }
        cluster.settle_with(goal, &mut || events(Event::Waiting))?;
        let stays = gossipers.len() < 2 || outlasts_gossip(cluster, goal.joining, &gossipers)?;
        if !stays && !std::mem::replace(&mut was_banned, true) {
            events(Event::Banned);
        }
        Ok::<_, Problem>(stays)
    })?;
    let what = "The cluster drops the node again, since it was forgotten less than 60 s ago.";
    let next = "Run the command again in a minute, or allow more time with --wait-timeout.";
    if stays { Ok(()) } else { Err(Problem::new(Code::TimedOut, what, next)) }
}

/// The other members that pass bans on, if a joining node can be under one.
fn ban_gossipers(cluster: &mut ClusterManager, joining: &[NodeId]) -> Result<Vec<NodeId>> {
    let pasts = cluster
        .try_on(|member| joining.contains(&member.id()), |node, _| Ok(node.may_have_been_in_a_cluster()))?;
    let gossips = cluster.try_on(
        |member| pasts.iter().any(|&(_, has_a_past)| has_a_past) && !joining.contains(&member.id()),
        |node, _| node.has(Capability::GossipsForget),
    )?;
    Ok(gossips.into_iter().filter(|&(_, gossips)| gossips).map(|(id, _)| id).collect())
}

/// Waits to see whether the joining nodes stay. True once each of `gossipers` has answered another that
/// still lists the joining nodes.
fn outlasts_gossip(cluster: &mut ClusterManager, joining: &[NodeId], gossipers: &[NodeId]) -> Result<bool> {
    let (before, mut unheard) = (cluster.snapshot().clone(), gossipers.to_vec());
    let is_dropped =
        |now: &Snapshot| now.members.iter().any(|member| joining.iter().any(|&id| !member.lists(id)));
    let is_clear = cluster.wait_until(cluster.timeouts().wait, |cluster, _| {
        let now = cluster.snapshot();
        unheard.retain(|&sender| {
            let mut viewers =
                gossipers.iter().filter(|&&viewer| viewer != sender && now.member(viewer).is_some());
            now.member(sender).is_some()
                && viewers.clone().next().is_some()
                && !viewers.any(|&viewer| now.has_answered_since(&before, viewer, sender))
        });
        Ok(unheard.is_empty() || is_dropped(now))
    })?;
    let what = "The node has joined, but we could not tell whether it will stay: some nodes answer no pings.";
    if is_clear {
        Ok(!is_dropped(cluster.snapshot()))
    } else {
        Err(Problem::new(Code::TimedOut, what, Remedy::doctor("Run")))
    }
}
