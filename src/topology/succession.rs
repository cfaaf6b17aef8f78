//! Which replica should take over from a master, and which one the cluster would elect by itself.

use super::Vitals;
use super::history::SLACK_SECONDS;
use std::cmp::Reverse;

use super::settings::stands_before_first_sync;
use super::{
    Comparison, Difference, Duty, Fact, LinkState, Member, NodeId, Snapshot, Topic, Unchecked, Unknown,
    Writes,
};

/// Why a replica would serve worse than its master.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Unfit {
    /// It cannot read the keys that its master's release writes.
    OlderRelease,
    /// It has rejected writes of its master, and lacks so many keys.
    Diverged {
        missing: u64,
    },
    CannotSave,
    /// Its `min-replicas-to-write` is more than it would have, and more than its master's.
    MinReplicas {
        own: u64,
        masters: u64,
        replicas: u64,
    },
    Differs(Vec<Difference>),
    /// This node of its shard could not log in to it.
    RefusesLogin {
        follower: NodeId,
    },
}

impl Snapshot {
    /// The one ranking of replicas: the best successor of `master` among those that are `eligible`.
    /// `other_masters` are the masters from which it should keep away.
    pub fn best_replica(
        &self,
        master: NodeId,
        eligible: impl Fn(&Member) -> bool,
        other_masters: &[NodeId],
    ) -> Option<&Member> {
        let rank = |replica: &&Member| {
            // Replicas that are current differ in offset only by when they were asked.
            let data = replica.link.ok().filter(|_| !replica.is_current());
            let data = data.map(|link| (link.offset, link.has_synced, replica.keys().ok()));
            (
                self.has_keys_of_former_shard(replica) == Ok(true),
                !replica.is_current(),
                self.has_missed_a_restart(replica),
                Reverse(data),
                replica.vitals().is_ok_and(Vitals::is_over_its_limit),
                !self.objections_to(replica).is_empty(),
                replica.own().never_fails_over(),
                self.places.crowd(replica.id(), other_masters.iter().copied()),
                replica.id(),
            )
        };
        self.replicas_of(master).filter(|replica| eligible(replica)).min_by_key(rank)
    }

    /// Whether a replica's offset may be of an earlier run of its master. A master with an append-only file keeps its keys
    /// in a restart, but counts from zero again, so the replica that had a link last has the most.
    fn has_missed_a_restart(&self, replica: &Member) -> bool {
        let down = |it: &Member| it.vitals().ok().filter(|it| it.has_append_only_file)?.link_down_seconds;
        let synced = self.replicas_of(replica.shard()).filter(|it| self.has_synced(it) == Ok(true));
        let latest = synced.filter_map(down).min();
        down(replica).zip(latest).is_some_and(|(own, latest)| own > latest.saturating_add(SLACK_SECONDS))
    }

    /// The replicas that the cluster could elect if `master` died now, whether or not they have its keys.
    pub fn electable_replicas(&self, master: NodeId) -> impl Iterator<Item = &Member> {
        let may_stand = |replica: &&Member| {
            let factor = replica.vitals().and_then(|vitals| vitals.validity_factor);
            replica.link.map_or(true, |link| link.has_synced) || stands_before_first_sync(factor.ok())
        };
        self.replicas_of(master).filter(|replica| !replica.own().never_fails_over()).filter(may_stand)
    }

    /// The replica that the cluster would elect if `master` died now, and these nodes had left: the one with the highest
    /// offset, whether or not it has the keys.
    pub fn elected_replica(&self, master: NodeId, leaving: &[NodeId]) -> Option<&Member> {
        let staying = self.electable_replicas(master).filter(|replica| !leaving.contains(&replica.id()));
        staying.max_by_key(|replica| (replica.is_online(), replica.link.ok().map(|link| link.offset)))
    }

    /// Whether a replica of a missing master lacks that master's keys, although its offset says otherwise.
    ///
    /// A replica that changed masters keeps its old keys and offset until its first sync, and nothing in INFO tells that
    /// state from a lost link. Its keys do.
    pub fn has_keys_of_former_shard(&self, replica: &Member) -> Fact<bool> {
        let Some(master) = replica.master().filter(|&master| self.member(master).is_none()) else {
            return Ok(false);
        };
        let has_another =
            || self.replicas_of(master).any(|other| self.has_keys_of_its_master(other) == Ok(true));
        Ok(!self.has_keys_of_its_master(replica)? && (replica.keys()? > 0 || has_another()))
    }

    /// Whether a replica without a link has any key in its master's slots.
    pub fn has_keys_of_its_master(&self, replica: &Member) -> Fact<bool> {
        Ok(!replica.keys_in(&self.slots_of(replica.shard()))?.is_empty())
    }

    /// Whether a replica has synced with its present master since it started.
    pub fn has_synced(&self, replica: &Member) -> Fact<bool> {
        Ok(replica.link?.has_synced && !self.has_keys_of_former_shard(replica)?)
    }

    /// Compares two members, leaving out the differences that are meant.
    pub fn compare(&self, old: NodeId, new: NodeId, duty: Duty) -> Fact<Comparison> {
        Ok(Comparison::of(self.vitals(old)?, self.vitals(new)?, duty).without(&self.meant_changes))
    }

    /// All that is known to stand against promoting a replica while its master is well.
    pub fn objections_to(&self, replica: &Member) -> Vec<Unfit> {
        let Some(master) = self.master_of(replica).filter(|master| master.is_master()) else {
            return Vec::new();
        };
        let Ok(Comparison { harmful, .. }) = self.compare(master.id(), replica.id(), Duty::BecomeMaster)
        else {
            return Vec::new();
        };
        let mut objections = self.takeover_risks(replica);
        objections.extend((!harmful.is_empty()).then_some(Unfit::Differs(harmful)));
        let followers =
            self.linked_shard(master.id()).filter(|node| self.refuses_login(replica.id(), node.id()));
        objections.extend(followers.map(|node| Unfit::RefusesLogin { follower: node.id() }));
        objections
    }

    /// What [`Self::objections_to`] could not find out, besides what the comparison of the two nodes could not.
    pub fn doubts_about(&self, replica: NodeId, master: NodeId) -> Unchecked {
        let (Ok(own), Ok(theirs)) = (self.vitals(replica), self.vitals(master)) else {
            return Unchecked::new();
        };
        let reasons = [
            (Topic::Writes, own.writes.known().err()),
            (Topic::MasterLogin, own.admits(theirs).err()),
            (Topic::Jobs, theirs.lists_jobs.err()),
            (
                Topic::RdbVersion,
                own.format.reads(&theirs.format).ok_or(Unknown::Denied("FUNCTION DUMP")).err(),
            ),
        ];
        reasons.into_iter().filter_map(|(topic, why)| Some((topic, why?))).collect()
    }

    /// Whether a replica could take over from its live master now, and serve as well.
    pub fn is_ready_to_take_over(&self, replica: &Member) -> bool {
        replica.is_current() && self.objections_to(replica).is_empty()
    }

    /// A master and its replicas, without those whose link is down: they are reported as broken, whatever the cause.
    pub fn linked_shard(&self, master: NodeId) -> impl Iterator<Item = &Member> {
        let shard = self.members.iter().filter(move |node| node.shard() == master);
        shard.filter(|node| !node.link.is_ok_and(|link| link.state == LinkState::Down))
    }

    /// Whether it is known that `follower` could not log in to `leader` as its replica.
    pub fn refuses_login(&self, leader: NodeId, follower: NodeId) -> bool {
        leader != follower
            && self.vitals(leader).and_then(|it| it.admits(self.vitals(follower)?)) == Ok(false)
    }

    /// Whether it is known that `replica` runs a release that could never sync with `master`.
    pub fn is_too_old_for(&self, replica: NodeId, master: NodeId) -> bool {
        self.vitals(replica).and_then(|it| Ok(it.format.cannot_follow(&self.vitals(master)?.format)))
            == Ok(true)
    }

    /// What would cost keys or clients if a replica took over, apart from settings that differ and logins.
    pub fn takeover_risks(&self, replica: &Member) -> Vec<Unfit> {
        let master = self.master_of(replica).filter(|master| master.is_master());
        let Some((own, theirs)) = replica.vitals().ok().zip(master.and_then(|it| it.vitals().ok())) else {
            return Vec::new();
        };
        // The count of errors outlives a resync, and the two key counts are not from one moment.
        let missing = theirs.keys.saturating_sub(own.keys);
        let has_diverged = replica.is_current()
            && own
                .rejected_writes
                .is_ok_and(|writes| writes > 0 && missing >= writes.min(theirs.keys / 100).max(1));
        let replicas = self.replicas_of(replica.shard()).count() as u64;
        let too_many = own
            .min_replicas
            .ok()
            .zip(theirs.min_replicas.ok())
            .filter(|&(own, masters)| own > replicas.max(masters));
        let risks = [
            (own.format.reads(&theirs.format) == Some(false)).then_some(Unfit::OlderRelease),
            has_diverged.then_some(Unfit::Diverged { missing }),
            (own.writes == Writes::CannotSave).then_some(Unfit::CannotSave),
            too_many.map(|(own, masters)| Unfit::MinReplicas { own, masters, replicas }),
        ];
        risks.into_iter().flatten().collect()
    }
}
