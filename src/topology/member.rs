//! A node that answered, with all that it has told.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::{
    Address, Fact, Job, Link, LinkState, NodeEntry, NodeId, OldKeys, Slot, SlotSet, Unknown, Unlinked, View,
    Vitals, known,
};

/// A number of keys for each slot. Slots without keys are left out.
pub type SlotKeys = BTreeMap<Slot, u64>;

pub fn total(counts: &SlotKeys) -> u64 {
    counts.values().fold(0, |sum, &keys| sum.saturating_add(keys))
}

/// A node's keys in some slots, over all of its databases.
#[derive(Debug, Clone, Default)]
pub struct Counted {
    pub slots: SlotSet,
    pub keys: SlotKeys,
}

/// A node that answered. Its facts are known only as far as a [`super::Look`] has asked for them.
#[derive(Debug, Clone)]
pub struct Member {
    /// Where we reached it: as typed for the entry node, as announced for its peers.
    pub address: Address,
    pub view: View,
    /// Atomic migrations that have not ended.
    pub jobs: Vec<Job>,
    /// Which process it is.
    pub run_id: Fact<String>,
    pub vitals: Fact<Box<Vitals>>,
    /// A replica's link to its master.
    pub link: Fact<Link>,
    /// For a replica without a link: where its keys and those of its live master came from.
    pub unlinked: Fact<Box<Unlinked>>,
    pub counted: Fact<Counted>,
    /// A master's keys in slots that its server does not show.
    pub hidden_keys: Fact<u64>,
    /// Those of a master's counted keys in others' slots that it can only have from an RDB file.
    pub old_keys: Fact<Option<OldKeys>>,
    /// Whether it gives its clients an address at which it does not answer.
    pub is_misannounced: Fact<bool>,
}

impl Member {
    pub fn new(address: Address, view: View) -> Self {
        Self {
            address,
            view,
            jobs: Vec::new(),
            run_id: Err(Unknown::NotAsked),
            vitals: Err(Unknown::NotAsked),
            link: Err(Unknown::NotAsked),
            unlinked: Err(Unknown::NotAsked),
            counted: Err(Unknown::NotAsked),
            hidden_keys: Err(Unknown::NotAsked),
            old_keys: Err(Unknown::NotAsked),
            is_misannounced: Err(Unknown::NotAsked),
        }
    }

    /// The node's entry for itself. A node's role and slots are taken from its own word alone.
    pub fn own(&self) -> &NodeEntry {
        self.view.own()
    }

    pub fn id(&self) -> NodeId {
        self.own().id
    }

    pub fn slots(&self) -> &SlotSet {
        &self.own().slots
    }

    pub fn has_slots(&self) -> bool {
        !self.slots().is_empty()
    }

    pub fn is_master(&self) -> bool {
        self.own().is_master()
    }

    /// The master that it follows.
    pub fn master(&self) -> Option<NodeId> {
        self.own().master
    }

    /// Whether it knows no other node.
    pub fn is_alone(&self) -> bool {
        self.view.peers().next().is_none()
    }

    pub fn lists(&self, node: NodeId) -> bool {
        self.view.get(node).is_some()
    }

    /// A node hears of a master's slots only after their handshake, and only from that master. A replica that lacks
    /// them when its master dies can never take over, even with all of the keys.
    pub fn knows_slots_of(&self, master: NodeId) -> bool {
        self.view.get(master).is_some_and(|entry| !entry.slots.is_empty())
    }

    /// The master of its shard: its own master, or itself.
    pub fn shard(&self) -> NodeId {
        self.master().unwrap_or(self.id())
    }

    /// Whether it has an open slot, or an atomic migration that has not ended.
    pub fn is_moving_slots(&self) -> bool {
        !self.own().open_slots().is_empty() || !self.jobs.is_empty()
    }

    pub fn vitals(&self) -> Fact<&Vitals> {
        known(&self.vitals).map(Box::as_ref)
    }

    pub fn keys(&self) -> Fact<u64> {
        self.vitals().map(|vitals| vitals.keys)
    }

    pub fn keys_in(&self, slots: &SlotSet) -> Fact<SlotKeys> {
        let counted = known(&self.counted)?;
        let keys = counted.keys.iter().filter(|(slot, _)| slots.contains(**slot));
        (slots - &counted.slots)
            .is_empty()
            .then(|| keys.map(|(&slot, &keys)| (slot, keys)).collect())
            .ok_or(Unknown::NotAsked)
    }

    /// The slots in which it was found to have keys.
    pub fn occupied_slots(&self) -> SlotSet {
        self.counted.iter().flat_map(|counted| counted.keys.keys().copied()).collect()
    }

    /// How many keys a master holds in closed slots that are not its own, and those of the slots that it shows.
    pub fn stray_keys(&self) -> Fact<(u64, SlotSet)> {
        if !self.jobs.is_empty() {
            return Ok((0, SlotSet::default()));
        }
        let shown = self.keys_in(&(&(&SlotSet::all() - self.slots()) - &self.own().open_slots()))?;
        Ok((self.hidden_keys?.saturating_add(total(&shown)), shown.into_keys().collect()))
    }

    /// Whether it is a replica that is known to have a link to its master.
    pub fn is_online(&self) -> bool {
        self.link.is_ok_and(|link| link.is_online())
    }

    /// Whether it is a replica that is known to have no link to its master.
    pub fn is_offline(&self) -> bool {
        self.link.is_ok_and(|link| !link.is_online())
    }

    /// Whether it is a replica that is known to have all of its master's writes.
    pub fn is_current(&self) -> bool {
        self.link.is_ok_and(|link| link.state == LinkState::Current)
    }

    /// Its keys and its master's, if it may have writes that its live master has lost.
    pub fn ahead(&self) -> Option<&Unlinked> {
        self.unlinked.as_deref().ok().filter(|pair| pair.may_be_ahead())
    }

    /// Whether, with this link, it dials its master at another IP than it lists that master at.
    pub fn is_misdirected_with(&self, link: Link) -> bool {
        let listed =
            self.master().and_then(|master| self.view.get(master)?.address.as_ref()?.host.parse().ok());
        listed.zip(link.dialled).is_some_and(|(listed, dialled): (IpAddr, _)| listed != dialled)
    }
}
