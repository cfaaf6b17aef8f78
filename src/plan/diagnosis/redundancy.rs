//! Findings about what the cluster would survive.

use std::collections::BTreeMap;

use super::shards::give_master_login;
use super::{Examination, Finding, Severity};
use crate::error::Suggestion;
use crate::plan::advice;
use crate::plan::roles::balance;
use crate::plan::roles::failover::Promotion;
use crate::plan::roles::spread::{self, Resync, Spread};
use crate::topology::{FullSyncs, LinkState, Member, NodeId, Place, State};

pub fn findings(case: &Examination) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let owners: Vec<NodeId> = snapshot.owners().map(Member::id).collect();
    let spread = spread::of(snapshot, &case.links, &case.places);
    let mut findings: Vec<Finding> =
        snapshot.members.iter().filter_map(|member| replication(case, member)).collect();
    let bare = owners.iter().filter(|&&master| {
        snapshot.replicas_of(master).next().is_none() && !may_have_unread_replica(case, master)
    });
    findings.extend(bare.map(|&master| Finding {
        kind: "no-replica",
        severity: Severity::Serious,
        nodes: vec![master],
        what: format!("Master {} has no replica.", snapshot.label(master)),
        remedy: give_replica(case, &spread, master),
    }));
    let balancing = balance::of(snapshot, &case.places, |id| case.obstacle_to_promotion(id, false).is_none());
    findings.extend(failure_domains(case, &spread, &balancing, "host", |place| Some(&place.host)));
    findings.extend(failure_domains(case, &spread, &balancing, "zone", |place| place.zone.as_ref()));
    // The serious finding says it already.
    if !findings.iter().any(|finding| finding.kind == "majority-in-one-place") {
        findings.extend(uneven_masters(case, &balancing));
    }
    findings
}

fn spread_masters() -> Suggestion {
    Suggestion::new("Spread the masters", "failover", &["--balance"])
}

fn uneven_masters(case: &Examination, balancing: &[Promotion]) -> Option<Finding> {
    (!balancing.is_empty() && case.snapshot.absent_holders().is_empty()).then(|| {
        let what = format!(
            "The masters are spread unevenly over the hosts or zones. {} failover(s) would even that out.",
            balancing.len()
        );
        let masters = balancing.iter().map(|step| step.master).collect();
        Finding::warning("masters-uneven", masters, what, spread_masters())
    })
}

fn may_have_unread_replica(case: &Examination, master: NodeId) -> bool {
    let snapshot = &case.snapshot;
    snapshot
        .absent
        .iter()
        .any(|absent| absent.entry.master == Some(master) && snapshot.state_of(absent) != State::Failed)
}

fn add_replica(case: &Examination, advice: &'static str, master: NodeId) -> Suggestion {
    Suggestion::new(advice, "add-node", &["--slave", "--master-id", &case.snapshot.label(master)])
}

fn give_replica(case: &Examination, spread: &Spread, master: NodeId) -> Suggestion {
    let cannot_follow = |step: &Resync| {
        let both = case.vitals.get(&step.replica).zip(case.vitals.get(&step.to));
        both.is_some_and(|(replica, master)| replica.format.cannot_follow(&master.format))
    };
    if spread.steps.iter().chain(&spread.blocked).any(cannot_follow) {
        add_replica(case, "Start a node elsewhere and add it", master)
    } else if spread.blocked.is_empty() && spread.steps.iter().any(|step| step.to == master) {
        Suggestion::new("Move a replica over", "spread-replicas", &[])
    } else if spread.steps.iter().chain(&spread.blocked).any(|step| step.to == master) {
        Suggestion::new(
            "Swap replicas, which leaves a master without one during each resync",
            "spread-replicas",
            &["--allow", "replica-gap"],
        )
    } else {
        add_replica(case, "Start a node elsewhere and add it", master)
    }
}

fn replication(case: &Examination, replica: &Member) -> Option<Finding> {
    let master = case.snapshot.member(replica.own().master?)?;
    let (node, of) = (&replica.address, &master.address);
    if let Some(head) = master.own().master {
        let what =
            format!("Replica {node} follows {of}, which is itself a replica, so it could never take over.");
        let remedy = Suggestion::call_on(
            "Have it follow their master",
            &node.to_string(),
            &["cluster", "replicate", head.as_str()],
        );
        return Some(Finding::serious("replica-of-replica", vec![replica.id()], what, remedy));
    }
    if let Some(finding) = case.only_copy(replica) {
        return Some(Finding { kind: "replication-broken", ..finding });
    }
    if let Some(finding) = sync_loop(case, replica, master) {
        return Some(finding);
    }
    let (kind, severity, what, remedy) = match case.links.get(&replica.id())?.state {
        // The cause has a finding of its own.
        LinkState::Down if case.misdirected.contains(&replica.id()) => return None,
        LinkState::Current => return None,
        LinkState::Behind { bytes } => (
            "replica-lagging",
            Severity::Warning,
            format!("Replica {node} is {bytes} bytes behind {of}."),
            add_replica(case, "If that lasts, replace it with a node that keeps up", master.id()),
        ),
        LinkState::Syncing => (
            "replica-syncing",
            Severity::Warning,
            format!("Replica {node} is still in a full sync from {of}."),
            Suggestion::new("Give it time, then look again", "doctor", &[]),
        ),
        LinkState::Down => (
            "replication-broken",
            Severity::Serious,
            format!("Replica {node} has no link to its master {of}."),
            repair_link(case, replica, master),
        ),
    };
    Some(Finding { kind, severity, nodes: vec![replica.id()], what, remedy })
}

/// The finding for a replica whose full syncs keep starting over, because its master closes the link each time.
fn sync_loop(case: &Examination, replica: &Member, master: &Member) -> Option<Finding> {
    const LIMIT: &str = "client-output-buffer-limit";
    const LEAST_BYTES: u64 = 256 << 20;
    let (own, theirs, state) = (
        case.vitals.get(&replica.id())?,
        case.vitals.get(&master.id())?,
        case.links.get(&replica.id())?.state,
    );
    let FullSyncs { begun, buffer_overflows } = theirs.full_syncs;
    let replicas = case.snapshot.replicas_of(master.id()).count() as u64;
    let while_we_looked =
        case.earlier_full_syncs.get(&master.id()).map_or(0, |&before| begun.saturating_sub(before));
    // Without a count of overflows, earlier syncs may as well have followed restarts.
    let is_looping = match buffer_overflows {
        Some(overflows) => {
            overflows >= 2 && begun >= replicas + 2 && (state == LinkState::Syncing || while_we_looked > 0)
        }
        None => begun >= replicas + 2 && while_we_looked > 0,
    };
    if !is_looping || state == LinkState::Current || own.format.cannot_follow(&theirs.format) {
        return None;
    }
    let limits = theirs.settings.as_ref().and_then(|settings| settings.get(LIMIT)).unwrap_or_default();
    let limits = Vec::from_iter(
        limits.split(' ').skip_while(|word| !["slave", "replica"].contains(word)).skip(1).take(3),
    );
    let raised = limits
        .first()
        .and_then(|hard| hard.parse().ok())
        .unwrap_or(LEAST_BYTES)
        .saturating_mul(4)
        .max(LEAST_BYTES);
    let what = format!(
        "Replica {} is in a loop of full syncs: its master {} has begun {begun}. The likely cause is that the writes during a sync overflow the master's {LIMIT} for replicas{}.",
        replica.address,
        master.address,
        if limits.is_empty() { String::new() } else { format!(", which is '{}'", limits.join(" ")) }
    );
    let words = ["config", "set", LIMIT, &format!("slave {raised} {raised} 60")];
    let advice = "The master's log confirms that. If its host has the memory, raise the limit";
    Some(Finding::serious(
        "replica-sync-loop",
        vec![replica.id()],
        what,
        Suggestion::call_on(advice, &master.address.to_string(), &words),
    ))
}

fn repair_link(case: &Examination, replica: &Member, master: &Member) -> Suggestion {
    match case.vitals.get(&replica.id()).zip(case.vitals.get(&master.id())) {
        Some((own, theirs)) if theirs.admits(own) == Some(false) => {
            let remedy = give_master_login(case, replica, theirs);
            Suggestion {
                advice: format!(
                    "Its master does not accept its masterauth, if it has one. {}",
                    remedy.advice
                ),
                ..remedy
            }
        }
        Some((own, theirs)) if own.format.cannot_follow(&theirs.format) => Suggestion::look_again(&format!(
            "It cannot read its master's keys. {}",
            advice::for_older_reader(&own.format, &theirs.format)
        )),
        _ => add_replica(case, "Its log has the cause. If that cannot be fixed, replace it", master.id()),
    }
}

fn failure_domains(
    case: &Examination,
    spread: &Spread,
    balancing: &[Promotion],
    noun: &str,
    domain_of: fn(&Place) -> Option<&String>,
) -> Vec<Finding> {
    let snapshot = &case.snapshot;
    let domain = |member: &Member| domain_of(case.places.of(member.id()));
    let mut domains: BTreeMap<&String, Vec<NodeId>> = BTreeMap::new();
    for member in &snapshot.members {
        let masters = domain(member).map(|name| domains.entry(name).or_default());
        masters
            .filter(|_| !member.slots().is_empty())
            .into_iter()
            .for_each(|masters| masters.push(member.id()));
    }
    // Where the other nodes are is part of what we could not read.
    if snapshot.absent.iter().any(|absent| snapshot.state_of(absent) != State::Failed) {
        return Vec::new();
    }
    if let Some((name, masters)) = domains.first_key_value().filter(|_| domains.len() == 1) {
        // A cluster on one machine is mostly a trial, and its owner knows.
        let remedy = Suggestion::new("Start replicas elsewhere and add each", "add-node", &["--slave"]);
        let what = format!("All masters share {noun} {name}, and no other {noun} is known.");
        return vec![Finding {
            kind: "single-place",
            severity: Severity::Warning,
            nodes: masters.clone(),
            what,
            remedy,
        }];
    }
    let owners = snapshot.owners().count() + snapshot.absent_holders().len();
    let mut findings = Vec::new();
    for (&name, masters) in &domains {
        let is_inside = |member: &Member| domain(member) == Some(name);
        for &master in masters {
            let replicas: Vec<&Member> = snapshot.replicas_of(master).collect();
            let shares_host =
                |replica: &&Member| case.places.of(replica.id()).host == case.places.of(master).host;
            let is_reported = noun == "zone" && replicas.iter().all(shares_host);
            if !replicas.is_empty() && !is_reported && replicas.into_iter().all(is_inside) {
                findings.push(Finding {
                    kind: "shard-in-one-place",
                    severity: Severity::Serious,
                    nodes: vec![master],
                    what: format!(
                        "Losing {noun} {name} takes master {} and all of its replicas.",
                        snapshot.label(master)
                    ),
                    remedy: give_replica(case, spread, master),
                });
            }
        }
        if !masters.is_empty() && masters.len() * 2 >= owners {
            let has_room = |replica: &&Member| {
                domain(replica).is_none_or(|other| (domains[other].len() + 1) * 2 < owners)
            };
            let is_ready = |replica: &&Member| case.obstacle_to_promotion(replica.id(), false).is_none();
            let is_balanced_away = balancing.iter().any(|step| masters.contains(&step.master));
            let successor = masters
                .iter()
                .flat_map(|&master| snapshot.replicas_of(master))
                .filter(is_ready)
                .find(has_room);
            findings.push(Finding {
                kind: "majority-in-one-place",
                severity: Severity::Serious,
                nodes: masters.clone(),
                what: format!(
                    "Losing {noun} {name} takes {} of {owners} masters, so no replica could be elected.",
                    masters.len()
                ),
                remedy: match successor {
                    _ if is_balanced_away => spread_masters(),
                    Some(successor) => {
                        Suggestion::new("Move a master away", "failover", &[&successor.address.to_string()])
                    }
                    None if owners < 3 => Suggestion::new(
                        "Start a master in a third place, and give it a share",
                        "add-node",
                        &["--rebalance"],
                    ),
                    None => {
                        add_replica(case, "Add a replica in a third place, and fail over to it", masters[0])
                    }
                },
            });
        }
    }
    findings
}
