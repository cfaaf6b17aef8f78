//! A node as an operator names it.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use super::{Address, NodeEntry, NodeId, Snapshot};

/// A full ID in either case, a prefix of one, or `host:port`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeName(String);

#[derive(Debug, PartialEq, Eq)]
pub enum Lookup {
    Found(NodeId),
    Unknown,
    Ambiguous(Vec<NodeId>),
}

impl NodeName {
    pub fn is(&self, word: &str) -> bool {
        self.0.eq_ignore_ascii_case(word)
    }

    pub fn address(&self) -> Option<Address> {
        self.0.parse().ok()
    }

    pub fn look_up(&self, snapshot: &Snapshot) -> Lookup {
        if let Some(address) = self.address() {
            return snapshot.look_up_address(&address);
        }
        // `info` prints IDs as `(0a1b2c3d...)`.
        let prefix = self.0.trim_matches(['(', ')', '.']).to_ascii_lowercase();
        snapshot.look_up(|entry| !prefix.is_empty() && entry.id.as_str().starts_with(&prefix))
    }
}

impl Snapshot {
    /// The node that answers at an address beats a dead one that is still listed there.
    pub fn look_up_address(&self, address: &Address) -> Lookup {
        if let Some(member) = self.members.iter().find(|member| member.address == *address) {
            // The end of a tunnel may be written like the address of another live node.
            let listed = self.members.iter().flat_map(|viewer| viewer.view.peers());
            let mut others = listed.filter(|entry| entry.id != member.id() && entry.is_in_contact());
            return match others.find(|entry| entry.address.as_ref() == Some(address)) {
                Some(other) => Lookup::Ambiguous(vec![member.id(), other.id]),
                None => Lookup::Found(member.id()),
            };
        }
        self.look_up(|entry| {
            let is_host = |host: &String| host.eq_ignore_ascii_case(&address.host);
            entry.address.as_ref().is_some_and(|listed| {
                listed.port == address.port
                    && (is_host(&listed.host) || entry.hostname.as_ref().is_some_and(is_host))
            })
        })
    }

    fn look_up(&self, matches: impl Fn(&NodeEntry) -> bool) -> Lookup {
        let entries = self.members.iter().flat_map(|member| member.view.nodes());
        let ids: BTreeSet<NodeId> = entries.filter(|entry| matches(entry)).map(|entry| entry.id).collect();
        match ids.first() {
            None => Lookup::Unknown,
            Some(&id) if ids.len() == 1 => Lookup::Found(id),
            Some(_) => Lookup::Ambiguous(ids.into_iter().collect()),
        }
    }
}

impl FromStr for NodeName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "" => Err("the node's name is empty; is a shell variable unset?"),
            name => Ok(Self(name.to_owned())),
        }
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{id, snapshot};

    #[test]
    fn nodes_are_found_by_prefix_address_or_hostname() {
        let twin: NodeId = "ab".repeat(20).parse().unwrap();
        let cluster = snapshot(&[&format!(
            "A h:1 myself,master - 0 0 1 connected\n{twin} h:2@3,web master - 0 0 1 connected"
        )]);
        let look_up = |name: &str| name.parse::<NodeName>().unwrap().look_up(&cluster);
        for name in ["AA", "(aaaaaaaa...)", "h:1", " h:1@10001 "] {
            assert_eq!(look_up(name), Lookup::Found(id('a')), "{name}");
        }
        assert_eq!(look_up("WEB:2"), Lookup::Found(twin));
        assert_eq!(look_up("a"), Lookup::Ambiguous(vec![id('a'), twin]));
        for name in ["b", "h:3", "..."] {
            assert_eq!(look_up(name), Lookup::Unknown, "{name}");
        }
    }
}
