//! Clusters that are unwell, or only partly within reach.

mod addresses;
mod lease;
mod outcomes;
mod partitions;
mod rights;
mod shards;
mod unread;

use testbed::{Cluster, Outcome};

use crate::support::{json, trib};

const KEYS: usize = 3000;
const BYTES: usize = 200;

/// Each node's state, in the order of the cluster's nodes.
fn states(entry: &str, options: &str) -> Vec<String> {
    let document = json(&format!("check {entry} {options}"));
    let nodes = document["result"]["cluster"]["nodes"].as_array().unwrap_or_else(|| panic!("{document}"));
    assert!(nodes.iter().all(|node| node["cause"].is_null() == (node["state"] == "up")), "{document}");
    nodes.iter().map(|node| node["state"].as_str().unwrap().to_owned()).collect()
}

/// The most that an operator can ask of `fix`.
fn abandon(entry: &str, options: &str) -> Outcome {
    trib(&format!("fix {entry} --fix-with-unreachable-masters --cover --force {options}")).run()
}

fn filled(cluster: Cluster) -> Cluster {
    cluster.fill(KEYS, BYTES);
    cluster.save();
    cluster
}
