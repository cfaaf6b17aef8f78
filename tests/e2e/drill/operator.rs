//! Someone who runs `doctor`, runs each command that it prints, and says yes.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;
use testbed::{Cluster, Outcome};

use super::Breach;
use super::site::{PASSWORD, Site};
use crate::support::{suggested, trib};

/// Shorter than the defaults, to go with the short node timeout.
const TIMEOUTS: &str = "-t 2 --wait-timeout 30";

#[derive(Default)]
pub struct Operator {
    pub commands: u64,
    pub breaches: BTreeSet<Breach>,
}

pub fn run(site: &mut Site, arguments: &str) -> Outcome {
    let program = trib(&format!("{arguments} {TIMEOUTS}")).env("REDISCLI_AUTH", "operator");
    let outcome = program.endless_yes().run();
    site.note(format!("$ {arguments}: exit {:?}", outcome.code));
    outcome
}

impl Operator {
    /// Returns whether there was no serious finding.
    pub fn visit(&mut self, site: &mut Site) -> bool {
        let Some(entry) = site.entry() else { return false };
        let report: Value =
            serde_json::from_str(&run(site, &format!("doctor {entry} --user ops --json")).stdout).unwrap();
        let findings = report["result"]["findings"].as_array().cloned().unwrap_or_default();
        let mut commands: Vec<&str> = Vec::new();
        for finding in &findings {
            site.note(format!("    {} {}: {}", finding["severity"], finding["kind"], finding["message"]));
            let (_, command) = finding["command"].as_str().unwrap().split_once(' ').unwrap();
            let is_repeated = commands.contains(&command) && !command.contains("NEW_ADDR");
            commands.extend((!is_repeated && !command.starts_with("doctor")).then_some(command));
        }
        if findings.is_empty() && report["ok"] == false {
            site.note(format!("    {}", report["error"]));
        }
        commands.into_iter().for_each(|command| _ = self.obey(site, command));
        report["ok"] == true
    }

    /// Fills in what only the operator knows: the password, a new node, and where the nodes run.
    fn obey(&mut self, site: &mut Site, command: &str) -> bool {
        let mut command = command.replace("PASSWORD", PASSWORD);
        if command.contains("NEW_ADDR") {
            let node = site.new_node(site.setup.flavour.clone());
            command = command.replace("NEW_ADDR", &site.cluster[node].address());
        }
        let mut outcome = run(site, &command.replace("NODE_ADDRS", &site.cluster.addresses()));
        self.commands += 1;
        // doctor cannot know what the new node lacks. add-node says, with the commands that mend it.
        if command.starts_with("add-node") && outcome.stderr.contains("--allow unfit-") {
            let mends = outcome.stderr.lines().filter_map(|line| line.split_once("redis-trib "));
            mends.for_each(|(_, mend)| _ = self.obey(site, mend));
            outcome = run(site, &command);
        }
        if outcome.stderr.contains("To keep the writes of both") {
            return self.keep_both(site, &outcome);
        }
        // A limit of the promise: on Redis, the failover of a move's source can split a key.
        if site.has_interrupted_move && outcome.stderr.contains("or discard those on") {
            return self.obey(site, &suggested(&outcome, "or discard those on"));
        }
        let is_removed =
            |&node: &usize| command.starts_with("del-node") && command.contains(&Cluster::preset_id(node));
        site.removed.extend((0..site.first_nodes()).filter(is_removed));
        if outcome.stdout.contains("lost their nodes.conf") && outcome.code == Some(0) {
            let left_out = (0..site.first_nodes()).filter(|&node| {
                site.cluster[node].nodes().len() != 3 || site.cluster[node].master().is_some()
            });
            site.removed.extend(Vec::from_iter(left_out));
        }
        // rejoin does its part, and then names the node that the outside cause keeps from it.
        let says = |text| outcome.stdout.contains(text);
        let is_missing =
            (says("were not among them") || says("nodes are missing")) && !site.unusable.is_empty();
        let is_excused =
            command.starts_with("rejoin") && (is_missing || (site.is_split && says("does not get through")));
        if outcome.code != Some(0) && !is_excused {
            site.note(outcome.brief());
            self.breaches.insert(Breach::CommandFailed);
        }
        outcome.code == Some(0)
    }

    /// Takes the steps of a refusal for a master and a replica that both have writes.
    fn keep_both(&mut self, site: &mut Site, refusal: &Outcome) -> bool {
        let backups = TempDir::new().unwrap();
        let step = |marker| suggested(refusal, marker).replace("DIR", backups.path().to_str().unwrap());
        site.without_writers(|site| {
            // It exits 1 for the masters that it cannot reach.
            run(site, &step("1. Make"));
            ["2. Empty", "3. Promote", "4. Add"].into_iter().all(|marker| self.obey(site, &step(marker)))
        })
    }

    /// Visits until two in a row find nothing serious, and `check` passes.
    pub fn heal(&mut self, site: &mut Site, patience: Duration) -> bool {
        let (started, mut was_well) = (Instant::now(), false);
        while started.elapsed() < patience {
            let is_well = self.visit(site);
            let entry = site.entry().unwrap();
            if is_well
                && was_well
                && run(site, &format!("--cluster check {entry} --user ops")).code == Some(0)
            {
                return true;
            }
            was_well = is_well;
            std::thread::sleep(Duration::from_millis(500));
        }
        false
    }

    /// Moves slots of each first master to one node.
    pub fn reshard(&mut self, site: &mut Site) -> bool {
        let entry = site.entry().unwrap();
        let state: Value =
            serde_json::from_str(&run(site, &format!("info {entry} --user ops --json")).stdout).unwrap();
        let nodes = state["result"]["cluster"]["nodes"].as_array().unwrap();
        let target = nodes.iter().find(|node| node["up"] == true && node["slot_count"] != 0).unwrap();
        let slots = "0-99,6000-6099,12000-12099";
        self.obey(
            site,
            &format!("reshard {entry} --user ops --yes --slot-range {slots} --to {}", target["id"]),
        )
    }
}
