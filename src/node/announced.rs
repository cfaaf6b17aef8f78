//! The addresses that a node announces to its peers.

use std::collections::HashMap;

use super::ClusterNode;
use crate::net::command;
use crate::topology::{Address, Capability};

impl ClusterNode {
    pub fn announced_ip(&mut self, setting: &str) -> Option<String> {
        self.setting::<String>(setting).ok()?.filter(|ip| !ip.is_empty())
    }

    /// The address that the server itself sees us arrive at.
    fn local_address(&mut self) -> Option<Address> {
        let client: String = self.optional(command!("CLIENT", "INFO")).ok()??;
        client.split(' ').find_map(|field| field.strip_prefix("laddr="))?.parse().ok()
    }

    /// The host of its cluster bus, if that is not the listed one. Valkey lists a node under its
    /// `cluster-announce-client-ipv4`, where its bus may not be reached.
    pub fn bus_host(&mut self, listed: &Address, has_bus: impl Fn(&str) -> bool) -> Option<String> {
        if !self.has(Capability::AnnouncesClientIp).ok()? {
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
