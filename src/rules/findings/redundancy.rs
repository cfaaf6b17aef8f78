//! Findings about what the cluster would survive.

use std::collections::BTreeMap;

use super::{Fault, Finding};
use crate::plan::roles::failover::Mode;
use crate::plan::roles::spread::Spread;
use crate::plan::roles::{balance, spread};
use crate::rules::Advice;
use crate::rules::findings::differences::give_master_login;
use crate::topology::{
    Absent, Closeness, FullSyncs, LinkState, Member, NodeId, Place, Snapshot, State, Unlinked,
};

/// A host or a zone, by name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Domain {
    Host(String),
    Zone(String),
}

pub fn findings(snapshot: &Snapshot) -> Vec<Finding> {
    let spread = spread::of(snapshot);
    let mut findings =
        Vec::from_iter(snapshot.members.iter().filter_map(|member| replication(snapshot, member)));
    let may_be_alive = |absent: &&Absent| snapshot.state_of(absent) != State::Failed;
    for master in snapshot.owners().map(Member::id).filter(|&master| !snapshot.has_replica(master)) {
        if !snapshot.absent.iter().filter(may_be_alive).any(|absent| absent.entry.master == Some(master)) {
            findings.push(Finding::serious(
                Fault::NoReplica,
                [master],
                give_replica(snapshot, &spread, master),
            ));
        }
    }
    let balancing = Vec::from_iter(
        balance::of(snapshot, |it| snapshot.is_ready_to_take_over(it)).iter().map(|step| step.master),
    );
    // Where the other nodes are is part of what we could not read.
    if !snapshot.absent.iter().any(|absent| may_be_alive(&absent)) {
        findings.extend(failure_domains(snapshot, &spread, &balancing, |place| {
            Some(Domain::Host(place.host.clone()))
        }));
        findings.extend(failure_domains(snapshot, &spread, &balancing, |place| {
            place.zone.clone().map(Domain::Zone)
        }));
    }
    let is_said = findings.iter().any(|finding| matches!(finding.fault, Fault::MajorityInOnePlace { .. }));
    if !is_said && !balancing.is_empty() && snapshot.absent_holders().is_empty() {
        findings.push(Finding::warning(Fault::MastersUneven, balancing, Advice::SpreadMasters));
    }
    findings
}

fn give_replica(snapshot: &Snapshot, spread: &Spread, master: NodeId) -> Advice {
    let resyncs = || spread.steps.iter().chain(&spread.blocked);
    match resyncs().any(|step| step.to == master)
        && !resyncs().any(|step| snapshot.is_too_old_for(step.replica, step.to))
    {
        true => Advice::SpreadReplicas { may_leave_gap: !spread.blocked.is_empty() },
        false => Advice::AddReplica(Some(master)),
    }
}

/// The finding for a replica that may have keys which its master lacks.
pub fn only_copy(replica: &Member) -> Finding {
    let can_be_promoted = replica.ahead().is_some_and(Unlinked::can_replace_master);
    Finding::serious(
        Fault::OnlyCopy,
        [replica.id()],
        if can_be_promoted { Advice::Rejoin(Vec::new()) } else { Advice::ByHand },
    )
}

fn replication(snapshot: &Snapshot, replica: &Member) -> Option<Finding> {
    let (id, master) = (replica.id(), snapshot.master_of(replica)?);
    if let Some(head) = master.master() {
        return Some(Finding::serious(Fault::ReplicaOfReplica { head }, [id], Advice::ByHand));
    }
    if replica.ahead().is_some() {
        return Some(Finding { fault: Fault::AheadOfMaster, ..only_copy(replica) });
    }
    let (link, is_too_old) = (replica.link.ok()?, snapshot.is_too_old_for(id, master.id()));
    if let Some(begun) = sync_loop(snapshot, link.state, master).filter(|_| !is_too_old) {
        return Some(Finding::serious(Fault::SyncLoop { begun }, [id], Advice::ByHand));
    }
    let advice = match link.state {
        LinkState::Current => return None,
        // The cause has a finding of its own.
        LinkState::Down if replica.is_misdirected_with(link) => return None,
        LinkState::Down if snapshot.refuses_login(master.id(), id) => {
            give_master_login(snapshot, replica, master.id())
        }
        LinkState::Down if is_too_old => Advice::ByHand,
        LinkState::Down | LinkState::Behind { .. } => Advice::AddReplica(Some(master.id())),
        LinkState::Syncing => Advice::ByHand,
    };
    Some(Finding::warning(Fault::Link(link.state), [id], advice).serious_if(link.state == LinkState::Down))
}

/// How many full syncs a master has begun, if those of a replica keep starting over because it closes the link each time.
fn sync_loop(snapshot: &Snapshot, state: LinkState, master: &Member) -> Option<u64> {
    let FullSyncs { begun, begun_lately, buffer_overflows } = master.vitals().ok()?.full_syncs.ok()?;
    // Without a count of overflows, earlier syncs may as well have followed restarts.
    let goes_on = match buffer_overflows {
        Ok(overflows) => overflows >= 2 && (state == LinkState::Syncing || begun_lately > 0),
        Err(_) => begun_lately > 0,
    };
    let replicas = snapshot.replicas_of(master.id()).count() as u64;
    (goes_on && begun >= replicas + 2 && state != LinkState::Current).then_some(begun)
}

/// `balancing` are the masters that spreading the masters would replace.
fn failure_domains(
    snapshot: &Snapshot,
    spread: &Spread,
    balancing: &[NodeId],
    domain_of: fn(&Place) -> Option<Domain>,
) -> Vec<Finding> {
    let domain_of = |member: &Member| domain_of(snapshot.places.of(member.id()));
    let mut domains: BTreeMap<Domain, Vec<NodeId>> = BTreeMap::new();
    for (domain, member) in snapshot.members.iter().filter_map(|member| Some((domain_of(member)?, member))) {
        domains.entry(domain).or_default().extend(member.has_slots().then(|| member.id()));
    }
    if let Some((domain, masters)) = domains.first_key_value().filter(|_| domains.len() == 1) {
        // A cluster on one machine is mostly a trial, and its owner knows.
        return vec![Finding::warning(
            Fault::SinglePlace(domain.clone()),
            masters.clone(),
            Advice::AddReplica(None),
        )];
    }

    let owners = snapshot.owners().count() + snapshot.absent_holders().len();
    let mut findings = Vec::new();
    for (domain, masters) in &domains {
        for &master in masters.iter().filter(|&&master| snapshot.has_replica(master)) {
            let shares_host =
                |replica: &Member| snapshot.places.closeness(replica.id(), master) == Closeness::SameHost;
            let is_reported =
                matches!(domain, Domain::Zone(_)) && snapshot.replicas_of(master).all(shares_host);
            if !is_reported
                && snapshot.replicas_of(master).all(|replica| domain_of(replica).as_ref() == Some(domain))
            {
                let advice = give_replica(snapshot, spread, master);
                findings.push(Finding::serious(Fault::ShardInOnePlace(domain.clone()), [master], advice));
            }
        }
        if let Some(&first) = masters.first().filter(|_| masters.len() * 2 >= owners) {
            let has_room = |replica: &Member| {
                domain_of(replica).is_none_or(|other| (domains[&other].len() + 1) * 2 < owners)
            };
            let is_eligible = |replica: &Member| snapshot.is_ready_to_take_over(replica) && has_room(replica);
            let advice = match masters
                .iter()
                .find_map(|&master| snapshot.best_replica(master, is_eligible, masters))
            {
                _ if balancing.iter().any(|master| masters.contains(master)) => Advice::SpreadMasters,
                Some(successor) => Advice::Failover(successor.id(), Mode::Coordinated),
                None if owners < 3 => Advice::AddMaster,
                None => Advice::AddReplica(Some(first)),
            };
            findings.push(Finding::serious(
                Fault::MajorityInOnePlace { domain: domain.clone(), owners },
                masters.clone(),
                advice,
            ));
        }
    }
    findings
}
