//! What a look at the cluster reads beyond each node's view.

use super::{Member, NodeId, SlotSet, Snapshot, Zone};

#[derive(Debug, Clone, Default)]
pub struct Look {
    /// Whose links, vitals and keys are read.
    pub scope: Scope,
    /// The zones that the operator has given. `None` if the nodes' places are not needed.
    pub zones: Option<Vec<Zone>>,
    /// Whether to allow for replicas that were added a moment ago. Such a look fails if a link cannot be read.
    pub awaits_syncs: bool,

    /// Whether to dial the addresses that nodes give their clients.
    pub tries_addresses: bool,
    /// Slots of which masters that do not own them count their keys, besides the slots that are in question.
    pub stray_slots: SlotSet,
    /// Whether slots may be marked for a moment, to count keys that a server hides. Only the lease's holder may.
    pub may_mark: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Scope {
    #[default]
    All,
    /// Only the keys of the masters.
    Keys,
    /// The shards of these nodes.
    Shards(Vec<NodeId>),
}

impl Look {
    /// A look that reads nothing but the nodes' places and processes.
    pub fn at_places(zones: &[Zone]) -> Self {
        Self { zones: Some(zones.to_vec()), scope: Scope::Shards(Vec::new()), ..Self::default() }
    }

    /// A look at nothing but the keys that masters have in the slots of others.
    pub fn at_stray_keys() -> Self {
        Self { scope: Scope::Keys, stray_slots: SlotSet::all(), ..Self::default() }
    }

    /// The look that decisions about roles need.
    pub fn at_roles(zones: &[Zone]) -> Self {
        Self { zones: Some(zones.to_vec()), awaits_syncs: true, ..Self::default() }
    }
}

impl Snapshot {
    pub fn is_within(&self, scope: &Scope, member: &Member) -> bool {
        match scope {
            Scope::All => true,
            Scope::Keys => false,
            Scope::Shards(nodes) => nodes.iter().any(|&node| self.shard_of(node) == member.shard()),
        }
    }

    /// The slots that are open, or that are not claimed by exactly one master. None are in a healthy cluster.
    pub fn slots_in_question(&self) -> SlotSet {
        let open = Vec::from_iter(self.members.iter().map(|member| member.own().open_slots()));
        open.iter().chain([&self.contested(), &self.uncovered()]).collect()
    }

    /// The slots in which a look counts the keys of a member. `in_question` are [`Self::slots_in_question`].
    pub fn slots_to_count(&self, member: &Member, in_question: &SlotSet, look: &Look) -> SlotSet {
        match member.own().master {
            None => in_question | &(&look.stray_slots - member.slots()),
            Some(master) if !member.is_online() => self.slots_of(master),
            Some(_) => SlotSet::default(),
        }
    }
}
