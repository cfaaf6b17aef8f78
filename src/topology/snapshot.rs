//! All that is known of a cluster at about one moment.

use super::{
    Absent, Address, Fact, Libraries, Member, NodeEntry, NodeId, Places, SlotSet, Twins, Unknown, Vitals,
};

/// A run that holds the lease.
#[derive(Debug, Clone)]
pub struct OtherRun {
    /// Such as `'reshard', process 71 on db1`.
    pub who: String,
    /// The slots that its present move has moved, and all of that move's slots.
    pub progress: Option<(usize, usize)>,
}

#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    /// The entry node, then its peers as it lists them. Ties in plans go to the earlier node.
    pub members: Vec<Member>,
    /// Listed nodes that did not answer, or that the cluster holds to have failed.
    pub absent: Vec<Absent>,
    pub places: Places,
    pub twins: Vec<Twins>,
    /// Whether our last wait for the cluster's verdict on the absent nodes ran out of time.
    pub is_undecided: bool,
    pub other_run: Option<OtherRun>,
    /// The differences between nodes that the operator means, by [`super::Difference::name`].
    pub meant_changes: Vec<String>,
    /// The nodes that this run has restarted.
    pub restarted: Vec<NodeId>,
}

impl Snapshot {
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id() == id)
    }

    pub fn member_mut(&mut self, id: NodeId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id() == id)
    }

    pub fn vitals(&self, id: NodeId) -> Fact<&Vitals> {
        self.member(id).ok_or(Unknown::NotAsked)?.vitals()
    }

    /// The members that have told their vitals.
    pub fn with_vitals(&self) -> impl Iterator<Item = (&Member, &Vitals)> + Clone {
        self.members.iter().filter_map(|member| Some((member, member.vitals().ok()?)))
    }

    pub fn masters(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(|member| member.is_master())
    }

    /// The masters that serve slots.
    pub fn owners(&self) -> impl Iterator<Item = &Member> + Clone {
        self.masters().filter(|master| master.has_slots())
    }

    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(move |member| member.master() == Some(master))
    }

    pub fn has_replica(&self, master: NodeId) -> bool {
        self.replicas_of(master).next().is_some()
    }

    /// The member that a replica follows.
    pub fn master_of(&self, replica: &Member) -> Option<&Member> {
        self.member(replica.master()?)
    }

    /// The master of a node's shard. A node that we have not read counts as a master.
    pub fn shard_of(&self, id: NodeId) -> NodeId {
        self.member(id).map_or(id, Member::shard)
    }

    /// A master's replicas, and then the master.
    pub fn shard_ids(&self, master: NodeId) -> Vec<NodeId> {
        self.replicas_of(master).map(Member::id).chain([master]).collect()
    }

    /// Each replica, with its master.
    pub fn followers(&self) -> impl Iterator<Item = (NodeId, NodeId)> {
        self.members.iter().filter_map(|member| Some((member.id(), member.master()?)))
    }

    /// Replicas whose master is not among the members.
    pub fn orphans(&self) -> impl Iterator<Item = (&Member, NodeId)> {
        let replicas = self.members.iter().filter_map(|member| Some((member, member.master()?)));
        replicas.filter(|&(_, master)| self.member(master).is_none())
    }

    /// The function libraries of the master that has the most.
    pub fn shared_libraries(&self) -> Option<&Libraries> {
        self.owners()
            .filter_map(|it| it.vitals().ok()?.libraries.as_ref().ok())
            .max_by_key(|libraries| libraries.len())
    }

    /// What the members say about `id`.
    pub fn entries_about(&self, id: NodeId) -> impl Iterator<Item = &NodeEntry> {
        self.members.iter().filter_map(move |member| member.view.get(id))
    }

    /// Whether any member lists the node.
    pub fn lists(&self, id: NodeId) -> bool {
        self.members.iter().any(|member| member.lists(id))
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

    /// The slots that some member binds to `id` and no member claims.
    pub fn slots_left_with(&self, id: NodeId) -> SlotSet {
        let bound: SlotSet = self.entries_about(id).map(|entry| &entry.slots).collect();
        &bound - &self.covered()
    }

    /// A node's slots: by its own word, or by its peers' if we have not read it.
    pub fn slots_of(&self, id: NodeId) -> SlotSet {
        self.member(id).map_or_else(|| self.slots_left_with(id), |member| member.slots().clone())
    }

    pub fn covered(&self) -> SlotSet {
        self.masters().map(Member::slots).collect()
    }

    pub fn uncovered(&self) -> SlotSet {
        &SlotSet::all() - &self.covered()
    }

    /// The slots that several masters claim.
    pub fn contested(&self) -> SlotSet {
        SlotSet::overlap(self.masters().map(Member::slots))
    }

    /// Whether a master has marked a slot as migrating to this node.
    pub fn is_migration_target(&self, id: NodeId) -> bool {
        self.masters().flat_map(|master| master.own().migrating.values()).any(|&target| target == id)
    }

    /// Absent masters that may hold keys: they own slots, or an open slot points at them. One that
    /// was failed over, and so owns nothing, is no danger to a repair.
    pub fn absent_holders(&self) -> Vec<NodeId> {
        let masters = self.absent.iter().filter(|absent| absent.entry.is_master()).map(Absent::id);
        masters.filter(|&id| self.is_migration_target(id) || !self.slots_left_with(id).is_empty()).collect()
    }
}
