//! Where nodes run, as far as it decides which of them fail together.

use std::collections::HashMap;
use std::str::FromStr;

use super::NodeId;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Place {
    pub host: String,
    pub zone: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Closeness {
    Apart,
    SameZone,
    SameHost,
}

impl Place {
    /// Its zone. A host in no known zone is taken for a zone of its own.
    pub fn zone_or_host(&self) -> &str {
        self.zone.as_deref().unwrap_or(&self.host)
    }

    pub fn closeness(&self, other: &Place) -> Closeness {
        if self.host == other.host {
            Closeness::SameHost
        } else if self.zone.is_some() && self.zone == other.zone {
            Closeness::SameZone
        } else {
            Closeness::Apart
        }
    }
}

/// The place of each member of a snapshot.
#[derive(Debug, Clone, Default)]
pub struct Places(pub HashMap<NodeId, Place>);

impl Places {
    pub fn of(&self, id: NodeId) -> &Place {
        static UNKNOWN: Place = Place { host: String::new(), zone: None };
        self.0.get(&id).unwrap_or(&UNKNOWN)
    }

    /// How many of `others` are in a node's zone, and how many on its host.
    pub fn crowd(&self, id: NodeId, others: impl Iterator<Item = NodeId>) -> (usize, usize) {
        others.map(|other| self.closeness(id, other)).fold((0, 0), |(zone, host), closeness| {
            (
                zone + usize::from(closeness != Closeness::Apart),
                host + usize::from(closeness == Closeness::SameHost),
            )
        })
    }

    pub fn closeness(&self, first: NodeId, second: NodeId) -> Closeness {
        self.of(first).closeness(self.of(second))
    }
}

/// `HOST=NAME`.
#[derive(Debug, Clone)]
pub struct Zone {
    pub host: String,
    pub name: String,
}

impl FromStr for Zone {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('=').map(|(host, name)| (host.trim(), name.trim())) {
            Some((host, name)) if !host.is_empty() && !name.is_empty() => {
                Ok(Self { host: host.to_owned(), name: name.to_owned() })
            }
            _ => Err("HOST=NAME is expected"),
        }
    }
}
