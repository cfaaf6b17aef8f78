//! What is said of nodes that could not be read.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;

use super::{Ui, json};
use crate::cluster::ClusterManager;
use crate::error::Cause;
use crate::topology::{Absent, Contact, NodeId, Snapshot, State};

impl Ui {
    /// What came up while the nodes were read.
    pub fn loaded(&mut self, cluster: &ClusterManager) {
        self.loaded_for_doctor(cluster);
        let snapshot = cluster.snapshot();
        self.say_all(
            snapshot.absent.iter().map(|absent| format!("*** {}", snapshot.account_of(absent.id()))),
        );
        let mut advised = BTreeSet::from([State::Failed, State::Suspected]);
        for absent in snapshot.absent.iter().filter(|absent| advised.insert(snapshot.state_of(absent))) {
            self.say(format!("*** {}", self.next_step_for(snapshot, absent)));
        }
        let stale =
            BTreeSet::from_iter(snapshot.stale_entries().iter().map(|stale| snapshot.label(stale.subject)));
        if !stale.is_empty() {
            let command = self.suggest("rejoin", &stale.iter().map(String::as_str).collect::<Vec<_>>());
            let nodes = super::join(&stale, ", ");
            self.say(format!("*** Some nodes list {nodes} at an old address, or none. Run: {command}"));
        }
    }

    /// The originals' lines alone, since doctor's findings give the states.
    pub fn loaded_for_doctor(&mut self, cluster: &ClusterManager) {
        let snapshot = cluster.snapshot();
        self.needs_doctor = !snapshot.absent_holders().is_empty();
        self.state(snapshot);
        if self.is_trib() && self.verbose {
            self.say_all(
                snapshot.members.iter().map(|member| format!("Connecting to node {}: OK", member.address)),
            );
        }
        for absent in &snapshot.absent {
            let Some(error) = cluster.error_of(absent.id()) else { continue };
            let is_expected =
                self.is_trib() && absent.entry.is_failed() && !snapshot.state_of(absent).is_alive();
            if is_expected || self.cannot_connect(error) {
                continue;
            }
            match error.cause {
                Cause::Replaced(_) => self.say(format!("*** WARNING: {error}, in place of {}.", absent.id())),
                _ => self
                    .say(format!("[ERR] Unable to load info for node {}: it {}", error.address, error.cause)),
            }
        }
        let replica = self.words.replica;
        self.say_all(snapshot.orphans().map(|(orphan, master)| {
            format!("*** WARNING: {} claims to be {replica} of unknown node ID {master}.", orphan.address)
        }));
    }

    /// The step that loses nothing.
    pub fn next_step_for(&self, snapshot: &Snapshot, absent: &Absent) -> String {
        let label = snapshot.label(absent.id());
        match snapshot.state_of(absent) {
            State::Refusing if absent.contact == Contact::RefusesTls => {
                "Every node needs a certificate that we trust, and must trust ours.".to_owned()
            }
            State::Refusing if absent.contact == Contact::Refuses => "Its answer gives the cause.".to_owned(),
            State::Refusing => {
                "Use a login that every node accepts, or give this user its rights there.".to_owned()
            }
            State::Loading => "Wait until it has loaded.".to_owned(),
            State::Busy => self.how_to_end_script(&label),
            State::CutOff => {
                "If it has just come back, wait. Otherwise open the cluster bus between it and the others."
                    .to_owned()
            }
            State::OutOfReach if absent.contact == Contact::Replaced => {
                format!("From here, {label} leads to another server. Check the tunnels, and the --map rules.")
            }
            State::OutOfReach => {
                format!(
                    "Through a tunnel or NAT, add --map {label}=HOST:PORT, and so for each node that is out of reach."
                )
            }
            State::Failed | State::Suspected => format!("Run: {}", self.suggest("doctor", &[])),
            State::Unknown => format!(
                "Change nothing until you know. If the nodes have restarted at new addresses, run: {}",
                self.rejoin_command()
            ),
        }
    }

    pub(super) fn how_to_end_script(&self, node: &str) -> String {
        format!(
            "Wait for its script, or end it with: {}",
            self.suggest("call", &["--only", node, "script", "kill"])
        )
    }

    pub fn refuse_for_state(&mut self, snapshot: &Snapshot, id: NodeId, consequence: &str) -> anyhow::Error {
        let next = snapshot.absent(id).map(|absent| self.next_step_for(snapshot, absent));
        self.refuse(format!("[ERR] {} {consequence}", snapshot.account_of(id)), next.unwrap_or_default())
    }

    pub fn awaiting_load(&mut self, snapshot: &Snapshot, id: NodeId) {
        self.say(format!("*** {} Waiting for it.", snapshot.account_of(id)));
    }

    pub fn awaiting_evidence(&mut self, limit: Duration) {
        self.say(format!(
            "*** Waiting up to {} s for the cluster's word on the nodes that it misses.",
            limit.as_secs()
        ));
    }

    pub fn no_lease(&mut self) {
        self.say("*** Could not tell whether another run is changing this cluster: CLIENT SETNAME or CLIENT LIST is denied.");
    }

    /// Follows the originals' line, which names the flag whatever the masters' state.
    pub fn before_giving_up(&mut self, snapshot: &Snapshot, alive: Option<NodeId>) {
        match alive {
            Some(id) => self.say(format!("*** That option is refused here. {}", snapshot.account_of(id))),
            None => self.say(format!(
                "*** For a step that loses nothing, first run: {}",
                self.suggest("doctor", &[])
            )),
        }
    }

    pub fn keys_at_stake(&mut self, snapshot: &Snapshot, holders: &[NodeId]) {
        if !snapshot.has_majority() {
            self.say(
                "[WARNING] Without a majority, nothing can tell dead masters from a partition. If they are alive, \
                 both sides will take writes, and one side's keys are deleted when the network heals.",
            );
        }
        for &id in holders {
            let (slots, label) = (snapshot.slots_left_with(id), snapshot.label(id));
            let has_replica = snapshot.replicas_of(id).next().is_some();
            let stake = json!({ "node": json::node(snapshot, id), "slots": json::slots(&slots), "has_replica": has_replica });
            self.record_more("at_stake", [stake]);
            let keys = match (slots.is_empty(), has_replica) {
                (true, _) => "the keys that open slots had moved to it".to_owned(),
                (false, true) => format!("its keys of slots {slots} that its replica lacks"),
                (false, false) => format!("all of its keys of slots {slots}"),
            };
            self.say(format!(
                "[WARNING] {label} was not read. At stake are {keys}. If it comes back, it deletes them."
            ));
        }
    }
}
