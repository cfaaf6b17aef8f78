//! Changes who owns a slot outside a migration, in an order that makes no server delete keys.
//!
//! A master deletes its keys in a slot when it hears that a node with a higher epoch owns it, whether
//! from that node or from a third with an old view. So claims and bindings go before an epoch rises.

use std::collections::BTreeMap;

use redis::{Cmd, Value};

use super::Executor;
use crate::cluster::{Agreement, Messenger};
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::command;
use crate::node::SlotState;
use crate::plan::Move;
use crate::plan::repair::ownership::Misbinding;
use crate::topology::{Member, NodeId, SlotSet};

fn unbind_command(slots: &SlotSet) -> Cmd {
    command!("CLUSTER", "DELSLOTS", slots.iter().collect::<Vec<_>>())
}

fn bound_among(member: &Member, slots: &SlotSet) -> SlotSet {
    slots & &member.view.nodes().map(|entry| &entry.slots).collect()
}

impl Executor<'_> {
    /// The source gives up a claim and keeps the keys. The importing mark tells a later run that they are there.
    pub(super) fn release(&mut self, claim: &Move) -> Result<()> {
        let mut commands = vec![unbind_command(&claim.slots)];
        commands.extend(SlotState::Node(claim.target).commands(&claim.slots));
        commands.extend(SlotState::Importing(claim.target).commands(&claim.slots));
        Ok(self.cluster.node(claim.source)?.query_all::<Value>(&commands).map(drop)?)
    }

    pub(super) fn rebind(&mut self, wrong: &Misbinding) -> Result<()> {
        let viewer = self.cluster.member(wrong.viewer)?;
        if viewer.is_master() && viewer.view.get(wrong.owner).is_some_and(|owner| owner.is_master()) {
            return Ok(self
                .cluster
                .node(wrong.viewer)?
                .set_slots(&wrong.slots, SlotState::Node(wrong.owner))?);
        }
        // A replica refuses SETSLOT, but accepts any claim to a slot that it binds to nobody.
        Ok(self.cluster.node(wrong.viewer)?.run(unbind_command(&wrong.slots))?)
    }

    /// Gives slots that nobody claims to their new owners.
    pub(super) fn cover(&mut self, owners: &BTreeMap<NodeId, SlotSet>, promoted: &[NodeId]) -> Result<()> {
        let (cluster, mut owners) = (&mut *self.cluster, owners.clone());
        owners.retain(|owner, _| !promoted.contains(owner));
        let slots: SlotSet = owners.values().collect();
        let is_bound = |member: &Member| !bound_among(member, &slots).is_empty();
        cluster.try_on(is_bound, |node, member| node.run(unbind_command(&bound_among(member, &slots))))?;
        cluster.try_on(
            |member| owners.contains_key(&member.id()),
            |node, member| {
                node.add_slots(&owners[&member.id()])?;
                // Outranks an absent former owner, should it come back.
                node.run(command!("CLUSTER", "BUMPEPOCH"))
            },
        )?;
        cluster.settle(&Agreement::ROLES)?;
        // A mark leads the next repair to other masters' keys of these slots, also if this run dies first.
        cluster.try_on(Member::is_master, |node, master| {
            let held: SlotSet =
                node.retry(|node| node.count_hidden_keys(master.own(), &slots))?.into_keys().collect();
            let mut others = owners.iter().filter(|&(&owner, _)| owner != master.id());
            others
                .try_for_each(|(&owner, slots)| node.set_slots(&(slots & &held), SlotState::Importing(owner)))
        })?;
        Ok(())
    }

    /// Returns once all members have heard of the new epoch. Where our user may not raise it, the next step is tried as
    /// it is.
    pub(super) fn raise_epoch(&mut self, master: NodeId) -> Result<()> {
        if self.cluster.node(master)?.optional::<Value>(command!("CLUSTER", "BUMPEPOCH"))?.is_none() {
            self.can_raise_epochs = false;
            return Ok(());
        }
        let mut messenger = Messenger::default();
        self.cluster.refresh()?;
        let have_heard = self.cluster.wait_until(self.cluster.timeouts().wait, |cluster, _| {
            let lags = cluster.snapshot().lags_behind_epoch_of(master);
            messenger.push_news(cluster, &lags, &Agreement::ROLES).map(|()| lags.is_empty())
        })?;
        let what =
            format!("The nodes do not agree on the epoch of {}.", self.cluster.snapshot().label(master));
        let remedy = Remedy::doctor("Check that they reach each other on the cluster bus, with");
        if have_heard { Ok(()) } else { Err(Problem::new(Code::TimedOut, what, remedy)) }
    }
}
