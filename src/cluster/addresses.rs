//! The addresses by which nodes meet.

use std::collections::HashMap;

use anyhow::Result;
use redis::Cmd;

use super::{ClusterManager, ClusterNode, NodeError, command};
use crate::topology::{Address, Member, NodeId};

const DEFAULT_BUS_OFFSET: u16 = 10000;

impl ClusterNode {
    pub(super) fn announced_ip(&mut self, setting: &str) -> Option<String> {
        self.setting::<String>(setting).ok()?.filter(|ip| !ip.is_empty())
    }

    /// The address that the server itself sees us arrive at.
    fn local_address(&mut self) -> Option<Address> {
        let client: String = self.optional(command!("CLIENT", "INFO")).ok()??;
        client.split(' ').find_map(|field| field.strip_prefix("laddr="))?.parse().ok()
    }

    /// Valkey lists a node under its `cluster-announce-client-ipv4`, where its bus may not be reached.
    fn bus_host(&mut self, listed: &Address, has_bus: impl Fn(&str) -> bool) -> Option<String> {
        if !self.identity().ok()?.is_valkey() {
            return None;
        }
        let for_clients: Option<HashMap<String, Option<String>>> =
            self.optional(command!("CONFIG", "GET", "cluster-announce-client-ipv?")).ok()?;
        if for_clients.as_ref().is_some_and(|ips| ips.values().flatten().all(String::is_empty)) {
            return None;
        }
        let local = self.local_address().filter(|local| listed.is_loopback() || !local.is_loopback());
        let host = self.announced_ip("cluster-announce-ip").or(local.map(|local| local.host));
        let host = host.unwrap_or_else(|| self.address().host.clone());
        // Where CONFIG is denied, the ports tell.
        (for_clients.is_some() || (host != listed.host && !has_bus(&listed.host) && has_bus(&host)))
            .then_some(host)
    }
}

impl ClusterManager {
    pub(super) fn learn_bus_hosts(&mut self) {
        if self.snapshot().members.iter().all(|member| self.bus_hosts.contains_key(&member.id())) {
            return;
        }
        let (known, snapshot) = (self.bus_hosts.clone(), self.snapshot().clone());
        let connector = self.connector().clone();
        let found = self.try_on(
            |member| !known.contains_key(&member.id()),
            |node, member| {
                let port = member.own().bus_port.unwrap_or_default();
                let has_bus = |host: &str| connector.port_is_open(&Address { host: host.to_owned(), port });
                Ok(node.bus_host(snapshot.working_address(member), has_bus))
            },
        );
        self.bus_hosts.extend(found.into_iter().flatten());
    }

    /// The address by which other nodes meet `id`.
    pub(super) fn endpoint(&self, id: NodeId) -> Result<Address> {
        let listed = self.snapshot().working_address(self.member(id)?).clone();
        Ok(Address { host: self.bus_hosts.get(&id).cloned().flatten().unwrap_or(listed.host), ..listed })
    }

    pub(super) fn bus_address(&self, id: NodeId) -> Option<Address> {
        let (address, member) = (self.endpoint(id).ok()?, self.member(id).ok()?);
        Some(Address {
            port: member.own().bus_port.or(address.port.checked_add(DEFAULT_BUS_OFFSET))?,
            ..address
        })
    }

    pub(super) fn meet_command(&self, id: NodeId) -> Result<Cmd> {
        Ok(meet(&self.by_ip(&self.endpoint(id)?)?, self.member(id)?))
    }

    /// MEET takes no host names. Of a name's addresses, it must be one that the node listens on.
    pub(super) fn by_ip(&self, address: &Address) -> Result<Address, NodeError> {
        let found = self.connector().resolve(address)?;
        let all: Vec<Address> = found
            .iter()
            .map(|found| Address { host: found.ip().to_canonical().to_string(), ..*address })
            .collect();
        let open = all.iter().find(|candidate| all.len() == 1 || self.connector().port_is_open(candidate));
        Ok(open.or(all.first()).unwrap_or(address).clone())
    }
}

pub(super) fn meet(address: &Address, subject: &Member) -> Cmd {
    let bus_port =
        subject.own().bus_port.filter(|&bus| address.port.checked_add(DEFAULT_BUS_OFFSET) != Some(bus));
    command!("CLUSTER", "MEET", &address.host, address.port, bus_port)
}
