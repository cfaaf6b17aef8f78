//! The steps by which nodes join and leave.

use std::collections::BTreeMap;

use super::{Event, Events, Executor};
use crate::cluster::{Agreement, Joining};
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::node::ClusterNode;
use crate::plan::roles::removal;
use crate::plan::roles::spread::Resync;
use crate::plan::{Meeting, RemovalAction};
use crate::topology::{Member, NodeId, SlotSet};

/// A node that was forgotten.
pub(super) struct Leaver {
    label: String,
    /// Its connection, or what is known of it in words.
    node: Result<ClusterNode, String>,
}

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
        let (joining, serving) = match *meeting {
            Meeting::NewCluster { ref followers, .. } if followers.is_empty() => return Ok(()),
            Meeting::NewCluster { ref nodes, ref followers } => {
                let pairs: Vec<_> = followers.iter().map(|it| (it.replica, it.master)).collect();
                let goal = Agreement { joining: nodes, only_until_known: &pairs, serving: false };
                return self.cluster.await_agreement(&goal, &mut || events(Event::Waiting));
            }
            // A new master is awaited until it serves, unless the cluster is down anyway.
            Meeting::NewMaster { node } => {
                (vec![node], self.cluster.not_serving()?.iter().all(|&down| down == node))
            }
            Meeting::NewReplica { node } => (vec![node], false),
            Meeting::Nodes { ref nodes } => {
                (nodes.clone(), self.cluster.not_serving()?.iter().all(|down| nodes.contains(down)))
            }
            Meeting::Rejoin => {
                let snapshot = self.cluster.snapshot();
                let is_forgotten = |id: &NodeId| snapshot.entries_about(*id).count() < snapshot.members.len();
                (snapshot.members.iter().map(Member::id).filter(is_forgotten).collect(), false)
            }
        };
        self.cluster.join(
            &Agreement { joining: &joining, only_until_known: &[], serving },
            &mut |progress| {
                events(match progress {
                    Joining::Waiting => Event::Waiting,
                    Joining::Banned => Event::Banned,
                })
            },
        )?;
        self.cluster.move_lease();
        Ok(())
    }

    pub(super) fn await_agreement(
        &mut self,
        joining: &[NodeId],
        serving: bool,
        events: Events,
    ) -> Result<()> {
        self.cluster.await_agreement(&Agreement { joining, only_until_known: &[], serving }, &mut || {
            events(Event::Waiting)
        })
    }

    pub(super) fn confirm_joined(&mut self, node: NodeId, master: Option<NodeId>) -> Result<()> {
        if master.is_some() {
            self.await_agreement(&[node], false, &mut |_| {})?;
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

    /// Refuses to drain a master with the only copy of a function library. Functions do not travel with
    /// slots, so a library that only this master has would go with it.
    pub(super) fn protect_functions(&mut self, id: NodeId) -> Result<()> {
        if self.options.allowed.has(Guard::Functions) {
            return Ok(());
        }
        let all = self.cluster.try_on(Member::is_master, |node, _| node.readable_libraries())?;
        let (own, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|&(master, _)| master == id);
        let label = self.cluster.snapshot().label(id);
        let Some((_, own)) = own.first() else { return Ok(()) };
        let Some(own) = own else {
            let what = format!("We could not tell whether only {label} has its function libraries.");
            return Err(Problem::guarded(Guard::Functions, what, "Use a login that may run FUNCTION LIST."));
        };
        let is_kept = |name| others.iter().flat_map(|(_, kept)| kept).any(|kept| kept.contains_key(name));
        own.keys().find(|&name| !is_kept(name)).map_or(Ok(()), |name| {
            let what = format!("Only {label} has the function library {}.", name.escape_ascii());
            let load = ["--only-masters", "-x", "function", "load", "replace"];
            Err(Problem::guarded(
                Guard::Functions,
                what,
                Remedy::run("To load it on all masters, pipe its source into", "call", &load),
            ))
        })
    }

    /// Checks again that a node is empty and holds no last copy. The question and the moves may have taken
    /// long enough for a failover.
    pub(super) fn confirm_removable(&mut self, node: NodeId) -> Result<()> {
        self.cluster.refresh()?;
        let keys = self.cluster.keys_left_on(node)?;
        removal::require_empty(self.cluster.snapshot(), node, keys)?;
        removal::protect_last_copy(self.cluster.snapshot(), node, self.options.allowed)
    }

    /// Checks again that a node holds nothing but a copy, and resets it.
    pub(super) fn reset(&mut self, node: NodeId) -> Result<()> {
        self.confirm_removable(node)?;
        self.cluster.reset(node)
    }

    /// Checks again that a node holds nothing but a copy, and takes it out of the cluster.
    pub(super) fn prune(&mut self, node: NodeId, events: Events) -> Result<()> {
        self.confirm_removable(node)?;
        self.cluster.prune(node).map(|mut node| close_clients(&mut node, events))
    }

    pub(super) fn forget(&mut self, id: NodeId, resyncs: &[Resync]) -> Result<()> {
        // A replica refuses to forget its own master.
        for step in resyncs {
            self.follow(step.replica, step.to)?;
        }
        let (label, state) = (self.cluster.snapshot().label(id), self.cluster.snapshot().state_words(id));
        self.leaver =
            Some(Leaver { label, node: self.cluster.remove(id).map(|(node, _)| node).ok_or(state) });
        self.cluster.forget(id)
    }

    /// A signal ends the wait early, and a forgotten node is still dismissed. No node knows it any more, so a second
    /// run could not find it.
    pub(super) fn await_redirects(&mut self, id: NodeId) {
        let is_forgotten = self.leaver.is_some();
        let forgotten = self.leaver.as_mut().and_then(|leaver| leaver.node.as_mut().ok());
        if let Some(node) = forgotten.or_else(|| self.cluster.node(id).ok()) {
            let _deferral = self.signals.defer();
            node.await_last_redirect(is_forgotten, || self.signals.received());
        }
    }

    pub(super) fn dismiss(&mut self, action: RemovalAction, events: Events) -> Result<()> {
        let Some(Leaver { label, node }) = self.leaver.take() else { return Ok(()) };
        match node {
            Ok(mut node) => {
                events(Event::Dismissing(action));
                node.leave_cluster(action)?;
                if action == RemovalAction::Reset {
                    close_clients(&mut node, events);
                }
            }
            Err(state) => events(Event::RemovedWhileDown { node: &label, state: &state }),
        }
        let snapshot = self.cluster.snapshot();
        snapshot.absent.iter().for_each(|absent| events(Event::NotTold(&snapshot.label(absent.id()))));
        Ok(())
    }
}

fn close_clients(node: &mut ClusterNode, events: Events) {
    if !node.close_clients() {
        events(Event::ClientsStay(node.address()));
    }
}
