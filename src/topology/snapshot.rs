use super::{Absent, Address, Job, NodeEntry, NodeId, SlotSet, View};

/// A node that answered.
#[derive(Debug, Clone)]
pub struct Member {
    /// Where we reached it: as typed for the entry node, as announced for its peers.
    pub address: Address,
    pub view: View,
    /// Atomic migrations that have not ended.
    pub jobs: Vec<Job>,
}

impl Member {
    pub fn new(address: Address, view: View) -> Self {
        Self { address, view, jobs: Vec::new() }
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

    pub fn is_master(&self) -> bool {
        self.own().is_master()
    }

    /// Whether it knows no other node.
    pub fn is_alone(&self) -> bool {
        self.view.peers().next().is_none()
    }

    /// A node hears of a master's slots only after their handshake, and only from that master. A replica that lacks
    /// them when its master dies can never take over, even with all of the keys.
    pub fn knows_slots_of(&self, master: NodeId) -> bool {
        self.view.get(master).is_some_and(|entry| !entry.slots.is_empty())
    }

    /// The master of its shard: its own master, or itself.
    pub fn shard(&self) -> NodeId {
        self.own().master.unwrap_or(self.id())
    }

    /// Whether it has an open slot, or an atomic migration that has not ended.
    pub fn is_moving_slots(&self) -> bool {
        !self.own().open_slots().is_empty() || !self.jobs.is_empty()
    }
}

/// Every node's view at about one moment.
#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    /// The entry node, then its peers as it lists them. Ties in plans go to the earlier node.
    pub members: Vec<Member>,
    /// Listed nodes that did not answer, or that the cluster holds to have failed.
    pub absent: Vec<Absent>,
}

impl Snapshot {
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id() == id)
    }

    /// Changes whom a member says that it follows, to reason about a later step of a plan.
    pub fn set_master(&mut self, id: NodeId, master: Option<NodeId>) {
        self.members
            .iter_mut()
            .filter(|member| member.id() == id)
            .for_each(|member| member.view.set_own_master(master));
    }

    pub fn masters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_master())
    }

    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.own().master == Some(master))
    }

    /// Each replica, with its master.
    pub fn followers(&self) -> impl Iterator<Item = (NodeId, NodeId)> {
        self.members.iter().filter_map(|member| Some((member.id(), member.own().master?)))
    }

    /// Replicas whose master is not among the members.
    pub fn orphans(&self) -> impl Iterator<Item = (&Member, NodeId)> {
        let replicas = self.members.iter().filter_map(|member| Some((member, member.own().master?)));
        replicas.filter(|&(_, master)| self.member(master).is_none())
    }

    /// What the members say about `id`.
    pub fn entries_about(&self, id: NodeId) -> impl Iterator<Item = &NodeEntry> {
        self.members.iter().filter_map(move |member| member.view.get(id))
    }

    /// How to name a node in a message: by address where one is known.
    pub fn label(&self, id: NodeId) -> String {
        let reached = self.member(id).map(|member| &member.address);
        let address = reached.or_else(|| self.entries_about(id).find_map(|entry| entry.address.as_ref()));
        address.map_or_else(|| id.to_string(), Address::to_string)
    }

    /// The host as peers list it, since a typed `localhost` would make one machine look like two.
    pub fn host_of<'a>(&'a self, member: &'a Member) -> &'a str {
        let peers = self.members.iter().filter(|peer| peer.id() != member.id());
        let entries = peers.filter_map(|peer| peer.view.get(member.id()));
        let listed = entries.filter(|entry| entry.address.is_some()).min_by_key(|entry| !entry.is_linked);
        &listed.and_then(|entry| entry.address.as_ref()).unwrap_or(&member.address).host
    }

    /// The masters that serve slots.
    pub fn owners(&self) -> impl Iterator<Item = &Member> {
        self.masters().filter(|master| !master.slots().is_empty())
    }

    /// The slots that some member binds to `id` and no member claims.
    pub fn slots_left_with(&self, id: NodeId) -> SlotSet {
        let bound: SlotSet = self.entries_about(id).map(|entry| &entry.slots).collect();
        &bound - &self.covered()
    }

    pub fn covered(&self) -> SlotSet {
        self.masters().map(Member::slots).collect()
    }

    /// Absent masters that may hold keys: they own slots, or an open slot points at them. One that
    /// was failed over, and so owns nothing, is no danger to a repair.
    pub fn absent_holders(&self) -> Vec<NodeId> {
        let is_marked = |id| {
            self.masters().flat_map(|master| master.own().migrating.values()).any(|&target| target == id)
        };
        let masters = self.absent.iter().filter(|absent| absent.entry.is_master()).map(Absent::id);
        masters.filter(|&id| is_marked(id) || !self.slots_left_with(id).is_empty()).collect()
    }
}
