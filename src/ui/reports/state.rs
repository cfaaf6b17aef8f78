//! The cluster as it was last read, and the nodes that could not be read.

use std::collections::BTreeSet;

use serde::{Serialize, Serializer};

use crate::cluster::ClusterManager;
use crate::error::{Cause, Remedy};
use crate::explain;
use crate::topology::{Absent, Health, NodeEntry, NodeId, SlotSet, Snapshot, State};
use crate::ui::{Report, Ui};

/// For JSON alone.
#[derive(Serialize)]
pub struct ClusterState<'a> {
    #[serde(serialize_with = "describe")]
    pub cluster: &'a Snapshot,
}

impl Report for ClusterState<'_> {}

#[derive(Serialize)]
struct Cluster {
    healthy: bool,
    has_majority: bool,
    nodes_agree: bool,
    open_slots: SlotSet,
    uncovered_slots: SlotSet,
    migrating_slots: SlotSet,
    nodes: Vec<Node>,
}

#[derive(Serialize)]
struct Node {
    id: NodeId,
    address: String,
    up: bool,
    state: &'static str,
    cause: Option<String>,
    role: &'static str,
    master: Option<NodeId>,
    slots: SlotSet,
    slot_count: usize,
}

fn describe<S: Serializer>(snapshot: &Snapshot, serializer: S) -> Result<S::Ok, S::Error> {
    let node = |entry: &NodeEntry, absent: Option<&Absent>| Node {
        id: entry.id,
        address: snapshot.label(entry.id),
        up: absent.is_none(),
        state: absent.map_or("up", |absent| snapshot.state_of(absent).name()),
        cause: absent.map(|_| snapshot.describe_unread(entry.id)),
        role: if entry.is_master() { "master" } else { "replica" },
        master: entry.master,
        slots: entry.slots.clone(),
        slot_count: entry.slots.len(),
    };
    let members = snapshot.members.iter().map(|member| node(member.own(), None));
    let mut nodes: Vec<Node> =
        members.chain(snapshot.absent.iter().map(|absent| node(&absent.entry, Some(absent)))).collect();
    nodes.sort_by_key(|node| node.id);
    let health = Health::of(snapshot);
    let cluster = Cluster {
        healthy: health.is_good(),
        has_majority: snapshot.has_majority(),
        nodes_agree: health.nodes_agree,
        migrating_slots: health.jobs.iter().map(|job| &job.slots).collect(),
        open_slots: health.open,
        uncovered_slots: health.uncovered,
        nodes,
    };
    cluster.serialize(serializer)
}

/// What came up while the nodes were read.
#[derive(Serialize)]
pub struct Unread<'a> {
    #[serde(flatten)]
    state: ClusterState<'a>,
    #[serde(skip)]
    cluster: &'a ClusterManager,
    #[serde(skip)]
    gives_advice: bool,
}

impl<'a> Unread<'a> {
    pub fn of(cluster: &'a ClusterManager) -> Self {
        Self { state: ClusterState { cluster: cluster.snapshot() }, cluster, gives_advice: true }
    }

    /// The originals' lines alone, for when findings will give the states.
    pub fn without_advice(self) -> Self {
        Self { gives_advice: false, ..self }
    }
}

impl Report for Unread<'_> {
    fn write(&self, ui: &mut Ui) {
        let snapshot = self.cluster.snapshot();
        if ui.is_trib() && ui.verbose {
            ui.lines(
                snapshot.members.iter().map(|member| format!("Connecting to node {}: OK", member.address)),
            );
        }
        for absent in &snapshot.absent {
            let Some(error) = self.cluster.error_of(absent.id()) else { continue };
            let is_expected =
                ui.is_trib() && absent.entry.is_failed() && !snapshot.state_of(absent).is_alive();
            match error.cause {
                _ if is_expected || ui.cannot_connect(error) => {}
                Cause::Replaced(_) => ui.note(format!("WARNING: {error}, in place of {}.", absent.id())),
                _ => ui.error(format!("Unable to load info for node {}: it {}", error.address, error.cause)),
            }
        }
        for (orphan, master) in snapshot.orphans() {
            ui.note(format!(
                "WARNING: {} claims to be {} of unknown node ID {master}.",
                orphan.address, ui.words.replica
            ));
        }
        if self.gives_advice {
            write_advice(ui, snapshot);
        }
    }
}

fn write_advice(ui: &mut Ui, snapshot: &Snapshot) {
    snapshot.absent.iter().for_each(|absent| ui.note(snapshot.describe_unread(absent.id())));
    let mut advised = BTreeSet::from([State::Failed, State::Suspected]);
    for absent in snapshot.absent.iter().filter(|absent| advised.insert(snapshot.state_of(absent))) {
        ui.advise("", &explain::for_absent(snapshot, absent.id()));
    }
    let stale =
        BTreeSet::from_iter(snapshot.stale_entries().iter().map(|stale| snapshot.label(stale.subject)));
    let stale: Vec<&str> = stale.iter().map(String::as_str).collect();
    if !stale.is_empty() {
        ui.advise(
            format!("Some nodes list {} at an old address, or none.", stale.join(", ")),
            &Remedy::run("Run", "rejoin", &stale),
        );
    }
}
