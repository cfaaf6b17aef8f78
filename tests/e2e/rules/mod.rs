//! The rules that every command asks before each step, and the counts after each piece of work.

mod arrivals;
mod copies;
mod declarations;
mod elections;
mod histories;
mod restarts;
mod takeover;

use testbed::{Cluster, Outcome};

use crate::support::{suggested, trib};

const KEYS: usize = 3000;
const BYTES: usize = 10;

fn filled(cluster: Cluster) -> Cluster {
    cluster.fill(KEYS, BYTES);
    cluster.await_replication();
    cluster
}

/// Runs the command that follows `marker` in the output, and says yes.
#[track_caller]
fn obey(outcome: &Outcome, marker: &str) -> Outcome {
    trib(&suggested(outcome, marker)).endless_yes().run().exits(0)
}
