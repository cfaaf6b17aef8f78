//! One node's answer to CLUSTER NODES.

use std::collections::{BTreeMap, HashMap};

use super::{Address, NodeId, Slot, SlotSet};

#[derive(Debug, Clone)]
pub struct NodeEntry {
    pub id: NodeId,
    /// A node that has met nobody does not know its own IP, and a replaced one has lost it.
    pub address: Option<Address>,
    pub bus_port: Option<u16>,
    pub hostname: Option<String>,
    /// As the server lists them, without `myself`.
    pub flags: String,
    pub master: Option<NodeId>,
    /// When the viewer sent a ping that is still unanswered, or 0. In milliseconds, by its clock.
    pub ping_sent: u64,
    /// When the viewer, or a node that told it so, last had an answer.
    pub pong_received: u64,
    pub epoch: u64,
    /// Whether the viewer has a bus connection to it.
    pub is_linked: bool,
    pub slots: SlotSet,
    pub migrating: BTreeMap<Slot, NodeId>,
    pub importing: BTreeMap<Slot, NodeId>,
}

impl NodeEntry {
    fn has_flag(&self, flag: &str) -> bool {
        self.flags.split(',').any(|listed| listed == flag)
    }

    pub fn is_master(&self) -> bool {
        self.has_flag("master")
    }

    pub fn is_failed(&self) -> bool {
        self.has_flag("fail")
    }

    pub fn is_suspected(&self) -> bool {
        self.is_failed() || self.has_flag("fail?")
    }

    /// Whether the viewer has a link to it, and an answer to every ping.
    pub fn is_in_contact(&self) -> bool {
        self.is_linked && self.ping_sent == 0 && !self.is_suspected()
    }

    /// Whether it is a replica with `cluster-replica-no-failover`.
    pub fn never_fails_over(&self) -> bool {
        self.has_flag("nofailover")
    }

    /// Whether this entry and a node's own entry name different ports for its cluster bus.
    pub fn has_other_bus_port_than(&self, own: &Self) -> bool {
        self.bus_port.zip(own.bus_port).is_some_and(|(listed, own)| listed != own)
    }

    pub fn in_handshake(&self) -> bool {
        self.has_flag("handshake")
    }

    pub fn set_master(&mut self, master: Option<NodeId>) {
        if self.master.is_some() != master.is_some() {
            let (old, new) = if master.is_some() { ("master", "slave") } else { ("slave", "master") };
            self.flags = self.flags.replace(old, new);
        }
        self.master = master;
    }

    pub fn open_slots(&self) -> SlotSet {
        self.migrating.keys().chain(self.importing.keys()).copied().collect()
    }

    /// The entry, and whether it is the answering node's own.
    fn parse(line: &str) -> Result<(Self, bool), String> {
        let mut fields = line.split_ascii_whitespace();
        let mut field = |name: &str| fields.next().ok_or_else(|| format!("a line lacks its {name}"));
        let id = field("ID")?.parse()?;
        let mut endpoint = field("address")?.split(',');
        let flags = field("flags")?;
        let master = field("master")?;
        let (ping, pong, epoch, link) =
            (field("ping")?, field("pong")?, field("epoch")?, field("link state")?);

        let ports = endpoint.next().unwrap_or_default();
        let (address, bus_port) = ports.split_once('@').unwrap_or((ports, ""));
        let mut entry = Self {
            id,
            address: address.parse().ok(),
            bus_port: bus_port.parse().ok(),
            hostname: endpoint.next().filter(|name| !name.is_empty()).map(str::to_owned),
            flags: flags.split(',').filter(|&flag| flag != "myself").collect::<Vec<_>>().join(","),
            master: if master == "-" { None } else { Some(master.parse()?) },
            ping_sent: ping.parse().unwrap_or(0),
            pong_received: pong.parse().unwrap_or(0),
            epoch: epoch.parse().map_err(|_| format!("'{epoch}' is not an epoch"))?,
            is_linked: link == "connected",
            slots: SlotSet::default(),
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
        };
        if entry.has_flag("noaddr") {
            entry.address = None;
        }
        fields.try_for_each(|field| entry.add_slots(field))?;
        Ok((entry, flags.split(',').any(|flag| flag == "myself")))
    }

    fn add_slots(&mut self, field: &str) -> Result<(), String> {
        let Some(mark) = field.strip_prefix('[').and_then(|mark| mark.strip_suffix(']')) else {
            self.slots |= &field.parse()?;
            return Ok(());
        };
        if let Some((slot, target)) = mark.split_once("->-") {
            self.migrating.insert(slot.parse()?, target.parse()?);
        } else if let Some((slot, source)) = mark.split_once("-<-") {
            self.importing.insert(slot.parse()?, source.parse()?);
        } else {
            return Err(format!("'{field}' is not an open-slot mark"));
        }
        Ok(())
    }
}

/// What one node believes about the cluster, in the order that it lists the nodes.
#[derive(Debug, Clone)]
pub struct View {
    entries: Vec<NodeEntry>,
    positions: HashMap<NodeId, usize>,
    own: usize,
}

impl View {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut entries = Vec::new();
        let mut own = None;
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let (entry, is_own) = NodeEntry::parse(line)?;
            if is_own {
                own = Some(entries.len());
            }
            entries.push(entry);
        }
        let positions = positions_in(&entries);
        Ok(Self { entries, positions, own: own.ok_or("no line is flagged 'myself'")? })
    }

    pub fn own(&self) -> &NodeEntry {
        &self.entries[self.own]
    }

    /// The model's way to change what the node believes.
    pub fn entries_mut(&mut self) -> impl Iterator<Item = &mut NodeEntry> {
        self.entries.iter_mut()
    }

    pub fn own_mut(&mut self) -> &mut NodeEntry {
        &mut self.entries[self.own]
    }

    /// Lists a peer, in place of any earlier entry for it.
    pub fn insert(&mut self, peer: NodeEntry) {
        match *self.positions.entry(peer.id).or_insert(self.entries.len()) {
            position if position < self.entries.len() => self.entries[position] = peer,
            _ => self.entries.push(peer),
        }
    }

    pub fn retain_peers(&mut self, stays: impl Fn(NodeId) -> bool) {
        let own = self.own().id;
        self.entries.retain(|entry| entry.id == own || stays(entry.id));
        self.positions = positions_in(&self.entries);
        self.own = self.positions[&own];
    }

    pub fn get(&self, id: NodeId) -> Option<&NodeEntry> {
        self.positions.get(&id).map(|&position| &self.entries[position])
    }

    /// Every node, this one included. A handshake's entry has a made-up ID and is no node yet.
    pub fn nodes(&self) -> impl Iterator<Item = &NodeEntry> {
        self.entries.iter().filter(|entry| !entry.in_handshake())
    }

    pub fn peers(&self) -> impl Iterator<Item = &NodeEntry> {
        self.nodes().filter(|entry| entry.id != self.own().id)
    }

    pub fn handshakes(&self) -> impl Iterator<Item = &NodeEntry> {
        self.entries.iter().filter(|entry| entry.in_handshake())
    }
}

fn positions_in(entries: &[NodeEntry]) -> HashMap<NodeId, usize> {
    entries.iter().enumerate().map(|(position, entry)| (entry.id, position)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::topology::testing::{id, view};

    #[test]
    fn every_generation_of_address_is_read() {
        let view = view(
            "A 10.0.0.1:7000 master - 0 0 1 connected 0-5 9
             B :7001@17001 myself,master - 0 0 2 connected 6 [6->-A] [9-<-A]
             C ::1:7002@9,web-2,shard-id=x slave,fail? A 0 0 1 disconnected
             D :0@0 master,fail,noaddr - 0 0 0 disconnected",
        );
        let (old, own, replica) = (view.get(id('a')).unwrap(), view.own(), view.get(id('c')).unwrap());
        assert_eq!((old.slots.to_string().as_str(), old.bus_port), ("0-5,9", None));
        assert_eq!((own.id, &own.address, own.bus_port), (id('b'), &None, Some(17001)));
        assert_eq!((own.flags.as_str(), own.open_slots().to_string().as_str()), ("master", "6,9"));
        assert_eq!((replica.master, replica.hostname.as_deref()), (Some(id('a')), Some("web-2")));
        assert!(replica.is_suspected() && !replica.is_failed());
        assert_eq!(view.get(id('d')).unwrap().address, None);
    }

    proptest! {
        #[test]
        fn a_damaged_line_is_refused_or_still_names_its_node(
            position in 0usize..130, noise in proptest::collection::vec(any::<u8>(), 0..12)
        ) {
            let mut line = format!("{} h:1@2 myself,master - 0 0 1 connected 0-5 [6->-{}]", id('a'), id('b')).into_bytes();
            let position = position.min(line.len());
            line.splice(position..position, noise);
            if let Ok(view) = View::parse(&String::from_utf8_lossy(&line)) {
                prop_assert!(view.get(view.own().id).is_some());
            }
        }

        #[test]
        fn arbitrary_bytes_are_refused(bytes: Vec<u8>) {
            prop_assert!(View::parse(&String::from_utf8_lossy(&bytes)).is_err());
        }
    }
}
