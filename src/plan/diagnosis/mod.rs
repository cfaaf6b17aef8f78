//! What `doctor` finds: trouble that `check` does not look for, each with its remedy.

pub mod differences;
mod lost;
mod other_run;
mod redundancy;
mod resources;
mod service;
mod shards;
pub mod stopping;
mod unread;

pub use other_run::OtherRun;

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::error::Suggestion;
use crate::plan::roles::failover::{Mode, Planner};
use crate::topology::{
    Health, Link, LinkState, Member, NodeId, OldKeys, Places, Snapshot, Twins, Unlinked, Vitals, Writes,
};

/// Every kind of finding, for `--ignore`.
pub const KINDS: [&str; 47] = [
    "duplicate-node-id",
    "run-in-progress",
    "no-majority",
    "master-down",
    "failed-node",
    "login-refused",
    "node-loading",
    "node-busy",
    "cut-off",
    "out-of-reach",
    "forgotten-node",
    "wrong-address",
    "check-fails",
    "cluster-down",
    "writes-refused",
    "no-persistence",
    "not-checked",
    "no-replica",
    "replication-broken",
    "replica-lagging",
    "replica-syncing",
    "replica-sync-loop",
    "replica-of-replica",
    "failover-disabled",
    "older-replica",
    "replica-diverged",
    "replica-cannot-save",
    "replica-too-small",
    "master-login-missing",
    "users-missing",
    "users-differ",
    "settings-differ",
    "modules-differ",
    "indexes-differ",
    "single-place",
    "shard-in-one-place",
    "majority-in-one-place",
    "masters-uneven",
    "stray-keys",
    "memory-near-limit",
    "key-skew",
    "memory-skew",
    "fragmented-slots",
    "version-drift",
    "timeout-drift",
    "timeout-raised",
    "function-drift",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    Warning,
    /// Clients are not served now, or a failover cannot work.
    Serious,
}

#[derive(Debug, Clone)]
pub struct Finding {
    /// Its name, which programs rely on.
    pub kind: &'static str,
    pub severity: Severity,
    pub nodes: Vec<NodeId>,
    pub what: String,
    pub remedy: Suggestion,
}

impl Finding {
    fn serious(kind: &'static str, nodes: Vec<NodeId>, what: String, remedy: Suggestion) -> Self {
        Self { kind, severity: Severity::Serious, nodes, what, remedy }
    }

    fn warning(kind: &'static str, nodes: Vec<NodeId>, what: String, remedy: Suggestion) -> Self {
        Self { kind, severity: Severity::Warning, nodes, what, remedy }
    }

    fn serious_if(self, is_serious: bool) -> Self {
        Self { severity: if is_serious { Severity::Serious } else { Severity::Warning }, ..self }
    }
}

pub fn duplicate_id(Twins { id, addresses: [one, other] }: &Twins) -> Finding {
    let what = format!(
        "{one} and {other} are two servers with one ID, {id}. Clients are sent to either, and miss the keys of the other."
    );
    let next = "One has a copy of the other's nodes.conf, as on a cloned machine. Stop the copy. Clients may have written to it, so keep its data files";
    Finding::serious("duplicate-node-id", vec![*id], what, Suggestion::look_again(next))
}

fn moves_slots(remedy: &Suggestion) -> bool {
    remedy.subcommand == "rebalance" || remedy.words.iter().any(|word| word == "--rebalance")
}

#[derive(Clone, Default)]
pub struct Examination {
    pub snapshot: Snapshot,
    pub places: Places,
    pub links: HashMap<NodeId, Link>,
    /// Replicas without a link that may have keys which their live masters have lost.
    pub ahead: HashMap<NodeId, Unlinked>,
    /// Whether we could not tell that the replicas of missing masters hold those masters' keys.
    pub are_orphans_in_doubt: bool,
    /// Of the members that told them.
    pub vitals: HashMap<NodeId, Vitals>,
    /// Members that give clients an address at which they do not answer.
    pub misannounced: Vec<NodeId>,
    /// Replicas that dial their master at an old address.
    pub misdirected: Vec<NodeId>,
    /// Whether the nodes that we miss may be alive at new addresses.
    pub may_have_moved: bool,
    pub twins: Vec<Twins>,
    /// For the masters that were asked, and have any.
    pub old_keys: HashMap<NodeId, OldKeys>,
    /// How many full syncs each master had begun a while before its vitals were read.
    pub earlier_full_syncs: HashMap<NodeId, u64>,
    /// The differences between nodes that are meant, by [`crate::topology::Difference::name`].
    pub meant_changes: Vec<String>,
    pub other_run: Option<OtherRun>,
}

impl Examination {
    /// One that holds the snapshot alone.
    pub fn of(snapshot: &Snapshot) -> Self {
        Self { snapshot: snapshot.clone(), ..Self::default() }
    }

    /// The serious ones first, and among those the ones that others wait for.
    pub fn findings(&self) -> Vec<Finding> {
        if let Some(finding) = unread::removed_entry(self) {
            return vec![finding];
        }
        let mut findings = unread::findings(self);
        let wrong_addresses = service::wrong_addresses(self);
        // Nodes that meet again may hold elections.
        let awaits_rejoin = |remedy: &Suggestion| {
            wrong_addresses.as_ref().is_some_and(|finding| finding.severity == Severity::Serious)
                && !["doctor", "call", "copy-config"].contains(&remedy.subcommand)
        };
        let mut others = Vec::from_iter(self.failed_check());
        others.extend(service::findings(self));
        others.extend(redundancy::findings(self));
        others.extend(shards::findings(self));
        others.extend(differences::findings(self));
        others.extend(resources::findings(self));
        // To its source too, MIGRATE is a write.
        let refuses_writes = others.iter().any(|finding| finding.kind == "writes-refused");
        for finding in &mut others {
            if self.must_wait(&finding.remedy) {
                finding.remedy = Suggestion::look_again("First deal with the nodes that are missing");
            } else if awaits_rejoin(&finding.remedy) {
                finding.remedy = Suggestion::look_again("First correct the addresses");
            } else if refuses_writes && moves_slots(&finding.remedy) {
                finding.remedy = Suggestion::look_again("First make every master take writes");
            }
        }
        findings.extend(wrong_addresses.into_iter().chain(others));
        other_run::allow_for(self, &mut findings);
        findings.splice(..0, self.twins.iter().map(duplicate_id));
        findings.sort_by_key(|finding| Reverse(finding.severity));
        findings
    }

    /// What stands against promoting `replica` while its master is well.
    pub fn objections_to(&self, replica: NodeId) -> Vec<Finding> {
        self.snapshot.member(replica).map(|replica| shards::objections(self, replica)).unwrap_or_default()
    }

    pub fn unfit_replicas(&self) -> HashSet<NodeId> {
        let replicas = self.snapshot.followers().map(|(replica, _)| replica);
        replicas.filter(|&replica| !self.objections_to(replica).is_empty()).collect()
    }

    /// A planner of failovers in which the master takes part. `unfit` are the [`Self::unfit_replicas`].
    pub fn failover_planner<'a>(&'a self, unfit: &'a HashSet<NodeId>) -> Planner<'a> {
        let Self { snapshot, links, places, .. } = self;
        Planner { snapshot, links, places, allowed: Mode::Coordinated, may_be_unread: false, unfit }
    }

    /// Why a replica is not to take over from its live master now, as a sentence. `None` if it can.
    pub fn obstacle_to_promotion(&self, replica: NodeId, may_be_unfit: bool) -> Option<String> {
        if self.links.get(&replica).is_none_or(|link| link.state != LinkState::Current) {
            return Some(format!("Replica {} is not in sync.", self.snapshot.label(replica)));
        }
        self.objections_to(replica).into_iter().next().filter(|_| !may_be_unfit).map(|finding| finding.what)
    }

    /// What [`Self::objections_to`] could not find out, besides what the comparison of the two nodes could not.
    pub fn doubts_about(&self, replica: NodeId, master: NodeId) -> Vec<&'static str> {
        let Some((own, theirs)) = self.vitals.get(&replica).zip(self.vitals.get(&master)) else {
            return Vec::new();
        };
        let doubts = [
            (own.writes == Writes::Unknown, "whether the replica can save (CONFIG GET)"),
            (own.admits(theirs).is_none(), "the master's masterauth (CONFIG GET, ACL LIST)"),
            (theirs.hides_jobs, "the master's atomic migrations (CLUSTER MIGRATION, GETSLOTMIGRATIONS)"),
            (own.format.reads(&theirs.format).is_none(), "the replica's RDB version (FUNCTION DUMP)"),
        ];
        doubts.into_iter().filter(|&(is_in_doubt, _)| is_in_doubt).map(|(_, what)| what).collect()
    }

    /// Whether a command would be refused, or do half of its job, while nodes are missing.
    fn must_wait(&self, remedy: &Suggestion) -> bool {
        let snapshot = &self.snapshot;
        let is_whole = snapshot.absent_holders().is_empty()
            && snapshot.lost_by_peers().next().is_none()
            && snapshot.absent_alive().all(|absent| !absent.entry.is_master());
        match remedy.subcommand {
            "doctor" | "call" | "copy-config" => false,
            "set-timeout" => !snapshot.absent.is_empty(),
            "del-node" => !is_whole || snapshot.absent_alive().next().is_some(),
            _ => !is_whole,
        }
    }

    fn members_with_vitals(&self) -> impl Iterator<Item = (&Member, &Vitals)> {
        self.snapshot.members.iter().filter_map(|member| Some((member, self.vitals.get(&member.id())?)))
    }

    /// The finding for a cluster that fails its check. Slots of a master that was not read have a finding of
    /// their own, with a better remedy than fix.
    fn failed_check(&self) -> Option<Finding> {
        let health = Health::of(&self.snapshot);
        let uncovered = self
            .snapshot
            .absent
            .iter()
            .fold(health.uncovered, |left, absent| &left - &self.snapshot.slots_left_with(absent.id()));
        let faults = [
            (!health.nodes_agree).then(|| "the nodes disagree about who owns slots".to_owned()),
            (!health.open.is_empty()).then(|| format!("{} slot(s) are open", health.open.len())),
            (!uncovered.is_empty()).then(|| format!("{} slot(s) have no owner", uncovered.len())),
            (!health.jobs.is_empty()).then(|| "an atomic migration has not ended".to_owned()),
        ];
        let faults: Vec<String> = faults.into_iter().flatten().collect();
        (!faults.is_empty()).then(|| Finding {
            kind: "check-fails",
            severity: Severity::Serious,
            nodes: Vec::new(),
            what: format!("The cluster fails its check: {}.", faults.join(", and ")),
            remedy: Suggestion::new("Unless a move is under way, repair it", "fix", &[]),
        })
    }

    /// The nodes' addresses, as `--only` takes them.
    fn address_list(&self, nodes: &[NodeId]) -> String {
        self.sorted_labels(nodes).join(",")
    }

    /// The nodes' addresses, sorted. A server lists its peers in any order, and two runs should read alike.
    fn sorted_labels(&self, nodes: &[NodeId]) -> Vec<String> {
        let mut labels: Vec<String> = nodes.iter().map(|&id| self.snapshot.label(id)).collect();
        labels.sort_unstable();
        labels
    }

    fn labels(&self, nodes: &[NodeId]) -> String {
        const NAMED: usize = 4;
        let mut named = self.sorted_labels(nodes);
        named.truncate(NAMED);
        let more =
            if nodes.len() > NAMED { format!(" and {} more", nodes.len() - NAMED) } else { String::new() };
        named.join(", ") + &more
    }
}
