//! Reads all that decisions need into a snapshot. Each stage asks its nodes at once, so the number of round trips does
//! not grow with the cluster.

use std::collections::HashMap;

use super::ClusterManager;
use super::links::read_links;
use crate::error::{NodeError, Result, unless_unknown};
use crate::net::Retry;
use crate::node::{ClusterNode, Info};
use crate::topology::{
    Counted, Fact, LinkState, Look, Member, NodeId, OldKeys, Origin, Scope, SlotKeys, SlotSet, Snapshot,
    Unknown, Unlinked, Vitals, known, total,
};

impl ClusterManager {
    /// The latest views, with the facts that `look` asks for. A node that goes meanwhile becomes absent.
    pub fn examine(&mut self, look: &Look) -> Result<Snapshot> {
        let mut retry = Retry::up_to(self.timeouts().connect * 2);
        loop {
            match read_facts(self, look) {
                Err(problem) if problem.transient_cause().is_some_and(|cause| retry.after(cause)) => {
                    self.refresh()?
                }
                outcome => return outcome,
            }
        }
    }
}

/// Gives each member what was read of it.
fn note<T>(
    snapshot: &mut Snapshot,
    facts: impl IntoIterator<Item = (NodeId, T)>,
    note: impl Fn(&mut Member, T),
) {
    let mut facts = HashMap::<_, _>::from_iter(facts);
    for member in &mut snapshot.members {
        facts.remove(&member.id()).into_iter().for_each(|fact| note(member, fact));
    }
}

fn read_facts(cluster: &mut ClusterManager, look: &Look) -> Result<Snapshot> {
    let links = read_links(cluster, look)?;
    let mut snapshot = Snapshot { twins: cluster.find_twins(), ..cluster.snapshot().clone() };
    note(&mut snapshot, links, |member, link| member.link = link);
    let in_question = snapshot.slots_in_question();
    let members = HashMap::<_, _>::from_iter(snapshot.members.iter().map(|member| (member.id(), member)));
    let facts = cluster.try_on(
        |_| true,
        |node, member| read_member(node, members[&member.id()], &snapshot, &in_question, look),
    )?;
    note(&mut snapshot, facts, |member, facts| {
        Facts {
            run_id: member.run_id,
            vitals: member.vitals,
            counted: member.counted,
            hidden_keys: member.hidden_keys,
        } = facts
    });
    if look.scope != Scope::Keys {
        read_unlinked(cluster, &mut snapshot)?;
        read_old_keys(cluster, &mut snapshot)?;
    }
    if let Some(zones) = &look.zones {
        snapshot.places = cluster.places(zones)?;
    }
    if look.tries_addresses {
        let misannounced = cluster.misannounced();
        snapshot
            .members
            .iter_mut()
            .for_each(|member| member.is_misannounced = Ok(misannounced.contains(&member.id())));
    }
    Ok(snapshot)
}

struct Facts {
    run_id: Fact<String>,
    vitals: Fact<Box<Vitals>>,
    counted: Fact<Counted>,
    hidden_keys: Fact<u64>,
}

fn read_member(
    node: &mut ClusterNode,
    member: &Member,
    snapshot: &Snapshot,
    in_question: &SlotSet,
    look: &Look,
) -> Result<Facts, NodeError> {
    node.notice_hang_up();
    let run_id = unless_unknown(node.identity(), "INFO")?.and_then(|server| server.fact("run_id"));
    let mut facts = Facts {
        run_id,
        vitals: Err(Unknown::NotAsked),
        counted: Err(Unknown::NotAsked),
        hidden_keys: Err(Unknown::NotAsked),
    };
    let is_within = snapshot.is_within(&look.scope, member);
    if is_within {
        facts.vitals = unless_unknown(node.vitals(), "INFO")?.map(Box::new);
    }
    if is_within || (look.scope == Scope::Keys && member.is_master()) {
        let slots = snapshot.slots_to_count(member, in_question, look);
        let keys = match () {
            () if slots.is_empty() => Ok(SlotKeys::new()),
            () if look.may_mark && member.is_master() => node.count_hidden_keys(member.own(), &slots),
            () => node.count_keys(&slots),
        };
        facts.counted = unless_unknown(keys, "CLUSTER COUNTKEYSINSLOT")?.map(|keys| Counted { slots, keys });
    }
    if member.is_master() && look.stray_slots == SlotSet::all() {
        let commands = "CLUSTER SLOT-STATS";
        facts.hidden_keys = unless_unknown(node.hidden_keys(member), commands)?
            .and_then(|keys| keys.ok_or(Unknown::Denied(commands)));
    }
    Ok(facts)
}

/// Reads where the keys of each replica without a link came from, and those of its live master.
fn read_unlinked(cluster: &mut ClusterManager, snapshot: &mut Snapshot) -> Result<()> {
    let is_chosen = |it: &&Member| it.is_offline() && snapshot.master_of(it).is_some_and(Member::has_slots);
    let replicas =
        HashMap::<_, _>::from_iter(snapshot.members.iter().filter(is_chosen).map(|it| (it.id(), it)));
    let of_replicas = cluster.try_on(
        |it| replicas.contains_key(&it.id()),
        |node, _| {
            unless_unknown(node.origin().and_then(|origin| Ok((origin, node.info("replication")?))), "INFO")
        },
    )?;
    // The masters are read last. What each has then includes all that its replicas got from it.
    let of_masters = cluster.try_on(
        |it| replicas.values().any(|replica| replica.master() == Some(it.id())),
        |node, _| unless_unknown(node.origin().and_then(|origin| Ok((origin, node.key_total()?))), "INFO"),
    )?;
    let of_masters = HashMap::<_, _>::from_iter(of_masters);
    let pair = |member: &Member, read: Fact<(Origin, Info)>| {
        let ((replica, replication), link) = (read?, member.link?);
        let (master, master_keys) = of_masters[&member.shard()].clone()?;
        let is_down = link.has_synced && link.state == LinkState::Down;
        let keys =
            member.keys_in(&snapshot.slots_of(member.shard())).map(|keys| total(&keys)).or(member.keys())?;
        let down_seconds = replication.get("master_link_down_since_seconds").filter(|_| is_down);
        Ok(Box::new(Unlinked { replica, keys, down_seconds, master, master_keys }))
    };
    let pairs = Vec::from_iter(of_replicas.into_iter().map(|(id, read)| (id, pair(replicas[&id], read))));
    note(snapshot, pairs, |member, pair| member.unlinked = pair);
    Ok(())
}

fn read_old_keys(cluster: &mut ClusterManager, snapshot: &mut Snapshot) -> Result<()> {
    let foreign = |it: &Member| known(&it.counted).map(|_| &it.occupied_slots() - it.slots());
    let foreign = HashMap::<_, _>::from_iter(snapshot.masters().map(|it| (it.id(), foreign(it))));
    let samples = cluster.try_on(
        |it| foreign.get(&it.id()).is_some_and(|slots| slots.as_ref().is_ok_and(|slots| !slots.is_empty())),
        |node, it| {
            unless_unknown(
                node.sample_loaded_keys(&foreign[&it.id()].clone().unwrap_or_default()),
                "CLUSTER GETKEYSINSLOT",
            )
        },
    )?;
    note(snapshot, foreign, |member, slots| member.old_keys = slots.map(|_| None));
    for (holder, sample) in samples {
        let old_keys = match sample {
            Ok(Some((counts, keys))) => {
                let overlap = cluster.overlap_with(&keys)?;
                Ok(Some(OldKeys { count: total(&counts), slots: counts.into_keys().collect(), overlap }))
            }
            other => other.map(|_| None),
        };
        note(snapshot, [(holder, old_keys)], |member, old_keys| member.old_keys = old_keys);
    }
    Ok(())
}
