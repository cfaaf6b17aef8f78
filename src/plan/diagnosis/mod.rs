//! What `doctor` finds: trouble that `check` does not look for, each with its remedy.

mod redundancy;
mod resources;

use std::cmp::Reverse;
use std::collections::HashMap;

use crate::topology::{Health, Link, NodeId, Places, Snapshot, Vitals};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Warning,
    /// Keys or service are lost already, or will be with one more failure.
    Serious,
}

#[derive(Debug)]
pub struct Finding {
    /// Stable, for programs.
    pub kind: &'static str,
    pub severity: Severity,
    pub nodes: Vec<NodeId>,
    pub what: String,
    pub remedy: Remedy,
}

#[derive(Debug)]
pub struct Remedy {
    /// Leads up to the command.
    pub advice: &'static str,
    pub subcommand: &'static str,
    /// What follows the cluster's address.
    pub words: Vec<String>,
}

impl Remedy {
    fn new(advice: &'static str, subcommand: &'static str, words: &[&str]) -> Self {
        Self { advice, subcommand, words: words.iter().map(|&word| word.to_owned()).collect() }
    }
}

pub struct Examination {
    pub snapshot: Snapshot,
    pub places: Places,
    pub links: HashMap<NodeId, Link>,
    pub vitals: HashMap<NodeId, Vitals>,
    /// Whether the nodes asked us for a password.
    pub has_login: bool,
}

impl Examination {
    /// The serious ones first.
    pub fn findings(&self) -> Vec<Finding> {
        let mut findings = Vec::from_iter(self.failed_check());
        findings.extend(redundancy::findings(self));
        findings.extend(resources::findings(self));
        findings.sort_by_key(|finding| Reverse(finding.severity));
        findings
    }

    /// Slots of a master that is down have a finding of their own, with a better remedy than fix.
    fn failed_check(&self) -> Option<Finding> {
        let health = Health::of(&self.snapshot);
        let orphaned =
            |left, absent: &crate::topology::NodeEntry| &left - &self.snapshot.slots_left_with(absent.id);
        let uncovered = self.snapshot.absent.iter().fold(health.uncovered, orphaned);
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
            remedy: Remedy::new("Unless a move is under way, repair it", "fix", &[]),
        })
    }

    fn labels(&self, nodes: &[NodeId]) -> String {
        const NAMED: usize = 4;
        let named: Vec<String> = nodes.iter().take(NAMED).map(|&id| self.snapshot.label(id)).collect();
        let more =
            if nodes.len() > NAMED { format!(" and {} more", nodes.len() - NAMED) } else { String::new() };
        named.join(", ") + &more
    }
}
