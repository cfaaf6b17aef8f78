//! Finds each node's host and zone.

use std::collections::{BTreeSet, HashMap};

use super::ClusterManager;
use crate::error::{Code, Problem, Remedy, Result};
use crate::topology::{Address, Member, NodeId, Place, Places, Zone};

impl ClusterManager {
    /// The nodes, up or down, that were reached or are listed under this name or one of its addresses.
    pub fn nodes_on(&self, host: &str) -> Result<Vec<NodeId>> {
        let host = host.trim().trim_matches(['[', ']']);
        let resolved =
            self.connector().resolve(&Address { host: host.to_owned(), port: 1 }).unwrap_or_default();
        let is_it = |name: &String| {
            name.eq_ignore_ascii_case(host) || resolved.iter().any(|found| found.ip().to_string() == *name)
        };
        let members = &self.snapshot().members;
        let listed = members.iter().flat_map(|member| member.view.nodes()).filter(|entry| {
            entry.address.iter().map(|address| &address.host).chain(&entry.hostname).any(is_it)
        });
        let reached = members.iter().filter(|member| is_it(&member.address.host)).map(|member| member.id());
        let nodes: BTreeSet<NodeId> = listed.map(|entry| entry.id).chain(reached).collect();
        if nodes.is_empty() {
            let hosts: BTreeSet<&str> =
                members.iter().map(|member| self.snapshot().host_of(member)).collect();
            let hosts = Vec::from_iter(hosts).join(", ");
            return Err(Problem::new(
                Code::NoSuchNode,
                format!("No node is on host '{host}'."),
                format!("The hosts are {hosts}."),
            ));
        }
        Ok(nodes.into_iter().collect())
    }

    /// The nodes, up or down, that are in a zone. Refuses if that cannot be told of a master.
    pub fn nodes_in_zone(&mut self, name: &str, zones: &[Zone]) -> Result<Vec<NodeId>> {
        let mut zone_of: HashMap<NodeId, String> =
            self.places(zones)?.0.into_iter().filter_map(|(id, place)| Some((id, place.zone?))).collect();
        for zone in zones {
            zone_of.extend(self.nodes_on(&zone.host)?.into_iter().map(|id| (id, zone.name.clone())));
        }
        let nodes =
            BTreeSet::from_iter(zone_of.iter().filter(|(_, zone)| *zone == name.trim()).map(|(&id, _)| id));
        if nodes.is_empty() {
            let known = Vec::from_iter(BTreeSet::from_iter(zone_of.into_values())).join(", ");
            let remedy = match known.is_empty() {
                true => Remedy::options("No zone is known. Give each host's with --zone HOST=NAME."),
                false => format!("The zones are {known}.").into(),
            };
            return Err(Problem::new(Code::NoSuchNode, format!("No node is in zone '{name}'."), remedy));
        }
        // A host that is left out of --zone is meant to be elsewhere. A node's own word may be missing by mistake.
        let snapshot = self.snapshot();
        let mut masters = snapshot.owners().map(Member::id).chain(snapshot.absent_holders());
        match masters.find(|id| !zone_of.contains_key(id)).filter(|_| zones.is_empty()) {
            None => Ok(nodes.into_iter().collect()),
            Some(master) => Err(Problem::new(
                Code::InvalidRequest,
                format!("We could not tell which zone master {} is in.", snapshot.label(master)),
                Remedy::options("Give its host's with --zone HOST=NAME."),
            )),
        }
    }

    /// Each member's host and zone. A zone that is given beats the one that a Valkey node is configured with.
    pub(super) fn places(&mut self, zones: &[Zone]) -> Result<Places> {
        let announced = self.on_each(|node, _| {
            node.identity().ok()?.text("availability_zone").filter(|zone| !zone.is_empty()).map(str::to_owned)
        });
        let snapshot = self.snapshot();
        // Nodes list each other by IP, so a name that was typed for a new node would look like another host.
        let host_of = |member: &Member| match snapshot.members.len() > 1 && member.is_alone() {
            true => self
                .by_ip(&member.address)
                .map_or_else(|_| member.address.host.clone(), |address| address.host),
            false => snapshot.host_of(member).to_owned(),
        };
        let places = snapshot.members.iter().zip(announced);
        let mut places = Places(
            places.map(|(member, zone)| (member.id(), Place { host: host_of(member), zone })).collect(),
        );
        for zone in zones {
            for id in self.nodes_on(&zone.host)? {
                places.0.entry(id).and_modify(|place| place.zone = Some(zone.name.clone()));
            }
        }
        Ok(places)
    }
}
