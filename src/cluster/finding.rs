//! Reads the nodes at addresses that were typed, without asking any of them where the others are.

use super::ClusterManager;
use crate::error::NodeError;
use crate::net::{Connector, in_parallel};
use crate::node::ClusterNode;
use crate::topology::{Address, Member};

pub type Reading = Result<(ClusterNode, Member), NodeError>;

impl ClusterManager {
    /// Reads the node at an address, and fails if it is loading: a replica takes no MEET then either.
    pub fn read_at(connector: &Connector, address: &Address) -> Reading {
        let (mut node, member) = Self::read_loaded(connector, address)?;
        node.require_loaded().map(|()| (node, member))
    }

    /// Reads every node at an address. A name stands for each of its addresses, in the family of the first that
    /// answers.
    pub fn read_all_at(connector: &Connector, typed: &Address) -> Vec<Reading> {
        let is_mapped = connector.settings().map.covers(typed);
        let mut found = if is_mapped { Vec::new() } else { connector.resolve(typed).unwrap_or_default() };
        if found.len() < 2 {
            return vec![Self::read_at(connector, typed)];
        }
        // A name server may give them in another order each time.
        let first_is_ipv4 = found[0].is_ipv4();
        found.sort_by_key(|socket| (socket.is_ipv4() != first_is_ipv4, socket.ip()));
        let mut outcomes = in_parallel(&found, |socket| {
            let address = Address { host: socket.ip().to_string(), port: typed.port };
            connector.learn_hostname(&address, &typed.host);
            (socket.is_ipv4(), Self::read_at(connector, &address))
        });
        let family = outcomes.iter().find(|(_, outcome)| outcome.is_ok()).map(|&(is_ipv4, _)| is_ipv4);
        outcomes
            .retain(|(is_ipv4, outcome)| outcome.is_ok() || family.is_none_or(|family| family == *is_ipv4));
        outcomes.into_iter().map(|(_, outcome)| outcome).collect()
    }
}
