//! Findings about a node that could not take over from another, or that differs from it.

use std::collections::BTreeSet;

use super::{Fault, Finding};
use crate::rules::{Advice, Copied};
use crate::topology::{
    Comparison, Difference, Duty, MasterLogin, Member, NodeId, Snapshot, Unfit, Vitals, known,
};

/// Enough for a majority, without comparing every pair of a large cluster.
const MASTERS_ASKED: usize = 15;

/// What a node is compared with. Each has a member that has what the node should have.
#[derive(Debug, Clone, Copy)]
pub enum Counterpart {
    ItsMaster(NodeId),
    OtherMaster(NodeId),
    /// The node whose work it is to take on.
    Predecessor(NodeId),
    BeforeRestart(NodeId),
}

impl Counterpart {
    pub fn node(self) -> NodeId {
        let (Self::ItsMaster(id) | Self::OtherMaster(id) | Self::Predecessor(id) | Self::BeforeRestart(id)) =
            self;
        id
    }
}

pub fn findings(snapshot: &Snapshot) -> Vec<Finding> {
    let mut findings = Vec::new();
    for master in snapshot.owners().map(Member::id) {
        findings.extend(failover_disabled(snapshot, master));
        for node in snapshot.linked_shard(master) {
            let mut shard = snapshot.members.iter().filter(|other| other.shard() == master).map(Member::id);
            let leader = shard.find(|&leader| snapshot.refuses_login(leader, node.id()));
            findings.extend(leader.map(|leader| login_refused(snapshot, node, leader)));
        }
    }
    for replica in &snapshot.members {
        findings.extend(
            snapshot.takeover_risks(replica).into_iter().flat_map(|why| of_unfit(snapshot, replica, why)),
        );
    }
    findings.extend(snapshot.members.iter().flat_map(|replica| against_its_master(snapshot, replica)));
    findings.extend(between_masters(snapshot));
    findings
}

fn failover_disabled(snapshot: &Snapshot, master: NodeId) -> Option<Finding> {
    let has_unread = snapshot.absent_alive().any(|absent| absent.entry.master == Some(master));
    let is_disabled =
        !has_unread && snapshot.replicas_of(master).all(|replica| replica.own().never_fails_over());
    let first = snapshot.replicas_of(master).next().filter(|_| is_disabled)?;
    Some(Finding::serious(Fault::FailoverDisabled, [first.id()], Advice::ByHand))
}

fn login_refused(snapshot: &Snapshot, node: &Member, leader: NodeId) -> Finding {
    Finding::warning(Fault::LoginRefused { leader }, [node.id()], give_master_login(snapshot, node, leader))
}

/// How a node gets a login that `leader` accepts.
pub fn give_master_login(snapshot: &Snapshot, node: &Member, leader: NodeId) -> Advice {
    let asks_for_login = snapshot.vitals(leader).is_ok_and(|vitals| vitals.asks_for_login);
    let mut mates =
        snapshot.with_vitals().filter(|(mate, _)| mate.shard() == node.shard() && mate.id() != node.id());
    let is_donor = |(donor, vitals): &(&Member, &Vitals)| {
        matches!(vitals.master_login, Ok(MasterLogin::Given { .. }))
            && snapshot.vitals(leader).and_then(|leader| leader.admits(donor.vitals()?)) != Ok(false)
    };
    match snapshot.with_vitals().filter(is_donor).min_by_key(|(donor, _)| donor.shard() != node.shard()) {
        _ if mates.any(|(_, mate)| mate.asks_for_login != asks_for_login) => Advice::UnifyPasswords,
        _ if !asks_for_login => Advice::ClearMasterauth(node.id()),
        Some((donor, _)) => Advice::Copy { what: Copied::Masterauth, from: donor.id(), to: node.id() },
        None => Advice::TypeMasterauth(node.id()),
    }
}

/// The findings for one objection to promoting a replica.
pub fn of_unfit(snapshot: &Snapshot, replica: &Member, why: Unfit) -> Vec<Finding> {
    match why {
        Unfit::Differs(differences) => of_replica(snapshot, replica, &differences),
        Unfit::RefusesLogin { follower } => {
            Vec::from_iter(snapshot.member(follower).map(|it| login_refused(snapshot, it, replica.id())))
        }
        Unfit::Diverged { .. } | Unfit::CannotSave => {
            vec![Finding::serious(Fault::Unfit(why), [replica.id()], Advice::ByHand)]
        }
        Unfit::OlderRelease | Unfit::MinReplicas { .. } => {
            vec![Finding::warning(Fault::Unfit(why), [replica.id()], Advice::ByHand)]
        }
    }
}

fn against_its_master(snapshot: &Snapshot, replica: &Member) -> Vec<Finding> {
    let comparison =
        replica.master().map(|master| snapshot.compare(master, replica.id(), Duty::BecomeMaster));
    let Some(Ok(Comparison { mut harmful, harmless, .. })) = comparison else { return Vec::new() };
    let users = snapshot.vitals(replica.shard()).and_then(|vitals| known(&vitals.users));
    harmful.extend(harmless.into_iter().filter(|it| match it {
        Difference::User(name) => users.is_ok_and(|users| users.contains_key(name)),
        Difference::MissingUser(_) => true,
        other => other.is_about_memory(),
    }));
    // A replica gets these with its next sync, and a broken link has a finding of its own.
    harmful.retain(|it| !matches!(it, Difference::Library(_) | Difference::SearchIndex(_)));
    of_replica(snapshot, replica, &harmful)
}

fn between_masters(snapshot: &Snapshot) -> Vec<Finding> {
    let harm = |old, new| {
        let harmful = snapshot.compare(old, new, Duty::TakeSlots).into_iter().flat_map(|it| it.harmful);
        Vec::from_iter(harmful.filter(|it| !matches!(it, Difference::Library(_))))
    };
    // The master that could take over from most others. Where they disagree on a password, it is one of the majority.
    let owners = BTreeSet::from_iter(snapshot.owners().map(Member::id));
    let lacks = |&&new: &&NodeId| {
        owners.iter().take(MASTERS_ASKED).filter(|&&old| !harm(old, new).is_empty()).count()
    };
    let Some(&old) = owners.iter().min_by_key(lacks) else { return Vec::new() };
    owners
        .iter()
        .flat_map(|&new| of_differences(new, Counterpart::OtherMaster(old), &harm(old, new)))
        .collect()
}

fn of_replica(snapshot: &Snapshot, replica: &Member, differences: &[Difference]) -> Vec<Finding> {
    let (id, from) = (replica.id(), Counterpart::ItsMaster(replica.shard()));
    let is_too_small = |own: &&Vitals| {
        own.is_over_its_limit() && snapshot.vitals(from.node()).is_ok_and(|it| own.has_lower_limit_than(it))
    };
    let too_low = replica.vitals().ok().filter(is_too_small).and_then(|own| own.limit_bytes);
    let of_memory = |difference: Difference| match too_low.filter(|_| difference.is_about_memory_limit()) {
        Some(limit_bytes) => vec![Finding::serious(
            Fault::ReplicaTooSmall { from, difference, limit_bytes },
            [id],
            Advice::ByHand,
        )],
        None => of_differences(id, from, &[difference]),
    };
    let (memory, others): (Vec<_>, Vec<_>) =
        differences.iter().cloned().partition(Difference::is_about_memory);
    memory.into_iter().flat_map(of_memory).chain(of_differences(id, from, &others)).collect()
}

/// A finding for each difference. Those that one command mends share one.
pub fn of_differences(node: NodeId, from: Counterpart, differences: &[Difference]) -> Vec<Finding> {
    const ALONE: u8 = 5;
    let group = |difference: &Difference| match difference {
        Difference::MissingUser(_) => (0, Some(Copied::Users)),
        Difference::User(_) => (1, Some(Copied::Users)),
        Difference::Module(_) => (2, None),
        Difference::Library(_) => (3, Some(Copied::Functions)),
        Difference::SearchIndex(_) => (4, None),
        Difference::MasterLogin => (ALONE, Some(Copied::Masterauth)),
        Difference::Setting { .. } | Difference::NoHostname => (ALONE, None),
    };
    let mut differences = differences.to_vec();
    differences.sort_by_key(|difference| group(difference).0);
    let finding = |differences: &[Difference]| {
        let copy = differences.first().and_then(|first| group(first).1);
        let advice = copy.map_or(Advice::ByHand, |what| Advice::Copy { what, from: from.node(), to: node });
        Finding::warning(Fault::Differs { from, differences: differences.to_vec() }, [node], advice)
    };
    differences
        .chunk_by(|one, next| group(one) == group(next) && group(one).0 != ALONE)
        .map(finding)
        .collect()
}
