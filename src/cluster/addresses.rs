//! The addresses by which nodes meet.

use redis::Cmd;

use super::ClusterManager;
use crate::error::{NodeError, Result};
use crate::net::command;
use crate::topology::{Address, Member, NodeId};

const DEFAULT_BUS_OFFSET: u16 = 10000;

impl ClusterManager {
    pub fn learn_bus_hosts(&mut self) {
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

    /// The host of a member's cluster bus, if that is known not to be the listed one.
    pub fn bus_host(&self, id: NodeId) -> Option<String> {
        self.bus_hosts.get(&id).cloned().flatten()
    }

    /// The address by which other nodes meet `id`.
    pub fn endpoint(&self, id: NodeId) -> Result<Address> {
        let listed = self.snapshot().working_address(self.member(id)?).clone();
        Ok(Address { host: self.bus_host(id).unwrap_or(listed.host), ..listed })
    }

    pub fn bus_address(&self, id: NodeId) -> Option<Address> {
        let (address, member) = (self.endpoint(id).ok()?, self.member(id).ok()?);
        Some(Address {
            port: member.own().bus_port.or(address.port.checked_add(DEFAULT_BUS_OFFSET))?,
            ..address
        })
    }

    pub fn meet_command(&self, id: NodeId) -> Result<Cmd> {
        Ok(meet(&self.by_ip(&self.endpoint(id)?)?, self.member(id)?))
    }

    /// The address with an IP for its host. MEET takes no host names. Of a name's addresses, it must be one
    /// that the node listens on.
    pub fn by_ip(&self, address: &Address) -> Result<Address, NodeError> {
        let found = self.connector().resolve(address)?;
        let all: Vec<Address> = found
            .iter()
            .map(|found| Address { host: found.ip().to_canonical().to_string(), ..*address })
            .collect();
        let open = all.iter().find(|candidate| all.len() == 1 || self.connector().port_is_open(candidate));
        Ok(open.or(all.first()).unwrap_or(address).clone())
    }
}

pub fn meet(address: &Address, subject: &Member) -> Cmd {
    let bus_port =
        subject.own().bus_port.filter(|&bus| address.port.checked_add(DEFAULT_BUS_OFFSET) != Some(bus));
    command!("CLUSTER", "MEET", &address.host, address.port, bus_port)
}
