//! Finds and reads the nodes of a cluster.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::ClusterManager;
use crate::error::{Cause, NodeError};
use crate::net::{Connector, in_parallel};
use crate::node::{ClusterNode, through_loading, with_progress};
use crate::topology::{Absent, Address, Contact, Member, NodeEntry, NodeId};

/// Views that are older than this say little about a node that has only now failed to answer.
const FRESH: Duration = Duration::from_millis(500);

enum Probe {
    Read(Box<(ClusterNode, Member)>),
    Failed(NodeError),
}

impl ClusterManager {
    /// Reads the entry node, then all of its peers at once, then owners of slots that only they list.
    pub fn load(connector: &Connector, entry: &Address) -> Result<Self, NodeError> {
        let mut cluster = Self::empty(connector);
        let (node, member) = Self::read_loaded(connector, entry)?;
        let peers = member.view.peers().cloned().collect();
        cluster.add(node, member);
        cluster.read_listed(peers)?;
        cluster.read_unlisted(|entry| !entry.slots.is_empty())?;
        Ok(cluster)
    }

    /// Reads a node by an address that was typed, without making it a member.
    pub fn read_new_node(connector: &Connector, typed: &Address) -> Result<(ClusterNode, Member), NodeError> {
        let mut node = connector.node(connector.settings().map.announced(typed));
        read_member(&mut node, None).map(|member| (node, member))
    }

    /// Like [`Self::read_new_node`], for a node that may have keys.
    pub fn read_loaded(connector: &Connector, typed: &Address) -> Result<(ClusterNode, Member), NodeError> {
        let mut node = connector.node(connector.settings().map.announced(typed));
        let read = read_member(&mut node, None);
        match read.and_then(|member| require_loaded(&mut node, &member).map(|()| member)) {
            Ok(member) => Ok((node, member)),
            Err(error) => Err(with_progress(&mut node, error)),
        }
    }

    /// Makes members of the nodes that answer although their peers hold them failed.
    pub fn admit_cut_off(&mut self) {
        let cut_off = self.snapshot().absent.iter().filter(|absent| absent.contact == Contact::Answered);
        self.try_other_addresses(
            cut_off.filter_map(|absent| Some((absent.id(), absent.entry.address.clone()?))).collect(),
        );
    }

    /// Reads the chosen nodes that some member lists, and the entry node does not.
    pub fn read_unlisted(&mut self, is_chosen: impl Fn(&NodeEntry) -> bool) -> Result<(), NodeError> {
        let snapshot = self.snapshot();
        let mut known: HashSet<NodeId> =
            snapshot.members.iter().map(Member::id).chain(snapshot.absent.iter().map(Absent::id)).collect();
        let listed = snapshot.insiders().flat_map(|member| member.view.peers());
        let unlisted = listed.filter(|entry| is_chosen(entry) && known.insert(entry.id)).cloned().collect();
        self.read_listed(unlisted)
    }

    /// Tries the absent nodes again. Those that can be read become members.
    pub fn retry_absent(&mut self) -> Result<(), NodeError> {
        let snapshot = self.snapshot();
        let entry =
            |absent: &Absent| snapshot.entries_about(absent.id()).next().unwrap_or(&absent.entry).clone();
        self.read_listed(snapshot.absent.iter().map(entry).collect())
    }

    /// Tries each node where it is listed, and then wherever else the members, or the answers, put it.
    pub(super) fn read_listed(&mut self, listed: Vec<NodeEntry>) -> Result<(), NodeError> {
        let (started, connector) = (Instant::now(), self.connector().clone());
        let probes = in_parallel(&listed, |entry| Some(probe(&connector, entry.id, entry.address.as_ref()?)));
        let mut other_addresses: Vec<(NodeId, Address)> = Vec::new();
        for (entry, probe) in listed.iter().cloned().zip(probes) {
            match probe {
                None => self.mark_absent(entry, Contact::NoAddress, None),
                // One that is listed with an old bus port is read like one that is found at a new address.
                Some(Probe::Read(read))
                    if entry.is_failed() && !entry.has_other_bus_port_than(read.1.own()) =>
                {
                    self.mark_absent(entry, Contact::Answered, None);
                }
                Some(Probe::Read(read)) => self.add(read.0, read.1),
                Some(Probe::Failed(error)) if error.is_out_of_files() => return Err(error),
                Some(Probe::Failed(error)) => {
                    // If its peers still talk to it there, it is our way to that address that is wrong.
                    if let Cause::Replaced(other) = error.cause
                        && !entry.is_in_contact()
                    {
                        other_addresses.push((other, error.address.clone()));
                    }
                    self.mark_absent(entry, error.contact(), Some(error));
                }
            }
        }
        let missed: Vec<&NodeEntry> =
            listed.iter().filter(|entry| self.snapshot().absent(entry.id).is_some()).collect();
        for entry in &missed {
            let others = self.snapshot().entries_about(entry.id).filter_map(|seen| seen.address.clone());
            other_addresses.extend(others.map(|address| (entry.id, address)));
        }
        other_addresses.retain(|(id, address)| {
            missed.iter().any(|entry| entry.id == *id && entry.address.as_ref() != Some(address))
        });
        other_addresses.sort();
        other_addresses.dedup();
        self.try_other_addresses(other_addresses);
        if !missed.is_empty() && started.elapsed() > FRESH {
            self.reread_members()?;
        }
        self.note_first_pongs();
        Ok(())
    }

    pub fn try_other_addresses(&mut self, other_addresses: Vec<(NodeId, Address)>) {
        let probes = in_parallel(&other_addresses, |(id, address)| probe(self.connector(), *id, address));
        for ((id, _), probe) in other_addresses.into_iter().zip(probes) {
            let Some(absent) = self.snapshot().absent(id).cloned() else { continue };
            match probe {
                Probe::Read(read) => self.add(read.0, read.1),
                // Whatever may be the node itself outweighs an address that it has left.
                Probe::Failed(error) if absent.has_left_its_address() => {
                    self.mark_absent(absent.entry, error.contact(), Some(error));
                }
                Probe::Failed(..) => {}
            }
        }
    }
}

fn probe(connector: &Connector, id: NodeId, address: &Address) -> Probe {
    let mut node = connector.node(address.clone());
    let read = read_member(&mut node, Some(id));
    match read.and_then(|member| require_loaded(&mut node, &member).map(|()| member)) {
        Ok(member) => Probe::Read(Box::new((node, member))),
        Err(error) => Probe::Failed(with_progress(&mut node, error)),
    }
}

/// Fails for a master that is still loading. A master that is loading has only part of its keys.
fn require_loaded(node: &mut ClusterNode, member: &Member) -> Result<(), NodeError> {
    if member.is_master() { node.require_loaded() } else { Ok(()) }
}

pub(super) fn read_member(node: &mut ClusterNode, expected: Option<NodeId>) -> Result<Member, NodeError> {
    through_loading(node, |node| {
        let mut member = Member::new(node.address().clone(), node.view()?);
        if expected.is_some_and(|id| id != member.id()) {
            return Err(node.error(Cause::Replaced(member.id())));
        }
        if member.is_master() {
            member.jobs = node.active_jobs()?;
        }
        Ok(member)
    })
}
