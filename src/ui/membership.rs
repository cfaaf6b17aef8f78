//! The lines of `add-node`, `del-node` and `set-timeout`.

use serde_json::json;

use super::{Reported, Ui, json};
use crate::error::NodeError;
use crate::node::{JoinBlockers, RemovalAction};
use crate::plan::roles::spread::Resync;
use crate::topology::{Address, NodeId, NodeName, Snapshot};

/// Why a node cannot be removed yet.
pub enum RemovalBlocker {
    Slots,
    UnreadSlots,
    OpenSlots,
    StrayKeys(u64),
}

/// How a node that is not empty stands to the cluster that it was to join.
pub enum Belonging {
    Joined,
    /// It belongs to the nodes at these addresses, which have lost each other.
    Lost(Vec<Address>),
    Foreign,
}

impl Ui {
    pub fn not_empty(
        &mut self,
        node: &Address,
        blockers: &JoinBlockers,
        belonging: &Belonging,
    ) -> anyhow::Error {
        self.say(format!(
            "[ERR] Node {node} is not empty. Either the node already knows other nodes (check with CLUSTER NODES) \
             or contains some key in database 0."
        ));
        let causes = [
            (blockers.peers > 0).then(|| format!("knows {} other node(s)", blockers.peers)),
            (!blockers.slots.is_empty()).then(|| format!("owns {} slot(s)", blockers.slots.len())),
            (blockers.keys > 0).then(|| format!("holds {} key(s)", blockers.keys)),
        ];
        let remedy = match belonging {
            Belonging::Joined => "It is already part of this cluster, so there is nothing to do.".to_owned(),
            Belonging::Lost(addresses) => {
                let others: Vec<String> = addresses.iter().skip(1).map(Address::to_string).collect();
                let others: Vec<&str> = others.iter().map(String::as_str).collect();
                let command = self.suggest_at(addresses.first(), "rejoin", &others);
                format!("It is part of this cluster, at a new address. Keep its keys with: {command}")
            }
            Belonging::Foreign if blockers.keys > 0 && !blockers.is_replica => format!(
                "{} Once they are saved, or if they can go, run FLUSHALL and then CLUSTER RESET on it.",
                self.how_to_keep_keys(node)
            ),
            Belonging::Foreign => "If no cluster needs it, run CLUSTER RESET on it.".to_owned(),
        };
        self.hint(format!("{node} {}. {remedy}", super::join(causes.into_iter().flatten(), " and ")));
        Reported(format!("Node {node} is not empty.")).into()
    }

    pub fn adding(&mut self, node: &Address, entry: &Address) {
        self.say(format!(">>> Adding node {node} to cluster {entry}"));
    }

    /// The node that joins or leaves, and the master that it is to follow.
    pub fn concerning(&mut self, snapshot: &Snapshot, id: NodeId, master: Option<NodeId>) {
        self.record("node", json::node(snapshot, id));
        master.into_iter().for_each(|master| self.record("master", json::node(snapshot, master)));
    }

    pub fn already_joined(&mut self, node: &Address) {
        self.say(format!("*** {node} is already a master of this cluster."));
    }

    pub fn removal_plan(
        &mut self,
        snapshot: &Snapshot,
        id: NodeId,
        rehomings: &[Resync],
        farewell: RemovalAction,
    ) {
        self.resync_plan(snapshot, rehomings);
        let end = if farewell == RemovalAction::Shutdown { "shut down" } else { "reset" };
        self.say(format!("    {} is forgotten by all nodes, and {end}", snapshot.label(id)));
    }

    pub fn will_not_sync(&mut self, why: &anyhow::Error) {
        self.say(format!("*** {why} As its replica it may never sync: upgrade it, or remove it too."));
    }

    pub fn drain_unfinished(&mut self) {
        self.say(
            "*** The node is not removed. Running this command again finishes the drain, and removes it.",
        );
    }

    pub fn removed(&mut self, node: &str) {
        self.say(format!("[OK] Node {node} is drained and removed."));
    }

    pub fn cannot_meet(&mut self, error: &NodeError) -> anyhow::Error {
        if !self.is_trib() && error.is_transient() && error.refusal().is_none() {
            self.say(format!("[ERR] Sorry, can't connect to node {}", error.address));
        }
        self.node_failure(error);
        Reported(error.to_string()).into()
    }

    pub fn no_such_master(&mut self, name: &NodeName) -> anyhow::Error {
        self.fail(format!("[ERR] No such {} ID {name}", self.words.master))
    }

    pub fn chose_master(&mut self, master: &Address) {
        self.say(format!("Automatically selected {} {master}", self.words.master));
    }

    /// redis-trib.rb knew no functions, and its scripts expect no lines about them.
    fn say_of_functions(&mut self, line: String) {
        if !self.is_trib() {
            self.say(line);
        }
    }

    pub fn getting_functions(&mut self) {
        self.say_of_functions(">>> Getting functions from cluster".to_owned());
    }

    pub fn functions_unavailable(&mut self) {
        self.say_of_functions(">>> Failed retrieving Functions from the cluster, skip this step".to_owned());
    }

    pub fn functions_not_copied(&mut self) {
        self.say(
            "*** The cluster has function libraries that we may not list, so the new master will lack them.",
        );
    }

    pub fn lacks_master_login(&mut self, snapshot: &Snapshot, replica: NodeId) {
        let (node, doctor) = (snapshot.label(replica), self.suggest("doctor", &[]));
        self.say(format!(
            "*** {node} has no masterauth that its master accepts, and cannot sync until it has. Afterwards, run: {doctor}"
        ));
    }

    pub fn listing_functions(&mut self, node: &Address) {
        self.say_of_functions(format!(
            ">>> Send FUNCTION LIST to {node} to verify there is no functions in it"
        ));
    }

    pub fn restoring_functions(&mut self, node: &Address) {
        self.say_of_functions(format!(">>> Send FUNCTION RESTORE to {node}"));
    }

    pub fn has_own_functions(&mut self) -> anyhow::Error {
        self.fail(">>> New node already contains functions and can not be added to the cluster. Use FUNCTION FLUSH and try again.")
    }

    pub fn meeting_node(&mut self, node: &Address) {
        self.say(format!(">>> Send CLUSTER MEET to node {node} to make it join the cluster."));
    }

    pub fn configuring_replica(&mut self, master: &str) {
        self.say(format!(">>> Configure node as replica of {master}."));
    }

    pub fn added(&mut self) {
        self.say("[OK] New node added correctly.");
    }

    pub fn removing(&mut self, name: &NodeName, entry: &Address) {
        let name = if self.is_trib() { name.to_string().to_lowercase() } else { name.to_string() };
        self.say(format!(">>> Removing node {name} from cluster {entry}"));
    }

    pub fn no_such_node(&mut self, name: &NodeName) -> anyhow::Error {
        self.fail(format!("[ERR] No such node ID {name}"))
    }

    pub fn cannot_remove(
        &mut self,
        snapshot: &Snapshot,
        id: NodeId,
        burden: &RemovalBlocker,
    ) -> anyhow::Error {
        let node = &snapshot.label(id);
        let next = match burden {
            RemovalBlocker::Slots => {
                format!(
                    "Move its slots away and remove it with: {}",
                    self.suggest("del-node", &[node, "--drain"])
                )
            }
            RemovalBlocker::UnreadSlots => format!(
                "It still owns slots, and {}. For the next step, run: {}",
                snapshot.state_words(id),
                self.suggest("doctor", &[])
            ),
            RemovalBlocker::OpenSlots => {
                format!("Slots are being moved to it. Run: {}", self.suggest("fix", &[]))
            }
            RemovalBlocker::StrayKeys(keys) => {
                format!(
                    "It holds {keys} key(s) of slots that it does not own. Run: {}",
                    self.suggest("fix", &["--search-multiple-owners"])
                )
            }
        };
        self.refuse(format!("[ERR] Node {node} is not empty! Reshard data away and try again."), next)
    }

    pub fn forgetting(&mut self, snapshot: &Snapshot, rehomings: &[Resync]) {
        self.record_resyncs(snapshot, rehomings);
        self.say(">>> Sending CLUSTER FORGET messages to the cluster...");
        self.say_all(rehomings.iter().map(|step| {
            format!(">>> {} as replica of {}", snapshot.label(step.replica), snapshot.label(step.to))
        }));
    }

    pub fn farewell(&mut self, farewell: RemovalAction) {
        self.say(match farewell {
            RemovalAction::Shutdown => ">>> SHUTDOWN the node.",
            RemovalAction::Reset => ">>> Sending CLUSTER RESET SOFT to the deleted node.",
        });
    }

    pub fn removed_while_down(&mut self, node: &str, state: &str) {
        self.say(format!(
            "*** {node} was not told, since it {state}. If it comes back, run CLUSTER RESET on it."
        ));
    }

    pub fn not_told(&mut self, node: &str) {
        self.say(format!(
            "*** {node} was not reached, and still knows the removed node. If it comes back, run del-node again."
        ));
    }

    pub fn timeout_too_low(&mut self) -> anyhow::Error {
        self.fail_aside("Setting a node timeout of less than 100 milliseconds is a bad idea.")
    }

    pub fn setting_timeout(&mut self) {
        self.say(">>> Reconfiguring node timeout in every cluster node...");
    }

    pub fn timeout_would_change(&mut self, node: &Address, old: Option<u64>, new: u32) {
        self.record_more("timeouts", [json!({ "address": node.to_string(), "before": old })]);
        let old = old.map_or_else(|| "an unknown value".to_owned(), |old| format!("{old} ms"));
        self.say(format!("{node} would go from {old} to {new} ms"));
    }

    pub fn timeout_set(&mut self, node: &Address, is_saved: bool) {
        self.record_more("timeouts", [json!({ "address": node.to_string(), "ok": true, "saved": is_saved })]);
        self.say(format!("*** New timeout set for {node}"));
        if !is_saved {
            self.say(format!(
                "*** {node} could not rewrite a configuration file, so the value lasts until it restarts."
            ));
        }
    }

    pub fn timeout_not_set(&mut self, node: &str, why: &str) {
        self.record_more("timeouts", [json!({ "address": node, "ok": false, "error": why })]);
        self.say(format!("ERR setting node-timeout for {node}: {why}"));
    }

    pub fn timeouts_set(
        &mut self,
        taken: usize,
        failed: usize,
        first_error: Option<&NodeError>,
    ) -> anyhow::Result<()> {
        self.say(format!(">>> New node timeout set. {taken} OK, {failed} ERR."));
        if failed == 0 {
            return Ok(());
        }
        let state = match taken {
            0 => "No node took it.",
            _ => {
                "The nodes now differ in their timeouts. Run set-timeout again once all of them can take it."
            }
        };
        self.hint(match first_error {
            Some(error) if error.is_unknown_command() => {
                format!("{state} CONFIG is disabled on {}.", error.address)
            }
            Some(error) if taken == 0 => format!("{state} {}", error.next_step()),
            _ => state.to_owned(),
        });
        Err(Reported(format!("{failed} node(s) did not take the new timeout.")).into())
    }
}
