//! The steps by which nodes leave.

use super::{Event, Events, Executor};
use crate::cluster::ClusterManager;
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::command;
use crate::node::ClusterNode;
use crate::plan::RemovalAction;
use crate::plan::roles::spread::Resync;
use crate::topology::NodeId;

/// A node that was forgotten.
pub(super) struct Leaver {
    label: String,
    /// Its connection, or what is known of it in words.
    node: Result<ClusterNode, String>,
}

impl Executor<'_> {
    /// After an atomic migration a source clears its keys away in the background, so this waits while their number falls.
    pub(super) fn let_keys_clear(&mut self, id: NodeId) -> Result<()> {
        if self.cluster.member(id).is_ok_and(|member| member.is_master() && !member.has_slots()) {
            self.cluster.node(id)?.let_keys_clear()?;
        }
        Ok(())
    }

    /// Makes a node an empty master that no member knows. It is no member afterwards.
    ///
    /// It gets a new ID: the old one is banned for a minute, and a soft reset would leave it in its former shard.
    /// The others forget it first, since they could not tell later which node the old ID had been.
    pub(super) fn reset(&mut self, id: NodeId) -> Result<()> {
        let mut node = self.cluster.new_connection(id)?;
        forget(self.cluster, id)?;
        Ok(node.retry(|node| node.run(command!("CLUSTER", "RESET", "HARD")))?)
    }

    /// Like [`Self::reset`], for a node that a second run would not be told of.
    ///
    /// The reset comes first, so a run that is killed in between leaves a dead ID, which the next run finds. A node
    /// that was only forgotten would go on replicating unseen, and Valkey would meet the others again. A soft reset
    /// will not do: a replica may then answer as a second master of its shard.
    pub(super) fn prune(&mut self, id: NodeId, events: Events) -> Result<()> {
        let mut node = self.cluster.new_connection(id)?;
        node.retry(|node| node.run(command!("CLUSTER", "RESET", "HARD")))?;
        forget(self.cluster, id).map(|()| close_clients(&mut node, events))
    }

    pub(super) fn forget(&mut self, id: NodeId, resyncs: &[Resync]) -> Result<()> {
        // A replica refuses to forget its own master.
        for step in resyncs {
            self.follow(step.replica, step.to)?;
        }
        let (label, state) = (self.cluster.snapshot().label(id), self.cluster.snapshot().state_words(id));
        self.leaver =
            Some(Leaver { label, node: self.cluster.remove(id).map(|(node, _)| node).ok_or(state) });
        forget(self.cluster, id)
    }

    /// A signal ends the wait early, and a forgotten node is still dismissed. No node knows it any more, so a second
    /// run could not find it.
    pub(super) fn let_clients_move_on(&mut self, id: NodeId) {
        let is_forgotten = self.leaver.is_some();
        let forgotten = self.leaver.as_mut().and_then(|leaver| leaver.node.as_mut().ok());
        if let Some(node) = forgotten.or_else(|| self.cluster.node(id).ok()) {
            let _deferral = self.signals.defer();
            node.redirect_last_clients(is_forgotten, || self.signals.received());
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

/// Has every other member forget `id`, and confirms that none lists it.
fn forget(cluster: &mut ClusterManager, id: NodeId) -> Result<()> {
    cluster.remove(id);
    cluster.wait_until(cluster.timeouts().wait, |cluster, _| {
        let told = cluster.try_on(
            |member| member.lists(id),
            |node, _| match node.retry(|node| node.run(command!("CLUSTER", "FORGET", id))) {
                // Newer servers pass the request on by gossip, which may get there first.
                Err(error) if error.refusal().is_some_and(|text| text.contains("Unknown node")) => Ok(()),
                outcome => outcome,
            },
        )?;
        Ok(told.is_empty())
    })?;
    cluster.snapshot().members.iter().find(|member| member.lists(id)).map_or(Ok(()), |member| {
        let what = format!("Node {} keeps learning of {id} again.", member.address);
        Err(Problem::new(
            Code::TimedOut,
            what,
            Remedy::run("Stop the removed node, then run", "del-node", &[id.as_str()]),
        ))
    })
}
