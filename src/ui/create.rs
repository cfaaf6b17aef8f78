//! The lines of `create`.

use serde_json::json;

use super::{Reported, Ui, json};
use crate::cli::Dialect;
use crate::plan::roles::layout::{Layout, Separation};
use crate::topology::Member;

impl Ui {
    pub fn creating(&mut self) {
        if self.is_trib() {
            self.say(">>> Creating cluster");
        }
    }

    pub fn too_few_masters(&mut self, members: &[Member], replicas: usize) -> anyhow::Error {
        let nodes = members.len();
        self.say("*** ERROR: Invalid configuration for cluster creation.");
        self.say(format!(
            "*** {} Cluster requires at least 3 {} nodes.",
            self.words.product, self.words.master
        ));
        self.say(format!("*** This is not possible with {nodes} nodes and {replicas} replicas per node."));
        self.say(format!("*** At least {} nodes are required.", 3 * (replicas + 1)));
        if let [only] = members {
            let command = self.suggest_at(Some(&only.address), "fix", &["--cover"]);
            self.say(format!("*** For a cluster of this one node, give it all slots with: {command}"));
        }
        Reported(format!("{nodes} nodes with {replicas} replica(s) each make fewer than 3 masters.")).into()
    }

    pub fn few_masters(&mut self, masters: usize, replicas: usize) -> &'static str {
        self.say(format!(
            "Requested to create a cluster with {masters} primaries and {replicas} replicas per primary."
        ));
        "Valkey cluster requires at least 3 primary nodes for automatic failover. Are you sure?"
    }

    pub fn layout(&mut self, nodes: &[Member], layout: &Layout) {
        let is_valkey = self.dialect == Dialect::ValkeyCli;
        self.record_more(
            "layout",
            nodes.iter().enumerate().map(|(position, node)| {
                json!({
                    "id": node.id().as_str(),
                    "address": node.address.to_string(),
                    "master": layout.master_of(position).map(|master| nodes[master].id().to_string()),
                    "slots": json::slots(&layout.slots_of(position)),
                })
            }),
        );
        self.say(format!(">>> Performing hash slots allocation on {} nodes...", nodes.len()));
        if self.is_trib() {
            self.say(format!("Using {} masters:", layout.masters.len()));
            self.say_all(layout.masters.iter().map(|(master, _)| nodes[*master].address.to_string()));
        } else {
            let title = if is_valkey { "Primary" } else { "Master" };
            let ranges = layout.masters.iter().flat_map(|(_, slots)| slots.ranges()).enumerate();
            self.say_all(
                ranges.map(|(number, (first, last))| format!("{title}[{number}] -> Slots {first} - {last}")),
            );
        }
        for (number, placement) in layout.replicas.iter().enumerate() {
            if number == layout.requested_replicas && !self.is_trib() {
                self.say("Adding extra replicas...");
            }
            self.say(format!(
                "Adding replica {} to {}",
                nodes[placement.replica].address, nodes[placement.master].address
            ));
        }
        self.separation(layout.separation);
        for (position, node) in nodes.iter().enumerate() {
            self.say(match layout.master_of(position) {
                Some(master) => {
                    format!("S: {} {}\n   replicates {}", node.id(), node.address, nodes[master].id())
                }
                None => format!(
                    "M: {} {}\n{}",
                    node.id(),
                    node.address,
                    self.slots_line(&layout.slots_of(position), "master")
                ),
            });
        }
    }

    fn separation(&mut self, separation: Option<Separation>) {
        let Some(separation) = separation else { return };
        let (replicas, master) = (self.words.replicas, self.words.master);
        self.say(format!(">>> Trying to optimize {replicas} allocation for anti-affinity"));
        self.say(match separation {
            Separation::Perfect => "[OK] Perfect anti-affinity obtained!".to_owned(),
            Separation::SomeBesideTheirMaster => {
                format!("[WARNING] Some {replicas} are in the same host as their {master}")
            }
            Separation::SomeInTheirMastersZone => {
                format!("[WARNING] Some {replicas} are in the same zone as their {master}")
            }
            Separation::SomeBesideEachOther => {
                format!("[WARNING] Some {replicas} of the same {master} are in the same host")
            }
        });
    }

    pub fn slots_assigned(&mut self) {
        self.say(">>> Nodes configuration updated");
        self.say(">>> Assign a different config epoch to each node");
    }

    pub fn meeting(&mut self) {
        self.say(">>> Sending CLUSTER MEET messages to join the cluster");
    }

    pub fn join_begins(&mut self) {
        self.begin(if self.is_trib() {
            "Waiting for the cluster to join"
        } else {
            "Waiting for the cluster to join\n"
        });
    }

    pub fn join_continues(&mut self) {
        self.begin(".");
    }

    pub fn join_ends(&mut self) {
        self.begin("\n");
    }

    pub fn declined(&mut self) -> anyhow::Error {
        self.tip(if self.is_json() {
            format!("Nothing was changed. {} accepts the plan.", self.flag("yes"))
        } else {
            "Nothing was changed.".to_owned()
        });
        Reported("The plan was not accepted.".to_owned()).into()
    }
}
