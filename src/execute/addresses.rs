//! The step that corrects the addresses which the nodes hold for each other, and for themselves.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use crate::cluster::{Agreement, ClusterManager, Messenger, meet};
use crate::error::{Code, NodeError, Problem, Result};
use crate::net::Wait;
use crate::topology::settings::{VALIDITY_FACTOR, stands_before_first_sync};
use crate::topology::{Address, Member, NodeId, Snapshot, StaleEntry};

/// A node takes its own address from the first MEET that reaches it, if it ever does.
const OWN_ADDRESS_DELAY: Duration = Duration::from_secs(2);
/// A node pings some peer each second, so it is soon clear whether an address answers.
const FIRST_PINGS_DELAY: Duration = Duration::from_secs(10);
const PING_IS_LOST_AFTER: Duration = Duration::from_secs(3);

/// Where each member is.
type Whereabouts = HashMap<NodeId, Address>;

/// Has each member meet those that it lists at another address, and repoints the replicas.
/// Only members are met, at addresses where they have answered us or a peer.
///
/// Each shard comes first. Masters that meet tell each other whom they have missed, and so flag
/// live masters as failed, whose replicas then take over with whatever keys they have.
pub(super) fn update(cluster: &mut ClusterManager) -> Result<()> {
    let (mut places, before) = (places_as_reached(cluster)?, cluster.snapshot().clone());
    update_entries(cluster, &before, &mut places, |entry| {
        before.shard_of(entry.viewer) == before.shard_of(entry.subject)
    })?;
    repoint_replicas(cluster)?;
    if !cluster.snapshot().unconfirmed_entries(&before, &mut places).is_empty() {
        require_first_syncs(cluster)?;
    }
    update_entries(cluster, &before, &mut places, |_| true)?;
    // A replaced master and its replicas have only now heard of the successor, perhaps before they had its address.
    repoint_replicas(cluster)?;
    update_own_addresses(cluster, &places)?;
    // A node dials a new address at its next tick, and only then stops suspecting that peer.
    cluster.wait_for(cluster.timeouts().connect, |snapshot| !snapshot.is_split())?;
    if cluster.snapshot().overrated_master().is_some() { cluster.allow_for_gossip() } else { Ok(()) }
}

/// The members that are listed elsewhere than we reach them, and do not answer their peers there. Just after a
/// restart, an old address that swallows packets looks the same as a good one behind NAT, so this waits for pings.
pub fn silent_where_listed(cluster: &mut ClusterManager) -> Result<Vec<NodeId>> {
    let Ok(mut places) = places_as_reached(cluster) else { return Ok(Vec::new()) };
    let (before, mut pings, mut silent) = (cluster.snapshot().clone(), HashMap::new(), BTreeSet::new());
    cluster.wait_until(FIRST_PINGS_DELAY, |cluster, waited| {
        let now = cluster.snapshot();
        let entries = now.unconfirmed_entries(&before, &mut places);
        let is_ping_lost = |&entry: &StaleEntry| {
            let sent = now
                .member(entry.viewer)
                .and_then(|viewer| viewer.view.get(entry.subject))
                .map_or(0, |it| it.ping_sent);
            sent != 0 && waited > *pings.entry((entry, sent)).or_insert(waited) + PING_IS_LOST_AFTER
        };
        if entries.iter().any(is_ping_lost) {
            silent.extend(entries.iter().map(|entry| entry.subject));
        }
        Ok(entries.is_empty() || !silent.is_empty())
    })?;
    Ok(Vec::from_iter(silent))
}

/// Fails if a node is still listed at an old address. A node that announces an address makes its peers use
/// that one, whatever they were told.
pub fn require_working_addresses(cluster: &mut ClusterManager) -> Result<()> {
    let (timeouts, before) = (cluster.timeouts(), cluster.snapshot().clone());
    let (mut unproven, mut fault, mut last_right) = (announced_out_of_reach(cluster), None, Duration::ZERO);
    cluster.wait_until(timeouts.wait.max(timeouts.connect), |cluster, waited| {
        // A link shows as connected while it is being dialled, so only an answer proves such an address.
        let now = cluster.snapshot();
        unproven.retain(|&id| !now.members.iter().any(|peer| now.has_answered_since(&before, peer.id(), id)));
        fault = wrong_address(cluster);
        if fault.is_some() {
            return Ok(waited > last_right + timeouts.connect);
        }
        last_right = waited;
        let subject = unproven.first().map(|&id| cluster.snapshot().label(id));
        fault = subject.map(|subject| {
            (format!("Node {subject} answers no peer at the address that it announces."), subject)
        });
        Ok(fault.is_none())
    })?;
    fault.map_or(Ok(()), |(what, subject)| {
        let next = format!(
            "Correct the cluster-announce-ip and the announced ports of {subject}, then run this again."
        );
        Err(Problem::new(Code::TimedOut, what, next))
    })
}

/// The members that announce an IP at which we do not find them. Behind NAT, their peers still do.
fn announced_out_of_reach(cluster: &mut ClusterManager) -> Vec<NodeId> {
    let snapshot = cluster.snapshot().clone();
    let elsewhere = snapshot.insiders().filter(|_| snapshot.members.len() > 1).filter_map(|member| {
        let own = member.own().address.as_ref().filter(|own| own.host != member.address.host)?;
        cluster.node(member.id()).ok()?.announced_ip("cluster-announce-ip").map(|_| (member.id(), own))
    });
    let elsewhere = elsewhere.collect();
    cluster.not_found_at(elsewhere)
}

/// A sentence about a node that is listed or announced at an address that does not lead to it, and that node.
fn wrong_address(cluster: &mut ClusterManager) -> Option<(String, String)> {
    if let Some(stale) = cluster.snapshot().stale_entries().first() {
        let [viewer, subject] = [stale.viewer, stale.subject].map(|id| cluster.snapshot().label(id));
        return Some((
            format!("Node {viewer} still lists {subject} at an address that does not lead to it."),
            subject,
        ));
    }
    // Its peers' entries can all look right for a moment, between one attempt to connect and the next.
    cluster.misannounced().into_iter().find_map(|id| {
        let (ip, subject) =
            (cluster.node(id).ok()?.announced_ip("cluster-announce-ip")?, cluster.snapshot().label(id));
        Some((format!("Node {subject} announces {ip}, which does not lead to it."), subject))
    })
}

/// The replicas whose masters we have read.
fn led_replicas(cluster: &ClusterManager) -> HashSet<NodeId> {
    let is_led = |&(_, master): &(NodeId, NodeId)| cluster.member(master).is_ok_and(Member::is_master);
    cluster.snapshot().followers().filter(is_led).map(|(replica, _)| replica).collect()
}

/// A replica that learns its master's new address by gossip goes on dialling the old one.
fn repoint_replicas(cluster: &mut ClusterManager) -> Result<()> {
    let replicas = led_replicas(cluster);
    cluster.try_on(
        |member| replicas.contains(&member.id()),
        |node, replica| {
            if replica.is_misdirected_with(node.link(None)?) {
                node.replicate(replica.shard())
            } else {
                Ok(())
            }
        },
    )?;
    Ok(())
}

/// Waits for the replicas that could be elected although they have not synced since they started.
fn require_first_syncs(cluster: &mut ClusterManager) -> Result<()> {
    let (replicas, mut unsynced) = (led_replicas(cluster), None);
    Wait::up_to(cluster.timeouts().wait).until(|_| {
        let states = cluster.try_on(
            |member| replicas.contains(&member.id()) && !member.own().never_fails_over(),
            |node, _| {
                Ok(stands_before_first_sync(node.setting(VALIDITY_FACTOR)?) && !node.link(None)?.has_synced)
            },
        )?;
        unsynced = states.into_iter().find(|&(_, is_electable)| is_electable);
        Ok::<_, NodeError>(unsynced.is_none())
    })?;
    unsynced.map_or(Ok(()), |(replica, _)| {
        let what = format!(
            "Replica {} has yet to sync, and might take over with old keys.",
            cluster.snapshot().label(replica)
        );
        let next =
            "Run this again once it has synced, or set cluster-replica-no-failover yes on it meanwhile.";
        Err(Problem::new(Code::ReplicaNotReady, what, next))
    })
}

fn update_entries(
    cluster: &mut ClusterManager,
    before: &Snapshot,
    places: &mut Whereabouts,
    is_chosen: impl Fn(&StaleEntry) -> bool,
) -> Result<()> {
    let (mut messenger, mut stale) = (Messenger::default(), Vec::new());
    cluster.wait_until(cluster.timeouts().wait, |cluster, _| {
        stale = cluster.snapshot().unconfirmed_entries(before, places);
        stale.retain(&is_chosen);
        introduce(cluster, &mut messenger, &stale, places).map(|()| stale.is_empty())
    })?;
    stale.first().map_or(Ok(()), |first| {
        let what = format!("Node {} does not get through to {}.", cluster.snapshot().label(first.viewer), places[&first.subject]);
        let next = "The nodes must reach each other's bus ports at the addresses that you gave. \
                    Through a tunnel or NAT, give the nodes' own addresses, and add --map. Then run rejoin again.";
        Err(Problem::new(Code::TimedOut, what, next))
    })
}

/// Where each member of this cluster is now. Its own entry has its present port, but an old IP.
fn places_as_reached(cluster: &mut ClusterManager) -> Result<Whereabouts> {
    cluster.learn_bus_hosts();
    let announced = cluster.try_on(|_| true, |node, _| Ok(node.announced_ip("cluster-announce-ip")))?;
    let announced: HashMap<_, _> = announced.into_iter().collect();
    let place = |member: &Member| {
        let host = cluster.bus_host(member.id()).or(announced[&member.id()].clone());
        let host = host.map_or_else(|| cluster.by_ip(&member.address).map(|address| address.host), Ok)?;
        Ok((
            member.id(),
            Address { host, port: member.own().address.as_ref().unwrap_or(&member.address).port },
        ))
    };
    cluster.snapshot().insiders().map(place).collect()
}

/// Has each viewer MEET its subject.
fn introduce(
    cluster: &mut ClusterManager,
    messenger: &mut Messenger,
    pairs: &[StaleEntry],
    places: &Whereabouts,
) -> Result<()> {
    // To a node on another machine, a loopback address is some other server.
    let pairs =
        pairs.iter().filter(|it| !places[&it.subject].is_loopback() || places[&it.viewer].is_loopback());
    messenger.send(cluster, pairs.map(|it| (it.viewer, it.subject)), |cluster, id| {
        Ok(meet(&places[&id], cluster.member(id)?))
    })
}

/// A lone node that was pinged at an earlier address keeps that as its own, until a MEET reaches it.
pub(super) fn correct_own_addresses(cluster: &mut ClusterManager, joined: &[NodeId]) -> Result<()> {
    let snapshot = cluster.snapshot();
    if joined
        .iter()
        .filter_map(|&id| snapshot.member(id))
        .all(|member| snapshot.own_address_in_doubt(member).is_none())
    {
        return Ok(());
    }
    let places = places_as_reached(cluster)?;
    update_own_addresses(cluster, &places)?;
    cluster.settle(&Agreement::ROLES)
}

/// Has a peer meet each node that is wrong about its own address. Behind NAT a node never learns the
/// address that its peers use, so this does not insist.
fn update_own_addresses(cluster: &mut ClusterManager, places: &Whereabouts) -> Result<()> {
    let wrong = |snapshot: &Snapshot| -> Vec<StaleEntry> {
        let doubtful = snapshot.insiders().filter(|member| snapshot.own_address_in_doubt(member).is_some());
        let with_viewer = |subject: &Member| {
            let viewer = snapshot.insiders().find(|viewer| viewer.id() != subject.id())?;
            Some(StaleEntry { viewer: viewer.id(), subject: subject.id() })
        };
        let is_placed =
            |pair: &StaleEntry| [pair.viewer, pair.subject].iter().all(|id| places.contains_key(id));
        doubtful.filter_map(with_viewer).filter(is_placed).collect()
    };
    let mut places = places.clone();
    for member in cluster.snapshot().insiders() {
        let address = cluster.by_ip(&cluster.endpoint(member.id())?)?;
        places.entry(member.id()).and_modify(|place| *place = address);
    }
    introduce(cluster, &mut Messenger::default(), &wrong(cluster.snapshot()), &places)?;
    cluster.wait_for(OWN_ADDRESS_DELAY, |snapshot| wrong(snapshot).is_empty()).map(drop)
}
